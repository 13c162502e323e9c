"""The model card's table of naming: `evaluate_recordings` with context and without, and a baseline that never listens.

python benchmarks/measure_recogniser.py --data DIR
"""

import argparse
import functools
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.neural_network import MLPClassifier

import torchtimbre as tt
from torchtimbre.data.recorded.annotated import Annotated
from torchtimbre.data.recorded.layouts import list_annotated
from torchtimbre.evaluation.metrics import Naming, time_shares
from torchtimbre.evaluation.report import RecordingScore, RecordingsReport
from torchtimbre.evaluation.scoring import read_truth, score_found
from torchtimbre.mixing.music.composer import compose
from torchtimbre.mixing.music.score_windows import Scores
from torchtimbre.mixing.plan.casting import Casting
from torchtimbre.mixing.plan.players import find_players
from torchtimbre.mixing.settings import PassageSettings
from torchtimbre.models.storage import BEST_RECOGNISER
from torchtimbre.notes.note import note_array

HEARD_BACKDROPS = ("berklee", "librosa", "pdx")
EXAMPLES = 4
CONFIDENCE_EDGES = (0, 0.5, 0.7, 0.9, 1)
SAME_PITCH = 1.0  # semitones between a note's key and a frame of a line, which glides


def note_features(table: np.ndarray) -> np.ndarray:
    """Pitch and length, and how many notes lie above, below and along with each."""
    onset, offset, pitch = table.T
    together = (onset[:, None] < offset - 0.05) & (offset[:, None] > onset + 0.05)
    at_once, is_above = np.abs(onset[:, None] - onset) < 0.04, pitch > pitch[:, None]
    counts = [np.log1p(mask.sum(1)) for mask in (together & is_above, together & is_above.T, at_once)]
    return np.column_stack([(pitch - 60) / 12, np.log((offset - onset).clip(0.03)), *counts])


def deaf_baseline(data: Path, bank: Path) -> MLPClassifier:
    """It learns from the same kind of parts as the recogniser, without their sound."""
    rng, scores = np.random.default_rng(0), Scores([data / "scores" / "musicnet.csv.gz"])
    casting, features, names = Casting(find_players(tt.load_bank(bank), {})), [], []
    for _ in range(1200):
        sketch = compose(rng, 4) if rng.random() < 0.4 else scores.window(rng, 4)
        if parts := casting(rng, sketch.lines, PassageSettings.solos):
            features.append(note_features(np.concatenate([part.notes for part in parts])))
            names += [part.player.instrument for part in parts for _ in part.notes]
    return MLPClassifier((64,), max_iter=12, random_state=0).fit(np.concatenate(features), names)


def deaf_report(model: MLPClassifier, recordings: list[Annotated], named: bool, found: dict) -> RecordingsReport:
    def name(notes: list[tt.Note], line_up: frozenset[str] | None) -> list[tt.Note]:
        probabilities = (
            model.predict_proba(note_features(note_array(notes))) if notes else np.zeros((0, len(model.classes_)))
        )
        probabilities = probabilities * (np.isin(model.classes_, list(line_up)) if named and line_up else 1)
        return [
            replace(n, instrument=model.classes_[c.argmax()], confidence=c.max() / c.sum())
            for n, c in zip(notes, probabilities)
        ]

    scores = []
    for recording in recordings:
        (truth, line_up, _), (notes, seconds) = read_truth(recording, tt.INSTRUMENTS), found[recording]
        scores.append(score := RecordingScore(str(recording.audio), seconds, line_up))
        score_found(score, recording, None, name(notes, line_up), 0.05)
        for true, note in zip(truth or [], name(truth or [], line_up)):
            score.given.add(true.instrument, note)
    return RecordingsReport(scores)


def by_example(recording: Annotated, seed: int, models: dict[str, Any]) -> Naming:
    """The examples themselves do not count."""
    truth, rng, naming = tt.read_notes(recording.notes), np.random.default_rng(seed), Naming()
    names = np.array([note.instrument for note in truth])
    rows = {row for name in sorted(set(names)) for row in rng.permutation(np.flatnonzero(names == name))[:EXAMPLES]}
    bare = [replace(note, instrument=None) for note in truth]
    for row, note in enumerate(tt.identify(recording.audio, bare, examples=[truth[row] for row in rows], **models)):
        naming.add(None if row in rows else truth[row].instrument, note)
    return naming


def rare_classes(data: Path, font: Path, models: dict[str, Any]) -> None:
    """Classes with no real solo: a solo on the notes of players that it never trained on."""
    real = tt.load_bank(data / "more-notes", report=lambda line: None).select(licences=["sharealike", "measure"])
    synths = tt.load_bank(font, programs={"synth": [38, 62, 80, 81, 90]}, report=lambda line: None)
    for bank in (real.select(instruments=["banjo", "mandolin"]), synths):
        for player in bank.players:
            own = bank.select(players=[player])
            solo = tt.PassageMixer(own, PassageSettings.plain(seconds=12, solos=1))(1, seed=0)
            notes = tt.identify(solo.audio[0], sample_rate=solo.sample_rate, **models)
            print(f"{own.instruments[0]} by {player}:", *time_shares(notes))


def line_shares(recordings: list[Annotated], models: dict[str, Any]) -> dict[str, float]:
    """Of the frames in which the lead or the bass sounds in its own track, the share found and rightly named."""
    hits = defaultdict(list)
    for recording in recordings:
        bass = next((x for x in ("electric_bass", "double_bass", "synth") if x in recording.instruments), None)
        # Each line's file, column and instrument.
        lines = {
            "lead": ("lines", "lead", "voice"),
            "bass": ("lines", "bass", bass),
            "melody": ("melody", "pitch", "voice"),
        }
        notes = tt.identify(recording.audio, **models)
        for line, (file, column, instrument) in lines.items():
            path = recording.audio.with_name(f"{file}.csv")
            if path.exists() and column in (table := np.genfromtxt(path, delimiter=",", names=True)).dtype.names:
                frames = table[table[column] > 0]
                onset, offset, key = note_array([note for note in notes if note.instrument == instrument]).T[..., None]
                sounds = (onset <= frames["time"]) & (frames["time"] < offset)
                hits[line] += list((sounds & (np.abs(key - frames[column]) < SAME_PITCH)).any(0))
    return {line: round(float(np.mean(found)), 3) for line, found in hits.items()}


def recording_sets(data: Path) -> dict[str, list[Annotated]]:
    """Without the collections that a bundled model trained on, whichever model is measured."""
    heard = {*tt.load_model().trained_on, *tt.load_model(BEST_RECOGNISER).trained_on}
    sets = {name: list_annotated(data / name) for name in ("bands", "rock", "chamber", "bach10", "ensembles")}
    for name in ("mozart", "lussier", "trout", "urmp"):
        sets[name] = [recording for recording in sets["chamber"] if name in recording.audio.parent.name]
    solos = [recording for recording in list_annotated(data / "solos") if recording.collection not in heard]
    sets["solos of winds, strings, piano and guitar"] = [
        solo for solo in solos if solo.instruments[0] in tt.INSTRUMENTS[:15]
    ]
    sets["other solos"] = [solo for solo in solos if solo.instruments[0] in tt.INSTRUMENTS[15:]]
    sets["other"] = [item for item in list_annotated(data / "other") if item.collection not in HEARD_BACKDROPS]
    return sets


def by_song(report: RecordingsReport) -> float:
    return float(np.mean([score.given.mean_recall for score in report.recordings]))


def figure(*keys: str) -> Callable[[RecordingsReport], float]:
    return lambda report: report.figures[keys[0]][keys[1]]


# The title, the set, its figure, and whether the line-up is named.
ROWS = [
    ("bands, notes given: mean recall by song", "bands", by_song, False),
    ("the same, named", "bands", by_song, True),
    ("bands, notes given: mean recall pooled", "bands", figure("given", "mean_recall"), False),
    ("bands, from audio alone: line-up F1", "bands", figure("line_up", "f1"), False),
    *(
        (f"{name}, {'named' if named else 'open'}: mean recall", name, figure("given", "mean_recall"), named)
        for name in ("mozart", "lussier", "trout", "urmp", "bach10")
        for named in (False, True)
    ),
    *(
        (f"{name}: calibration error", name, figure("given", "calibration_error"), False)
        for name in ("bands", "chamber")
    ),
    ("ensembles: line-up F1", "ensembles", figure("line_up", "f1"), False),
    *(
        (f"{name}: {kind}", name, figure("solos", kind), False)
        for name in ("solos of winds, strings, piano and guitar", "other solos")
        for kind in ("leading", "only")
    ),
    ("no music: time given to an instrument", "other", figure("no_music", "time_given_to_instruments"), False),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--bank", type=Path, default=Path("banks/real.safetensors"), help="for the baseline's ranges")
    parser.add_argument("--font", type=Path, default=Path("/usr/share/sounds/sf2/TimGM6mb.sf2"), help="not trained on")
    parser.add_argument("--model", default=BEST_RECOGNISER, help="a recogniser's file or bundled name")
    parser.add_argument("--pitch-model", type=Path, help="the same for the note finder")
    parser.add_argument("--quick", action="store_true", help="only the column with context")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    models = {"model": tt.load_model(args.model), "pitch_model": args.pitch_model}
    deaf = None if args.quick else deaf_baseline(args.data, args.bank)
    sets = recording_sets(args.data)

    @functools.cache
    def scores_of(recording: Annotated, named: bool) -> list[RecordingScore]:
        """One for each column."""
        contexts = (True,) if args.quick else (True, False)
        options = models | {"named": named, "stems": False}
        scores = [tt.evaluate_recordings([recording], context=x, **options).recordings[0] for x in contexts]
        if deaf:
            found = {recording: (tt.find_notes(recording.audio, pitch_model=args.pitch_model), scores[0].seconds)}
            scores += deaf_report(deaf, [recording], named, found).recordings
        return scores

    print("| test | with context | without | notes only |\n|---|---|---|---|")
    for title, name, value, named in ROWS:
        columns = zip(*(scores_of(recording, named) for recording in sets[name]))
        cells = (f"{value(RecordingsReport(list(column))):.3f}" for column in columns)
        print(f"| {title} ({len(sets[name])}) |", " | ".join(cells), "|", flush=True)
    print("bands' lines:", line_shares(sets["bands"] + sets["rock"], models))
    bands = RecordingsReport([scores_of(recording, False)[0] for recording in sets["bands"]]).figures
    print("bands' recall:", {name: round(recall, 2) for name, recall in bands["given"]["recall"].items()})
    music = ("bands", "chamber", "bach10", "ensembles", "solos of winds, strings, piano and guitar", "other solos")
    everything = [scores_of(recording, False)[0] for name in music for recording in sets[name]]
    print("line-up:", RecordingsReport(everything).figures["line_up"])
    guesses = np.array([guess for score in everything for guess in score.given.guesses])
    for low, high in pairwise(CONFIDENCE_EDGES):
        confidence, is_right = guesses[(guesses[:, 0] > low) & (guesses[:, 0] <= high)].T
        print(f"{len(is_right)} given notes with a confidence of {confidence.mean():.2f}: {is_right.mean():.2f} right")
    for name in tt.INSTRUMENTS:
        leading = [next(iter(score.shares), None) for score in everything if score.line_up == {name}]
        print(f"{name}: leads {leading.count(name)} of {len(leading)}; else", *(x for x in leading if x != name))
    for name in ("mozart", "lussier", "trout"):
        draws = (sum((by_example(piece, seed, models) for piece in sets[name]), Naming()) for seed in range(3))
        print(f"{name}, {EXAMPLES} examples an instrument, three draws:", [round(x.mean_recall, 2) for x in draws])
    if not args.quick:
        rare_classes(args.data, args.font, models)


if __name__ == "__main__":
    main()
