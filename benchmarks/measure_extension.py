"""The model card's table of `train --extend`: a dozen notes of an unheard instrument, at the defaults.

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
INSTRUMENTS = ("erhu", "sitar")


def recall_on_groups(data: Path, model: Path | None) -> str:
    """With the notes given and every class open."""
    sets = {"Bach10": [data / "bach10"], "trios": [data / "chamber" / name for name in ("mozart", "lussier")]}
    reports = {name: tt.evaluate_recordings(folders, model) for name, folders in sets.items()}
    return "; ".join(f"{name} {report.figures['given']['mean_recall']:.3f}" for name, report in reports.items())


def row(data: Path, instrument: str, folder: Path) -> str:
    with (data / "band-notes" / "index.csv").open() as stream:
        notes = [note for note in csv.DictReader(stream) if note["instrument"] == instrument]
    order = np.random.default_rng(0).permutation(len(notes))
    with (folder / "index.csv").open("w", newline="") as stream:
        index = csv.writer(stream)
        index.writerow(["path", "instrument", "pitch"])
        for note in (notes[number] for number in order[:SHOWN]):
            copy = shutil.copy(data / "band-notes" / note["path"], folder)
            index.writerow([Path(copy).name, instrument, note["pitch"]])
    model = folder / f"{instrument}.safetensors"
    started = time.perf_counter()
    if command(["train", "--extend", "bundled", "--notes", str(folder / "index.csv"), "-o", str(model)]):
        raise SystemExit(1)
    minutes = (time.perf_counter() - started) / 60
    others = [data / "band-notes" / notes[number]["path"] for number in order[SHOWN:]]
    longest = [
        max(heard, key=lambda note: note.duration, default=None) for heard in tt.identify_many(others, model=model)
    ]
    right = sum(note is not None and note.instrument == instrument for note in longest)
    return f"| {instrument} | {minutes:.1f} | {right} of {len(others)} | {recall_on_groups(data, model)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True)
    args = parser.parse_args()
    print("| added | minutes | its other notes named, from audio alone | mean recall |")
    print(f"| nothing | | | {recall_on_groups(args.data, None)} |", flush=True)
    for instrument in INSTRUMENTS:
        with tempfile.TemporaryDirectory() as folder:
            print(row(args.data, instrument, Path(folder)), flush=True)


if __name__ == "__main__":
    main()
