"""From blocks of any size to windows of the latest sound, at even steps."""

import math
import warnings
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import soxr
import torch
from torch import Tensor

from torchtimbre.models.base import SAMPLE_RATE
from torchtimbre.models.patches import HOP_LENGTH

FRAME_SECONDS = HOP_LENGTH / SAMPLE_RATE
WINDOW_FRAMES = 88
STEP_FRAMES = 20
UNSETTLED_FRAMES = 36
"""The last frames of a window, of which the note finder would still change its mind on hearing more."""
MAX_CHANNELS = 64

_PIECE_SECONDS = 0.01  # the resampler always gets so much, so that the user's blocks leave no trace
_PEAK_SECONDS = 60.0  # for which a peak is remembered
_FAINTEST_PEAK = 1e-20
_LARGEST_SAMPLE = 1e20
_SPIKE_RATIO = 30.0
_AROUND_A_SPIKE = 0.9  # the quantile of a piece that stands for its level
_CANCELLED = 0.1  # the level of the channels' mean beside that of their difference


class Window(NamedTuple):
    """`WINDOW_FRAMES` of mono sound at the models' rate, up to the frame `stop`. Before frame 0 there is silence."""

    audio: Tensor
    """Divided by the recent peak."""
    stop: int
    peak_db: float

    @property
    def first(self) -> int:
        return self.stop - WINDOW_FRAMES


def _as_channels(samples: Tensor | np.ndarray) -> np.ndarray:
    if isinstance(samples, Tensor):
        samples = samples.detach().cpu().double().numpy()
    block = np.asarray(samples)
    if block.dtype.kind not in "fiu":
        raise ValueError(f"samples must be a tensor or an array of real numbers, got {block.dtype}")
    if block.ndim not in (1, 2) or (block.ndim == 2 and not 0 < len(block) <= MAX_CHANNELS):
        raise ValueError(
            f"samples must have shape (samples,) or (channels, samples), with at most {MAX_CHANNELS} channels, "
            f"got {block.shape}"
        )
    return np.atleast_2d(block.astype(float))


def _without_spikes(piece: np.ndarray) -> np.ndarray:
    """A glitch far past full scale and the sound around it would deafen the stream while its peak is remembered."""
    size = np.abs(piece)
    if size.max(initial=0) <= _SPIKE_RATIO:
        return piece
    return np.where(size > _SPIKE_RATIO * max(np.quantile(size[:, 0], _AROUND_A_SPIKE), 1), 0, piece)


class Windows:
    """Mixes, resamples and scales what it is fed. It keeps nothing older than a window."""

    def __init__(self, sample_rate: float) -> None:
        self.sample_rate = sample_rate
        self.samples = 0
        self._piece = math.ceil(_PIECE_SECONDS * sample_rate)
        self._resampler = soxr.ResampleStream(sample_rate, SAMPLE_RATE, 2)
        # Each has two columns: the channels' mean, and the difference of the first two.
        self._unresampled = np.zeros((0, 2), np.float32)
        self._resampled = np.zeros(((WINDOW_FRAMES - STEP_FRAMES) * HOP_LENGTH, 2), np.float32)
        self._stop = 0
        self._peaks = deque[float](maxlen=round(_PEAK_SECONDS / FRAME_SECONDS / STEP_FRAMES))
        self._has_warned = False

    @property
    def seconds(self) -> float:
        return self.samples / self.sample_rate

    def _mixed(self, channels: np.ndarray) -> np.ndarray:
        is_finite = np.isfinite(channels)
        if not is_finite.all() and not self._has_warned:
            self._has_warned = True
            warnings.warn(f"NaN or infinite samples after {self.seconds:.2f} s are heard as silence", stacklevel=4)
        channels = np.where(is_finite, channels, 0).clip(-_LARGEST_SAMPLE, _LARGEST_SAMPLE)
        difference = (channels[0] - channels[min(1, len(channels) - 1)]) / len(channels)
        return np.stack([channels.mean(0), difference], 1).astype(np.float32)

    def _next_window(self) -> Window:
        both = self._resampled[: WINDOW_FRAMES * HOP_LENGTH].T.astype(float)
        self._resampled = self._resampled[STEP_FRAMES * HOP_LENGTH :]
        self._stop += STEP_FRAMES
        # A converter's offset is taken off where there is sound, so that silence stays silence.
        has_sound = both != 0
        offset = both.sum(1, keepdims=True) / has_sound.sum(1, keepdims=True).clip(1)
        mean, difference = both - offset * has_sound
        audio = difference if mean.std() < _CANCELLED * difference.std() else mean
        self._peaks.append(float(np.abs(audio).max()))
        peak = max(*self._peaks, _FAINTEST_PEAK)
        return Window(torch.from_numpy((audio / peak).astype(np.float32)), self._stop, 20 * math.log10(peak))

    def _windows(self, resampled: np.ndarray) -> Iterator[Window]:
        self._resampled = np.concatenate([self._resampled, resampled])
        while len(self._resampled) >= WINDOW_FRAMES * HOP_LENGTH:
            yield self._next_window()

    def feed(self, samples: Tensor | np.ndarray) -> Iterator[Window]:
        """The windows that these samples complete."""
        self._unresampled = np.concatenate([self._unresampled, block := self._mixed(_as_channels(samples))])
        self.samples += len(block)
        while len(self._unresampled) >= self._piece:
            piece = self._unresampled[: self._piece]
            self._unresampled = self._unresampled[self._piece :]
            yield from self._windows(self._resampler.resample_chunk(_without_spikes(piece)))

    def close(self) -> Iterator[Window]:
        """The last windows, with silence after the end, until all of the sound is settled."""
        yield from self._windows(self._resampler.resample_chunk(_without_spikes(self._unresampled), last=True))
        yield from self._windows(np.zeros(((UNSETTLED_FRAMES + 2 * STEP_FRAMES) * HOP_LENGTH, 2), np.float32))
