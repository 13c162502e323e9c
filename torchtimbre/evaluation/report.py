"""The scores of a model on recordings."""

from collections import defaultdict
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

import torch

from torchtimbre.evaluation.metrics import MAIN_SHARE, Matches, Naming, calibration_error, total
from torchtimbre.instruments import DRUM_KIT
from torchtimbre.notes.stroke import DRUMS

FORMAT_VERSION = 1


@dataclass
class RecordingScore:
    """One recording. `given` is with the true notes handed in; the rest is from audio alone."""

    name: str
    seconds: float
    line_up: frozenset[str] | None
    """The true one, if it is known."""
    absent: frozenset[str] | None = None
    """Where the line-up may not be whole: those that are known not to play. Nothing counts of the others."""
    given: Naming = field(default_factory=Naming)
    found: Naming = field(default_factory=Naming)
    """Of the found notes that match a true one."""
    notes: Matches = field(default_factory=Matches)
    notes_with_offsets: Matches = field(default_factory=Matches)
    notes_with_instruments: Matches = field(default_factory=Matches)
    frames: Matches = field(default_factory=Matches)
    shares: dict[str, float] = field(default_factory=dict)
    """Of the found notes' time, the largest first."""
    chances: dict[str, float] = field(default_factory=dict)
    """That each instrument plays, as the model lists them."""
    instrument_seconds: float = 0.0
    strokes: dict[str, Matches] = field(default_factory=dict)
    stems: dict[str, float] = field(default_factory=dict)
    """Each true part's SDR in dB."""
    stems_given: dict[str, float] = field(default_factory=dict)
    """The same when the stems follow the true notes and their instruments."""

    def is_known(self, name: str) -> bool:
        """Whether the annotations tell if that instrument plays."""
        return self.line_up is not None and (self.absent is None or name in self.absent or name in self.line_up)

    @property
    def main_instruments(self) -> set[str]:
        return {name for name, share in self.shares.items() if share >= MAIN_SHARE}

    @property
    def line_up_matches(self) -> Matches:
        true = self.line_up or frozenset()
        return Matches(len(self.main_instruments & true), sum(map(self.is_known, self.main_instruments)), len(true))


def _naming_figures(naming: Naming) -> dict[str, Any]:
    confusion: dict[str, dict[str, int]] = {}
    for (true, named), count in sorted(naming.confusion.items()):
        confusion.setdefault(true, {})[named] = count
    figures = {name: getattr(naming, name) for name in ("accuracy", "mean_recall", "recall", "calibration_error")}
    return figures | {"notes": len(naming.guesses), "confusion": confusion}


def _clip_figures(scores: list[RecordingScore]) -> dict[str, Any]:
    """Over the classes that play anywhere. Clips rank by the probability that one plays, and then by its share."""
    from torchmetrics.functional.classification import binary_average_precision

    by_class = {}
    for name in sorted({name for score in scores for name in score.line_up or ()}):
        known = [score for score in scores if score.is_known(name)]
        plays = torch.tensor([name in (score.line_up or ()) for score in known])
        is_heard = torch.tensor([name in score.main_instruments for score in known])
        sureness = [(score.chances.get(name, 0), score.shares.get(name, 0)) for score in known]
        ranks = {value: rank for rank, value in enumerate(sorted(set(sureness)))}
        ranked = torch.tensor([ranks[value] / len(ranks) for value in sureness])
        by_class[name] = {
            "f1": Matches(int((plays & is_heard).sum()), int(is_heard.sum()), int(plays.sum())).f1,
            "average_precision": float(binary_average_precision(ranked, plays)),
        }
    means = (fmean(figures[name] for figures in by_class.values()) for name in ("f1", "average_precision"))
    return dict(zip(("macro_f1", "map"), means)) | {"by_class": by_class}


def _line_up_figures(scores: list[RecordingScore]) -> dict[str, Any]:
    figures = dict[str, Any]()
    if music := [score for score in scores if score.line_up or score.absent]:
        figures["line_up"] = total([score.line_up_matches for score in music]).figures()
        listed = ((x, name, plays) for x in music for name, plays in x.chances.items() if x.is_known(name))
        if guesses := [(plays, name in (score.line_up or ())) for score, name, plays in listed]:
            figures["line_up"]["calibration_error"] = calibration_error(guesses)
    if any(score.line_up for score in music):
        figures["clips"] = _clip_figures(music)
    whole = [(score, score.line_up) for score in scores if score.line_up is not None and score.absent is None]
    if solos := [(score, true) for score, true in whole if len(true) == 1]:
        figures["solos"] = {
            "recordings": len(solos),
            "leading": fmean(next(iter(score.shares), None) in true for score, true in solos),
            "only": fmean(score.main_instruments == true for score, true in solos),
        }
    if others := [score for score, true in whole if not true]:
        share = sum(score.instrument_seconds for score in others) / sum(score.seconds for score in others)
        figures["no_music"] = {"recordings": len(others), "time_given_to_instruments": share}
    return figures


def _stem_figures(recordings: list[dict[str, float]]) -> dict[str, Any]:
    by_class = defaultdict(list)
    for name, sdr in sorted(part for parts in recordings for part in parts.items()):
        by_class[name].append(sdr)
    figures = dict[str, Any]()
    if pitched := [sdr for name, values in by_class.items() if name != DRUM_KIT for sdr in values]:
        figures["pitched_sdr"] = fmean(pitched)
        figures["worse_than_none"] = fmean(sdr < 0 for sdr in pitched)
    if DRUM_KIT in by_class:
        figures["drums_sdr"] = fmean(by_class[DRUM_KIT])
    return figures | {"by_class": {name: fmean(values) for name, values in by_class.items()}}


@dataclass
class RecordingsReport:
    """The scores of each recording, and `figures` over all their notes, frames and instruments together."""

    recordings: list[RecordingScore]
    failures: list[str] = field(default_factory=list)
    """What was wrong with each recording that could not be scored."""

    @property
    def figures(self) -> dict[str, Any]:
        """Nested plain values, which docs/evaluation.md lists. What the annotations cannot tell is left out."""
        scores = self.recordings
        figures = dict[str, Any]()
        for kind in ("given", "found"):
            if (naming := sum((getattr(score, kind) for score in scores), Naming())).guesses:
                figures[kind] = _naming_figures(naming)
        for kind in ("notes", "notes_with_offsets", "notes_with_instruments", "frames"):
            if (matches := total([getattr(score, kind) for score in scores])).true:
                figures[kind] = matches.figures()
        if drummed := [score.strokes for score in scores if score.strokes]:
            by_drum = {drum: total([strokes[drum] for strokes in drummed]) for drum in DRUMS}
            by_class = {drum: matches.f1 for drum, matches in by_drum.items() if matches.true}
            figures["strokes"] = total(list(by_drum.values())).figures() | {"by_class": by_class}
        for kind in ("stems", "stems_given"):
            if separated := [getattr(score, kind) for score in scores if getattr(score, kind)]:
                figures[kind] = _stem_figures(separated)
        return figures | _line_up_figures(scores)

    def as_json(self) -> dict[str, Any]:
        each = [
            {"name": score.name, "shares": score.shares, "figures": RecordingsReport([score]).figures}
            for score in self.recordings
        ]
        return {"version": FORMAT_VERSION, "figures": self.figures, "recordings": each, "failures": self.failures}
