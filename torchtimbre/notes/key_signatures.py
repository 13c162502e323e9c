"""Key signatures."""

import re

import numpy as np

_LETTERS_BY_FIFTHS = "FCGDAEB"
_MAJOR = np.array([0, 2, 4, 5, 7, 9, 11])
_KEY = re.compile(r"\s*([A-Ga-g])[\s-]*(#|♯|(?i:sharp)|b|♭|(?i:flat)|)[\s-]*((?i:major|maj|minor|min)|m|M|)\s*")
_ACCIDENTALS = {"": 0, "#": 1, "♯": 1, "sharp": 1, "b": -1, "♭": -1, "flat": -1}
_MOST_ACCIDENTALS = 7


def parse_key(text: str) -> tuple[int, bool]:
    """The sharps, negative for flats, and whether it is minor, of a key such as "Bb", "F#m" or "E flat minor"."""
    match = _KEY.fullmatch(str(text))
    if not match:
        raise ValueError(f"key must be a key such as G, Bb major or F#m, got {text!r:.40}")
    is_minor = match[3] == "m" or match[3].lower().startswith("min")
    sharps = _LETTERS_BY_FIFTHS.index(match[1].upper()) - 1 + 7 * _ACCIDENTALS[match[2].lower()] - 3 * is_minor
    if abs(sharps) > _MOST_ACCIDENTALS:
        raise ValueError(f"key {text!r} would need {abs(sharps)} sharps or flats; spell it the other way")
    return sharps, is_minor


def tonic_name(sharps: int, is_minor: bool) -> str:
    """Such as "Bb" or "F#m"."""
    alteration, letter = divmod(sharps + 1 + 3 * is_minor, 7)
    return _LETTERS_BY_FIFTHS[letter] + "#" * alteration + "b" * -alteration + "m" * is_minor


def likeliest_sharps(pitch: np.ndarray, length: np.ndarray) -> int:
    """Of the signature whose scale holds the most of the notes' time."""
    signatures = sorted(range(-5, 7), key=abs)
    return max(signatures, key=lambda sharps: length[np.isin((pitch - 7 * sharps) % 12, _MAJOR)].sum())
