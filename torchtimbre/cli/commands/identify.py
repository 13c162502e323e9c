"""`torchtimbre identify`"""

import argparse
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from filelock import Timeout
from torch import Tensor
from tqdm import tqdm

from torchtimbre.cli import batch
from torchtimbre.cli.batch import PLACEHOLDER, Recording
from torchtimbre.cli.ranks import own_device
from torchtimbre.cli.summary import summarize
from torchtimbre.cli.writing import stems
from torchtimbre.cli.writing.catalogue import Catalogue, catalogue_row
from torchtimbre.cli.writing.joint import JointTables, NoteTable, is_joint
from torchtimbre.cli.writing.outputs import check_outputs, has_page, in_order_of_cost, suffix_of, write_output
from torchtimbre.cli.writing.sources import lock_of
from torchtimbre.instruments import DRUM_KIT, name_key
from torchtimbre.io.audio.samples import Multichannel, load_mono, read_channels
from torchtimbre.io.audio.stem_files import StemTag
from torchtimbre.io.notes.note_files import TABLE_SUFFIXES
from torchtimbre.models.base import SAMPLE_RATE
from torchtimbre.notes.transcript import Transcript
from torchtimbre.plot import check_plottable, plot_notes
from torchtimbre.recognition.identification import as_recogniser, make_job, make_pipeline, told_of_instruments
from torchtimbre.recognition.inputs import choose_device, class_indices
from torchtimbre.recognition.stage_values import Job

_LISTENING_RATES = 8000, 48000


def _is_sound(path: str | Path) -> bool:
    return suffix_of(path) in stems.SOUND_SUFFIXES


def _check(args: argparse.Namespace) -> None:
    check_outputs([name for name in args.output if not (args.without and _is_sound(name))], args)
    if args.plot:
        check_plottable(args.plot)
    if args.skip_existing and not (args.output or args.plot or args.stems or args.without or args.catalogue):
        raise ValueError("--skip-existing needs an output to look for; add -o")
    if args.rest and not args.stems:
        raise ValueError("--rest adds one more stem, so it needs --stems DIR")
    if args.catalogue and (suffix_of(args.catalogue) != ".csv" or PLACEHOLDER in str(args.catalogue)):
        raise ValueError(f"{args.catalogue}: a catalogue is one file, whose name must end in .csv")
    if args.catalogue and args.catalogue.resolve() in (Path(name).resolve() for name in args.output):
        raise ValueError(f"{args.catalogue}: cannot be both the catalogue and a table of notes")


def _check_without(args: argparse.Namespace, classes: tuple[str, ...]) -> None:
    """A note file can bring any name, so with one there is no telling."""
    own_names = {name_key(name) for name in (DRUM_KIT, *dict(args.rename).values())}
    if not (args.examples or args.corrections or args.score):
        for name in args.without:
            if name_key(name) not in own_names:
                class_indices([name], classes)


class _Run:
    """Whatever would fail for every recording fails here, before any work."""

    def __init__(self, args: argparse.Namespace) -> None:
        _check(args)
        self.args = args
        self.device = choose_device(own_device(args.device))
        model = as_recogniser(args.model, self.device)
        self.told = told_of_instruments(model, args.instruments, args.exclude, dict(args.rename))
        _check_without(args, model.classes)
        self.pipeline = make_pipeline(model, args.pitch_model, args.context)

        self.inputs = inputs = batch.Inputs(args)
        outputs = list(args.output)
        self.without_in_folder = []
        if args.without and not any(map(_is_sound, outputs)):
            if args.stems:
                self.without_in_folder = args.without
            else:
                outputs.append(f"{PLACEHOLDER}-{stems.without_name(args.without)}.flac")
        tables = [name for name in outputs if PLACEHOLDER not in name and suffix_of(name) in TABLE_SUFFIXES]
        inputs.several |= args.skip_existing and any(is_joint(Path(name)) for name in tables)
        joint = tables if inputs.several else []
        self.lone_tables = [] if joint else tables
        inputs.output_patterns = [name for name in (*outputs, args.plot) if name and name not in joint]
        inputs.protect(Path(name) for name in (*joint, args.catalogue) if name)
        self.joint = JointTables(list(map(Path, joint)), args.skip_existing, NoteTable()) if joint else None
        self.catalogue = JointTables([args.catalogue], args.skip_existing, Catalogue()) if args.catalogue else None
        self.tables = [tables for tables in (self.joint, self.catalogue) if tables]
        # Standard input can be read only once, so what the outputs need of it is kept.
        self.channels: dict[Recording, Multichannel] = {}
        self.for_listening: dict[Recording, tuple[Tensor, float]] = {}

    def stem_folder(self, recording: Recording) -> Path:
        if PLACEHOLDER in str(self.args.stems):
            return Path(str(self.args.stems).replace(PLACEHOLDER, recording.name))
        return self.args.stems / recording.name if self.inputs.several else self.args.stems

    def is_done(self, recording: Recording) -> bool:
        has_outputs = self.inputs.has_outputs(recording)
        wanted = self.args.rest, self.without_in_folder
        if self.args.stems and not stems.has_stems(self.stem_folder(recording), recording, *wanted):
            return False
        return has_outputs and all(tables.has(recording) for tables in self.tables)

    def prepare(self, recording: Recording) -> Job:
        args = self.args
        self.inputs.protect(self.inputs.outputs(recording))
        known: dict[str, Any] = {option: self.inputs.notes(option, recording) for option in batch.NOTE_OPTIONS}
        known |= self.told | {"name": str(recording.path) if self.inputs.several else ""}
        if args.stems or args.without:
            self.channels[recording] = read_channels(recording.path, args.audio_track)
            self.for_listening[recording] = self.channels[recording].mono(_LISTENING_RATES)
        elif has_page(args):
            self.for_listening[recording] = load_mono(recording.path, None, _LISTENING_RATES, track=args.audio_track)
        else:
            return make_job(recording.path, audio_track=args.audio_track, **known)
        return make_job(*self.for_listening[recording], **known)

    def _write_sound(self, recording: Recording, sound: Multichannel, notes: Transcript, outputs: list[Path]) -> None:
        args = self.args
        mixes: stems.Mixes = {}
        if outputs:
            left = stems.all_but(args.without, notes, recording)
            mixes = dict.fromkeys(outputs, (left, StemTag(stems.NO_RECORDING, 1)))
        if args.stems:
            folder = self.stem_folder(recording)
            wanted = args.rest, self.without_in_folder
            mixes |= stems.folder_mixes(folder, recording, notes, *wanted, self.inputs.protect)
        stems.write_mixes(mixes, sound, notes, self.device)
        if args.stems:
            stems.clear_out(folder, list(mixes), recording)

    def finish(self, recording: Recording, job: Job, notes: Transcript) -> None:
        """The notes are written first, so that they are kept whatever else fails."""
        args = self.args
        outputs = self.inputs.outputs(recording)
        picture = outputs.pop() if args.plot else None
        audio, rate = self.for_listening.pop(recording, (job.audio, SAMPLE_RATE))
        sound = self.channels.pop(recording, None)
        if self.joint:
            self.joint.add(recording, notes)
        if self.catalogue:
            self.catalogue.add(recording, catalogue_row(job.seconds, notes))
        for path in in_order_of_cost([path for path in outputs if not _is_sound(path)]):
            write_output(path, notes, audio, rate, recording.path.name, args)
        if picture:
            plot_notes(job.audio, notes, picture, sample_rate=SAMPLE_RATE, title=recording.path.name)
        if sound:
            self._write_sound(recording, sound, notes, list(filter(_is_sound, outputs)))
        self.inputs.remember_outputs(recording)
        has_score = any(suffix_of(path) == ".musicxml" for path in outputs)
        tqdm.write(summarize(str(recording.path), notes) + "\n  the score's rhythm is approximate" * has_score)


def run(args: argparse.Namespace) -> int:
    work = _Run(args)
    with ExitStack() as stack:
        for table in dict.fromkeys(work.lone_tables) if args.skip_existing else ():
            try:
                stack.enter_context(lock_of(Path(table)).acquire(timeout=0))
            except Timeout:
                raise ValueError(f"{table}: another run is writing it; name both recordings in one run") from None
        recordings = work.inputs.share(work.is_done)
        for tables in work.tables:
            tables.forget(recordings)
        status = batch.for_each(work.pipeline, recordings, work.prepare, work.finish)
    for tables in work.tables:
        tables.finish(work.inputs.recordings)
    return status
