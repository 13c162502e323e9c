"""Brenzikofer (2004): finding a saxophone's notes, or any instrument's, over piano, bass and drums."""

import argparse
from pathlib import Path

import numpy as np
import torch
from common import arguments, load_notes, run, write_table
from short_pieces import Part, play_piece, timbres, true_instruments

import torchtimbre as tt
from torchtimbre.instruments import canonical_name

RATE, SECONDS = 11_025, 15
IN_RANGE = (44, 83)  # about 100 to 1000 Hz


def split(bank: tt.NoteBank, instrument: str) -> tuple[list[tt.NoteBank], list[tt.NoteBank]]:
    """Timbres to train on and to test on. An instrument with only one is split by note, and the run says so."""
    own = sorted(timbres(bank.select(instruments=[instrument])), key=len, reverse=True)
    if len(own) > 1:
        return own[::2], own[1::2]
    print(f"{instrument} has one collection, so its notes are split")
    halves = ((own[0][row] for row in range(first, len(own[0]), 2)) for first in (0, 1))
    return tuple([tt.NoteBank.from_samples(half, RATE)] for half in halves)


class Takes:
    """Recordings of a lead and its backing, together and apart, with the notes that CEACF finds in them."""

    def __init__(self, lead: list[tt.NoteBank], backing: list[list[tt.NoteBank]], count: int, seed: int) -> None:
        self.apart, self.studio, self.live, self.target = [], [], [], lead[0].instruments[0]
        for take in range(count):
            solo, own = Part(lead[take % len(lead)], pitches=IN_RANGE), [banks[take % len(banks)] for banks in backing]
            band = [Part(bank, 3, pitches=(48, 80)) if bank.instruments == ("piano",) else Part(bank) for bank in own]
            self.apart += [self._hear([solo], seed + take, False), self._hear(band, seed + take, False)]
            for takes, gain_db in ((self.studio, -10), (self.live, -3)):
                takes.append(self._hear([solo, *(part._replace(gain_db=gain_db) for part in band)], seed + take, True))

    def _hear(self, parts: list[Part], seed: int, drums: bool) -> tuple:
        from torchtimbre.analysis import hear_notes

        audio, truth = play_piece(parts, SECONDS, seed, drums=drums)
        heard = hear_notes(audio, RATE)
        return (
            heard,
            np.array([name == self.target for name in true_instruments([x.note for x in heard], truth)], bool),
            audio,
        )


def decide(detector, heard: list, melody: bool) -> np.ndarray:
    from torchtimbre.analysis import follow_melody

    scores = detector.score(heard)
    return follow_melody([x.note for x in heard], scores) if melody else scores > 0


def measure(detector, takes: list[tuple], melody: bool) -> list[float]:
    """Accuracy, balanced accuracy and the target's precision, in %."""
    said, true = (
        np.concatenate([decide(detector, heard, melody) for heard, *_ in takes]),
        np.concatenate([t[1] for t in takes]),
    )
    shares = (
        (said == true).mean(),
        (said[true].mean() + (~said[~true]).mean()) / 2,
        true[said].sum() / max(said.sum(), 1),
    )
    return [100 * float(share) for share in shares]


def draw(detector, take: tuple, target: str, out: Path) -> None:
    heard, true, audio = take
    for name, marks in (("truth", true), ("detected", decide(detector, heard, melody=True))):
        notes = [
            tt.Note(x.note.onset, x.note.offset, x.note.pitch, target if mark else "rest")
            for x, mark in zip(heard, marks)
        ]
        tt.plot_notes(audio, notes, out / f"{name}.png", sample_rate=RATE, title=name)


def main(args: argparse.Namespace) -> None:
    from torchtimbre.analysis import TargetDetector

    torch.manual_seed(0)
    target = canonical_name(args.target)
    rest = [name for name in ("piano", "double_bass") if name != target]
    bank, count = load_notes(args, [target, *rest], RATE), 2 if args.quick else 20
    sides = list(zip(*(split(bank, name) for name in (target, *rest))))
    trained, tested = (", ".join(timbre.collections[0] for timbre in side[0]) for side in sides)
    print(f"{target}: trained on {trained}, tested on {tested}")
    known, unknown = (Takes(lead, backing, count, seed) for (lead, *backing), seed in zip(sides, (0, 1000)))
    tests, rows = {"one class": unknown.apart, "studio": unknown.studio, "live": unknown.live}, []
    for training, takes in (("one class", known.apart), ("mixtures", known.studio + known.live)):
        notes, labels = [note for take in takes for note in take[0]], np.concatenate([take[1] for take in takes])
        for classifier in ("svm", "network", "gmm"):
            detector = TargetDetector(classifier, context=training == "mixtures").fit(notes, labels)
            for melody in (False, True):
                rows += [
                    [training, classifier, melody, name, *measure(detector, own, melody)] for name, own in tests.items()
                ]
    write_table(
        args.out / "accuracy.csv",
        ["trained on", "classifier", "melody", "test", "accuracy", "balanced", "precision"],
        rows,
    )
    counts = [[name, sum(len(t[1]) for t in own), sum(int(t[1].sum()) for t in own)] for name, own in tests.items()]
    write_table(args.out / "notes.csv", ["test", "notes found", "of them the target's"], counts)
    draw(detector, unknown.studio[0], target, args.out)


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--target", default="saxophone", help="the instrument to find (default: saxophone)")
    run(main, parser)
