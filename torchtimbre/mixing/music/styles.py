"""Kinds of band: what they play, and who usually takes each role."""

from typing import NamedTuple

from torchtimbre.mixing.music.lines import Role


class Style(NamedTuple):
    """Fields that are a number alone are the share of passages that have such a part."""

    weight: float
    casts: dict[Role, dict[str, float]]
    """How often each class takes each role. Any other class does so rarely."""
    chords: tuple[str, ...]
    """Ways of playing them, which band_composer.py defines."""
    drums: float = 0.9
    lead: float = 0.85
    bass: float = 0.92
    walking: float = 0.15
    countermelody: float = 0.35
    section: float = 0.15
    section_size: tuple[int, int] = (1, 3)


_HORNS = {"saxophone": 4.0, "trumpet": 3.0, "trombone": 2.6}

ROCK = Style(
    weight=0.32,
    casts={
        "lead": {"voice": 10, "electric_guitar": 2, "saxophone": 0.3, "synth": 0.3, "other": 0.2},
        "melody": {"electric_guitar": 6, "voice": 1, "synth": 1, "organ": 0.8, "piano": 0.8, "guitar": 0.6},
        "chords": {"electric_guitar": 7, "guitar": 2, "piano": 1.5, "organ": 1.5, "synth": 0.8},
        "bass": {"electric_bass": 10, "synth": 0.3},
        "section": {"voice": 8, "electric_guitar": 2},
    },
    chords=("power", "power", "power", "strummed", "strummed", "plain", "held", "comped"),
)
POP = Style(
    weight=0.24,
    casts={
        "lead": {"voice": 10, "synth": 1.5, "electric_guitar": 0.5, "piano": 0.4},
        "melody": {"synth": 4, "electric_guitar": 2, "piano": 1.5, "voice": 1, "violin": 0.6, "mallets": 0.5},
        "chords": {"synth": 4, "piano": 3.5, "guitar": 2.5, "electric_guitar": 2, "organ": 0.8, "other": 0.8},
        "bass": {"electric_bass": 6, "synth": 5, "double_bass": 0.3},
        "section": {"voice": 7, "violin": 1.5, "viola": 0.6, "cello": 0.8, "synth": 1.5},
    },
    chords=("held", "held", "plain", "plain", "comped", "strummed"),
    section=0.25,
)
JAZZ = Style(
    weight=0.2,
    casts={
        "lead": {"saxophone": 4, "trumpet": 3, "voice": 2.5, "piano": 2.5, "trombone": 1, "electric_guitar": 1}
        | {"clarinet": 1, "mallets": 0.6, "flute": 0.4, "violin": 0.3},
        "melody": _HORNS | {"piano": 3, "clarinet": 1.2, "electric_guitar": 1, "mallets": 0.5},
        "chords": {"piano": 8, "electric_guitar": 2, "guitar": 1.2, "organ": 0.8, "banjo": 0.5, "mallets": 0.4},
        "bass": {"double_bass": 10, "electric_bass": 1.2, "tuba": 0.8},
        "section": _HORNS | {"clarinet": 0.4},
    },
    chords=("comped", "comped", "comped", "plain"),
    drums=0.85,
    lead=0.7,
    walking=0.85,
    countermelody=0.2,
    section=0.45,
    section_size=(3, 7),
)
SOUL = Style(
    weight=0.1,
    casts={
        "lead": {"voice": 8, "saxophone": 1.5, "trumpet": 0.8, "electric_guitar": 1, "organ": 0.5},
        "melody": _HORNS | {"electric_guitar": 5, "organ": 2, "flute": 0.5},
        "chords": {"electric_guitar": 4, "organ": 3, "piano": 2.5, "other": 1},
        "bass": {"electric_bass": 10, "double_bass": 0.8},
        "section": _HORNS | {"voice": 2},
    },
    chords=("comped", "comped", "held", "strummed"),
    section=0.6,
    section_size=(2, 5),
)
FOLK = Style(
    weight=0.14,
    casts={
        "lead": {"voice": 9, "violin": 2, "accordion": 0.8, "flute": 0.6, "guitar": 0.8, "other": 0.6},
        "melody": {"violin": 3, "guitar": 2.5, "banjo": 1.5, "accordion": 1.5, "other": 1.2, "cello": 0.8},
        "chords": {"guitar": 8, "piano": 2, "banjo": 1.2, "accordion": 1.2, "electric_guitar": 0.8, "harp": 0.3},
        "bass": {"double_bass": 6, "electric_bass": 3, "tuba": 0.4, "cello": 0.3},
        "section": {"voice": 8, "violin": 1.5},
    },
    chords=("strummed", "strummed", "strummed", "plain"),
    drums=0.4,
    bass=0.65,
    walking=0.5,
)
STYLES = (ROCK, POP, JAZZ, SOUL, FOLK)
