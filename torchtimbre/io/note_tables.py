"""Notes in delimited text: tables, Audacity labels and F0 tracks."""

import math
import re

import numpy as np
import torch

from torchtimbre.instruments import canonical_name
from torchtimbre.io.atomic import PathLike
from torchtimbre.io.pitches import parse_pitch, pitch_from_hz, pitch_from_name
from torchtimbre.io.tables import Row, find_columns, header_words, is_comment, is_number, located, parse_number
from torchtimbre.notes.note import Note
from torchtimbre.notes.segmentation import track_notes

# A header less its unit and filler words, the surest name first.
_HEADERS = {
    "onset": ("onset", "start", "begin", "on", "from", "time", "timestamp", "t"),
    "offset": ("offset", "end", "stop", "off", "to", "finish"),
    "duration": ("duration", "dur", "length"),
    "pitch": (
        "pitch",
        "midi",
        "midipitch",
        "pitchmidi",
        "midinote",
        "notenumber",
        "midinumber",
        "note",
        "notename",
        "key",
    ),
    "hz": ("hz", "f0", "frequency", "freq"),
    "instrument": ("instrument", "instrumentname", "class"),
    "label": ("label", "text"),
    "confidence": ("confidence",),
    "voice": ("voice",),
}
_TIME_UNITS = dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0) | {"ms": 1e-3, "milliseconds": 1e-3}
_CLOCK = re.compile(r"(?:(\d{1,3}):)?(\d{1,4}):(\d\d(?:[.,]\d+)?)")
_NO_PITCH = ("", "nan", "na", "n/a", "-", "--undefined--")
_LONGEST_FRAME = 0.11
_SHORTEST_NOTE = 0.05


def _key(cell: str) -> str:
    words = [word for word in header_words(cell) if word not in _TIME_UNITS and word != "in"]
    if "hz" in words:
        return "hz"
    if len(words) > 1:
        words = [word for word in words if word != "time"]
    key = "".join(words).removesuffix("time") or "".join(words)
    return key.removeprefix("note") if key.removeprefix("note") in (*_HEADERS["onset"], *_HEADERS["offset"]) else key


def _columns(row: Row) -> dict[str, int]:
    return find_columns([_key(cell) for cell in row.cells], _HEADERS)


def _is_time(cell: str) -> bool:
    return is_number(cell) or _CLOCK.fullmatch(cell) is not None


def _seconds(cell: str, name: str, heading: str = "") -> float:
    if clock := _CLOCK.fullmatch(cell):
        return 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + parse_number(clock[3], name)
    unit = next((_TIME_UNITS[word] for word in header_words(heading) if word in _TIME_UNITS), 1.0)
    return round(parse_number(cell.removesuffix("s").strip() if unit == 1 else cell, name) * unit, 9)


def _split_label(label: str) -> tuple[str, str]:
    """The pitch and the instrument in text such as "C#4", "violin 67" or "A4, flute"."""
    words = re.split(r"[\s:;/]+|,\s*(?=\D)", re.sub(r"(?i)\s+hz", "hz", label))
    names = [word for word in words if pitch_from_name(word) is not None or word.lower().endswith("hz")]
    pitch = next(iter(names or [word for word in words if is_number(word)]), label)
    return pitch, " ".join(word for word in words if word != pitch)


def _note(row: Row, columns: dict[str, int], header: Row) -> Note:
    cell = {role: row.cell(columns.get(role)) for role in _HEADERS}
    end = "offset" if cell["offset"] or "duration" not in columns else "duration"
    onset, offset = (_seconds(cell[role], role, header.cell(columns[role])) for role in ("onset", end))
    pitch, instrument = cell["pitch"] or cell["hz"], cell["instrument"] or cell["label"]
    if not {"pitch", "hz"} & columns.keys():
        pitch, instrument = _split_label(cell["label"])
    return Note(
        onset,
        offset if end == "offset" else round(onset + offset, 9),
        parse_pitch(pitch, in_hz=not cell["pitch"] and "hz" in columns),
        canonical_name(instrument) or None,
        parse_number(cell["confidence"], "confidence") if is_number(cell["confidence"]) else None,
        voice=int(cell["voice"]) if re.fullmatch(r"\d{1,9}", cell["voice"]) else None,
    )


def _f0_tracks(rows: list[Row], header: Row, columns: dict[str, int], path: PathLike) -> list[Note]:
    """A column of times, and a column of Hz for each source."""
    named = [index for index, cell in enumerate(header.cells) if _key(cell) == "hz" or _key(cell) in _HEADERS["hz"]]
    width = len(header.cells) or max(len(row.cells) for row in rows)
    ignored = columns["onset"], columns.get("confidence")
    sources = named or [i for i in range(width) if i not in ignored and (header.cell(i) or not header.cells)]
    # A column of remarks holds no number at all.
    sources = [i for i in sources if named or any(is_number(row.cell(i)) for row in rows)]
    times, f0 = np.zeros(len(rows)), np.zeros((len(sources), len(rows)))
    for frame, row in enumerate(rows):
        with located(path, row):
            times[frame] = _seconds(row.cell(columns["onset"]), "time", header.cell(columns["onset"]))
            if times[frame] < 0 or (frame and times[frame] <= times[frame - 1]):
                raise ValueError("with no column for the offset this is read as an F0 track, whose times must rise")
            for source, cell in enumerate(map(row.cell, sources)):
                if cell.lower() not in _NO_PITCH and (hz := parse_number(cell, "F0")) > 0:
                    pitch_from_hz(hz)
                    f0[source, frame] = hz
    step = float(np.median(np.diff(times))) if len(rows) > 1 else np.inf
    if not 5e-4 <= step <= _LONGEST_FRAME or not sources:
        raise ValueError(f"{path}, line {header.line}: no column for the offset or duration, and not an F0 track")
    # Silent frames may have been left out, so each jump in time gets two of them.
    jumps = np.repeat(np.flatnonzero(np.diff(times) > 2.5 * step) + 1, 2)
    f0, times = np.insert(f0, jumps, 0, axis=1), np.insert(times, jumps, times[jumps - 1] + step)
    notes = []
    for column, track in zip(sources, torch.from_numpy(f0)):
        name = "" if named else canonical_name(header.cell(column))
        for note in track_notes(track[None], sample_rate=1 / step, hop_length=1, min_duration=_SHORTEST_NOTE):
            first, last = times[math.ceil(note.onset / step)], times[int(note.offset / step)]
            notes.append(Note(round(float(first), 6), round(float(last + step), 6), note.pitch, name or None))
    return sorted(notes, key=lambda note: (note.onset, note.pitch))


def notes_from_rows(rows: list[Row], path: PathLike) -> list[Note]:
    # Audacity puts a label's frequency range on a line of its own, after a backslash.
    rows = [row for row in rows if row.cells[0] != "\\"]
    first = next((i for i, row in enumerate(rows) if sum(map(_is_time, row.cells)) >= 2), len(rows))
    headed = [i for i, row in enumerate(rows[:first]) if "onset" in _columns(row) and len(row.cells) > 1]
    if headed:
        header = rows[headed[0]]
        columns = _columns(header)
        rows = [row for row in rows[headed[0] + 1 :] if not is_comment(row) and row.cells != header.cells]
    else:
        if first == len(rows) or (
            first and len(rows[first - 1].cells) >= len(rows[first].cells) and not is_comment(rows[first - 1])
        ):
            line = rows[max(first - 1, 0)].line if first < len(rows) else 1
            raise ValueError(
                f"{path}, line {line}: no column for the onset, in seconds; name them onset, offset and pitch"
            )
        header, rows = Row(rows[first].line, []), [row for row in rows[first:] if not is_comment(row)]
        layouts = {2: ["onset"], 3: ["onset", "offset", "label"]}
        roles = layouts.get(max(len(row.cells) for row in rows), ["onset", "offset", "pitch", "instrument"])
        columns = {role: index for index, role in enumerate(roles)}
    _check_columns(header, columns, path)
    if not {"offset", "duration"} & columns.keys():
        return _f0_tracks(rows, header, columns, path)
    notes = []
    for row in rows:
        with located(path, row):
            if header.cells and len(row.cells) > len(header.cells) and is_number(row.cells[len(header.cells) - 1]):
                raise ValueError("more cells than headings; with decimal commas, separate the columns by semicolons")
            notes.append(_note(row, columns, header))
    return notes


def _check_columns(header: Row, columns: dict[str, int], path: PathLike) -> None:
    with located(path, header):
        if {"offset", "duration"} & columns.keys():
            if not {"pitch", "hz", "label"} & columns.keys():
                raise ValueError("no column for the pitch")
        elif "pitch" in columns or _key(header.cell(columns["onset"])) in ("onset", "start"):
            raise ValueError("no column for the offset or duration; in an F0 track, name the columns time and hz")
