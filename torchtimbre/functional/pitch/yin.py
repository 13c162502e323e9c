"""YIN (de Cheveigné and Kawahara 2002)."""

import math
from functools import partial

import torch
from torch import Tensor

from torchtimbre._checks import check_shape
from torchtimbre._numbers import check_count, check_settings
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.harmonics import parabola
from torchtimbre.functional.spectra import cut_frames, irfft, rfft
from torchtimbre.functional.units import count_up
from torchtimbre.kernels.blocking import in_blocks
from torchtimbre.kernels.registry import dispatch_forward

_BLOCK = 2**19


def _fft_size(at_least: int) -> int:
    """The smallest of 4, 5, 6 or 8 times a power of two that is large enough."""
    unit = 1 << max(at_least.bit_length() - 3, 0)
    return min(factor * unit for factor in (4, 5, 6, 8) if factor * unit >= at_least)


def _normalized_difference(frames: Tensor, longest: int) -> Tensor:
    """The cumulative mean normalised difference at lags 1 to `longest`."""
    size = _fft_size(frames.shape[-1] + longest)
    spectrum = rfft(frames, size)
    correlation = irfft(spectrum * spectrum.conj(), size)
    leading_energy = frames[..., :longest].square().cumsum(-1)
    difference = 2 * (correlation[..., :1] - correlation[..., 1 : longest + 1]) - leading_energy
    mean = difference.cumsum(-1) / count_up(longest, frames, start=1)
    return torch.where(mean > 1e-18, difference / mean.clamp_min(1e-18), 1)


def _frequency(frames: Tensor, shortest: int, longest: int, threshold: float, max_aperiodicity: float) -> Tensor:
    """`(..., length) -> (..., 1)` in cycles a sample."""
    curve = _normalized_difference(frames, longest)[..., shortest - 1 :]
    with torch.no_grad():
        # The first point under the threshold from which the curve rises is the bottom of the first dip.
        is_dip = (curve[..., :-1] < threshold) & (curve[..., :-1] <= curve[..., 1:])
        lag = torch.cat([curve[..., :-1].masked_fill(is_dip, -1), curve[..., -1:]], -1).min(-1, True).indices
    last = curve.shape[-1] - 1
    left, centre, right = (curve.gather(-1, (lag + step).clamp(0, last)) for step in (-1, 0, 1))
    slope, curvature = parabola(-left, -centre, -right)
    shift = torch.where((lag > 0) & (lag < last), slope / curvature.clamp_min(1e-12), 0).clamp(-1, 1)
    return torch.where(centre < max_aperiodicity, 1 / (shortest + lag + shift), 0)


def frequencies(
    audio: Tensor,
    frame_length: int,
    hop_length: int,
    shortest: int,
    longest: int,
    threshold: float,
    max_aperiodicity: float,
) -> Tensor:
    """`(..., samples) -> (..., 1, time)` in cycles a sample."""
    find = partial(
        _frequency, shortest=shortest, longest=longest, threshold=threshold, max_aperiodicity=max_aperiodicity
    )
    return in_blocks(find, cut_frames(audio, frame_length, hop_length), elements=_BLOCK).mT


@full_precision
def yin(
    audio: Tensor,
    *,
    sample_rate: float,
    fmin: float = 50.0,
    fmax: float = 2000.0,
    frame_length: int = 2048,
    hop_length: int = 512,
    threshold: float = 0.1,
    max_aperiodicity: float = 0.75,
) -> Tensor:
    """The F0 of one source.

    The period is the first dip of the normalised difference that is deep enough, or else the deepest.

    Paper: de Cheveigné and Kawahara (2002).

    Args:
        audio: `(..., samples)`.
        sample_rate: of the audio, in Hz.
        fmin: the lowest F0, in Hz.
        fmax: the highest F0, in Hz.
        frame_length: samples in a frame.
        hop_length: samples from one frame to the next.
        threshold: the dip of the normalised difference that is deep enough.
        max_aperiodicity: a frame whose dip stays above this is unvoiced, and gives 0.

    Returns:
        f0 `(..., 1, time)` in Hz.
    """
    check_settings(sample_rate=sample_rate, fmin=fmin, fmax=fmax, threshold=threshold)
    shortest, longest = math.floor(sample_rate / fmax), math.ceil(sample_rate / fmin)
    check_count("frame_length (longer than the period of fmin)", frame_length, longest + 1)
    check_shape("audio", audio, "samples")
    check_count("hop_length", hop_length)
    settings = frame_length, hop_length, shortest, longest, threshold, max_aperiodicity
    return sample_rate * dispatch_forward("yin", frequencies, audio, *settings)
