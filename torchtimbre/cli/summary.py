"""What `identify` prints."""

from collections import defaultdict
from collections.abc import Sequence

from torchtimbre.cli.messages import printable
from torchtimbre.notes.note import Note

SURE = 0.5
_NAMES = ["C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "A#", "B"]


def _pitch_name(pitch: float) -> str:
    return f"{_NAMES[round(pitch) % 12]}{round(pitch) // 12 - 1}"


def _guesses(notes: Sequence[Note]) -> str:
    seconds: dict[str, float] = defaultdict(float)
    for note in notes:
        seconds[printable(note.instrument)] += note.duration
    return "perhaps " + " or ".join(sorted(seconds, key=lambda name: -seconds[name])[:2])


def summarize(title: str, notes: Sequence[Note]) -> str:
    """Each instrument's notes, playing time, range and confidence. Doubtful notes count as "unsure"."""
    parts: dict[str, list[Note]] = defaultdict(list)
    doubtful: list[Note] = []
    for note in notes:
        if note.instrument is not None:
            (parts[printable(note.instrument)] if (note.confidence or 0) >= SURE else doubtful).append(note)
    rows = sorted(parts.items(), key=lambda row: -sum(note.duration for note in row[1]))
    rows += [("unsure", doubtful)] * bool(doubtful)
    lines = [f"{printable(title)}: {len(notes) or 'no'} note{'s' * (len(notes) != 1)}"]
    total, width = sum(note.duration for _, own in rows for note in own), max([10, *(len(name) for name, _ in rows)])
    lines += [f"  {'instrument':<{width}}  notes  seconds  share  range    confidence"] * bool(rows)
    for name, own in rows:
        seconds, pitches = sum(note.duration for note in own), [note.pitch for note in own]
        span = f"{_pitch_name(min(pitches))}-{_pitch_name(max(pitches))}"
        sureness = _guesses(own) if own is doubtful else f"{sum(note.confidence or 0 for note in own) / len(own):.0%}"
        lines.append(
            f"  {name:<{width}}  {len(own):5}  {seconds:7.1f}  {seconds / (total or 1):5.0%}  {span:<7}  {sureness}"
        )
    return "\n".join(lines)
