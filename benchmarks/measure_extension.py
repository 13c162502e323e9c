"""The model card's table of `train --extend`: a dozen notes of one more instrument, at the defaults.

python benchmarks/measure_extension.py --data DIR
"""

import argparse
import csv
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np

import torchtimbre as tt
from torchtimbre.cli import main as command

SHOWN = 12
INSTRUMENTS = ("erhu", "sitar", "harmonica")


def recall_on_groups(data: Path, model: Path | None) -> str:
    """With the notes given and every class open."""
    reports = (tt.evaluate_recordings(data / name, model, stems=False) for name in ("bach10", "chamber", "bands"))
    return " | ".join(f"{report.figures['given']['mean_recall']:.3f}" for report in reports)


def row(data: Path, instrument: str, folder: Path) -> str:
    notes = []
    for collection in (data / "band-notes", data / "more-notes"):
        with (collection / "index.csv").open() as stream:
            own = (note for note in csv.DictReader(stream) if note["instrument"] == instrument)
            notes += [note | {"path": collection / note["path"]} for note in own]
    order = np.random.default_rng(0).permutation(len(notes))
    with (folder / "index.csv").open("w", newline="") as stream:
        index = csv.writer(stream)
        index.writerow(["path", "instrument", "pitch"])
        for note in (notes[number] for number in order[:SHOWN]):
            copy = shutil.copy(note["path"], folder)
            index.writerow([Path(copy).name, instrument, note["pitch"]])
    model = folder / f"{instrument}.safetensors"
    started = time.perf_counter()
    if command(["train", "--extend", "bundled", "--notes", str(folder / "index.csv"), "-o", str(model)]):
        raise SystemExit(1)
    minutes = (time.perf_counter() - started) / 60
    others = [notes[number]["path"] for number in order[SHOWN:]]
    longest = [
        max(heard, key=lambda note: note.duration, default=None) for heard in tt.identify_many(others, model=model)
    ]
    right = sum(note is not None and note.instrument == instrument for note in longest)
    return f"| {instrument} | {minutes:.1f} | {right} of {len(others)} | {recall_on_groups(data, model)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True)
    args = parser.parse_args()
    print("| added | minutes | its other notes named, from audio alone | Bach10 | chamber | bands |")
    print(f"| nothing | | | {recall_on_groups(args.data, None)} |", flush=True)
    for instrument in INSTRUMENTS:
        with tempfile.TemporaryDirectory() as folder:
            print(row(args.data, instrument, Path(folder)), flush=True)


if __name__ == "__main__":
    main()
