"""Pitches as people write them."""

import math
import re

from torchtimbre.io.delimited import is_number, parse_number

PITCH_NAME = r"([A-Ga-g])(##|bb|[#sSb♯♭]?)(-1|\d)"
_NAMES = ("C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "A#", "B")
_STEPS = {"c": 0, "d": 2, "e": 4, "f": 5, "g": 7, "a": 9, "b": 11}
_ACCIDENTALS = {"": 0, "#": 1, "s": 1, "♯": 1, "##": 2, "b": -1, "♭": -1, "bb": -2}


def pitch_from_name(name: str) -> int | None:
    """The MIDI number of a name such as C#4, Db4 or Cs4 (C4 = 60), or None if it is not one."""
    match = re.fullmatch(PITCH_NAME, name.lower())
    return match and 12 * (int(match[3]) + 1) + _STEPS[match[1]] + _ACCIDENTALS[match[2]]


def pitch_name(pitch: float) -> str:
    return f"{_NAMES[round(pitch) % 12]}{round(pitch) // 12 - 1}"


def pitch_from_hz(hz: float) -> float:
    if not 8.18 <= hz <= 12543:
        raise ValueError(f"frequency must be from 8.18 to 12543 Hz, got {hz:g}")
    return 69 + 12 * math.log2(hz / 440)


def parse_pitch(cell: str, in_hz: bool = False) -> float:
    """The MIDI number for a cell that holds one, a note name or a frequency."""
    if in_hz or cell.lower().endswith("hz"):
        return round(pitch_from_hz(parse_number(cell.lower().removesuffix("hz").strip(), "frequency")), 3)
    pitch = parse_number(cell, "pitch") if is_number(cell) else pitch_from_name(cell)
    if pitch is None:
        raise ValueError(f"pitch must be a MIDI number or a name like C#4, got {cell[:40]!r}")
    if not 0 <= pitch <= 127:
        raise ValueError(
            f"pitch must be from 0 to 127, got {cell}; if it is in Hz, name the column 'hz', or use --columns"
        )
    return int(pitch) if pitch == int(pitch) else pitch
