"""Duan, Pardo and Daudet (2014): seven timbre features of single frames in chords, with an RBF SVM."""

import argparse
import logging
import warnings
from functools import cached_property

import numpy as np
import torch
from common import arguments, largest_collection, load_notes, run, write_curves, write_table
from scipy.stats import ttest_ind
from torch import Tensor

import torchtimbre as tt
from torchtimbre.training import Recipe, train

ORCHESTRAL = tt.INSTRUMENTS[:13]
RATE, FRAME, N_FFT, ORDER = 44_100, 2048, 8192, 40
NOTES_PER_CLASS, FRAMES_PER_NOTE = 53, 5  # the size of the paper's training set
POLYPHONY = (1, 2, 3, 4, 5, 6)
FROM_SEPARATED = {"OC": tt.OrdinaryCepstrum(ORDER), "MFCC": tt.MFCC(RATE, N_FFT, order=ORDER)}
FROM_MIXTURE = {"UDC": tt.UDC, "MUDC": tt.MUDC, "HS": tt.HarmonicStructure, "RDC": tt.RDC, "DC": tt.DC}
FEATURES = [*FROM_SEPARATED, *FROM_MIXTURE]


class Frames:
    """Mixtures of sustained frames: `rows` `(mixtures, sources)` says which notes of `bank` sound in each."""

    def __init__(self, bank: tt.NoteBank, rows: Tensor) -> None:
        sustain = bank.length[rows] * (0.15 + 0.45 * torch.rand(rows.shape))
        start = torch.minimum(sustain.long(), bank.length[rows] - FRAME)
        frames = bank.audio[rows[..., None], start[..., None] + torch.arange(FRAME)].float()
        frames = frames / frames.std(-1, keepdim=True).clamp_min(1e-9) * torch.hamming_window(FRAME)
        nominal = tt.functional.midi_to_hz(bank.pitch[rows])[..., None, None]
        self.f0 = tt.RefineF0(RATE)(torch.fft.rfft(frames, N_FFT).abs()[..., None], nominal)[..., 0]
        self.magnitude = torch.fft.rfft(frames.sum(1), N_FFT).abs()[..., None]
        self.labels = np.array(bank.instruments)[bank.instrument[rows].flatten()]

    @cached_property
    def separated(self) -> dict[str, np.ndarray]:
        chunks = zip(self.magnitude.split(50), self.f0.split(50))
        parts = torch.cat([tt.SoftMaskSeparation(RATE)(*chunk) for chunk in chunks]).flatten(0, 1)[..., 0].T
        return {name: layer(parts / parts.norm(dim=0)).T.numpy() for name, layer in FROM_SEPARATED.items()}

    def features(self, name: str, order: int) -> np.ndarray:
        if name in FROM_SEPARATED:
            return self.separated[name][:, :order]
        return FROM_MIXTURE[name](RATE, order)(self.magnitude, self.f0).reshape(-1, order).numpy()


def training_frames(bank: tt.NoteBank) -> Frames:
    own = ((bank.instrument == label).nonzero() for label in range(len(bank.instruments)))
    return Frames(
        bank, torch.cat([x[torch.randperm(len(x))[:NOTES_PER_CLASS]] for x in own]).repeat(FRAMES_PER_NOTE, 1)
    )


def chords(bank: tt.NoteBank, count: int, polyphony: int) -> Frames:
    labels = torch.rand(count, len(bank.instruments)).argsort()[:, :polyphony]
    return Frames(bank, (torch.rand(*labels.shape, len(bank)) * (bank.instrument == labels[..., None])).argmax(-1))


def svm(cost: float):
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import MinMaxScaler
    from sklearn.svm import SVC

    # LIBSVM's default width. The cap stops DC, whose classes cannot be separated, from taking hours.
    return make_pipeline(MinMaxScaler((-1, 1)), SVC(C=cost, gamma="auto", max_iter=100_000))


def best_cost(frames: Frames, name: str, costs: tuple[int, ...]) -> int:
    from sklearn.model_selection import cross_val_score

    features = frames.features(name, 20)
    return max(costs, key=lambda cost: cross_val_score(svm(cost), features, frames.labels, cv=5).mean())


def recogniser_curve(args: argparse.Namespace, bank: tt.NoteBank, home: str) -> list[float]:
    """Our recogniser, trained from scratch on the same collection. It hears a second of each note, not one frame."""
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    bank.save(notes := args.out / "notes.safetensors")
    others = [name for name in bank.collections if name != home]
    length = {"epochs": 1, "steps_per_epoch": 4} if args.quick else {"epochs": 2, "steps_per_epoch": 400}
    trainer = {"enable_progress_bar": False, "devices": 1, "limit_val_batches": 0}
    recipe = Recipe("note-transformer", [str(notes)], hold_out=others, batch_size=16, trainer=trainer, **length)
    model = train(recipe, args.out / "network.safetensors")
    result = tt.evaluate(tt.load_bank(notes).select(collections=others), model, chords=30 if args.quick else 1000)
    notes.unlink()
    return [100 * result.accuracy[voices] for voices in POLYPHONY]


def main(args: argparse.Namespace) -> None:
    from torchtimbre.analysis import fisher_score

    runs, count, orders, costs = (
        (2, 40, (10, 20), (10, 100)) if args.quick else (10, 1000, (10, 20, 30, 40), (1, 10, 100, 1000, 10000))
    )
    warnings.filterwarnings("ignore", "Solver terminated early")
    torch.manual_seed(0)
    bank = load_notes(args, ORCHESTRAL, RATE)
    home = largest_collection(bank)
    known, unknown = bank.select(collections=[home]), bank.select(without=[home])
    frames, sizes = training_frames(known), (5, 10, 15, 20, 25, 30, 35, 40)
    scores = {name: [fisher_score(frames.features(name, n), frames.labels) for n in sizes] for name in FEATURES}
    write_curves(args.out / "fisher", "dimensionality", sizes, "Fisher score", scores)
    cost = {name: best_cost(frames, name, costs) for name in FEATURES}

    def accuracies(settings: list[tuple[str, int]], polyphony: tuple[int, ...]) -> np.ndarray:
        """`(runs, settings, polyphony)` in %. Each run draws its own training frames and chords."""
        result = []
        for _ in range(runs):
            frames, tests = training_frames(known), [chords(unknown, count, voices) for voices in polyphony]
            models = (svm(cost[own[0]]).fit(frames.features(*own), frames.labels) for own in settings)
            result.append([[m.score(t.features(*own), t.labels) for t in tests] for m, own in zip(models, settings)])
        return 100 * np.array(result)

    by_order = accuracies([(name, n) for name in FEATURES for n in orders], (4,)).reshape(runs, len(FEATURES), -1)
    write_curves(
        args.out / "dimensionality", "dimensionality", orders, "accuracy (%)", dict(zip(FEATURES, by_order.mean(0)))
    )
    best = [(name, orders[index]) for name, index in zip(FEATURES, by_order.mean(0).argmax(1))]
    write_table(args.out / "settings.csv", ["feature", "dimensionality", "C"], [(*own, cost[own[0]]) for own in best])
    by_polyphony = dict(zip(FEATURES, accuracies(best, POLYPHONY).swapaxes(0, 1)))
    tests = [
        (name, voices, float((ours - theirs).mean()), float(ttest_ind(ours, theirs).pvalue))
        for name in ("UDC", "MUDC")
        for voices, ours, theirs in zip(POLYPHONY, by_polyphony[name].T, by_polyphony["MFCC"].T)
    ]
    write_table(args.out / "t-tests.csv", ["feature", "polyphony", "points over MFCC", "p"], tests)
    curves = {name: each.mean(0) for name, each in by_polyphony.items()}
    curves["note transformer"] = recogniser_curve(args, bank, home)
    write_curves(args.out / "polyphony", "polyphony", POLYPHONY, "accuracy (%)", curves)


if __name__ == "__main__":
    run(main, arguments(__doc__))
