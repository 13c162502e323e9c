"""Which instrument a score's part is for."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from torchtimbre.instruments import CLASS_OF_PROGRAM, UNCLEAR_NAMES, bundled_class, name_key, suggested_class

# How MusicXML's identifiers of sounds begin. The first that fits counts.
_SOUNDS = {
    "voice.": "voice",
    "wind.flutes.flute": "flute",
    "wind.reed.oboe": "oboe",
    "wind.reed.english-horn": "oboe",
    "wind.reed.clarinet": "clarinet",
    "wind.reed.basset-horn": "clarinet",
    "wind.reed.bassoon": "bassoon",
    "wind.reed.contrabassoon": "bassoon",
    "wind.reed.saxophone": "saxophone",
    "brass.trumpet": "trumpet",
    "brass.cornet": "trumpet",
    "brass.flugelhorn": "trumpet",
    "brass.french-horn": "horn",
    "brass.natural-horn": "horn",
    "brass.trombone": "trombone",
    "brass.tuba": "tuba",
    "brass.sousaphone": "tuba",
    "strings.violin": "violin",
    "strings.fiddle": "violin",
    "strings.viola": "viola",
    "strings.cello": "cello",
    "strings.contrabass": "double_bass",
    "pluck.bass.acoustic": "double_bass",
    "pluck.bass.synth": "synth",
    "pluck.bass": "electric_bass",
    "pluck.guitar.electric": "electric_guitar",
    "pluck.guitar": "guitar",
    "pluck.harp": "harp",
    "pluck.banjo": "banjo",
    "keyboard.piano.electric": None,
    "keyboard.piano": "piano",
    "keyboard.organ": "organ",
    "keyboard.harmonium": "organ",
    "keyboard.harpsichord": "harpsichord",
    "keyboard.accordion": "accordion",
    "pitched-percussion.vibraphone": "mallets",
    "pitched-percussion.marimba": "mallets",
    "pitched-percussion.xylophone": "mallets",
    "pitched-percussion.glockenspiel": "mallets",
    "synth.": "synth",
}
# Names that hold the name of another instrument.
_FALSE_FRIENDS = {"englishhorn": "oboe", "coranglais": "oboe", "bassethorn": "clarinet", "flugelhorn": "trumpet"}
_FALSE_FRIENDS_OF_NONE = ("altohorn", "tenorhorn", "baritonehorn", "electricpiano", "panflute", "bassdrum")
_RANGES = re.compile(r"(mezzo)?(sopran|(contr)?alt|tenor|bariton|bass)(o|e|us)?(s|es)?|mezzo|basso")
_ORDINALS = re.compile(r"(?i)\b(\d+(st|nd|rd|th)?|i{1,3}|iv|solo|tutti|coro|choir|chorus|first|second)\b|[\W\d_]")
_SECTION_PROGRAMS = (44, 45, 48, 49, 50, 51, 54)  # strings and voices, which tell no one instrument
_BOWED = {"violin", "cello"}
_PIANO = 0


class PartLabel(NamedTuple):
    """What a file says of a part."""

    name: str
    program: int | None = None
    sound: str = ""
    has_words: bool = False


def _range_of(label: PartLabel) -> str | None:
    """Such as "alt" for a part that is only called "Alto II"."""
    match = _RANGES.fullmatch(_ORDINALS.sub("", label.name).lower())
    return (match[2] or "sopran") if match else None


def class_in_name(name: str) -> str | None:
    key = name_key(name)
    if any(other in key for other in _FALSE_FRIENDS_OF_NONE):
        return None
    return next((known for other, known in _FALSE_FRIENDS.items() if other in key), suggested_class(name))


def _by_company(label: PartLabel, labels: Sequence[PartLabel]) -> str:
    """A part that is named only for its range is a singer's, unless its company says otherwise."""
    own = _range_of(label)
    company = {class_in_name(other.name) for other in labels if not _range_of(other)}
    has_singers = any(_range_of(other) not in (None, "bass", own) for other in labels)
    if label.has_words or has_singers:
        return "voice"
    if own == "bass":
        return "electric_bass" if company & {"electric_guitar", "synth"} else "double_bass"
    return "viola" if own == "alt" and company & _BOWED else "voice"


def _instrument(label: PartLabel, labels: Sequence[PartLabel], programs_differ: bool) -> str | None:
    if label.sound and "group" not in label.sound:
        return next((known for start, known in _SOUNDS.items() if label.sound.startswith(start)), None)
    if name_key(label.name) not in UNCLEAR_NAMES and (known := bundled_class(label.name)):
        return known
    # Programs that are all alike are mostly a default.
    program = label.program if programs_differ or (_range_of(label) and label.program != _PIANO) else None
    if program == _PIANO and (_range_of(label) or class_in_name(label.name)):
        program = None  # also the program of a part that was given none
    if program in CLASS_OF_PROGRAM:
        return CLASS_OF_PROGRAM[program]
    if _range_of(label):
        return _by_company(label, labels) if program is None or program in _SECTION_PROGRAMS else None
    return class_in_name(label.name)


def instruments_of(labels: Sequence[PartLabel]) -> list[str | None]:
    """The sound's identifier counts first, and then a name that is a class's own. The program outranks any other."""
    programs_differ = len({label.program for label in labels}) > 1
    return [_instrument(label, labels, programs_differ) for label in labels]
