"""The model card's figures for corrections: what naming the five longest wrong notes does for the others.

python benchmarks/measure_corrections.py --data DIR
"""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from torch import Tensor

import torchtimbre as tt
from torchtimbre.data.recorded.layouts import list_annotated
from torchtimbre.evaluation.scoring import read_truth

CORRECTED = 5
RATE = 16_000
PASSAGES = 60
PASSAGE_SECONDS = 20


def errors(audio: Tensor, truth: list[tt.Note]) -> tuple[int, int]:
    """Among the notes that are not corrected: before and after."""
    given = [replace(note, instrument=None) for note in truth]
    before = tt.identify(audio, given, sample_rate=RATE)
    wrong = [row for row, note in enumerate(before) if note.instrument != truth[row].instrument]
    shown = sorted(wrong, key=lambda row: -truth[row].duration)[:CORRECTED]
    after = tt.identify(audio, given, sample_rate=RATE, corrections=[truth[row] for row in shown])
    return len(wrong) - len(shown), sum(note.instrument != true.instrument for note, true in zip(after, truth))


def real(folder: Path) -> Iterator[tuple[Tensor, list[tt.Note]]]:
    for recording in list_annotated(folder):
        yield tt.read_audio(recording.audio, RATE), read_truth(recording, tt.INSTRUMENTS).notes


def rendered(bank: Path) -> Iterator[tuple[Tensor, list[tt.Note]]]:
    """The settings of corrections are chosen on these, and never on the real recordings."""
    settings = tt.PassageSettings(PASSAGE_SECONDS, bands=0.5, solos=0, no_music=0, false_notes=0)
    mixer = tt.PassageMixer(tt.load_bank(bank), settings)
    for seed in range(PASSAGES):
        passage = mixer(1, seed)
        rows = zip(*(x[0].tolist() for x in (passage.onset, passage.offset, passage.pitch, passage.label)))
        notes = [tt.Note(*row, mixer.classes[label]) for *row, label in rows if label >= 0 <= row[0]]
        yield passage.audio[0], notes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--held-out", type=Path, metavar="BANK", help="also measure on passages of these players")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    sets = {name: real(args.data / name) for name in ("bands", "chamber")}
    if args.held_out:
        sets["held out"] = rendered(args.held_out)
    print("| recordings | other errors | after | recordings with more |\n|---|---|---|---|")
    for name, recordings in sets.items():
        before, after = np.array([errors(*recording) for recording in recordings]).T
        print(f"| {name} | {before.sum()} | {after.sum()} | {(after > before).sum()} of {len(after)} |", flush=True)


if __name__ == "__main__":
    main()
