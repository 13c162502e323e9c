"""Test tones: dead steady, and free of any room. They are notes all the same."""

import numpy as np

from torchtimbre.mixing.generator import log_uniform
from torchtimbre.mixing.note_columns import Table

OSCILLATOR = "synth"
"""The class that plays them."""

_PITCHES = (33, 97)
_OFF_KEY = 0.3  # share of the passages, whose tones have any frequency
_CHORDS = 0.2
_SCALES = 0.3
_TABLE = 4096  # points in one period
_MOST_HARMONICS = 200
_FADE_SECONDS = (0.0001, 0.0001, 0.005, 0.02, 0.05)


def _period(shape: str, harmonics: int) -> np.ndarray:
    number = np.arange(1, harmonics + 1)
    levels = {
        "sine": number == 1,
        "saw": 1 / number,
        "square": number % 2 / number,
        "triangle": number % 2 / number**2 * (-1.0) ** (number // 2),
    }
    return np.fft.irfft(np.concatenate([[0], -1j * levels[shape]]), _TABLE)


def steady_tones(rng: np.random.Generator, seconds: float, rate: int) -> tuple[np.ndarray, Table]:
    """One tone or a few, in turn or together, or a fast scale: their sound at unit RMS, pitches and times."""
    count = rng.choice([1, 1, 1, 2, 3])
    pitch = rng.integers(*_PITCHES) + rng.choice(np.arange(-7, 8), count, replace=False).astype(float)
    pitch += rng.uniform(-0.5, 0.5) * (rng.random() < _OFF_KEY)
    start = rng.choice([0, rng.uniform(0, seconds / 4)])
    length = min(log_uniform(rng, 0.3, 6), (seconds - start) / count)
    onset = start + length * np.arange(count) * (rng.random() >= _CHORDS)
    if rng.random() < _SCALES:
        count = rng.integers(6, 20)
        pitch = (pitch[0] + rng.choice([-1, 1]) * rng.integers(1, 3, count).cumsum()).clip(*_PITCHES)
        length = min(log_uniform(rng, 0.055, 0.2), (seconds - start) / count)
        onset = start + length * np.arange(count)
    shape = rng.choice(["sine", "sine", "saw", "saw", "square", "triangle"])
    fade = rng.choice(_FADE_SECONDS)

    time = np.arange(round(seconds * rate)) / rate
    audio = np.zeros(len(time))
    for f0, begins in zip(440 * 2 ** ((pitch - 69) / 12), onset):
        period = _period(shape, min(int(rate / 2 / f0), _MOST_HARMONICS))
        span = slice(*time.searchsorted([begins, begins + length]))
        age = time[span] - begins
        wave = np.interp(age * f0, np.arange(_TABLE) / _TABLE, period / period.std(), period=1)
        audio[span] += wave * (np.minimum(age, length - age) / fade).clip(0, 1)
    return audio.astype(np.float32), {"pitch": pitch, "onset": onset, "offset": onset + length}
