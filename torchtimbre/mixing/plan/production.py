"""An engineer's choices for a passage: a channel strip for each part, and the master."""

from functools import cache
from typing import NamedTuple

import numpy as np

from torchtimbre.mixing.generator import log_uniform
from torchtimbre.mixing.settings import PassageSettings

CURVE_POINTS = 512  # of an equaliser, evenly spaced in octaves
LOWEST_HZ = 25.0
_CURVE_TERMS = 20
_DARKENING_DB = 9.0  # an octave, for the softest playing
_STUDIO_EQ = 1.25  # a mixing engineer shapes a sound so much more than a microphone does
# Shares of each class's parts that get an effect: in a concert, and in a studio.
_AMPLIFIED = {"electric_guitar": (0.35, 0.65), "electric_bass": (0.15, 0.3), "organ": (0, 0.3), "synth": (0, 0.12)}
_CHORUS = {"electric_guitar": 0.2, "synth": 0.35, "organ": 0.5, "voice": 0.2, "guitar": 0.08, "other": 0.15}
_ECHO = {"electric_guitar": 0.15, "synth": 0.2, "voice": 0.25}
_COMPRESSED = {"voice": 0.7, "electric_bass": 0.6, "electric_guitar": 0.4, "drums": 0.5}
_MOST_DRIVE = {"electric_guitar": 30.0}
_LOW_PARTS = 50  # the median pitch under which a part is a bass


class Delay(NamedTuple):
    """A delayed copy. Times are in seconds; the delay sways by `depth`, `hz` times a second."""

    time: float
    depth: float
    hz: float
    gain: float


class Strip(NamedTuple):
    """What is done to one part, in this order. An effect that is 0 or None is off."""

    drive: float
    compression: float
    """The share of the level's changes, in dB, that is taken out."""
    delay: Delay | None
    equaliser: np.ndarray
    """Gains `(2, CURVE_POINTS)`, for the bright and the dark channel."""
    send: float
    """The room's level, beside the direct sound's 1."""


class Master(NamedTuple):
    """What is done to the mix. `room`, `noise` and `noise_start` run from 0 to 1, across what the mixer has."""

    room: float
    noise: float
    noise_start: float
    noise_gain: float
    limiter: float
    codec_floor: float
    codec_noise: float
    """0 for no codec."""
    peak: float


def _gain(db: float) -> float:
    return 10 ** (db / 20)


@cache
def _curve_axes(sample_rate: int) -> tuple[np.ndarray, np.ndarray]:
    """The frequency of each point, and waves whose random sum has a deviation near 1."""
    terms = np.arange(1, _CURVE_TERMS + 1)[:, None]
    waves = np.cos(np.pi * terms * np.linspace(0, 1, CURVE_POINTS)) * 0.75 / np.sqrt(terms)
    return np.geomspace(LOWEST_HZ, sample_rate / 2, CURVE_POINTS), waves


class Engineer:
    """Draws the settings for one passage. In a `studio`, each part has its own effects and amount of room."""

    def __init__(self, rng: np.random.Generator, settings: PassageSettings, sample_rate: int, studio: bool) -> None:
        self.rng = rng
        self.settings = settings
        self.studio = studio
        self.hz, self.waves = _curve_axes(sample_rate)
        self.shared_colour = 0.5 * rng.normal(size=_CURVE_TERMS)
        self.band = 1 / np.sqrt(1 + (log_uniform(rng, 15, 60 if studio else 130) / self.hz) ** 4)
        if rng.random() < settings.lowpass:
            self.band /= 1 + (self.hz / rng.uniform(3400, 7600)) ** 40
        self.room_db = rng.uniform(-22, -2) if studio else rng.uniform(-14, 7)
        self.has_room = rng.random() < settings.reverb

    def _cabinet_db(self) -> np.ndarray:
        """A guitar's loudspeaker: a presence peak, and little above it."""
        presence = np.exp(-2 * np.log2(self.hz / self.rng.uniform(1500, 3200)) ** 2)
        return self.rng.uniform(0, 10) * presence - 10 * np.log10(1 + (self.hz / self.rng.uniform(3200, 5500)) ** 8)

    def _studio_db(self, instrument: str, pitch: float) -> np.ndarray:
        """A bass is often dull. Other parts make room for it, and are mostly brightened."""
        if instrument == "drums":
            return self.rng.uniform(0, 3) * np.log2(1 + self.hz / 1500)
        if pitch < _LOW_PARTS and instrument not in ("electric_guitar", "voice"):
            return -10 * np.log10(1 + (self.hz / log_uniform(self.rng, 400, 8000)) ** 4)
        low_cut = -10 * np.log10(1 + (log_uniform(self.rng, 50, 260) / self.hz) ** 4)
        return low_cut + self.rng.uniform(-1, 4) * np.log2(1 + self.hz / 1500)

    def _equaliser(self, instrument: str, pitch: float, is_amplified: bool) -> np.ndarray:
        colour = (self.rng.normal(size=_CURVE_TERMS) + self.shared_colour) @ self.waves
        level_db = self.settings.eq_db * colour
        if self.studio:
            level_db = _STUDIO_EQ * level_db + self._studio_db(instrument, pitch)
        if is_amplified:
            level_db += self._cabinet_db()
        # Each part keeps its loudness, which its first few harmonics decide.
        f0 = 440 * 2 ** ((pitch - 69) / 12)
        level_db -= np.average(level_db, weights=(self.hz > 0.8 * f0) * (f0 / self.hz) ** 2 + 1e-9)
        corner = np.clip(f0 * self.rng.uniform(1, 3), 200, 2500)
        darkening_db = -_DARKENING_DB * np.log2(1 + (self.hz / corner) ** 2) / 2
        return (10 ** (np.stack([level_db, level_db + darkening_db]) / 20) * self.band).astype(np.float32)

    def _delay(self, instrument: str) -> Delay | None:
        rng = self.rng
        if self.studio and rng.random() < _CHORUS.get(instrument, 0.04):
            hz = rng.uniform(5.5, 7) if instrument == "organ" and rng.random() < 0.5 else rng.uniform(0.3, 1.5)
            detuning = rng.uniform(0.002, 0.009)  # of the frequency, at its most
            return Delay(rng.uniform(0.008, 0.03), detuning / (2 * np.pi * hz), hz, rng.uniform(0.3, 0.9))
        if self.studio and rng.random() < _ECHO.get(instrument, 0.02):
            return Delay(rng.uniform(0.08, 0.45), 0, 0, rng.uniform(0.1, 0.35))
        return None

    def strip(self, instrument: str, pitch: float = 69) -> Strip:
        """For a part of that class around that MIDI pitch."""
        rng = self.rng
        is_amplified = rng.random() < _AMPLIFIED.get(instrument, (0, 0))[self.studio]
        is_compressed = self.studio and rng.random() < _COMPRESSED.get(instrument, 0.2)
        send_db = self.room_db + rng.normal(0, 4 if self.studio else 1.5)
        if self.studio and pitch < _LOW_PARTS:
            send_db -= 10
        return Strip(
            drive=log_uniform(rng, 0.4, _MOST_DRIVE.get(instrument, 4.0)) if is_amplified else 0,
            compression=rng.uniform(0.2, 0.7) if is_compressed else 0,
            delay=self._delay(instrument),
            equaliser=self._equaliser(instrument, pitch, is_amplified),
            send=_gain(send_db) if self.has_room else 0,
        )

    def master(self) -> Master:
        rng = self.rng
        return Master(
            room=rng.random(),
            noise=rng.random(),
            noise_start=rng.random(),
            noise_gain=_gain(-rng.uniform(*self.settings.snr_db)),
            limiter=rng.uniform(0.1, 0.45) if self.studio and rng.random() < 0.4 else 0,
            codec_floor=_gain(-rng.uniform(45, 75)),
            codec_noise=_gain(-rng.uniform(6, 24)) if rng.random() < self.settings.codec else 0,
            peak=_gain(-rng.exponential(7)),
        )
