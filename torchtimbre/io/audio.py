"""Any recording as one clean channel at the rate asked for."""

import io
import os
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
import soundfile
import soxr
import torch
from torch import Tensor

from torchtimbre._checks import check_range
from torchtimbre.io.atomic import PathLike, existing_file, write_bytes
from torchtimbre.io.decoding import open_sound, read_blocks
from torchtimbre.limits import MAX_SAMPLE_RATE, MAX_SECONDS

Audio = PathLike | Tensor | np.ndarray
AUDIO_SUFFIXES = {".wav", ".wave", ".aif", ".aiff", ".aifc", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".m4a"}

_MAX_CHANNELS = 1024
_BLOCK = 2**20


def _check_extent(name: object, samples: int, rate: float) -> None:
    check_range(f"{name}: sample_rate", rate, 1000, MAX_SAMPLE_RATE)
    if samples / rate > MAX_SECONDS:
        raise ValueError(f"{name}: {samples / rate / 3600:.1f} hours is past the limit of {MAX_SECONDS // 3600}")


def _mix_down(
    blocks: Iterator[np.ndarray], signs: np.ndarray, name: object, rate: float, new_rate: float
) -> tuple[np.ndarray, np.ndarray]:
    """The resampled mean of the channels times `signs`, less its DC offset, and the channels' covariance."""
    resampler = soxr.ResampleStream(rate, new_rate, 1) if rate != new_rate else None
    covariance, parts, done, offset = np.zeros((len(signs), len(signs))), [], 0, None
    for block in blocks:
        if not np.isfinite(block).all():
            first = done + np.flatnonzero(~np.isfinite(block).all(1))[0]
            raise ValueError(f"{name}: NaN or infinite samples, the first at {first / rate:.3f} s")
        done += len(block)
        _check_extent(name, done, rate)
        channels = np.ascontiguousarray(block.T)
        if len(signs) > 1:
            covariance += np.cov(channels, bias=True) * len(block)
        mono = sum(channel * np.float32(sign / len(signs)) for channel, sign in zip(channels, signs))
        # Taken off before resampling, where it would ring at both ends.
        offset = np.float32(np.mean(mono, dtype=np.float64)) if offset is None else offset
        parts.append(resampler.resample_chunk(mono - offset) if resampler else mono - offset)
    if resampler:
        parts.append(resampler.resample_chunk(np.zeros(0, np.float32), last=True))
    if not done:
        raise ValueError(f"{name}: holds no samples")
    return np.concatenate(parts), covariance


def _to_mono(
    blocks: Callable[[], Iterator[np.ndarray]], channels: int, name: object, rate: float, new_rate: float
) -> Tensor:
    mono, covariance = _mix_down(blocks(), np.ones(channels), name, rate, new_rate)
    if covariance.sum() < 0.5 * covariance.trace():
        # The channels cancel each other: flip those that oppose the main component.
        component = np.linalg.eigh(covariance).eigenvectors[:, -1]
        del mono
        mono, _ = _mix_down(blocks(), np.where(component * component[0] < 0, -1, 1), name, rate, new_rate)
    return torch.from_numpy(mono)


def read_audio(path: PathLike, sample_rate: float, max_blocks: int | None = None) -> Tensor:
    """A file as `(samples,)` float32. `max_blocks` stops after about 20 s a block."""
    file = existing_file(path)
    with open_sound(file) as sound:
        _check_extent(file, sound.frames if sound.frames < 2**62 else 0, sound.samplerate)

        def blocks() -> Iterator[np.ndarray]:
            if sound.tell():
                sound.seek(0)
            return islice(read_blocks(sound, file), max_blocks)

        return _to_mono(blocks, sound.channels, file, sound.samplerate, sample_rate)


def native_rate(path: PathLike) -> int:
    with open_sound(existing_file(path)) as sound:
        return sound.samplerate


def as_mono(audio: Audio, rate: float | None, new_rate: float) -> Tensor:
    """A path, or samples at `rate` with the channels on their shorter axis, as `(samples,)` float32."""
    if isinstance(audio, str | os.PathLike):
        return read_audio(audio, new_rate)
    if rate is None:
        raise ValueError("sample_rate is needed when audio is a tensor or an array, got None")
    samples = audio.detach().cpu().float().numpy() if isinstance(audio, Tensor) else np.asarray(audio, np.float32)
    if samples.ndim not in (1, 2) or (samples.ndim == 2 and not 0 < min(samples.shape) <= _MAX_CHANNELS):
        raise ValueError(f"audio must have shape (samples,) or (channels, samples), got {samples.shape}")
    samples = samples[:, None] if samples.ndim == 1 else samples.T if len(samples) < samples.shape[1] else samples
    _check_extent("audio", len(samples), rate)

    def blocks() -> Iterator[np.ndarray]:
        return (samples[start : start + _BLOCK] for start in range(0, len(samples), _BLOCK))

    return _to_mono(blocks, samples.shape[1], "audio", rate, new_rate)


def write_flac(path: PathLike, audio: Tensor, sample_rate: int) -> None:
    encoded = io.BytesIO()
    soundfile.write(encoded, audio.cpu().clamp(-1, 1).numpy(), sample_rate, "PCM_16", format="FLAC")
    write_bytes(path, encoded.getvalue())
