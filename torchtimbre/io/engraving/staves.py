"""How each instrument is written: its clef, its transposition and its short name."""

import re
from typing import NamedTuple

import numpy as np

from torchtimbre.instruments import name_key, suggested_class

MIDDLE_C = 60
_BY_REGISTER = "treble or bass"


class Staff(NamedTuple):
    instrument: str
    """music21's class, which knows the transposition."""
    clef: str
    """Empty for two staves."""
    abbreviation: str
    plays_one_note: bool = False


# In the order of a score. Other instruments stand at None.
STAVES: dict[str | None, Staff] = {
    "flute": Staff("Flute", "treble", "Fl.", True),
    "oboe": Staff("Oboe", "treble", "Ob.", True),
    "clarinet": Staff("Clarinet", "treble", "Cl.", True),
    "bassoon": Staff("Bassoon", "bass", "Bsn.", True),
    "saxophone": Staff("AltoSaxophone", "treble", "Sax.", True),
    "horn": Staff("Horn", "treble", "Hn.", True),
    "trumpet": Staff("Trumpet", "treble", "Tpt.", True),
    "trombone": Staff("Trombone", "bass", "Tbn.", True),
    "tuba": Staff("Tuba", "bass", "Tba.", True),
    "voice": Staff("Instrument", _BY_REGISTER, "Vo.", True),
    "violin": Staff("Violin", "treble", "Vln."),
    "viola": Staff("Viola", "alto", "Vla."),
    "cello": Staff("Violoncello", "bass", "Vc."),
    "double_bass": Staff("Contrabass", "bass", "Db."),
    "guitar": Staff("Guitar", "treble8vb", "Gtr."),
    "electric_guitar": Staff("ElectricGuitar", "treble8vb", "E. Gtr."),
    "electric_bass": Staff("ElectricBass", "bass", "E. Bass"),
    "banjo": Staff("Instrument", _BY_REGISTER, "Bjo."),
    "mallets": Staff("Instrument", _BY_REGISTER, "Mal."),
    "synth": Staff("Instrument", _BY_REGISTER, "Synth."),
    None: Staff("Instrument", _BY_REGISTER, ""),
    "piano": Staff("Instrument", "", "Pno."),
    "harp": Staff("Instrument", "", "Hp."),
    "harpsichord": Staff("Instrument", "", "Hpsd."),
    "organ": Staff("Instrument", "", "Org."),
    "accordion": Staff("Instrument", "", "Acc."),
}
# Members of a family that are written in a way of their own, by words of their names.
_RELATIVES = {
    "sopranosax": Staff("SopranoSaxophone", "treble", "S. Sax.", True),
    "sopsax": Staff("SopranoSaxophone", "treble", "S. Sax.", True),
    "altosax": Staff("AltoSaxophone", "treble", "A. Sax.", True),
    "tenorsax": Staff("TenorSaxophone", "treble", "T. Sax.", True),
    "baritonesax": Staff("BaritoneSaxophone", "treble", "Bar. Sax.", True),
    "barisax": Staff("BaritoneSaxophone", "treble", "Bar. Sax.", True),
    "bassclarinet": Staff("BassClarinet", "treble", "B. Cl.", True),
    "englishhorn": Staff("EnglishHorn", "treble", "E. Hn.", True),
    "coranglais": Staff("EnglishHorn", "treble", "C. A.", True),
    "piccolo": Staff("Piccolo", "treble", "Picc.", True),
}
_SINGERS = ("soprano", "mezzo", "alto", "tenor", "baritone")
_LOWEST_ALTO_SAXOPHONE = 49
_ABBREVIATED_LETTERS = 4


def class_of_part(name: str) -> str | None:
    known = suggested_class(name) or ("voice" if name_key(name).startswith(_SINGERS) else None)
    return known if known in STAVES else None


def _shortened(name: str) -> str:
    words = name.replace("_", " ").split()
    return " ".join(
        w.capitalize() if len(w) <= _ABBREVIATED_LETTERS + 1 else f"{w[:_ABBREVIATED_LETTERS].capitalize()}."
        for w in words
    )


def staff_of(name: str, pitches: list[int]) -> Staff:
    """For a part of that name, which plays those sounding pitches."""
    known = class_of_part(name)
    spellings = name_key(name), name_key(" ".join(reversed(re.findall(r"[^\W_]+", name))).replace("saxophone", "sax"))
    relative = next((staff for words, staff in _RELATIVES.items() if any(words in key for key in spellings)), None)
    staff = relative or STAVES[known]
    if known == "saxophone" and not relative and min(pitches) < _LOWEST_ALTO_SAXOPHONE:
        staff = staff._replace(instrument="TenorSaxophone")
    if staff.clef == _BY_REGISTER:
        staff = staff._replace(clef="treble" if np.median(pitches) >= MIDDLE_C - 2 else "bass")
    is_plain = relative or name_key(name) == name_key(known or "")
    return staff if is_plain else staff._replace(abbreviation=_shortened(name))
