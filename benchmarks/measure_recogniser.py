"""The model card's table of naming: `evaluate_recordings` with context and without, and a baseline that never listens.

python benchmarks/measure_recogniser.py --data DIR
"""

import argparse
import functools
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from sklearn.neural_network import MLPClassifier

import torchtimbre as tt
from torchtimbre.data.annotated import Annotated, list_annotated
from torchtimbre.evaluation.metrics import Naming, time_shares
from torchtimbre.evaluation.recordings import read_truth, score_found
from torchtimbre.evaluation.report import RecordingScore, RecordingsReport
from torchtimbre.mixing.casting import Casting
from torchtimbre.mixing.composer import compose
from torchtimbre.mixing.pieces import Part, play_piece
from torchtimbre.mixing.players import find_players
from torchtimbre.mixing.scores import Scores
from torchtimbre.notes.note import note_array
from torchtimbre.recognition import finding

HEARD_BACKDROPS = ("berklee", "librosa", "pdx")
EXAMPLES = 4


def note_features(table: np.ndarray) -> np.ndarray:
    """Pitch and length, and how many notes lie above, below and along with each."""
    onset, offset, pitch = table.T
    together = (onset[:, None] < offset - 0.05) & (offset[:, None] > onset + 0.05)
    at_once, is_above = np.abs(onset[:, None] - onset) < 0.04, pitch > pitch[:, None]
    counts = [np.log1p(mask.sum(1)) for mask in (together & is_above, together & is_above.T, at_once)]
    return np.column_stack([(pitch - 60) / 12, np.log((offset - onset).clip(0.03)), *counts])


def deaf_baseline(data: Path, bank: Path) -> MLPClassifier:
    """It learns from the same kind of parts as the recogniser, without their sound."""
    rng, scores = np.random.default_rng(0), Scores([data / "scores"])
    casting, features, names = Casting(find_players(tt.load_bank(bank), {})), [], []
    for _ in range(1200):
        if parts := casting(rng, (compose(rng, 4) if rng.random() < 0.4 else scores.window(rng, 4)).lines):
            features.append(note_features(np.concatenate([part.notes for part in parts])))
            names += [part.player.instrument for part in parts for _ in part.notes]
    return MLPClassifier((64,), max_iter=12, random_state=0).fit(np.concatenate(features), names)


def deaf_report(model: MLPClassifier, recordings: list[Annotated], named: bool, found: dict) -> RecordingsReport:
    def name(notes: list[tt.Note], line_up: frozenset[str] | None) -> list[tt.Note]:
        chances = model.predict_proba(note_features(note_array(notes))) if notes else np.zeros((0, len(model.classes_)))
        chances = chances * (np.isin(model.classes_, list(line_up)) if named and line_up else 1)
        return [
            replace(n, instrument=model.classes_[c.argmax()], confidence=c.max() / c.sum())
            for n, c in zip(notes, chances)
        ]

    scores = []
    for recording in recordings:
        (truth, line_up), (notes, seconds) = read_truth(recording, tt.INSTRUMENTS), found[recording]
        scores.append(score := RecordingScore(str(recording.audio), seconds, line_up))
        score_found(score, recording, None, name(notes, line_up), 0.05)
        for true, note in zip(truth or [], name(truth or [], line_up)):
            score.given.add(true.instrument, note)
    return RecordingsReport(scores)


def by_example(recording: Annotated, seed: int) -> Naming:
    """The examples themselves do not count."""
    truth, rng, naming = tt.read_notes(recording.notes), np.random.default_rng(seed), Naming()
    names = np.array([note.instrument for note in truth])
    rows = {row for name in sorted(set(names)) for row in rng.permutation(np.flatnonzero(names == name))[:EXAMPLES]}
    bare = [replace(note, instrument=None) for note in truth]
    for row, note in enumerate(tt.identify(recording.audio, bare, examples=[truth[row] for row in rows])):
        naming.add(None if row in rows else truth[row].instrument, note)
    return naming


def rare_classes(data: Path, font: Path) -> None:
    """Classes with no real solo: a melody on the notes of players that it never trained on."""
    real = tt.load_bank(data / "more-notes", report=lambda line: None).select(licences=["sharealike", "measure"])
    synths = tt.load_bank(font, programs={"synth": [38, 62, 80, 81, 90]}, report=lambda line: None)
    for bank in (real.select(instruments=["banjo", "mandolin"]), synths):
        for player in bank.players:
            own = bank.select(players=[player])
            audio, _ = play_piece([Part(own)], 12, 0)
            print(f"{own.instruments[0]} by {player}:", *time_shares(tt.identify(audio, sample_rate=own.sample_rate)))


def remember_maps() -> None:
    """Every column hears the same recordings, so the note finder need not run again for each."""
    key_maps, known = finding.key_maps, {}

    def remembered(recordings: list, model: object) -> list:
        keys = [hash(audio.numpy().tobytes()) for audio in recordings]
        known.update({key: key_maps([audio], model)[0] for key, audio in zip(keys, recordings) if key not in known})
        return [known[key] for key in keys]

    finding.key_maps = remembered


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--bank", type=Path, default=Path("banks/real.safetensors"), help="for the baseline's ranges")
    parser.add_argument("--font", type=Path, default=Path("/usr/share/sounds/sf2/TimGM6mb.sf2"), help="not trained on")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    remember_maps()
    heard, deaf = tt.load_model().trained_on, deaf_baseline(args.data, args.bank)
    listed = {name: list_annotated(args.data / name) for name in ("chamber", "bach10", "ensembles", "solos", "other")}
    sets = {
        name: [own for own in listed["chamber"] if name in own.audio.parent.name]
        for name in ("mozart", "lussier", "trout")
    }
    sets |= {name: listed[name] for name in ("chamber", "bach10", "ensembles")}
    solos = [own for own in listed["solos"] if own.collection not in heard]
    sets["first solos"] = [own for own in solos if own.instruments[0] in tt.INSTRUMENTS[:15]]
    sets["new solos"] = [own for own in solos if own.instruments[0] in tt.INSTRUMENTS[15:]]
    sets["other"] = [own for own in listed["other"] if own.collection not in HEARD_BACKDROPS]

    @functools.cache
    def scores_of(recording: Annotated, named: bool) -> list[RecordingScore]:
        ours = [tt.evaluate_recordings([recording], named=named, context=c).recordings[0] for c in (True, False)]
        found = {recording: (tt.find_notes(recording.audio), ours[0].seconds)}
        return [*ours, *deaf_report(deaf, [recording], named, found).recordings]

    def row(title: str, name: str, value: Callable[[dict], float], named: bool = False) -> None:
        columns = zip(*(scores_of(own, named) for own in sets[name]))
        print(
            f"| {title} |",
            " | ".join(f"{value(RecordingsReport(list(own)).figures):.2f}" for own in columns),
            "|",
            flush=True,
        )

    print("| test | with context | without | notes only |\n|---|---|---|---|")
    for name in ("mozart", "lussier", "trout", "bach10"):
        figure = "accuracy" if name == "bach10" else "mean_recall"
        for named in (False, True):
            row(f"{name}, {'named' if named else 'open'}: {figure}", name, lambda f, k=figure: f["given"][k], named)
    for name in ("chamber", "bach10"):
        row(f"{name}: calibration error", name, lambda f: f["given"]["calibration_error"])
    row("ensembles: line-up F1", "ensembles", lambda f: f["line_up"]["f1"])
    row("other: time given to an instrument", "other", lambda f: f["no_music"]["time_given_to_instruments"])
    for name in ("first solos", "new solos"):
        for figure in ("leading", "only"):
            row(f"{len(sets[name])} {name}: {figure}", name, lambda f, k=figure: f["solos"][k])
    everything = [scores_of(own, False)[0] for name in sets if name not in ("chamber", "other") for own in sets[name]]
    print("line-up:", RecordingsReport(everything).figures["line_up"])
    for name in tt.INSTRUMENTS:
        leading = [next(iter(score.shares), None) for score in everything if score.line_up == {name}]
        print(f"{name}: leads {leading.count(name)} of {len(leading)}; else", *(own for own in leading if own != name))
    for name in ("mozart", "lussier", "trout"):
        recalls = [sum((by_example(own, seed) for own in sets[name]), Naming()).mean_recall for seed in range(3)]
        print(f"{name}, {EXAMPLES} examples an instrument, three draws:", np.round(recalls, 2))
    rare_classes(args.data, args.font)


if __name__ == "__main__":
    main()
