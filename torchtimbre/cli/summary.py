"""What `identify` prints."""

from collections import defaultdict
from collections.abc import Sequence

from torchtimbre.cli.messages import printable
from torchtimbre.evaluation.metrics import time_shares
from torchtimbre.io.notes.pitches import pitch_name
from torchtimbre.notes.note import Note
from torchtimbre.notes.transcript import CONCERT_A, runners_up

SURE = 0.5
_NOTICEABLE_HZ = 2.5
_ENOUGH_TO_TUNE_BY = 4  # notes


def _heading(title: str, notes: Sequence[Note]) -> str:
    tuning = getattr(notes, "tuning", CONCERT_A)
    is_retuned = abs(tuning - CONCERT_A) > _NOTICEABLE_HZ and len(notes) >= _ENOUGH_TO_TUNE_BY
    count = f"{len(notes) or 'no'} note{'s' * (len(notes) != 1)}"
    facts = [count]
    if (drums := getattr(notes, "drums", None)) is not None:
        facts.append("with drums" if drums else "no drums")
    if is_retuned:
        facts.append(f"tuned to A = {tuning:.0f} Hz")
    return f"{printable(title)}: {', '.join(facts)}"


def summarize(title: str, notes: Sequence[Note]) -> str:
    """Each instrument's notes, playing time, range and confidence, and the probability that it plays at all.

    Where that is not known, doubtful notes count as "unsure" instead.
    """
    line_up: dict[str, float] = getattr(notes, "line_up", {})
    parts: dict[str, list[Note]] = defaultdict(list)
    doubtful: list[Note] = []
    for note in notes:
        if note.instrument is not None:
            (parts[note.instrument] if line_up or (note.confidence or 0) >= SURE else doubtful).append(note)
    rows = sorted(parts.items(), key=lambda row: -sum(note.duration for note in row[1]))
    rows += [("unsure", doubtful)] * bool(doubtful)
    total = sum(note.duration for _, part in rows for note in part)
    labels = {name: printable(name) for name, _ in rows}
    for name, (other, probability) in runners_up(note for part in parts.values() for note in part).items():
        labels[name] += f" (or {printable(other)}, {probability:.0%})"
    width = max([10, *map(len, labels.values())])
    lines = [_heading(title, notes)]
    if rows:
        lines.append(
            f"  {'instrument':<{width}}  notes  seconds  share  range    confidence{'  plays' * bool(line_up)}"
        )
    for name, part in rows:
        seconds = sum(note.duration for note in part)
        pitches = [note.pitch for note in part]
        span = f"{pitch_name(min(pitches))}-{pitch_name(max(pitches))}"
        sureness = f"{sum(note.confidence or 0 for note in part) / len(part):.0%}"
        if part is doubtful:
            sureness = "perhaps " + " or ".join(map(printable, list(time_shares(part))[:2]))
        elif name in line_up:
            sureness = f"{sureness:<10}  {line_up[name]:.0%}"
        lines.append(
            f"  {labels[name]:<{width}}  {len(part):5}  {seconds:7.1f}  {seconds / (total or 1):5.0%}  "
            f"{span:<7}  {sureness}"
        )
    return "\n".join(lines)
