"""The sounds around the players: rooms, what is not music, and hum."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import soxr
import torch
from torch import Tensor

from torchtimbre.functional.pitch.yin import yin
from torchtimbre.functional.units import hz_to_midi, peak_normalize
from torchtimbre.io.audio.folders import audio_files
from torchtimbre.io.audio.samples import read_audio
from torchtimbre.io.paths import PathLike

TAIL_SECONDS = 3.0
PITCH_HOP = 256
_DIRECT_SECONDS = 0.003
_MADE_ROOMS = 24
_VOICED_SPEEDS = (0.7, 0.8, 0.9, 1.0, 1.12, 1.25, 1.4)  # a few speakers then stand for many
_VOICED_SHARE = 0.15
_HUM_TABLE = 4096  # points in one period


def read_sounds(paths: Iterable[PathLike], rate: int) -> dict[Path, np.ndarray]:
    """Audio files, and folders of them, each with a peak of 1."""
    files = (file for path in map(Path, paths) for file in (audio_files(path) if path.is_dir() else [path]))
    return {file: peak_normalize(read_audio(file, rate)).numpy() for file in files}


def room_tails(measured: Iterable[np.ndarray], rate: int) -> Tensor:
    """`(rooms, taps)` at unit energy, without the direct sound: each measured room in three sizes, and made ones."""
    taps = int(TAIL_SECONDS * rate)
    tails = []
    for response in measured:
        direct = int(np.argmax(np.abs(response) > 0.5))
        tail = response[direct:] * (np.arange(len(response) - direct) > _DIRECT_SECONDS * rate)
        tails += [soxr.resample(tail.astype(np.float32), 1, size)[:taps] for size in (0.85, 1, 1.2)]
    rng = np.random.default_rng(0)
    time = np.arange(taps) / rate
    for _ in range(_MADE_ROOMS):
        decay = 10 ** (-3 * time / rng.uniform(0.3, 2.4))
        low = np.convolve(rng.normal(size=taps), np.hanning(9) / 2, "same") * decay
        high = rng.normal(size=taps) * decay**1.8
        tails.append((low + high) * (time > rng.uniform(0.004, 0.03)))
    rooms = torch.from_numpy(np.array([np.pad(tail, (0, taps - len(tail))) for tail in tails], np.float32))
    return torch.nn.functional.normalize(rooms, dim=-1)


def backdrops(sounds: Iterable[np.ndarray], rate: int) -> tuple[np.ndarray, np.ndarray]:
    """The sounds end to end at unit RMS, and their MIDI pitch every `PITCH_HOP` samples, NaN where they have none."""
    parts = []
    pitches = []
    for sound in sounds:
        f0 = yin(torch.from_numpy(sound), sample_rate=rate, fmin=70, frame_length=1024, max_aperiodicity=0.2)
        # What has a pitch is what a note finder could fall for, so it gets the most time.
        for speed in _VOICED_SPEEDS if (f0 > 0).float().mean() > _VOICED_SHARE else (1.0,):
            part = torch.from_numpy(soxr.resample(sound, speed, 1))
            part = part[: len(part) // PITCH_HOP * PITCH_HOP] / part.std().clamp_min(1e-6)
            f0 = yin(part, sample_rate=rate, fmin=50, frame_length=1024, hop_length=PITCH_HOP, max_aperiodicity=0.3)
            parts.append(part)
            pitches.append(torch.where(f0 > 0, hz_to_midi(f0), torch.nan).flatten()[:-1])
    if not parts:
        return np.zeros(PITCH_HOP, np.float32), np.full(1, np.nan)
    return torch.cat(parts).numpy(), torch.cat(pitches).numpy()


def hum(rng: np.random.Generator, length: int, rate: int) -> tuple[np.ndarray, float]:
    """Mains hum or buzz at unit RMS, and its frequency."""
    numbers = np.arange(1, rng.choice([1, 3, 6, 6, 12, 20, 40]) + 1)
    levels = numbers ** -rng.uniform(0.3, 2) * np.exp(rng.normal(0, rng.uniform(0, 1), len(numbers)))
    levels[rng.integers(2) :: 2] *= rng.choice([1, 1, 0.1, 0])
    levels[0] += not levels.any()
    phases = rng.random((len(numbers), 1)) * rng.integers(2)
    period = levels @ np.sin(2 * np.pi * (numbers[:, None] * np.arange(_HUM_TABLE) / _HUM_TABLE + phases))
    mains_hz = rng.choice([50, 60]) + rng.normal(0, 0.05)
    turns = np.arange(length) * mains_hz / rate % 1
    wave = np.interp(turns * _HUM_TABLE, np.arange(_HUM_TABLE + 1), np.append(period, period[0]))
    return (wave / period.std()).astype(np.float32), mains_hz
