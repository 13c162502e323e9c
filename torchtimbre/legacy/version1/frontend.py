"""What the neural recogniser sees of each source in each frame."""

import torch
from torch import Tensor

from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.cepstra import uniform_discrete_cepstrum
from torchtimbre.functional.harmonics import harmonic_peaks, total_level
from torchtimbre.functional.overlap import rival_harmonics
from torchtimbre.functional.pitch.refinement import refine_f0
from torchtimbre.functional.spectra import spectrogram
from torchtimbre.functional.units import bin_width, count_up, hz_to_midi, split_silence, to_db
from torchtimbre.kernels.readings import closeness
from torchtimbre.layers.base import ExactConstants
from torchtimbre.models.base import SAMPLE_RATE

HOP_LENGTH = 512
HARMONICS = 32
ORDER = 12
PER_HARMONIC = ("level", "prominence", "overlap", "rivalry", "mistuning", "transient")
PER_FRAME = ("pitch", "loudness", "quick_loudness")
CHANNELS = len(PER_HARMONIC) * HARMONICS + len(PER_FRAME) + 2 * ORDER
TOP_HZ = 7400.0  # under the resampler's roll-off


def _level_at(magnitude: Tensor, freqs_hz: Tensor) -> Tensor:
    """dB of the nearest bin: `(..., freq, time)` and `(..., time, sources, points)` -> the latter."""
    bins = (freqs_hz / bin_width(magnitude.shape[-2], SAMPLE_RATE) + 0.5).long().clamp_max(magnitude.shape[-2] - 1)
    return to_db(magnitude.mT.gather(-1, bins.flatten(-2))).view(bins.shape)


class HarmonicFrontend(ExactConstants):
    """audio `(..., samples)`, nominal f0 `(..., sources, time)` -> `(..., sources, time, CHANNELS)`.

    A long window resolves the harmonics of a chord and a short one follows attacks and tremolo.
    """

    long_window: Tensor
    short_window: Tensor

    def __init__(self) -> None:
        super().__init__()
        self._constant("long_window", torch.hann_window(1792) / 1792)
        self._constant("short_window", torch.hann_window(512) / 512)

    @full_precision
    def forward(self, audio: Tensor, f0: Tensor) -> Tensor:
        long = spectrogram(audio, self.long_window, HOP_LENGTH, 2048)
        short = spectrogram(audio, self.short_window, HOP_LENGTH)
        f0 = refine_f0(long, f0, sample_rate=SAMPLE_RATE)
        peaks = harmonic_peaks(long, f0, sample_rate=SAMPLE_RATE, harmonics=HARMONICS, tolerance_cents=8)
        distance, rival_number = rival_harmonics(f0, HARMONICS)
        f0, _ = split_silence(f0)
        # From here on everything is (..., time, sources, harmonics).
        found_hz, amps_db, present = (x.movedim(-1, -3) for x in peaks)
        freqs_hz = f0.mT.contiguous()[..., None] * count_up(HARMONICS, f0, start=1)
        f0 = f0.mT[..., None]
        present = (present & (freqs_hz < TOP_HZ)).to(amps_db.dtype)
        loudness = total_level(amps_db, present, -1)
        level = (amps_db - loudness).clamp_min(-70)
        valleys = _level_at(long, f0 * (count_up(HARMONICS + 1, f0) + 0.5))
        valley = torch.minimum(valleys[..., 1:], valleys[..., :-1]) - loudness
        quick = _level_at(short, freqs_hz)
        quick_loudness = total_level(quick, present, -1)
        near = closeness(distance.clamp_max(1e4), 14.0)
        overlap = near.amax(-3)
        # A rival's low harmonics are its strong ones.
        rivalry = (near / rival_number).sum(-3) * count_up(HARMONICS, f0, start=1)
        per_harmonic = [
            level / 20 + 1.5,
            (level - valley.clamp_min(-80)).clamp(-10, 50) / 20 - 1,
            overlap,
            rivalry.log1p(),
            ((found_hz - freqs_hz).abs() / 4).log1p(),
            ((quick - quick_loudness).clamp_min(-70) - level).clamp(-20, 20) / 8,
        ]
        weights = present * (1 - 0.8 * overlap)
        cepstra = uniform_discrete_cepstrum(
            freqs_hz[..., None, :],
            torch.stack([(level / 50 + 1) * weights, weights / 2], -2),
            sample_rate=SAMPLE_RATE,
            order=ORDER,
            mel=True,
        )
        channels = [*(x * present for x in per_harmonic), hz_to_midi(f0), loudness, quick_loudness]
        return torch.cat([*channels, cepstra.flatten(-2) / 4], -1).transpose(-2, -3)
