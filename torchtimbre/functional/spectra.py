"""Spectrograms and their summaries in fixed bands."""

import warnings

import torch
from torch import Tensor

from torchtimbre._checks import check_magnitude, check_shape
from torchtimbre._numbers import check_count, check_positive, check_settings
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.units import DB_PER_NEPER, MAGNITUDE_FLOOR, bin_width, count_up
from torchtimbre.kernels.products import exact_matmul

SUBBANDS = 120
SUBBAND_WIDTH_HZ = 60.0
SUBBAND_STEP_HZ = 50.0


def cut_frames(audio: Tensor, length: int, hop_length: int) -> Tensor:
    """`(..., samples) -> (..., time, length)`; frame t is centred on sample t·hop, with zeros past the ends."""
    check_shape("audio", audio, "samples")
    check_count("hop_length", hop_length)
    return torch.nn.functional.pad(audio, (length // 2, length - length // 2)).unfold(-1, length, hop_length)


def excerpt(audio: Tensor, first: int, stop: int, hop_length: int) -> Tensor:
    """The samples whose centred frames are `first` to `stop`, with zeros beyond the recording."""
    start, end = first * hop_length, stop * hop_length - 1
    inside = audio[max(start, 0) : max(end, 0)]
    before = min(max(-start, 0), end - start)
    return torch.nn.functional.pad(inside, (before, end - start - before - len(inside)))


def rfft(frames: Tensor, size: int) -> Tensor:
    """`torch.fft.rfft` that also takes an empty batch."""
    if frames.numel() == 0:
        empty = frames.sum(-1, keepdim=True).expand(*frames.shape[:-1], size // 2 + 1)
        return torch.complex(empty, empty)
    return torch.fft.rfft(frames, size)


def irfft(spectrum: Tensor, size: int) -> Tensor:
    """`torch.fft.irfft` that also takes an empty batch."""
    if spectrum.numel() == 0:
        return spectrum.real[..., :1].expand(*spectrum.shape[:-1], size)
    return torch.fft.irfft(spectrum, size)


def modulus(pairs: Tensor) -> Tensor:
    """Of `(..., 2)` real and imaginary parts: faster than the complex abs(), with a finite gradient at 0."""
    squares = pairs.square()
    return (squares[..., 0] + squares[..., 1]).add_(MAGNITUDE_FLOOR**2).sqrt()


@full_precision
def spectrogram(audio: Tensor, window: Tensor, hop_length: int, n_fft: int | None = None) -> Tensor:
    """The magnitude STFT of audio of any length, with centred frames.

    Args:
        audio: `(..., samples)`.
        window: `(frame_length,)`.
        hop_length: samples from one frame to the next.
        n_fft: the FFT size. The default is the window's length.

    Returns:
        `(..., n_fft // 2 + 1, samples // hop_length + 1)`.
    """
    spectrum = rfft(cut_frames(audio, len(window), hop_length) * window, n_fft or len(window))
    return modulus(torch.view_as_real(spectrum)).mT


def power_frames(audio: Tensor, window: Tensor, hop_length: int) -> Tensor:
    """`(..., time, freq)`: the square of `spectrogram`, without a root taken on the way."""
    spectrum = rfft(cut_frames(audio, len(window), hop_length) * window, len(window))
    squares = torch.view_as_real(spectrum).square()
    return squares[..., 0] + squares[..., 1]


def _power_to_db(power: Tensor) -> Tensor:
    return DB_PER_NEPER / 2 * power.clamp_min(MAGNITUDE_FLOOR**2).log()


def subband_edges(like: Tensor) -> tuple[Tensor, Tensor]:
    """Lower and upper edges in Hz of Eggink and Brown's bands, each `(120, 1)`."""
    low = SUBBAND_STEP_HZ * count_up(SUBBANDS, like, start=1)[:, None]
    return low, low + SUBBAND_WIDTH_HZ


@full_precision
def subband_energies(magnitude: Tensor, *, sample_rate: float, normalize: bool = True) -> Tensor:
    """The energy in 120 bands, 60 Hz wide and 50 Hz apart from 50 Hz up (Eggink and Brown 2003).

    Args:
        magnitude: `(..., freq, time)`, a one-sided magnitude spectrogram of even FFT size.
        sample_rate: of the audio, in Hz.
        normalize: put each frame's strongest band at 0 dB.

    Returns:
        `(..., 120, time)` in dB.
    """
    check_magnitude(magnitude)
    check_positive("sample_rate", sample_rate)
    width = bin_width(magnitude.shape[-2], sample_rate)
    low, high = subband_edges(magnitude)
    centre = count_up(magnitude.shape[-2], magnitude) * width
    share = (torch.minimum(high, centre + width / 2) - torch.maximum(low, centre - width / 2)).clamp_min(0)
    energies = _power_to_db(magnitude.mT.square() @ (share / width).T).mT
    return energies - energies.amax(-2, keepdim=True) if normalize else energies


def mel_filters(bins: int, sample_rate: float, bands: int) -> Tensor:
    """Triangular filters on the 2595·log10(1 + Hz/700) scale.

    Args:
        bins: of the one-sided spectrum, `n_fft // 2 + 1`.
        sample_rate: of the audio, in Hz.
        bands: how many mel bands.

    Returns:
        `(bands, bins)`.
    """
    from torchaudio.functional import melscale_fbanks

    check_settings(sample_rate=sample_rate, bands=bands)
    with warnings.catch_warnings(action="ignore"), torch.device("cpu"):  # its own warning speaks of other arguments
        filters = melscale_fbanks(bins, 0.0, sample_rate / 2, bands, int(sample_rate)).mT
    if empty := int((filters.amax(-1) == 0).sum()):
        message = (
            f"{empty} of the {bands} mel bands hold no FFT bin, and will be constant; use fewer bands or a larger n_fft"
        )
        warnings.warn(message, stacklevel=2)
    return filters


@full_precision
def mel_spectrum(magnitude: Tensor, filters: Tensor) -> Tensor:
    """The energy under each filter.

    Args:
        magnitude: `(..., freq, time)`, a one-sided magnitude spectrogram of even FFT size.
        filters: `(bands, freq)`, as `mel_filters` gives them.

    Returns:
        `(..., bands, time)` in dB.
    """
    check_magnitude(magnitude)
    if magnitude.shape[-2] != filters.shape[-1]:
        raise ValueError(f"magnitude must have {filters.shape[-1]} bins (n_fft), got {tuple(magnitude.shape)}")
    return _power_to_db(filters.to(magnitude.dtype) @ magnitude.square())


@full_precision
def mfcc(magnitude: Tensor, filters: Tensor, dct: Tensor) -> Tensor:
    """The DCT of the mel spectrum.

    Args:
        magnitude: `(..., freq, time)`, a one-sided magnitude spectrogram of even FFT size.
        filters: `(bands, freq)`, as `mel_filters` gives them.
        dct: `(order, bands)`.

    Returns:
        `(..., order, time)`.
    """
    return exact_matmul(dct.to(magnitude.dtype), mel_spectrum(magnitude, filters))
