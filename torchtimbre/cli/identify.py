"""`torchtimbre identify`"""

import argparse
from pathlib import Path

import torch
from tqdm import tqdm

from torchtimbre.cli import batch
from torchtimbre.cli.summary import summarize
from torchtimbre.io.audio import native_rate, read_audio, write_flac
from torchtimbre.io.note_files import TABLE_SUFFIXES, check_note_suffix, write_notes
from torchtimbre.notes.note import Note
from torchtimbre.plot import check_plottable, plot_notes
from torchtimbre.recognition.identification import as_recogniser, identify
from torchtimbre.recognition.inputs import choose_device, class_indices
from torchtimbre.recognition.stems import separate

_STEM_RATES = 8000, 48000


def _write_stems(args: argparse.Namespace, path: Path, notes: list[Note], folder: Path, device: torch.device) -> None:
    instruments = sorted({note.instrument for note in notes if note.instrument})
    targets = [folder / f"{name}.flac" for name in batch.distinct([batch.file_name(name) for name in instruments])]
    batch.protect_inputs(targets, args)
    rate = min(max(native_rate(path), _STEM_RATES[0]), _STEM_RATES[1])
    audio = read_audio(path, rate)
    for instrument, target in zip(instruments, targets):
        write_flac(target, separate(audio, notes, instrument, rate, device), rate)


def run(args: argparse.Namespace) -> int:
    # Whatever would fail for every recording fails now, before any work.
    several, device = len(args.audio) > 1, choose_device(args.device)
    for pattern in args.output:
        check_note_suffix(pattern)
    if args.plot:
        check_plottable(args.plot)
    model, given = as_recogniser(args.model, device), batch.given_notes(args)
    class_indices(args.instruments, model.classes)
    joint = [
        p for p in args.output if several and batch.PLACEHOLDER not in p and Path(p).suffix.lower() in TABLE_SUFFIXES
    ]
    batch.protect_inputs(map(Path, joint), args)
    results: dict[str, list[Note]] = {}

    def work(path: Path, name: str) -> None:
        outputs = [batch.output_path(pattern, name, several) for pattern in args.output if pattern not in joint]
        batch.protect_inputs(outputs, args)
        notes = identify(path, given, args.instruments, model=model, pitch_model=args.pitch_model, context=args.context)
        results[str(path)] = notes
        for output in outputs:
            write_notes(output, notes)
        if args.plot:
            plot_notes(path, notes, batch.output_path(args.plot, name, several), title=path.name)
        if args.stems:
            _write_stems(args, path, notes, args.stems / name if several else args.stems, device)
        tqdm.write(summarize(str(path), notes))

    status = batch.for_each(args.audio, work)
    for pattern in joint if results else ():
        write_notes(pattern, results)
    return status
