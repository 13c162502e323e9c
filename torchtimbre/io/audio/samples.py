"""Any recording as one clean channel at the rate asked for."""

import io
import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import groupby, islice
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import soundfile
import soxr
import torch
from torch import Tensor

from torchtimbre._numbers import check_range
from torchtimbre.io.atomic import write_bytes
from torchtimbre.io.audio.decoding import decode, sample_bits
from torchtimbre.io.audio.downmix import Downmix, add_difference
from torchtimbre.io.audio.ffmpeg import check_track
from torchtimbre.io.audio.joined import Window
from torchtimbre.io.audio.timeline import Blocks, Timeline
from torchtimbre.io.paths import STANDARD_INPUT, PathLike, existing_file
from torchtimbre.limits import MAX_SAMPLE_RATE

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
            stream = sys.stdin.buffer
            name = "standard input"
        elif isinstance(source, str | os.PathLike):
            is_pipe = Path(source).is_fifo() or Path(source).is_socket()
            stream = stack.enter_context((Path(source) if is_pipe else existing_file(source)).open("rb"))
            name = source
        else:
            stream = source if hasattr(source, "read") else io.BytesIO(source)
            name = getattr(source, "name", "audio")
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


def _resampled(blocks: Blocks, mix: Downmix, wanted: Rate) -> tuple[np.ndarray, float]:
    parts: list[np.ndarray] = []
    columns = 2 if mix.with_difference else 1
    for rate, alike in groupby(blocks, lambda block: block[1]):
        check_range(f"{mix.name}: sample_rate", rate, 1000, MAX_SAMPLE_RATE)
        wanted = min(max(rate, wanted[0]), wanted[1]) if isinstance(wanted, tuple) else wanted
        mixed = (mix(block, rate) for block, _ in alike)
        if rate == wanted:
            parts += mixed
        else:
            resampler = soxr.ResampleStream(rate, wanted, columns)
            parts += map(resampler.resample_chunk, mixed)
            parts.append(resampler.resample_chunk(np.zeros((0, columns), np.float32), True))
    if not mix.seconds or isinstance(wanted, tuple):
        raise ValueError(f"{mix.name}: holds no samples")
    samples = np.concatenate(parts)
    parts.clear()
    return add_difference(samples) if mix.with_difference else samples[:, 0], wanted


def _to_mono(blocks: Callable[[], Blocks], name: object, wanted: Rate) -> tuple[Tensor, float]:
    mono, rate = _resampled(blocks(), mix := Downmix(name), wanted)
    if better := mix.mended():
        del mono
        mono, _ = _resampled(blocks(), better, wanted)
    return torch.from_numpy(mono), rate


def _warn_of_losses(timeline: Timeline, name: object) -> None:
    if message := timeline.warning(name):
        warnings.warn(message, stacklevel=3)


def load_mono(
    audio: Audio, rate: float | None, wanted: Rate, max_blocks: int | None = None, track: int | None = None
) -> tuple[Tensor, float]:
    """A file, or samples at `rate` with the channels on their shorter axis, as `(samples,)` float32, and its rate.

    `track` is a file's audio track, counted from 1. The default is the one that a player would take.
    """
    if _is_file(audio):
        with _opened(audio) as (file, name):
            timelines = []

            def blocks() -> Blocks:
                timelines.append(Timeline())
                return islice(decode(file, name, timelines[-1], track), max_blocks)

            result = _to_mono(blocks, name, wanted)
            _warn_of_losses(timelines[0], name)
            return result
    samples = _by_channel(audio, rate)
    check_track("audio", track, 1)
    return _samples_to_mono(samples, rate, "audio", wanted)


def _by_channel(audio: Any, rate: float | None) -> np.ndarray:
    """`(samples, channels)` float32, from samples with the channels on their shorter axis."""
    if rate is None:
        raise ValueError("sample_rate is needed when audio is a tensor or an array, got None")
    samples = audio.detach().cpu().float().numpy() if isinstance(audio, Tensor) else np.asarray(audio, np.float32)
    if samples.ndim not in (1, 2) or (samples.ndim == 2 and not 0 < min(samples.shape) <= _MAX_CHANNELS):
        raise ValueError(f"audio must have shape (samples,) or (channels, samples), got {samples.shape}")
    if samples.ndim == 1:
        return samples[:, None]
    return samples.T if len(samples) < samples.shape[1] else samples


def _samples_to_mono(samples: np.ndarray, rate: Any, name: object, wanted: Rate) -> tuple[Tensor, float]:
    starts = range(0, len(samples), _BLOCK)
    return _to_mono(lambda: ((samples[start : start + _BLOCK], rate) for start in starts), name, wanted)


class Multichannel(NamedTuple):
    """A file's sound as it is: `(channels, samples)` float32, and 16 or 24 `bits`."""

    audio: Tensor
    sample_rate: int
    bits: int
    name: object

    def mono(self, wanted: Rate) -> tuple[Tensor, float]:
        """What `load_mono` gives for the file."""
        return _samples_to_mono(self.audio.numpy().T, self.sample_rate, self.name, wanted)


def read_channels(source: AudioFile, track: int | None = None) -> Multichannel:
    """If the rate or the channels change from part to part, all get the first part's rate and the most channels."""
    with _opened(source) as (file, name):
        timeline = Timeline()
        parts = []
        for (rate, _), alike in groupby(decode(file, name, timeline, track), lambda x: (x[1], x[0].shape[1])):
            check_range(f"{name}: sample_rate", rate, 1000, MAX_SAMPLE_RATE)
            parts.append((np.concatenate([block for block, _ in alike]), rate))
        if not parts:
            raise ValueError(f"{name}: holds no samples")
        bits = sample_bits(file, track)
    _warn_of_losses(timeline, name)
    first_rate = parts[0][1]
    channels = np.arange(max(part.shape[1] for part, _ in parts))
    resampled = (part if rate == first_rate else soxr.resample(part, rate, first_rate) for part, rate in parts)
    audio = np.concatenate([part.T[channels % part.shape[1]] for part in resampled], 1)
    return Multichannel(torch.from_numpy(audio), first_rate, bits, name)


def as_channels(audio: Any, rate: Any) -> Multichannel:
    """A file, or samples at `rate`."""
    if _is_file(audio):
        return read_channels(audio)
    samples = _by_channel(audio, rate)
    check_range("sample_rate", rate, 1000, MAX_SAMPLE_RATE)
    if not len(samples) or not np.isfinite(samples).all():
        raise ValueError(f"audio must hold finite samples, got {'NaN or infinite ones' if len(samples) else 'none'}")
    return Multichannel(torch.from_numpy(samples.T), rate, 24, "audio")


def as_mono(audio: Audio, rate: float | None, new_rate: float, track: int | None = None) -> Tensor:
    return load_mono(audio, rate, new_rate, track=track)[0]


def read_audio(source: AudioFile, sample_rate: float, max_blocks: int | None = None) -> Tensor:
    """Read a recording of any format as `identify` does: as one channel, in which no player cancels out.

    Args:
        source: a path, a file object, or a file's bytes.
        sample_rate: to resample to, in Hz.
        max_blocks: stop after so many blocks, of about 20 s each. The default is to read all.

    Returns:
        `(samples,)` in float32, at the file's own level.
    """
    check_range("sample_rate", sample_rate, 1, MAX_SAMPLE_RATE)
    return load_mono(source, None, sample_rate, max_blocks)[0]


def write_flac(path: PathLike, audio: Tensor, sample_rate: int) -> None:
    encoded = io.BytesIO()
    soundfile.write(encoded, audio.cpu().clamp(-1, 1).numpy(), sample_rate, "PCM_16", format="FLAC")
    write_bytes(path, encoded.getvalue())
