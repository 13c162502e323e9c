"""What the columns of a note table hold: as the user states it, as the header names it, or as the numbers show."""

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchtimbre.io.delimited import Row, find_columns, header_words, is_number
from torchtimbre.io.paths import AUDIO_SUFFIXES

# A header less its unit and filler words, the surest name first.
ROLES = {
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
    "program": ("program",),
    "label": ("label", "text"),
    "confidence": ("confidence", "voicing", "voiced", "voicedflag", "voicedprob", "periodicity", "probability"),
    "voice": ("voice",),
    "velocity": ("velocity",),
    "bends": ("pitchbend",),
}
TIMES = ("onset", "offset", "duration")
HINT = "say what the columns hold with --columns or columns=, as in"
LONGEST_FRAME = 0.11
LOWEST_KEY = 21
_UNITS = dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0) | {"ms": 1e-3, "milliseconds": 1e-3}
_UNSTATED = ("samples", "frames", "ticks", "beats")
_MUSICNET_RATE = 44100
_SAMPLE_ROWS = 2000


class Layout(NamedTuple):
    """`columns` gives each role's place, and `units` the seconds in a unit of each time that states one."""

    columns: dict[str, int]
    units: dict[str, float]
    f0_columns: tuple[int, ...] = ()
    first_program: int = 0


def header_key(cell: str) -> str:
    words = [word for word in header_words(cell) if word not in (*_UNITS, *_UNSTATED, "in")]
    if "hz" in words:
        return "hz"
    if len(words) > 1:
        words = [word for word in words if word != "time"]
    key = "".join(words).removesuffix("time") or "".join(words)
    return key.removeprefix("note") if key.removeprefix("note") in (*ROLES["onset"], *ROLES["offset"]) else key


def header_columns(row: Row) -> dict[str, int]:
    return find_columns([header_key(cell) for cell in row.cells], ROLES)


def stated_layout(columns: str | Sequence[str]) -> Layout:
    """From text such as "onset:ms,-,hz,duration:samples@44100"."""
    places = dict[str, int]()
    units = {}
    f0_columns = []
    for place, item in enumerate(columns.split(",") if isinstance(columns, str) else columns):
        name, _, unit = item.strip().lower().partition(":")
        name, unit = ("hz", "") if unit == "hz" else (name, "" if unit == "midi" else unit)
        role = next((role for role, names in ROLES.items() if name in names), None)
        if role is None and name not in ("", "-", "_", "skip"):
            raise ValueError(f"columns: unknown column {name!r}; use {', '.join(ROLES)}, time, or - to skip one")
        per_second = re.fullmatch(r"\w+@(\d*[1-9]\d*\.?\d*)", unit)
        if unit and not (role in TIMES and (per_second or unit in _UNITS)):
            raise ValueError(f"columns: unknown unit in {item.strip()!r}; times take s, ms, or a rate as samples@44100")
        if role:
            places.setdefault(role, place)
            units[role] = 1 / float(per_second[1]) if per_second else _UNITS.get(unit, 1.0)
            f0_columns += [place] * (role == "hz")
    if "onset" not in places or not {"pitch", "hz", "label"} & places.keys():
        raise ValueError(f"columns must name an onset or time, and a pitch or hz, got {columns!r}")
    return Layout(places, units, tuple(f0_columns))


def _numbers(rows: list[Row], column: int) -> np.ndarray:
    """NaN for a cell that holds none."""
    cells = (row.cell(column) for row in rows[:_SAMPLE_ROWS])
    return np.array(
        [float(cell.replace("\u2212", "-").replace(",", ".")) if is_number(cell) else np.nan for cell in cells]
    )


def _pitch_role(values: np.ndarray, place: str) -> str:
    """Whether a column that names no unit holds "hz" or a MIDI "pitch". Low notes in Hz look like either."""
    values = values[(values > 0) & (values < 1e5)]
    if not len(values):
        return "pitch"
    is_whole = (values == values.round()).all()
    if np.mean(values > 127) > (0.4 if is_whole else 0):
        return "hz"
    off_key, off_hz = (np.abs(x - x.round()).mean() for x in (values, 12 * np.log2(values / 440)))
    if is_whole or off_key < off_hz / 2:
        return "pitch"
    if off_hz < min(off_key / 3, 0.02 if len(values) < 8 else 0.12):
        return "hz"
    message = "the pitches could be MIDI numbers or Hz, and are read as MIDI numbers"
    warnings.warn(f"{place}: {message}; to settle it, {HINT} onset,offset,hz", stacklevel=2)
    return "pitch"


def named_layout(header: Row, rows: list[Row], place: str) -> Layout:
    columns = header_columns(header)
    keys = [header_key(cell) for cell in header.cells]
    if {"startbeat", "notevalue"} <= set(keys) and "instrument" in columns:  # MusicNet
        columns["program"] = columns.pop("instrument")
        return Layout(columns, dict.fromkeys(TIMES, 1 / _MUSICNET_RATE), first_program=1)
    if "value" in keys and not {"pitch", "hz"} & columns.keys():  # Sonic Visualiser and Tony
        columns[_pitch_role(_numbers(rows, keys.index("value")), place)] = keys.index("value")
    elif "pitch" in keys and "hz" not in columns and rows and np.mean(_numbers(rows, columns["pitch"]) > 127) > 0.4:
        columns["hz"] = columns.pop("pitch")
    units: dict[str, float] = {}
    for role in (role for role in TIMES if role in columns):
        for word in header_words(header.cell(columns[role])):
            if word in _UNSTATED:
                raise ValueError(
                    f"times in {word} need their rate: {HINT} onset:{word}@44100,offset:{word}@44100,pitch"
                )
            units |= {role: _UNITS[word]} if word in _UNITS else {}
    named = [place for place, key in enumerate(keys) if key in ROLES["hz"]] or [
        columns[r] for r in ("hz",) if r in columns
    ]
    return Layout(columns, units, tuple(named))


def _is_track(time: np.ndarray, second: np.ndarray) -> bool:
    """Whether rows come at the even, quick pace of frames, and the second column is not where each ends."""
    steps = np.diff(time)
    if len(steps) < 4 or not 0 < (step := np.median(steps)) <= LONGEST_FRAME:
        return False
    return np.mean(np.abs(steps - step) < 0.2 * step) > 0.7 and np.mean((second > time) & (second < time + 10)) < 0.9


def guessed_layout(rows: list[Row], place: str) -> Layout:
    """For a table with no header."""
    # Sonic Annotator starts with the audio's name.
    skip = int(rows[0].cells[0].lower().endswith(tuple(AUDIO_SUFFIXES)) or not any(row.cells[0] for row in rows))
    width = max(len(row.cells) for row in rows) - skip
    time, second, third = (_numbers(rows, skip + column) for column in range(3))
    with np.errstate(all="ignore"):
        if width <= 2 or _is_track(time, second):
            is_confidence = width == 3 and np.all((third >= 0) & (third <= 1)) and third.any()
            return Layout({"onset": skip} | ({"confidence": skip + 2} if is_confidence else {}), {})
        roles = ["onset", "offset", "label" if width == 3 else "pitch", "instrument"]
        if np.isfinite(second).all() and np.isfinite(third).all():
            if np.median(third) < LOWEST_KEY <= np.median(second) and np.median(np.abs(second - time)) > 10:
                roles = ["onset", _pitch_role(second, place), "duration"]  # Tony, URMP, vocadito
            else:
                is_length = np.mean(second < time) > 0.5 or (skip and (second < time).any())  # pYIN
                roles[1:3] = "duration" if is_length else "offset", _pitch_role(third, place)
        if len(roles) > 3 and np.isfinite(_numbers(rows, skip + 3)).all():
            roles.pop()  # a level or a velocity, not a name
    return Layout({role: skip + column for column, role in enumerate(roles)}, {})
