"""Eggink and Brown (2003): five instruments named by GMMs that leave out what another sound spoils."""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from itertools import permutations
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from common import arguments, load_notes, run, write_confusions, write_curves, write_table
from torch import Tensor

import torchtimbre as tt
from torchtimbre.io.audio.samples import read_audio
from torchtimbre.io.paths import AUDIO_SUFFIXES
from torchtimbre.models import GMMRecogniser

CLASSES = ("flute", "clarinet", "oboe", "violin", "cello")
RATE, HOP = GMMRecogniser.sample_rate, GMMRecogniser.hop_length
SNRS, DELETIONS = (0, 5, 10, 15, 20), (0, 20, 40, 60, 80, 90)
MASKS = ("no mask", "a priori, marginal", "a priori, bounded", "pitch, marginal", "pitch, bounded")
PHRASE_SECONDS, NOISY_NOTES = 4, 70


class Sound(NamedTuple):
    audio: Tensor
    f0: Tensor
    label: int


def as_sound(audio: Tensor, instrument: str, pitch: float | None = None) -> Sound:
    steady = tt.functional.midi_to_hz(torch.full((1, len(audio) // HOP + 1), pitch or 0.0))
    f0 = tt.YIN(RATE, frame_length=1024, hop_length=HOP)(audio) if pitch is None else steady
    return Sound(audio / audio.std(), f0, CLASSES.index(instrument))


def sounds(bank: tt.NoteBank) -> list[Sound]:
    return [as_sound(note.audio, note.instrument, note.pitch) for note in map(bank.__getitem__, range(len(bank)))]


def phrases(folder: Path) -> Iterator[Sound]:
    """Pieces of every solo file under `folder` that is named after one of the classes."""
    for path in sorted(folder.rglob("*")):
        if path.stem in CLASSES and path.suffix.lower() in AUDIO_SUFFIXES:
            yield from (as_sound(part, path.stem) for part in read_audio(path, RATE).split(PHRASE_SECONDS * RATE)[:-1])


def audible(energies: Tensor) -> Tensor:
    return energies.amax(0) > energies.max() - 30


def fit(bank: tt.NoteBank, quick: bool) -> GMMRecogniser:
    model, frames, labels = GMMRecogniser(CLASSES, 8 if quick else 120), [], []
    for sound in sounds(bank):
        energies = model.energies(sound.audio)
        frames.append(model.split(model.features(energies, torch.ones_like(energies).bool()))[0][audible(energies)])
        labels.append(torch.full((len(frames[-1]),), sound.label))
    model.gmm.fit(torch.cat(frames), torch.cat(labels), iterations=5 if quick else 30)
    model.trained_on = bank.collections
    return model


class Tally:
    """Confusion matrices by condition and mask, kept apart for each collection that is left out."""

    def __init__(self) -> None:
        self.counts: dict[tuple, dict] = defaultdict(lambda: defaultdict(lambda: np.zeros((len(CLASSES),) * 2)))
        self.collection = ""

    def accuracy(self, *key: object, collection: str | None = None) -> float:
        """In %: the mean over the collections, as in the paper, with each instrument weighted alike."""
        matrices = [m for name, m in self.counts[key].items() if collection in (None, name)]
        return float(100 * np.mean([np.mean(m.diagonal()[m.any(1)] / m.sum(1)[m.any(1)]) for m in matrices]))

    def confusion(self, key: tuple) -> np.ndarray:
        return sum(matrix / matrix.sum(1, keepdims=True).clip(1) for matrix in self.counts[key].values())

    def vote(self, model: GMMRecogniser, key: tuple, features: Tensor, label: int) -> None:
        model.gmm.bounded = key[-1].endswith("bounded")
        logits, _ = model.classify(features[None], torch.ones(1, len(features), dtype=torch.bool))
        self.counts[key][self.collection][label, logits.argmax()] += 1

    def mixture(self, model: GMMRecogniser, condition: object, target: Sound, other: Tensor, f0: Tensor | None) -> None:
        """With no interfering `f0`, the pitch mask keeps the bands of the target's own harmonics."""
        samples = min(len(target.audio), len(other))
        clean, mixed = (model.energies(x) for x in (target.audio[:samples], target.audio[:samples] + other[:samples]))
        rival = (target.f0 if f0 is None else f0)[:, : clean.shape[1]]
        free = tt.PitchMask()(torch.cat([0 * rival, rival]))[0]
        masks = {
            "no mask": torch.ones_like(free),
            "a priori": tt.APrioriMask()(clean, mixed),
            "pitch": free ^ (f0 is None),
        }
        for name in MASKS:
            features = model.features(mixed, masks[name.partition(",")[0]])
            self.vote(model, (condition, name), features[audible(clean)], target.label)

    def deletions(self, model: GMMRecogniser, target: Sound) -> None:
        energies = model.energies(target.audio)
        levels, _ = model.split(model.features(energies, torch.ones_like(energies).bool())[audible(energies)])
        for share in DELETIONS:
            features = torch.cat([levels, torch.rand_like(levels) >= share / 100], -1)
            for name in ("marginal", "bounded"):
                self.vote(model, (share, name), features, target.label)

    def alone_and_in_pairs(self, model: GMMRecogniser, kind: str, targets: list[Sound], count: int) -> None:
        for target in targets:
            self.mixture(model, f"one {kind}", target, 0 * target.audio, 0 * target.f0)
        pairs = [
            (a, b)
            for a, b in permutations(targets, 2)
            if a.label != b.label and abs(a.f0.median() / b.f0.median() - 1) > 0.03
        ]
        for target, other in (pairs[index] for index in torch.randperm(len(pairs))[:count]):
            self.mixture(model, f"two {kind}s", target, other.audio, other.f0)


@torch.no_grad()
def main(args: argparse.Namespace) -> None:
    torch.manual_seed(0)
    bank, tally, pairs = load_notes(args, CLASSES, RATE), Tally(), 10 if args.quick else 250
    bank = bank.select(without=set(args.skip.split(",")) & set(bank.collections))
    octave = bank.select(pitches=(60, 72))
    for name in octave.collections:
        test, rest = octave.select(collections=[name]), bank.select(without=[name])
        if len(test.instruments) < 3 or len(rest.instruments) < len(CLASSES):
            continue
        print(f"leaving out {name}: {len(test)} notes", flush=True)
        model, notes, tally.collection = fit(rest, args.quick), sounds(test), name
        tally.alone_and_in_pairs(model, "note", notes, pairs)
        print(f"  single notes: {tally.accuracy('one note', MASKS[0], collection=name):.0f}%", flush=True)
        for note in notes[:: -(-len(notes) // NOISY_NOTES)]:
            tally.deletions(model, note)
            for snr in SNRS:
                tally.mixture(model, snr, note, torch.randn_like(note.audio) * 10 ** (-snr / 20), None)
    if not tally.counts:
        raise ValueError(
            f"{args.notes}: no collection can be left out: it needs three of the instruments, and the rest all five"
        )
    tt.save_model(model := fit(bank, args.quick), args.out / "gmm.safetensors")
    solos = list(phrases(args.phrases or args.notes.parent.parent / "bach10"))
    tally.alone_and_in_pairs(model, "phrase", solos, pairs // 4)
    conditions = [
        name for name in ("one note", "two notes", "one phrase", "two phrases") if (name, MASKS[0]) in tally.counts
    ]
    write_table(
        args.out / "accuracy.csv",
        ["accuracy (%)", *MASKS],
        [[c, *(tally.accuracy(c, m) for m in MASKS)] for c in conditions],
    )
    noise = {mask: [tally.accuracy(snr, mask) for snr in SNRS] for mask in MASKS}
    write_curves(args.out / "noise", "SNR (dB)", SNRS, "accuracy (%)", noise)
    deleted = {name: [tally.accuracy(share, name) for share in DELETIONS] for name in ("marginal", "bounded")}
    write_curves(args.out / "deletions", "features deleted (%)", DELETIONS, "accuracy (%)", deleted)
    shown = ("one note", MASKS[0]), ("two notes", MASKS[1]), ("two notes", MASKS[3])
    write_confusions(args.out / "confusion", CLASSES, {", ".join(key): tally.confusion(key) for key in shown})


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument(
        "--phrases", type=Path, help="solo files such as violin.flac (default: bach10/ beside the notes)"
    )
    parser.add_argument("--skip", default="vpo", help="collections that may share samples with others (default: vpo)")
    run(main, parser)
