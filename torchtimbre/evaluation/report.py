"""The scores of a model on recordings."""

from dataclasses import dataclass, field
from typing import Any

from torchtimbre.evaluation.metrics import MAIN_SHARE, Matches, Naming, calibration_error, total

FORMAT_VERSION = 1


@dataclass
class RecordingScore:
    """One recording. `given` is with the true notes handed in; the rest is from audio alone."""

    name: str
    seconds: float
    line_up: frozenset[str] | None
    """The true one, if it is known."""
    given: Naming = field(default_factory=Naming)
    found: Naming = field(default_factory=Naming)
    """Of the found notes that match a true one."""
    notes: Matches = field(default_factory=Matches)
    frames: Matches = field(default_factory=Matches)
    shares: dict[str, float] = field(default_factory=dict)
    """Of the found notes' time, the largest first."""
    chances: dict[str, float] = field(default_factory=dict)
    """That each instrument plays, as the model lists them."""
    instrument_seconds: float = 0.0

    @property
    def main_instruments(self) -> set[str]:
        return {name for name, share in self.shares.items() if share >= MAIN_SHARE}

    @property
    def line_up_matches(self) -> Matches:
        true = self.line_up or frozenset()
        return Matches(len(self.main_instruments & true), len(self.main_instruments), len(true))


def _naming_figures(naming: Naming) -> dict[str, Any]:
    confusion: dict[str, dict[str, int]] = {}
    for (true, named), count in sorted(naming.confusion.items()):
        confusion.setdefault(true, {})[named] = count
    figures = {name: getattr(naming, name) for name in ("accuracy", "mean_recall", "recall", "calibration_error")}
    return figures | {"notes": len(naming.guesses), "confusion": confusion}


def _match_figures(matches: Matches) -> dict[str, float]:
    return {name: getattr(matches, name) for name in ("precision", "recall", "f1")}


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
        for kind in ("notes", "frames"):
            if (matches := total([getattr(score, kind) for score in scores])).true:
                figures[kind] = _match_figures(matches)
        if music := [(score, score.line_up) for score in scores if score.line_up]:
            figures["line_up"] = _match_figures(total([score.line_up_matches for score, _ in music]))
            if guesses := [(plays, name in true) for score, true in music for name, plays in score.chances.items()]:
                figures["line_up"]["calibration_error"] = calibration_error(guesses)
        if solos := [(score, true) for score, true in music if len(true) == 1]:
            figures["solos"] = {
                "recordings": len(solos),
                "leading": sum(next(iter(score.shares), None) in true for score, true in solos) / len(solos),
                "only": sum(score.main_instruments == true for score, true in solos) / len(solos),
            }
        if others := [score for score in scores if score.line_up is not None and not score.line_up]:
            share = sum(score.instrument_seconds for score in others) / sum(score.seconds for score in others)
            figures["no_music"] = {"recordings": len(others), "time_given_to_instruments": share}
        return figures

    def as_json(self) -> dict[str, Any]:
        each = [
            {"name": score.name, "shares": score.shares, "figures": RecordingsReport([score]).figures}
            for score in self.recordings
        ]
        return {"version": FORMAT_VERSION, "figures": self.figures, "recordings": each, "failures": self.failures}
