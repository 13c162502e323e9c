"""Any recording as one clean channel at the rate asked for."""

import io
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import groupby, islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import soundfile
import soxr
import torch
from torch import Tensor

from torchtimbre._checks import check_range
from torchtimbre.io.atomic import write_bytes
from torchtimbre.io.decoding import Blocks, decode
from torchtimbre.io.joined import Window
from torchtimbre.io.paths import STANDARD_INPUT, PathLike, existing_file
from torchtimbre.limits import MAX_SAMPLE_RATE, MAX_SECONDS

AudioFile = PathLike | BinaryIO | bytes
Audio = AudioFile | Tensor | np.ndarray
Rate = float | tuple[int, int]
"""A sample rate, or the lowest and highest within which a recording keeps its own."""

_MAX_CHANNELS = 1024
_BLOCK = 2**20


def _is_file(audio: object) -> bool:
    return isinstance(audio, str | os.PathLike | bytes | bytearray | memoryview) or hasattr(audio, "read")


def is_one_recording(audio: Any) -> bool:
    return _is_file(audio) or (isinstance(audio, Tensor | np.ndarray) and audio.ndim < 2)


@contextmanager
def _opened(source: Any) -> Iterator[tuple[Window, object]]:
    """The file from where it stands, and its name. A pipe is first copied, since decoders need to seek."""
    name: object
    with ExitStack() as stack:
        if isinstance(source, str | os.PathLike) and str(source) == STANDARD_INPUT:
            stream, name = sys.stdin.buffer, "standard input"
        elif isinstance(source, str | os.PathLike):
            is_pipe = Path(source).is_fifo() or Path(source).is_socket()
            stream, name = stack.enter_context((Path(source) if is_pipe else existing_file(source)).open("rb")), source
        else:
            stream, name = source if hasattr(source, "read") else io.BytesIO(source), getattr(source, "name", "audio")
        if isinstance(stream, io.TextIOBase):
            raise ValueError(f"{name}: is open as text; open it with mode 'rb'")
        if not (hasattr(stream, "seekable") and stream.seekable()):
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(stream, copy)
            stream = copy
            stream.seek(0)
        start = stream.tell()
        stream.seek(0, os.SEEK_END)
        if stream.tell() == start:
            raise ValueError(f"{name}: the file is empty")
        yield Window(stream, start, stream.tell()), name


class _Mixdown:
    """The mean of the channels times `signs`, less its DC offset, and the channels' covariance."""

    def __init__(self, name: object, signs: np.ndarray | None) -> None:
        self.name, self.signs, self.seconds = name, signs, 0.0
        self.covariance: np.ndarray | None = None
        self._offset: np.float32 | None = None

    def __call__(self, block: np.ndarray, rate: float) -> np.ndarray:
        if not np.isfinite(block).all():
            first = self.seconds + np.flatnonzero(~np.isfinite(block).all(1))[0] / rate
            raise ValueError(f"{self.name}: NaN or infinite samples, the first at {first:.3f} s")
        self.seconds += len(block) / rate
        if self.seconds > MAX_SECONDS:
            raise ValueError(f"{self.name}: is longer than the limit of {MAX_SECONDS // 3600} hours")
        channels = np.ascontiguousarray(block.T)
        if self.covariance is None:
            self.covariance = np.zeros((len(channels), len(channels)))
        is_like_first = len(channels) == len(self.covariance)
        if len(channels) > 1 and is_like_first:
            self.covariance += np.cov(channels, bias=True) * len(block)
        signs = self.signs if self.signs is not None and is_like_first else np.ones(len(channels))
        mono: Any = sum(channel * np.float32(sign / len(signs)) for channel, sign in zip(channels, signs))
        # Taken off before resampling, where it would ring at both ends.
        self._offset = np.float32(np.mean(mono, dtype=np.float64)) if self._offset is None else self._offset
        return mono - self._offset


def _resampled(blocks: Blocks, mix: _Mixdown, wanted: Rate) -> tuple[np.ndarray, float]:
    parts: list[np.ndarray] = []
    for rate, alike in groupby(blocks, lambda block: block[1]):
        check_range(f"{mix.name}: sample_rate", rate, 1000, MAX_SAMPLE_RATE)
        wanted = min(max(rate, wanted[0]), wanted[1]) if isinstance(wanted, tuple) else wanted
        mono = (mix(block, rate) for block, _ in alike)
        if rate == wanted:
            parts += mono
        else:
            resampler = soxr.ResampleStream(rate, wanted, 1)
            parts += [*map(resampler.resample_chunk, mono), resampler.resample_chunk(np.zeros(0, np.float32), True)]
    if not mix.seconds or isinstance(wanted, tuple):
        raise ValueError(f"{mix.name}: holds no samples")
    return np.concatenate(parts), wanted


def _to_mono(blocks: Callable[[], Blocks], name: object, wanted: Rate) -> tuple[Tensor, float]:
    mono, rate = _resampled(blocks(), mix := _Mixdown(name, None), wanted)
    if mix.covariance is not None and mix.covariance.sum() < 0.5 * mix.covariance.trace():
        # The channels cancel each other: flip those that oppose the main component.
        component = np.linalg.eigh(mix.covariance).eigenvectors[:, -1]
        del mono
        mono, _ = _resampled(blocks(), _Mixdown(name, np.where(component * component[0] < 0, -1, 1)), wanted)
    return torch.from_numpy(mono), rate


def load_mono(audio: Audio, rate: float | None, wanted: Rate, max_blocks: int | None = None) -> tuple[Tensor, float]:
    """A file, or samples at `rate` with the channels on their shorter axis, as `(samples,)` float32, and its rate."""
    if _is_file(audio):
        with _opened(audio) as (file, name):
            return _to_mono(lambda: islice(decode(file, name), max_blocks), name, wanted)
    if rate is None:
        raise ValueError("sample_rate is needed when audio is a tensor or an array, got None")
    samples = audio.detach().cpu().float().numpy() if isinstance(audio, Tensor) else np.asarray(audio, np.float32)
    if samples.ndim not in (1, 2) or (samples.ndim == 2 and not 0 < min(samples.shape) <= _MAX_CHANNELS):
        raise ValueError(f"audio must have shape (samples,) or (channels, samples), got {samples.shape}")
    samples = samples[:, None] if samples.ndim == 1 else samples.T if len(samples) < samples.shape[1] else samples
    starts: Any = range(0, len(samples), _BLOCK)
    own_rate: Any = rate
    return _to_mono(lambda: ((samples[start : start + _BLOCK], own_rate) for start in starts), "audio", wanted)


def as_mono(audio: Audio, rate: float | None, new_rate: float) -> Tensor:
    return load_mono(audio, rate, new_rate)[0]


def read_audio(source: AudioFile, sample_rate: float, max_blocks: int | None = None) -> Tensor:
    """A file as `(samples,)` float32. `max_blocks` stops after about 20 s a block."""
    return load_mono(source, None, sample_rate, max_blocks)[0]


def write_flac(path: PathLike, audio: Tensor, sample_rate: int) -> None:
    encoded = io.BytesIO()
    soundfile.write(encoded, audio.cpu().clamp(-1, 1).numpy(), sample_rate, "PCM_16", format="FLAC")
    write_bytes(path, encoded.getvalue())
