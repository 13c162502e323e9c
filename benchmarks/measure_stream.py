"""The model card's table of live input: `Stream` in 50 ms blocks beside `identify` on the whole file.

python benchmarks/measure_stream.py --data DIR [--minutes N]
"""

import argparse
import time
from collections import defaultdict
from itertools import cycle, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import soundfile
import torch

import torchtimbre as tt
from torchtimbre.data.recorded.layouts import list_annotated
from torchtimbre.evaluation.metrics import Matches, match_notes, total
from torchtimbre.evaluation.scoring import read_truth

BLOCK_SECONDS = 0.05
ONSET_TOLERANCE = 0.05
SAME_ONSET = 0.1  # seconds between a sounding note and the final one that it becomes
SHOWN_WITHIN = 0.6
RETURNED_WITHIN = 1.0


class Live(NamedTuple):
    """`shown` is the seconds from each note's onset until it was sounding, and `returned` from its end."""

    notes: list[tt.Note]
    shown: list[float]
    returned: list[float]
    cpu_seconds: float


def blocks_of(path: Path) -> tuple[list[np.ndarray], int]:
    samples, rate = soundfile.read(path, dtype="float32", always_2d=True)
    size = round(BLOCK_SECONDS * rate)
    return [samples[start : start + size].T for start in range(0, len(samples), size)], rate


def listen(path: Path, model: Path | None) -> Live:
    blocks, rate = blocks_of(path)
    stream = tt.Stream(rate, model=model)
    notes = []
    returned = []
    seen = defaultdict(list)
    started = time.process_time()
    for number, block in enumerate(blocks, 1):
        ended = stream.feed(block)
        notes += ended
        returned += [number * BLOCK_SECONDS - note.offset for note in ended]
        for note in stream.sounding:
            seen[note.pitch].append((note.onset, number * BLOCK_SECONDS))
    cpu_seconds = time.process_time() - started
    shown = [
        next((now for onset, now in seen[note.pitch] if abs(onset - note.onset) < SAME_ONSET), np.inf) - note.onset
        for note in notes
    ]
    return Live(notes + stream.close(), shown, returned, cpu_seconds)


def scores(truth: list[tt.Note], found: list[tt.Note]) -> tuple[Matches, Matches, list[bool]]:
    """Notes, notes with their instruments, and whether the name changes from each note of a true part to its next."""
    pairs = sorted(match_notes(truth, found, ONSET_TOLERANCE), key=lambda pair: truth[pair[0]].onset)
    parts = defaultdict(list)
    for true, index in pairs:
        parts[truth[true].instrument].append(found[index].instrument)
    named = sum(names.count(instrument) for instrument, names in parts.items())
    changes = [before != after for names in parts.values() for before, after in pairwise(names)]
    return Matches(len(pairs), len(found), len(truth)), Matches(named, len(found), len(truth)), changes


def row(folder: Path, model: Path | None, every: int) -> str:
    results = {"live": [], "whole": []}
    heard = []
    seconds = 0.0
    for recording in list_annotated(folder)[::every]:
        truth = read_truth(recording, tt.INSTRUMENTS).notes
        heard.append(listen(recording.audio, model))
        results["live"].append(scores(truth, heard[-1].notes))
        results["whole"].append(scores(truth, tt.identify(recording.audio, model=model)))
        seconds += soundfile.info(recording.audio).duration
    notes, named, changes = zip(*(zip(*column) for column in results.values()))
    cells = [
        f"{folder.name} ({len(heard)})",
        *("{:.3f} ({:.3f})".format(*(total(matches).f1 for matches in kind)) for kind in (notes, named)),
        "{:.1%} ({:.1%})".format(*(np.concatenate(parts).mean() for parts in changes)),
        f"{np.mean(np.concatenate([live.shown for live in heard]) <= SHOWN_WITHIN):.1%}",
        f"{np.mean(np.concatenate([live.returned for live in heard]) <= RETURNED_WITHIN):.1%}",
        f"{sum(live.cpu_seconds for live in heard) / seconds:.0%}",
    ]
    return f"| {' | '.join(cells)} |"


def endure(path: Path, minutes: int) -> None:
    """One recording over and over, with the cost and the memory of each minute."""
    blocks, rate = blocks_of(path)
    stream = tt.Stream(rate)
    endless = cycle(blocks)
    for minute in range(1, minutes + 1):
        started = time.process_time()
        for _ in range(round(60 / BLOCK_SECONDS)):
            stream.feed(next(endless))
        share = (time.process_time() - started) / 60
        print(
            f"minute {minute}: {share:.0%} of a core, {psutil.Process().memory_info().rss / 2**20:.0f} MB", flush=True
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--model", type=Path, help="a recogniser in place of the bundled one")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="take only every Nth recording")
    parser.add_argument("--minutes", type=int, help="instead, listen for so long to one recording over and over")
    args = parser.parse_args()
    torch.set_num_threads(1)
    if args.minutes:
        endure(args.data / "chamber" / "trout-1" / "mix.flac", args.minutes)
        return
    listen(Path(__file__).parents[1] / "examples" / "round.flac", args.model)  # the kernels load
    print(
        "| live (whole file) | note F1 | with instruments | name changes in a part "
        f"| sounding within {SHOWN_WITHIN} s | returned within {RETURNED_WITHIN:g} s | of one core |"
    )
    for name in ("bands", "chamber", "bach10"):
        print(row(args.data / name, args.model, args.every), flush=True)


if __name__ == "__main__":
    main()
