"""Mixing channels to one, so that no player cancels out.

The mean serves nearly always. If whole channels oppose each other, they are flipped. If only one player or one
stretch is inverted, the difference of the first two channels is added a quarter turn out of phase, where it can
neither cancel the mean nor be cancelled by it.
"""

import numpy as np
from scipy import fft

from torchtimbre.limits import MAX_SECONDS

_FRAME_SECONDS = 0.04
_HOP_FRAMES = 3  # only every third frame is looked at
_INVERTED_POWER = 100.0  # of the difference over the mean, in one bin; a room does that to few partials, and briefly
_INVERTED_SHARE = 0.02  # of a frame's power
_INVERTED_FRAMES = 2  # in a row
_FAINTEST_FRAME = 1e-4  # of the loudest frame's power
_WHOLLY_CANCELLED = 0.01  # the power of the mean, beside the channels' own
_MOSTLY_CANCELLED = 0.5
_TURN_TAPS = 1023
_TURN_BLOCK = 2**18


def _has_inverted_sound(mean: np.ndarray, difference: np.ndarray, rate: float) -> bool:
    size = fft.next_fast_len(round(_FRAME_SECONDS * rate), real=True)
    if len(mean) < size:
        return False
    window = np.hanning(size).astype(np.float32)
    frames = (np.lib.stride_tricks.sliding_window_view(x, size)[:: _HOP_FRAMES * size] for x in (mean, difference))
    common, opposed = (np.abs(fft.rfft(frame * window)) ** 2 for frame in frames)
    # With its neighbours, so that a narrow notch in the mean does not count.
    around = common[:, :-2] + common[:, 1:-1] + common[:, 2:]
    inverted = (opposed[:, 1:-1] * (opposed[:, 1:-1] > _INVERTED_POWER / 2 * around)).sum(1)
    power = (common + opposed).sum(1)
    is_inverted = (inverted > _INVERTED_SHARE * power) & (power > _FAINTEST_FRAME * power.max())
    return bool(np.convolve(is_inverted, np.ones(_INVERTED_FRAMES)).max() >= _INVERTED_FRAMES)


class Downmix:
    """Gives `(samples, 1)`: the mean of the channels times `signs`, less its DC offset. It notes what would cancel.

    `with_difference` adds a column for `add_difference`.
    """

    def __init__(self, name: object, signs: np.ndarray | None = None, with_difference: bool = False) -> None:
        self.name = name
        self.signs = signs
        self.with_difference = with_difference
        self.seconds = 0.0
        self._covariance: np.ndarray | None = None
        self._has_inverted_sound = False
        self._offset: np.ndarray | None = None

    def __call__(self, block: np.ndarray, rate: float) -> np.ndarray:
        if not np.isfinite(block).all():
            first = self.seconds + np.flatnonzero(~np.isfinite(block).all(1))[0] / rate
            raise ValueError(f"{self.name}: NaN or infinite samples, the first at {first:.3f} s")
        self.seconds += len(block) / rate
        if self.seconds > MAX_SECONDS:
            raise ValueError(f"{self.name}: is longer than the limit of {MAX_SECONDS // 3600} hours")
        channels = np.ascontiguousarray(block.T)
        count = len(channels)
        signs = self.signs if self.signs is not None and len(self.signs) == count else np.ones(count)
        mean = sum(channel * np.float32(sign / count) for channel, sign in zip(channels, signs))
        columns = [mean]
        if self.with_difference:
            columns.append((channels[0] - channels[min(1, count - 1)]) / np.float32(count))
        elif count > 1 and self.signs is None:
            self._watch(channels, rate)
        mixed = np.stack(columns, 1)
        # Taken off before resampling, where it would ring at both ends.
        if self._offset is None:
            self._offset = mixed.mean(0, np.float64).astype(np.float32)
        return mixed - self._offset

    def _watch(self, channels: np.ndarray, rate: float) -> None:
        if self._covariance is None:
            self._covariance = np.zeros((len(channels), len(channels)))
        if len(channels) == len(self._covariance):
            self._covariance += np.cov(channels, bias=True) * channels.shape[1]
        left, right = channels[:2]
        self._has_inverted_sound = self._has_inverted_sound or _has_inverted_sound(left + right, left - right, rate)

    def mended(self) -> "Downmix | None":
        """A better one for the sound that this has seen, if the mean loses some of it."""
        covariance = self._covariance
        if covariance is None:
            return None
        kept = covariance.sum() / max(covariance.trace(), 1e-300)
        if covariance.trace() and kept < (_WHOLLY_CANCELLED if len(covariance) == 2 else _MOSTLY_CANCELLED):
            # Flip the channels that oppose the main component.
            component = np.linalg.eigh(covariance).eigenvectors[:, -1]
            return Downmix(self.name, signs=np.where(component * component[0] < 0, -1, 1))
        if self._has_inverted_sound or (covariance.trace() and kept < _MOSTLY_CANCELLED):
            return Downmix(self.name, with_difference=True)
        return None


def add_difference(mixed: np.ndarray) -> np.ndarray:
    """`(samples, 2)` -> `(samples,)`: the mean, and the difference through a Hilbert transformer."""
    from scipy.signal import oaconvolve

    reach = _TURN_TAPS // 2
    lag = np.arange(-reach, reach + 1)
    taps = (2 / np.pi * (lag % 2) / np.where(lag, lag, 1) * np.hanning(_TURN_TAPS)).astype(np.float32)
    mono = mixed[:, 0].copy()
    for first in range(0, len(mono), _TURN_BLOCK):
        start = max(first - reach, 0)
        turned = oaconvolve(mixed[start : first + _TURN_BLOCK + reach, 1], taps)
        target = mono[first : first + _TURN_BLOCK]
        target += turned[first - start + reach :][: len(target)]
    return mono
