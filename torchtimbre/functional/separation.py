"""Splitting a spectrum: among its sources, or into harmonics and the rest."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtimbre._checks import broadcast_spectrum_and_f0
from torchtimbre._numbers import check_settings
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.harmonics import harmonic_peaks
from torchtimbre.functional.spectra import cut_frames, modulus, rfft
from torchtimbre.functional.units import bin_width, count_up, from_db, split_silence

_EVEN_CLAIM = 1e-5
_BLACKMAN_HARRIS = (0.35875, 0.48829, 0.14128, 0.01168)


class Decomposition(NamedTuple):
    """Harmonic levels `(..., sources, harmonics, time)` in dB, and magnitudes `(..., freq, time)`."""

    harmonics_db: Tensor
    residual: Tensor
    magnitude: Tensor


@full_precision
def soft_mask_separation(magnitude: Tensor, f0: Tensor, *, sample_rate: float, tolerance_hz: float = 20.0) -> Tensor:
    """Each source's share of the spectrum (Duan and Pardo 2011). The shares add up to the mixture.

    Harmonic h claims the bins around it with a weight of 1/h². Unclaimed bins are shared evenly.

    Args:
        magnitude: `(..., freq, time)`, a one-sided magnitude spectrogram of even FFT size.
        f0: `(..., sources, time)` in Hz; 0 or NaN where a source is silent.
        sample_rate: of the audio, in Hz.
        tolerance_hz: how far to each side a harmonic claims bins.

    Returns:
        `(..., sources, freq, time)`.
    """
    check_settings(sample_rate=sample_rate, tolerance_hz=tolerance_hz)
    magnitude, f0 = broadcast_spectrum_and_f0(magnitude, f0)
    hz = count_up(magnitude.shape[-2], f0)[:, None] * bin_width(magnitude.shape[-2], sample_rate)
    f0, sounding = split_silence(f0[..., None, :])
    number = (hz / f0).detach().round().clamp_min(1)
    nearness = (1 - ((hz - number * f0) / (2 * tolerance_hz)).square()).clamp_min(0)
    claim = ((nearness / number).square() + _EVEN_CLAIM) * sounding
    return claim * (magnitude[..., None, :, :] / claim.sum(-3, keepdim=True).clamp_min(_EVEN_CLAIM / 2))


def _window_transform(bins: Tensor) -> Tensor:
    """The Blackman-Harris window's transform, 1 at its centre."""
    centre, *others = _BLACKMAN_HARRIS
    lobes = (a / 2 * (torch.sinc(bins - k) + torch.sinc(bins + k)) for k, a in enumerate(others, 1))
    return sum(lobes, centre * torch.sinc(bins)) / centre


@full_precision
def harmonic_residual(
    audio: Tensor,
    f0: Tensor,
    *,
    sample_rate: float,
    frame_length: int = 2048,
    hop_length: int = 256,
    harmonics: int = 50,
) -> Decomposition:
    """The additive model: each harmonic is subtracted as a sinusoid with its measured amplitude and phase.

    Frames have a Blackman-Harris window and are padded to twice their length. Absent harmonics are -100 dB.
    Harmonics less than about four bins apart, or shared by two sources, are not removed cleanly.

    Paper: Chudy and Dixon.

    Args:
        audio: `(..., samples)`.
        f0: `(..., sources, samples // hop_length + 1)` in Hz; 0 where a source is silent.
        sample_rate: of the audio, in Hz.
        frame_length: samples in a frame.
        hop_length: samples from one frame to the next.
        harmonics: how many of each source's harmonics count.

    Returns:
        `harmonics_db` `(..., sources, harmonics, time)`, and the magnitudes `residual` and `magnitude`, each `(...,
        freq, time)`.
    """
    check_settings(frame_length=frame_length)
    frames = cut_frames(audio, frame_length, hop_length)
    turn = (count_up(frame_length, audio) - frame_length // 2) * (2 * math.pi / frame_length)
    window = torch.stack([a * torch.cos(k * turn) for k, a in enumerate(_BLACKMAN_HARRIS)]).sum(0)
    padded = torch.nn.functional.pad(frames * (2 * window / window.sum()), (0, frame_length))
    # With the window's centre at time 0, a sinusoid has one phase across its whole lobe.
    spectrum = torch.view_as_real(rfft(padded.roll(-(frame_length // 2), -1), 2 * frame_length))
    magnitude, f0 = broadcast_spectrum_and_f0(modulus(spectrum).mT, f0)
    peaks = harmonic_peaks(magnitude, f0, sample_rate=sample_rate, harmonics=harmonics)
    width = bin_width(frame_length + 1, sample_rate)
    position, amplitude = (peaks.freqs_hz / width).mT, (from_db(peaks.amps_db) * peaks.mask).mT
    # From here on everything is (real or imaginary, ..., sources, time, harmonics or bins).
    parts = spectrum.expand(*magnitude.mT.shape, 2).movedim(-1, 0).unsqueeze(-3)
    phases = (parts / magnitude.mT.unsqueeze(-3)).expand(2, *f0.shape, -1)
    sinusoids = amplitude * phases.gather(-1, position.nan_to_num(0).round().long().expand(2, *position.shape))
    bins = count_up(frame_length + 1, audio)
    above = (bins * width / split_silence(f0)[0][..., None]).long()
    for neighbour in (above - 1, above):
        index = neighbour.clamp(0, harmonics - 1)
        lobe = _window_transform((bins - position.gather(-1, index)) / 2) * (index == neighbour)
        parts = parts - (sinusoids.gather(-1, index.expand(2, *index.shape)) * lobe).sum(-3, keepdim=True)
    levels = torch.where(peaks.mask, peaks.amps_db, -100).clamp_min(-100)
    return Decomposition(levels, modulus(parts.squeeze(-3).movedim(0, -1)).mT, magnitude)
