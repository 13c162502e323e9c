"""Reading each source's harmonics from the spectrum of a mixture."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtimbre._checks import broadcast_spectrum_and_f0
from torchtimbre._numbers import check_settings
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.units import DB_PER_NEPER, bin_width, count_up, split_silence, to_db
from torchtimbre.kernels.registry import dispatch, dispatch_forward
from torchtimbre.kernels.window_argmax import window_argmax

QUARTER_TONE = 50.0
DYNAMIC_RANGE_DB = 100.0
# A near-zero neighbour would throw the parabola's vertex far above the spectrum.
STEEPEST_SLOPE_DB = 30.0
# A harmonic this near to the Nyquist frequency, as a share of it, is left out. Or rounding would decide. The kernels
# have the same margin.
NYQUIST_MARGIN = 1e-5


class Harmonics(NamedTuple):
    """Frequency, level and presence of each harmonic, all `(..., sources, harmonics, time)`."""

    freqs_hz: Tensor
    amps_db: Tensor
    mask: Tensor


def pick_bins(spectrum: Tensor, position: Tensor, spacing: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """The bin to read for each harmonic, and whether it is a peak. Everything is in units of bins.

    `spectrum` is `(..., time, freq)` and `position` `(..., time, sources, harmonics)`.
    """
    bins = spectrum.shape[-1]
    with torch.no_grad():
        reach = torch.minimum(position * tolerance, spacing / 2)
        rounded = position + 0.5
        # One bin of margin on each side tells a peak from the slope of a neighbour's.
        first = ((rounded - reach).int() - 1).clamp(0, bins - 3)
        last = ((rounded + reach).int() + 1).clamp(2, bins - 1)
        widest = int(2 * tolerance * bins) + 5
        windows = first.flatten(-2), last.flatten(-2) + 1
        best = dispatch("harmonics", window_argmax, spectrum, *windows, widest).view(first.shape)
        is_peak = (best > first) & (best < last)
        return torch.where(is_peak, best, rounded.int().clamp(1, bins - 2)).long(), is_peak


def parabola(left: Tensor, centre: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Slope and (negated) second derivative at the middle of three equally spaced values."""
    return (right - left) / 2, 2 * centre - left - right


def vertex(slope: Tensor, curvature: Tensor) -> Tensor:
    """Offset of a parabola's maximum from its middle point."""
    return (slope / curvature.clamp_min(1e-6)).clamp(-0.5, 0.5)


def strongest_peaks(curve: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Interpolated position and height of the `count` highest local maxima, and which of them exist."""
    inner = curve.detach()[..., 1:-1]
    is_peak = (inner > curve[..., :-2]) & (inner >= curve[..., 2:])
    heights = torch.nn.functional.pad(inner.masked_fill(~is_peak, -torch.inf), (0, count), value=-torch.inf)
    top, below = heights.topk(count)
    exists = top > -torch.inf
    below = below * exists
    left, centre, right = (curve[..., k:].gather(-1, below) for k in range(3))
    slope, curvature = parabola(left, centre, right)
    offset = vertex(slope, curvature) * exists
    return below + 1 + offset, centre + offset * slope / 2, exists


def read_bins(spectrum: Tensor, bins: Tensor, is_peak: Tensor, position: Tensor) -> tuple[Tensor, Tensor]:
    """Interpolated position and dB level: at the vertex for peaks, at `position` for the rest."""
    below = bins.flatten(-2) - 1
    left, centre, right = (to_db(spectrum[..., k:].gather(-1, below)).view(bins.shape) for k in range(3))
    lowest = centre - STEEPEST_SLOPE_DB
    slope, curvature = parabola(torch.maximum(left, lowest), centre, torch.maximum(right, lowest))
    middle = bins.to(position.dtype)
    offset = torch.where(is_peak, vertex(slope, curvature), position - middle)
    return middle + offset, centre + offset * (slope - 0.5 * curvature * offset)


def read_peaks(
    spectrum: Tensor, spacing: Tensor, sounding: Tensor, harmonics: int, tolerance: float
) -> tuple[Tensor, Tensor, Tensor]:
    """`read_harmonics` in units of bins."""
    top, position = spectrum.shape[-1] - 1, spacing * count_up(harmonics, spacing, start=1)
    mask = position < top * (1 - NYQUIST_MARGIN) * sounding
    position = position.clamp_max(top)
    return *read_bins(spectrum, *pick_bins(spectrum, position, spacing, tolerance), position), mask


def read_harmonics(
    spectrum: Tensor, f0: Tensor, sounding: Tensor, sample_rate: float, harmonics: int, tolerance_cents: float
) -> tuple[Tensor, Tensor, Tensor]:
    """`(..., freq)` and twice `(..., sources, 1)` -> Hz, dB and mask `(..., sources, harmonics)`, not yet masked."""
    hz_per_bin, tolerance = bin_width(spectrum.shape[-1], sample_rate), 2 ** (tolerance_cents / 1200) - 1
    position, level, mask = dispatch_forward(
        "harmonics", read_peaks, spectrum, f0 / hz_per_bin, sounding, harmonics, tolerance
    )
    return position * hz_per_bin, level, mask


@full_precision
def harmonic_peaks(
    magnitude: Tensor, f0: Tensor, *, sample_rate: float, harmonics: int = 50, tolerance_cents: float = QUARTER_TONE
) -> Harmonics:
    """The strongest peak near each multiple of F0, interpolated by a parabola in dB.

    The search stops halfway to the next harmonic. Where it finds no peak, the spectrum is read at the
    multiple itself. Harmonics of silent sources or above the Nyquist frequency are 0 and masked out.

    Args:
        magnitude: `(..., freq, time)`, a one-sided magnitude spectrogram of even FFT size.
        f0: `(..., sources, time)` in Hz; 0 or NaN where a source is silent.
        sample_rate: of the audio, in Hz.
        harmonics: how many of each source's harmonics count.
        tolerance_cents: how far from each multiple of F0 a peak is sought.

    Returns:
        `freqs_hz`, `amps_db` and `mask`, each `(..., sources, harmonics, time)`.
    """
    check_settings(sample_rate=sample_rate, harmonics=harmonics, tolerance_cents=tolerance_cents)
    magnitude, f0 = broadcast_spectrum_and_f0(magnitude, f0)
    f0, sounding = split_silence(f0.mT.contiguous()[..., None])
    freqs_hz, amps_db, mask = read_harmonics(magnitude.mT, f0, sounding, sample_rate, harmonics, tolerance_cents)
    freqs_hz, amps_db = torch.where(mask, freqs_hz, 0), torch.where(mask, amps_db, 0)
    return Harmonics(freqs_hz.movedim(-3, -1), amps_db.movedim(-3, -1), mask.movedim(-3, -1))


def total_level(amps_db: Tensor, weights: Tensor, dim: int) -> Tensor:
    """dB level of the weighted energy along `dim`, which is kept."""
    amps_db = torch.where(weights > 0, amps_db, -300.0)
    top = amps_db.detach().amax(dim, keepdim=True)
    # The clamp keeps exp() off its slow path for results that underflow.
    energy = (((amps_db - top).clamp_min(-300) * (2 / DB_PER_NEPER)).exp() * weights).sum(dim, keepdim=True)
    return top + DB_PER_NEPER / 2 * energy.clamp_min(1e-20).log()


def normalize_levels(amps_db: Tensor, weights: Tensor, reference_db: float, dim: int = -2) -> Tensor:
    """Levels moved so that their weighted energy along `dim` is `reference_db`, and 0 where unobserved."""
    relative = (amps_db - total_level(amps_db, weights, dim)).clamp_min(-DYNAMIC_RANGE_DB)
    return torch.where(weights > 0, relative + reference_db, 0)


@full_precision
def harmonic_structure(magnitude: Tensor, f0: Tensor, *, sample_rate: float, harmonics: int = 50) -> Tensor:
    """Harmonic levels in dB relative to their total energy, -100 for absent harmonics (Duan et al. 2008).

    Args:
        magnitude: `(..., freq, time)`, a one-sided magnitude spectrogram of even FFT size.
        f0: `(..., sources, time)` in Hz; 0 or NaN where a source is silent.
        sample_rate: of the audio, in Hz.
        harmonics: how many of each source's harmonics count.

    Returns:
        `(..., sources, harmonics, time)`.
    """
    peaks = harmonic_peaks(magnitude, f0, sample_rate=sample_rate, harmonics=harmonics)
    return normalize_levels(peaks.amps_db, peaks.mask, DYNAMIC_RANGE_DB) - DYNAMIC_RANGE_DB
