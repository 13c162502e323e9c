"""The files that `-o` names, for `identify` and `listen` alike."""

import argparse
from pathlib import Path

from torchtimbre._numbers import check_range
from torchtimbre.io.audio.samples import Audio
from torchtimbre.io.notes.note_files import NOTE_SUFFIXES, check_note_suffix, write_notes
from torchtimbre.notes.key_signatures import parse_key
from torchtimbre.notes.timing.beat_grid import TEMPO_RANGE, Metre
from torchtimbre.notes.transcript import Transcript
from torchtimbre.page.listening import PAGE_SUFFIXES, listening_page


def suffix_of(path: str | Path) -> str:
    return Path(path).suffix.lower()


def has_page(args: argparse.Namespace) -> bool:
    return any(suffix_of(name) in PAGE_SUFFIXES for name in args.output)


def in_order_of_cost(paths: list[Path]) -> list[Path]:
    """Tables first, and pages last."""
    suffixes = (*NOTE_SUFFIXES, *PAGE_SUFFIXES)
    return sorted(paths, key=lambda path: suffixes.index(suffix_of(path)))


def check_outputs(patterns: list[str], args: argparse.Namespace) -> None:
    for pattern in patterns:
        if suffix_of(pattern) not in (*NOTE_SUFFIXES, *PAGE_SUFFIXES):
            raise ValueError(f"{pattern}: the name must end in .csv, .json, .mid, .html, .musicxml, .jams or .txt")
        if suffix_of(pattern) in NOTE_SUFFIXES:
            check_note_suffix(pattern)
    if args.tempo is not None:
        check_range("--tempo", args.tempo, *TEMPO_RANGE)
    if args.metre is not None:
        Metre.parse(args.metre)
    if args.key is not None:
        parse_key(args.key)


def write_output(
    path: Path, notes: Transcript, audio: Audio, rate: float | None, title: str, args: argparse.Namespace
) -> None:
    """Only a page needs the audio and the title."""
    if suffix_of(path) in PAGE_SUFFIXES:
        listening_page(audio, notes, sample_rate=rate, title=title).save(path)
    else:
        write_notes(path, notes, tempo=args.tempo, bends=args.bends, metre=args.metre, key=args.key)
