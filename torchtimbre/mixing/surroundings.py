"""What lies between the players and the file: amplifiers, rooms, other sounds, hum and codecs."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import soxr
import torch
from torch import Tensor

from torchtimbre.functional.units import from_db, hz_to_midi
from torchtimbre.functional.yin import yin
from torchtimbre.io.audio import read_audio
from torchtimbre.io.paths import PathLike, audio_files
from torchtimbre.mixing import effects
from torchtimbre.mixing.dice import Dice

TAIL_SECONDS = 3.0
PITCH_HOP = 256
_DIRECT_SECONDS = 0.003
_MADE_ROOMS = 24
_VOICED_SPEEDS = (0.7, 0.8, 0.9, 1.0, 1.12, 1.25, 1.4)  # a few speakers then stand for many
_AMPLIFIER_BIAS, _BRIGHT_SHARE = 0.2, 0.4  # a bias gives even harmonics
_CODEC_FRAME, _CODEC_BAND = 512, 8


def read_sounds(paths: Iterable[PathLike], rate: int) -> list[np.ndarray]:
    """Audio files, and folders of them, each with a peak of 1."""
    files = (file for path in map(Path, paths) for file in (audio_files(path) if path.is_dir() else [path]))
    sounds = (read_audio(file, rate).numpy() for file in files)
    return [sound / max(np.abs(sound).max(), 1e-9) for sound in sounds]


def room_tails(measured: list[np.ndarray], rate: int) -> Tensor:
    """`(rooms, taps)` at unit energy, without the direct sound: each measured room in three sizes, and made ones."""
    taps, rng, tails = int(TAIL_SECONDS * rate), np.random.default_rng(0), []
    for response in measured:
        direct = int(np.argmax(np.abs(response) > 0.5))
        tail = response[direct:] * (np.arange(len(response) - direct) > _DIRECT_SECONDS * rate)
        tails += [soxr.resample(tail.astype(np.float32), 1, size)[:taps] for size in (0.85, 1, 1.2)]
    time = np.arange(taps) / rate
    for _ in range(_MADE_ROOMS):
        decay = 10 ** (-3 * time / rng.uniform(0.3, 2.4))
        low = np.convolve(rng.normal(size=taps), np.hanning(9) / 2, "same")
        tails.append((low * decay + rng.normal(size=taps) * decay**1.8) * (time > rng.uniform(0.004, 0.03)))
    rooms = torch.from_numpy(np.array([np.pad(tail, (0, taps - len(tail))) for tail in tails], np.float32))
    return torch.nn.functional.normalize(rooms, dim=-1)


def made_strokes(rate: int) -> list[np.ndarray]:
    """Drum sounds for when there are no recorded ones."""
    return [row / np.abs(row).max() for row in effects.drum_pool(Dice(0), 12, rate // 6, rate).numpy()]


def backdrops(sounds: list[np.ndarray], rate: int) -> tuple[Tensor, np.ndarray]:
    """The sounds end to end at unit RMS, and their MIDI pitch every `PITCH_HOP` samples, NaN where they have none."""
    parts, pitches = [], []
    for sound in sounds:
        f0 = yin(torch.from_numpy(sound), sample_rate=rate, fmin=70, frame_length=1024, max_aperiodicity=0.2)
        # What has a pitch is what a note finder could fall for, so it gets the most time.
        for speed in _VOICED_SPEEDS if (f0 > 0).float().mean() > 0.15 else (1.0,):
            part = torch.from_numpy(soxr.resample(sound, speed, 1))
            part = part[: len(part) // PITCH_HOP * PITCH_HOP] / part.std().clamp_min(1e-6)
            f0 = yin(part, sample_rate=rate, fmin=50, frame_length=1024, hop_length=PITCH_HOP, max_aperiodicity=0.3)
            parts.append(part)
            pitches.append(torch.where(f0 > 0, hz_to_midi(f0), torch.nan).flatten()[:-1])
    if not parts:
        return torch.zeros(PITCH_HOP), np.full(1, np.nan)
    return torch.cat(parts), torch.cat(pitches).numpy()


def hum(rng: np.random.Generator, length: int, rate: int, device: torch.device) -> Tensor:
    """Mains hum or buzz at unit RMS."""
    numbers = np.arange(1, rng.choice([1, 3, 6, 12, 40]) + 1)
    levels = numbers ** -rng.uniform(0.3, 2) * np.exp(rng.normal(0, rng.uniform(0, 1), len(numbers)))
    levels[rng.integers(2) :: 2] *= rng.choice([1, 1, 0.1])
    phases = rng.random((len(numbers), 1)) * rng.integers(2)
    period = levels @ np.sin(2 * np.pi * (numbers[:, None] * np.arange(4096) / 4096 + phases))
    place = np.arange(length) * (rng.choice([50, 60]) + rng.normal(0, 0.05)) / rate % 1
    return torch.from_numpy(period[(place * 4096).astype(int)] / period.std()).float().to(device)


def overdriven(channels: Tensor, drive: float) -> Tensor:
    """A bright and a dark channel through a clipping amplifier, at the same level. Its loudspeaker is dark."""
    audio = channels.sum(0)
    level = audio.std().clamp_min(1e-6)
    clipped = torch.tanh(audio * (drive / level) + _AMPLIFIER_BIAS) - math.tanh(_AMPLIFIER_BIAS)
    clipped = clipped * (level / clipped.std().clamp_min(1e-6))
    return torch.stack([_BRIGHT_SHARE * clipped, (1 - _BRIGHT_SHARE) * clipped])


def lossy(audio: Tensor, dice: Dice) -> Tensor:
    """What a transform codec does to `(batch, samples)`: noise under each band's level, and holes in weak bands."""
    window = torch.hann_window(_CODEC_FRAME, device=audio.device).sqrt()
    spectrum = torch.stft(audio, _CODEC_FRAME, _CODEC_FRAME // 2, window=window, return_complex=True)
    pairs = torch.view_as_real(spectrum)[:, 1:].unflatten(1, (-1, _CODEC_BAND))  # (batch, bands, bins, time, 2)
    level = pairs.square().mean((2, 4), keepdim=True).sqrt()
    shape = len(audio), 1, 1, 1, 1
    floor = level.amax(1, keepdim=True) * from_db(-dice.uniform(45, 75, *shape))
    step = level * from_db(-dice.uniform(6, 24, *shape)) * math.sqrt(12) / 2 + floor + 1e-9
    pairs.copy_((pairs / step).round() * step)
    return torch.istft(spectrum, _CODEC_FRAME, _CODEC_FRAME // 2, window=window, length=audio.shape[-1])
