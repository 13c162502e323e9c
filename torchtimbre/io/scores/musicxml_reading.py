"""A MusicXML file as a `Score`. All parts share their bar lines, so none can slip against another."""

from collections.abc import Sequence
from itertools import accumulate, zip_longest
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from torchtimbre.io.scores.bar_grid import Span, beats_of_bars
from torchtimbre.io.scores.musicxml_bars import Bar, PartReader
from torchtimbre.io.scores.musicxml_files import read_musicxml_tree
from torchtimbre.io.scores.part_names import PartLabel, instruments_of
from torchtimbre.io.scores.repeats import with_repeats, without_repeats
from torchtimbre.limits import MAX_NOTES, MAX_SECONDS
from torchtimbre.notes.note import Note
from torchtimbre.notes.score import Score, check_length
from torchtimbre.notes.timing.beat_grid import Metre

_USUAL_TEMPO = 100.0  # quarters a minute, where a score gives none
_GRACE_QUARTERS = 0.1
_TIME_DIGITS = 4  # of a quarter, to which notes must agree to touch
_DRUM_CHANNEL = "10"


def _measures_by_part(root: Element) -> dict[str | None, list[Element]]:
    parts: dict[str | None, list[Element]] = {}
    for number, outer in enumerate(root.findall("part" if root.tag == "score-partwise" else "measure")):
        if outer.tag == "part":
            parts[outer.get("id") if outer.get("id") not in parts else f" {number}"] = outer.findall("measure")
        for inner in outer.findall("part"):
            parts.setdefault(inner.get("id"), []).append(inner)
    return parts


def _label(listing: Element, has_words: bool) -> PartLabel:
    program = listing.findtext("midi-instrument/midi-program", "").strip()
    return PartLabel(
        listing.findtext("part-name", "").strip() or listing.findtext("score-instrument/instrument-name", ""),
        int(program) - 1 if program.isdecimal() else None,
        listing.findtext("score-instrument/instrument-sound", "").strip(),
        has_words,
    )


def _shared_bars(parts: Sequence[list[Bar]]) -> list[Bar]:
    """Each is as long as its longest part, and has the signs of all."""
    shared = []
    metre = Metre(4, 4)
    for bars in zip_longest(*parts, fillvalue=Bar()):
        metre = next((bar.metre for bar in bars if bar.metre), metre)
        shared.append(
            Bar(
                length=max(bar.length for bar in bars) or metre.beats * metre.quarters_per_beat,
                metre=metre,
                tempi={time: tempo for bar in reversed(bars) for time, tempo in bar.tempi.items()},
                starts_repeat=any(bar.starts_repeat for bar in bars),
                passes=max(bar.passes for bar in bars),
                endings=next((bar.endings for bar in bars if bar.endings), frozenset()),
            )
        )
    # A repeat leads back to the tempo that held there.
    tempo = next((tempo for bar in shared for _, tempo in sorted(bar.tempi.items())), _USUAL_TEMPO)
    for bar in shared:
        bar.tempi = dict(sorted(({0.0: tempo} | bar.tempi).items()))
        *_, tempo = bar.tempi.values()
    return shared


def _tied(bars: list[Bar], starts: Sequence[tuple[int, float]]) -> list[list[float]]:
    """Rows of onset, offset, pitch and staff for the bars at their `starts`. A tie joins only notes that touch."""
    rows = []
    ending: dict[tuple[float, float], list[list[float]]] = {}
    for place, bar_start in starts:
        for note in sorted(bars[place].notes) if place < len(bars) else ():
            onset = bar_start + note.start
            held = ending.get((note.pitch, round(onset, _TIME_DIGITS)))
            if note.ends_tie and note.length and held:
                row = held.pop()
            else:
                row = [onset, onset + _GRACE_QUARTERS, note.pitch, note.staff]
                rows.append(row)
            if note.length:
                row[1] = onset + note.length
                ending.setdefault((note.pitch, round(row[1], _TIME_DIGITS)), []).append(row)
    return rows


def _played(parts: list[list[Bar]], instruments: list[str | None], shared: list[Bar], order: list[int]) -> Score:
    """With the bars in that `order`. Each staff is a part."""
    starts = list(zip(order, accumulate((shared[place].length for place in order), initial=0.0)))
    tempi = {start + time: tempo for place, start in starts for time, tempo in shared[place].tempi.items()}
    end = sum(shared[place].length for place in order)
    quarters = np.array([*sorted(tempi), 2 * end + 1])
    times = np.append(0, np.cumsum(np.diff(quarters) * [60 / tempi[time] for time in quarters[:-1]]))

    def seconds(quarter: Any) -> Any:
        return np.interp(quarter, quarters, times)

    check_length(float(seconds(end)))
    notes = []
    voices = 0
    for bars, instrument in zip(parts, instruments):
        rows = np.array(_tied(bars, starts)).reshape(-1, 4)
        staves = sorted({note.staff for bar in bars for note in bar.notes})
        for (onset, offset), (pitch, staff) in zip(seconds(rows[:, :2]).tolist(), rows[:, 2:].tolist()):
            notes.append(Note(onset, offset, pitch, instrument, voice=voices + staves.index(staff)))
        voices += len(staves)
    spans = [Span(start, shared[place].length, shared[place].metre or Metre(4, 4)) for place, start in starts]
    beats, downbeats, metre = beats_of_bars(spans)
    return Score(sorted(notes, key=lambda note: (note.onset, note.pitch)), seconds(beats), seconds(downbeats), metre)


def _score_of(root: Element) -> Score:
    listings = {listing.get("id"): listing for listing in root.iter("score-part")}
    parts = []
    labels = []
    for name, measures in _measures_by_part(root).items():
        reader = PartReader()
        parts.append([reader.read(measure) for measure in measures])
        listing = listings.get(name, Element("score-part"))
        labels.append(_label(listing, reader.has_words))
        if listing.findtext("midi-instrument/midi-channel") == _DRUM_CHANNEL and labels[-1].sound.startswith("drum"):
            for bar in parts[-1]:
                bar.notes.clear()
    shared = _shared_bars(parts)
    count = sum(len(bar.notes) for bars in parts for bar in bars)
    if count > MAX_NOTES:
        raise ValueError(f"{count:,} notes is past the limit of {MAX_NOTES:,}")
    instruments = instruments_of(labels)
    as_written = list(range(len(shared)))
    score = _played(parts, instruments, shared, as_written)
    if not score.notes or not any(bar.passes for bar in shared):
        return score
    size = max(count / MAX_NOTES, score.notes[-1].offset / MAX_SECONDS) / len(shared)  # of a bar, beside the limits
    orders = [order for order in (with_repeats(shared), without_repeats(shared)) if 2 * len(order) * size < 1]
    readings = (_played(parts, instruments, shared, order) for order in orders)
    return score._replace(readings=tuple(reading for reading in readings if reading.notes))


def read_musicxml(path: Path) -> Score:
    """The notes as written, each once. Its `readings` take the repeats, and skip them."""
    try:
        return _score_of(read_musicxml_tree(path))
    except (ValueError, OverflowError) as error:
        cause = " ".join(str(error).split()).removeprefix(f"{path}: ")
        raise ValueError(f"{path}: not readable as MusicXML ({cause:.120})") from None
