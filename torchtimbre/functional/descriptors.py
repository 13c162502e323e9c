"""Brenzikofer's (2004) features of a source: four for each frame and six for each note."""

import torch
from torch import Tensor, nn

from torchtimbre._checks import check_shape
from torchtimbre._numbers import check_settings
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.harmonics import harmonic_peaks, normalize_levels, total_level
from torchtimbre.functional.overlap import overlap_reliability
from torchtimbre.functional.units import count_up, from_db, hz_to_midi, split_silence

RATIO_HARMONICS = 5


def _weighted_mean(x: Tensor, weights: Tensor, dim: int) -> Tensor:
    return (x * weights).sum(dim, keepdim=True) / weights.sum(dim, keepdim=True).clamp_min(1e-9)


def model_distances(place: Tensor, levels: Tensor, weights: Tensor, envelopes_db: Tensor, ratios_db: Tensor) -> Tensor:
    """Thrice `(..., harmonics, time)` -> `(..., 2·classes, time)`; `place` is 1 at the Nyquist frequency."""
    levels, weights, last = levels[..., None], weights[..., None], envelopes_db.shape[1] - 1
    point, table = place * last, envelopes_db.T.to(levels.dtype)
    below = point.nan_to_num(0).long().clamp(0, last)
    under, over = (nn.functional.embedding(row, table) for row in (below, (below + 1).clamp_max(last)))
    error = levels - torch.lerp(under, over, (point - below)[..., None])
    envelope = _weighted_mean((error - _weighted_mean(error, weights, -3)).square(), weights, -3)
    upper = ..., slice(1, RATIO_HARMONICS), slice(None), slice(None)
    ratio_error = levels[upper] - levels[..., :1, :, :] - ratios_db.T[:, None].to(levels.dtype)
    return torch.cat([envelope, _weighted_mean(ratio_error.square(), weights[upper], -3)], -1).squeeze(-3).mT


@full_precision
def envelope_distances(
    magnitude: Tensor, f0: Tensor, envelopes_db: Tensor, ratios_db: Tensor, *, sample_rate: float, harmonics: int = 20
) -> Tensor:
    """How far each source's harmonics lie from each class's model, with overlap reliabilities as weights.

    The features are the classes' mean square envelope errors (level removed), their mean square ratio errors,
    log2 F0, and the share of the frame's harmonic energy.

    Paper: Brenzikofer (2004).

    Args:
        magnitude: `(..., freq, time)`, a one-sided magnitude spectrogram of even FFT size.
        f0: `(..., sources, time)` in Hz; 0 or NaN where a source is silent.
        envelopes_db: `(classes, points)`, running evenly from 0 Hz to the Nyquist frequency.
        ratios_db: `(classes, 4)`: harmonics 2 to 5 relative to the first.
        sample_rate: of the audio, in Hz.
        harmonics: how many of each source's harmonics count.

    Returns:
        `(..., sources, 2·classes + 2, time)`.
    """
    check_shape("envelopes_db", envelopes_db, "classes", "points")
    if envelopes_db.ndim != 2 or ratios_db.shape != (len(envelopes_db), RATIO_HARMONICS - 1):
        raise ValueError(f"ratios_db must have shape ({len(envelopes_db)}, 4), got {tuple(ratios_db.shape)}")
    harmonics = max(harmonics, RATIO_HARMONICS)
    freqs_hz, amps_db, mask = harmonic_peaks(magnitude, f0, sample_rate=sample_rate, harmonics=harmonics)
    weights = overlap_reliability(magnitude, f0, sample_rate=sample_rate, harmonics=harmonics)
    levels = normalize_levels(amps_db, mask, 0)
    errors = model_distances(freqs_hz * (2 / sample_rate), levels, weights, envelopes_db, ratios_db)
    f0, sounding = split_silence(f0[..., None, :].to(levels.dtype))
    energy = from_db(2 * total_level(amps_db, mask, -2).clamp_min(-150)) * sounding
    share = energy / energy.sum(-3, keepdim=True).clamp_min(1e-16)
    return torch.cat([errors, (f0.log2() * sounding).expand_as(share), share], -2)


@full_precision
def temporal_features(magnitude: Tensor, f0: Tensor, *, sample_rate: float, hop_length: int) -> Tensor:
    """Six features of the one note that each source plays; all 0 if it never sounds.

    They are the deviation of F0 in semitones, the length in seconds, the median change of amplitude, the
    crest factor, and the steepest rise and fall. Changes are per frame, relative to the peak amplitude.

    Paper: Brenzikofer (2004).

    Args:
        magnitude: `(..., freq, time)`, a one-sided magnitude spectrogram of even FFT size.
        f0: `(..., sources, time)` in Hz; 0 or NaN where a source is silent.
        sample_rate: of the audio, in Hz.
        hop_length: samples from one frame to the next.

    Returns:
        `(..., sources, 6)`.
    """
    check_settings(hop_length=hop_length)
    _, amps_db, mask = harmonic_peaks(magnitude, f0, sample_rate=sample_rate, harmonics=RATIO_HARMONICS)
    level = total_level(amps_db, mask, -2).squeeze(-2)
    f0, sounding = split_silence(f0.to(level.dtype).expand_as(level))
    amplitude, pitch = from_db(level - level.amax(-1, keepdim=True)) * sounding, hz_to_midi(f0)
    variance = _weighted_mean((pitch - _weighted_mean(pitch, sounding, -1)).square(), sounding, -1)
    change = torch.nn.functional.pad(amplitude, (1, 1)).diff()
    inside = sounding[..., 1:] & sounding[..., :-1]
    ranked = torch.where(inside, change[..., 1:-1], 2).sort().values
    middle = (count_up(inside.shape[-1], level) - (inside.sum(-1, keepdim=True) - 1) / 2).abs() <= 0.5
    heard = sounding.any(-1, keepdim=True)
    features = [
        (variance + 1e-8).sqrt(),
        sounding.sum(-1, keepdim=True).to(level.dtype) * (hop_length / sample_rate),
        _weighted_mean(ranked, middle & (ranked < 2), -1),
        1 / torch.where(heard, _weighted_mean(amplitude, sounding, -1), 1),
        change.amax(-1, keepdim=True),
        change.amin(-1, keepdim=True),
    ]
    return torch.cat(features, -1) * heard
