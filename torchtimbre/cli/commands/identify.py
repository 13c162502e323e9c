"""`torchtimbre identify`"""

import argparse
from pathlib import Path
from typing import Any

from torch import Tensor
from tqdm import tqdm

from torchtimbre.cli import batch
from torchtimbre.cli.batch import Recording
from torchtimbre.cli.joint import JointTables, is_joint
from torchtimbre.cli.outputs import check_outputs, has_page, suffix_of, write_output
from torchtimbre.cli.ranks import own_device
from torchtimbre.cli.stems import has_stems, write_stems
from torchtimbre.cli.summary import summarize
from torchtimbre.io.audio.samples import Multichannel, load_mono, read_channels
from torchtimbre.io.notes.note_files import TABLE_SUFFIXES
from torchtimbre.models.base import SAMPLE_RATE
from torchtimbre.notes.transcript import Transcript
from torchtimbre.plot import check_plottable, plot_notes
from torchtimbre.recognition.identification import as_recogniser, make_job, make_pipeline
from torchtimbre.recognition.inputs import choose_device, class_indices
from torchtimbre.recognition.stage_values import Job

_LISTENING_RATES = 8000, 48000


def _check(args: argparse.Namespace) -> None:
    check_outputs(args)
    if args.plot:
        check_plottable(args.plot)
    if args.skip_existing and not (args.output or args.plot or args.stems):
        raise ValueError("--skip-existing needs an output to look for; add -o")
    if args.rest and not args.stems:
        raise ValueError("--rest adds one more stem, so it needs --stems DIR")


class _Run:
    """Whatever would fail for every recording fails here, before any work."""

    def __init__(self, args: argparse.Namespace) -> None:
        _check(args)
        self.args = args
        self.device = choose_device(own_device(args.device))
        model = as_recogniser(args.model, self.device)
        class_indices(args.instruments, model.classes)
        self.pipeline = make_pipeline(model, args.pitch_model, args.context)
        self.inputs = inputs = batch.Inputs(args)
        tables = [name for name in args.output if batch.PLACEHOLDER not in name and suffix_of(name) in TABLE_SUFFIXES]
        adds_to_table = args.skip_existing and any(is_joint(Path(name)) for name in tables)
        joint = tables if inputs.several or adds_to_table else []
        inputs.several |= adds_to_table
        inputs.output_patterns = [name for name in (*args.output, args.plot) if name and name not in joint]
        inputs.protect(map(Path, joint))
        self.joint = JointTables(list(map(Path, joint)), args.skip_existing) if joint else None
        # Standard input can be read only once, so what the outputs need of it is kept.
        self.channels: dict[Recording, Multichannel] = {}
        self.for_listening: dict[Recording, tuple[Tensor, float]] = {}

    def stem_folder(self, recording: Recording) -> Path:
        return self.args.stems / recording.name if self.inputs.several else self.args.stems

    def is_done(self, recording: Recording) -> bool:
        has_outputs = self.inputs.has_outputs(recording)
        if self.args.stems and not has_stems(self.stem_folder(recording), recording, self.args.rest):
            return False
        return has_outputs and (not self.joint or self.joint.has(recording))

    def prepare(self, recording: Recording) -> Job:
        args = self.args
        self.inputs.protect(self.inputs.outputs(recording))
        known: dict[str, Any] = {
            "notes": self.inputs.notes("notes", recording),
            "examples": self.inputs.notes("examples", recording),
            "score": self.inputs.notes("score", recording),
            "instruments": args.instruments,
            "name": str(recording.path) if self.inputs.several else "",
        }
        if args.stems:
            self.channels[recording] = read_channels(recording.path, args.audio_track)
            self.for_listening[recording] = self.channels[recording].mono(_LISTENING_RATES)
        elif has_page(args):
            self.for_listening[recording] = load_mono(recording.path, None, _LISTENING_RATES, track=args.audio_track)
        else:
            return make_job(recording.path, audio_track=args.audio_track, **known)
        return make_job(*self.for_listening[recording], **known)

    def finish(self, recording: Recording, job: Job, notes: Transcript) -> None:
        args = self.args
        outputs = self.inputs.outputs(recording)
        audio, rate = self.for_listening.pop(recording, (job.audio, SAMPLE_RATE))
        if args.stems:
            sound = self.channels.pop(recording)
            write_stems(
                self.stem_folder(recording), recording, sound, notes, args.rest, self.device, self.inputs.protect
            )
        if args.plot:
            plot_notes(job.audio, notes, outputs.pop(), sample_rate=SAMPLE_RATE, title=recording.path.name)
        for path in outputs:
            write_output(path, notes, audio, rate, recording.path.name, args)
        self.inputs.remember_outputs(recording)
        if self.joint:
            self.joint.add(recording, notes)
        has_score = any(suffix_of(path) == ".musicxml" for path in outputs)
        tqdm.write(summarize(str(recording.path), notes) + "\n  the score's rhythm is approximate" * has_score)


def run(args: argparse.Namespace) -> int:
    work = _Run(args)
    recordings = work.inputs.share(work.is_done)
    if work.joint:
        work.joint.forget(recordings)
    status = batch.for_each(work.pipeline, recordings, work.prepare, work.finish)
    if work.joint:
        work.joint.finish(work.inputs.recordings)
    return status
