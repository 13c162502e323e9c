"""`torchtimbre identify`"""

import argparse
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from torchtimbre._checks import check_range
from torchtimbre.cli import batch
from torchtimbre.cli.batch import Recording
from torchtimbre.cli.joint import JointTables
from torchtimbre.cli.ranks import own_device
from torchtimbre.cli.summary import summarize
from torchtimbre.io.audio import load_mono, write_flac
from torchtimbre.io.note_files import MIDI_SUFFIXES, NOTE_SUFFIXES, TABLE_SUFFIXES, check_note_suffix, write_notes
from torchtimbre.models.base import SAMPLE_RATE
from torchtimbre.notes.beats import TEMPO_RANGE, beat_times
from torchtimbre.notes.transcript import Transcript
from torchtimbre.page.listening import PAGE_SUFFIXES, listening_page
from torchtimbre.plot import check_plottable, plot_notes
from torchtimbre.recognition.identification import as_recogniser, make_job, make_pipeline
from torchtimbre.recognition.inputs import choose_device, class_indices
from torchtimbre.recognition.recording import Job
from torchtimbre.recognition.stems import separate

_LISTENING_RATES = 8000, 48000
_FULL_SCALE = 0.999


def _suffix(path: str | Path) -> str:
    return Path(path).suffix.lower()


def _check(args: argparse.Namespace) -> None:
    for pattern in args.output:
        if _suffix(pattern) not in (*NOTE_SUFFIXES, *PAGE_SUFFIXES):
            raise ValueError(f"{pattern}: the name must end in .csv, .json, .mid, .html, .musicxml, .jams or .txt")
        if _suffix(pattern) in NOTE_SUFFIXES:
            check_note_suffix(pattern)
    if args.plot:
        check_plottable(args.plot)
    if args.tempo is not None:
        check_range("--tempo", args.tempo, *TEMPO_RANGE)
    if args.skip_existing and not (args.output or args.plot):
        raise ValueError("--skip-existing needs an output to look for; add -o")


class _Run:
    """Whatever would fail for every recording fails here, before any work."""

    def __init__(self, args: argparse.Namespace) -> None:
        _check(args)
        self.args, self.device = args, choose_device(own_device(args.device))
        model, self.inputs = as_recogniser(args.model, self.device), batch.Inputs(args)
        class_indices(args.instruments, model.classes)
        self.pipeline = make_pipeline(model, args.pitch_model, args.context)
        tables = [p for p in args.output if batch.PLACEHOLDER not in p and _suffix(p) in TABLE_SUFFIXES]
        joint = tables if self.inputs.several else []
        self.patterns = [pattern for pattern in args.output if pattern not in joint]
        self.inputs.protect(map(Path, joint))
        self.joint = JointTables(list(map(Path, joint)), args.skip_existing) if joint else None
        self.is_listened_to = bool(args.stems) or any(_suffix(pattern) in PAGE_SUFFIXES for pattern in self.patterns)
        self.originals: dict[Recording, tuple[Tensor, float]] = {}

    def outputs(self, recording: Recording) -> list[Path]:
        patterns = [*self.patterns, *filter(None, [self.args.plot])]
        return [batch.output_path(pattern, recording.name, self.inputs.several) for pattern in patterns]

    def is_done(self, recording: Recording) -> bool:
        return all(path.exists() for path in self.outputs(recording)) and (not self.joint or self.joint.has(recording))

    def prepare(self, recording: Recording) -> Job:
        self.inputs.protect(self.outputs(recording))
        notes, examples = (self.inputs.notes(option, recording) for option in ("notes", "examples"))
        name = str(recording.path) if self.inputs.several else ""
        if not self.is_listened_to:
            return make_job(recording.path, None, notes, self.args.instruments, examples, name)
        self.originals[recording] = load_mono(recording.path, None, _LISTENING_RATES)
        return make_job(*self.originals[recording], notes, self.args.instruments, examples, name)

    def write_stems(self, recording: Recording, audio: Tensor, rate: int, notes: Transcript) -> None:
        folder = self.args.stems / recording.name if self.inputs.several else self.args.stems
        instruments = sorted({note.instrument for note in notes if note.instrument})
        targets = [folder / f"{name}.flac" for name in batch.distinct([batch.file_name(name) for name in instruments])]
        self.inputs.protect(targets)
        stems = [separate(audio, notes, instrument, rate, self.device) for instrument in instruments]
        # All are turned down alike, so that they keep their balance.
        peak = max([_FULL_SCALE, *(float(torch.linalg.vector_norm(stem, torch.inf)) for stem in stems)])
        for stem, target in zip(stems, targets):
            write_flac(target, stem * (_FULL_SCALE / peak), rate)

    def finish(self, recording: Recording, job: Job, notes: Transcript) -> None:
        args, outputs = self.args, self.outputs(recording)
        audio, rate = self.originals.pop(recording, (job.audio, SAMPLE_RATE))
        # Stems come first, since the other files tell --skip-existing that all is done.
        if args.stems:
            self.write_stems(recording, audio, int(rate), notes)
        if args.plot:
            plot_notes(job.audio, notes, outputs.pop(), sample_rate=SAMPLE_RATE, title=recording.path.name)
        has_score = any(_suffix(path) == ".musicxml" for path in outputs)
        for path in outputs:
            if _suffix(path) in PAGE_SUFFIXES:
                listening_page(audio, notes, sample_rate=rate, title=recording.path.name).save(path)
            elif _suffix(path) in MIDI_SUFFIXES:
                write_notes(path, notes, tempo=beat_times(notes, args.tempo)[1], bends=args.bends)
            else:
                write_notes(path, notes, tempo=args.tempo)
        if self.joint:
            self.joint.add(recording, notes)
        tqdm.write(summarize(str(recording.path), notes) + "\n  the score's rhythm is approximate" * has_score)


def run(args: argparse.Namespace) -> int:
    work = _Run(args)
    recordings = work.inputs.own_share(work.is_done if args.skip_existing else None)
    if work.joint:
        work.joint.forget(recordings)
    status = batch.for_each(work.pipeline, recordings, work.prepare, work.finish)
    if work.joint:
        work.joint.finish(work.inputs.recordings)
    return status
