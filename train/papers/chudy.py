"""Chudy and Dixon: telling performers apart by mean spectra, with k-NN and LDA."""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np
from common import arguments, load_notes, new_figure, run, write_table
from torch import Tensor

import torchtimbre as tt
from torchtimbre.cli.messages import report
from torchtimbre.io.audio.folders import audio_files
from torchtimbre.io.audio.samples import read_audio
from torchtimbre.io.delimited import write_csv
from torchtimbre.plot import plain_text, save_figure

RATE = 44_100
INSTRUMENTS = ("saxophone", "violin", "cello")
FEWEST_SEGMENTS, SELECTED, LENGTHS = 8, 13, (10, 15, 20)
Takes = dict[tuple[str, str], list[Tensor | Path]]
"""The recordings of each (performer, segment)."""


def shared_segments(takes: Takes, performers: list[str]) -> set[str]:
    return set.intersection(*({segment for who, segment in takes if who == name} for name in performers))


def collection_takes(bank: tt.NoteBank, quick: bool) -> Takes:
    """Collections stand in for performers and pitches for segments. The smallest go until enough are shared."""
    takes: Takes = defaultdict(list)
    for note in map(bank.__getitem__, range(len(bank))):
        takes[note.collection, str(round(note.pitch))].append(note.audio)
    performers: list[str] = []
    for name in sorted(bank.collections, key=lambda name: -len(shared_segments(takes, [name]))):
        if len(shared_segments(takes, [*performers, name])) >= FEWEST_SEGMENTS:
            performers.append(name)
    if len(performers) < 2:
        raise ValueError(f"no two collections share {FEWEST_SEGMENTS} pitches of {bank.instruments[0]}")
    segments = sorted(shared_segments(takes, performers))[: FEWEST_SEGMENTS if quick else None]
    return {(name, segment): takes[name, segment][:2] for name in performers for segment in segments}


def folder_takes(root: Path) -> Takes:
    """One subfolder a performer. Files of the same name hold the same music."""
    takes: Takes = defaultdict(list)
    for path in audio_files(root):
        if path.parent != root:
            takes[path.relative_to(root).parts[0], path.stem.casefold()].append(path)
    if len({name for name, _ in takes}) < 2:
        raise ValueError(f"{root}: needs a subfolder of recordings for each of at least two performers")
    return takes


def mean_spectra(takes: Takes) -> dict[tuple[str, str], dict[str, np.ndarray]]:
    from torchtimbre.analysis import performer_features

    spectra = {}
    for key, sounds in takes.items():
        try:
            each = [performer_features(read_audio(x, RATE) if isinstance(x, Path) else x, RATE) for x in sounds]
            spectra[key] = {name: np.mean([own[name] for own in each], 0) for name in each[0]}
        except (ValueError, OSError) as error:
            report(f"skipped {'/'.join(key)}: {error}")
    return spectra


def study(title: str, takes: Takes, out: Path) -> None:
    from torchtimbre.analysis import DISTANCES, centre, lda_accuracy, neighbour_accuracy

    spectra = mean_spectra(takes)
    names = sorted({name for name, _ in spectra})
    shared = shared_segments(spectra, names)
    if len(shared) < 3:
        report("fewer than three file names are common to all the performers, so the spectra cannot be centred")
    keys = [key for key in spectra if key[1] in shared or len(shared) < 3]
    performers, segments = np.array(keys).T
    groups = segments if len(shared) >= 3 else np.zeros(len(keys))
    print(f"\n{title}: {len(set(segments))} segments by {', '.join(names)}; chance is {100 / len(names):.0f}%")
    rows, details, variants = [], [], {"centred": False, "detrended": True}
    for kind in spectra[keys[0]]:
        whole = np.stack([spectra[key][kind] for key in keys])
        for variant in list(variants)[: 1 if "MFCC" in kind else 2]:
            for length in (whole.shape[1], *LENGTHS):
                x = centre(whole[:, :length], groups, detrend=variants[variant])
                knn = 100 * np.stack([neighbour_accuracy(x, performers, segments, name) for name in DISTANCES])
                details += [[kind, variant, length, name, *row.round(1)] for name, row in zip(DISTANCES, knn)]
                distance, k = np.unravel_index(knn.argmax(), knn.shape)
                lda = [100 * lda_accuracy(x, performers, segments, select=count) for count in (None, SELECTED)]
                rows.append([kind, variant, length, knn.max(), DISTANCES[distance], int(k) + 1, np.median(knn), *lda])
    header = ["feature", "variant", "length", "best k-NN", "distance", "k", "median k-NN", "LDA", f"LDA on {SELECTED}"]
    write_table(out / f"{title}.csv", header, rows)
    write_csv(out / f"{title}-neighbours.csv", [[*header[:3], "distance", *range(1, 11)], *details])
    mel = np.stack([spectra[key]["mel"] for key in keys])
    figure, panels = new_figure(2)
    for axes, (variant, detrend) in zip(panels, variants.items()):
        for name in names:
            axes.plot(centre(mel, groups, detrend=detrend)[performers == name].mean(0), label=f" {plain_text(name)}")
        axes.set(title=f"{title}, {variant}", xlabel="mel band", ylabel="dB")
    panels[0].legend()
    save_figure(figure, out / f"{title}.png")


def main(args: argparse.Namespace) -> None:
    if args.performers:
        return study("performers", folder_takes(args.performers), args.out)
    if not args.notes:
        raise ValueError("give --notes, or --performers")
    bank = load_notes(args, INSTRUMENTS[: 1 if args.quick else None], RATE, thin=False)
    print("Each collection stands for a performer, so player, instrument and room are confounded.")
    for name in bank.instruments:
        study(name, collection_takes(bank.select(instruments=[name]), args.quick), args.out)


if __name__ == "__main__":
    parser = arguments(__doc__, needs_notes=False)
    parser.add_argument("--performers", type=Path, metavar="DIR", help="your own recordings, one subfolder a performer")
    run(main, parser)
