"""Telling whether drums play, from the coarse spectrum of a few seconds."""

import torch
from torch import Tensor, nn

from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.spectra import spectrogram
from torchtimbre.functional.units import hz_to_midi
from torchtimbre.layers.base import ExactConstants
from torchtimbre.models.base import SAMPLE_RATE
from torchtimbre.models.sound import bumps

CLIP_SAMPLES = 4 * SAMPLE_RATE

_WINDOW = 512
_HOP = 256
_BANDS = 24
_BAND_PITCHES = (30.0, 118.0)
_RANGE_DB = 70.0
_UNIT_DB = 15.0
_WIDTH = 32


class DrumDetector(ExactConstants):
    """`levels` describes clips of `CLIP_SAMPLES`, and calling it on those gives the logit that drums play."""

    window: Tensor
    filters: Tensor

    def __init__(self) -> None:
        super().__init__()
        pitch = hz_to_midi(torch.fft.rfftfreq(_WINDOW, 1 / SAMPLE_RATE).clamp_min(1))
        self._constant("window", torch.hann_window(_WINDOW))
        self._constant("filters", bumps(pitch, _BAND_PITCHES, _BANDS))
        self.layers = nn.Sequential(
            nn.Conv1d(3 * _BANDS, _WIDTH, 5, 2),
            nn.ReLU(),
            nn.Conv1d(_WIDTH, _WIDTH, 5, 2),
            nn.ReLU(),
        )
        self.head = nn.Sequential(nn.Linear(_WIDTH, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, 1))

    @full_precision
    def levels(self, audio: Tensor) -> Tensor:
        """`(clips, samples)` -> `(clips, 2 × _BANDS, time)`: each band's power, and the floor between its partials."""
        power = spectrogram(audio, self.window.to(audio.dtype), _HOP).square().mT
        power = power / power.amax((1, 2), keepdim=True).clamp_min(1e-10) + 10 ** (-_RANGE_DB / 10)
        weights = (self.filters / self.filters.sum(0).clamp_min(1e-6)).to(audio.dtype)
        mean_db = 10 * (power @ weights).clamp_min(10 ** (-_RANGE_DB / 10)).log10()
        # Strokes are noise, which fills the gaps that partials leave.
        floor_db = 10 * power.log10() @ weights
        return (torch.cat([mean_db, floor_db], -1).mT + _RANGE_DB / 2) / _UNIT_DB

    def forward(self, levels: Tensor) -> Tensor:
        """`(clips,)`. It sees only how the levels move, so no equaliser can pass for drums."""
        mean, floor = levels.chunk(2, 1)
        rise = 3 * floor.diff(dim=-1, prepend=floor[..., :1])
        moving = [2 * (level - level.mean(-1, keepdim=True)) for level in (mean, floor)]
        return self.head(self.layers(torch.cat([*moving, rise], 1)).mean(-1))[:, 0]
