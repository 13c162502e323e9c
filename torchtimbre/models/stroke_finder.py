"""The stroke finder: for every drum and frame, whether it is struck, and how hard."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchtimbre._numbers import check_count
from torchtimbre.functional._precision import full_precision, widened
from torchtimbre.functional.spectra import power_frames
from torchtimbre.functional.units import hz_to_midi
from torchtimbre.models.base import SAMPLE_RATE, Model
from torchtimbre.models.sound import bumps
from torchtimbre.notes.stroke import DRUMS

NEARBY_FRAMES = 150
"""To each side: the stretch over which levels are compared, and in which drums are judged to play."""

_WINDOW = 512
_BANDS = 56
_BEND_HZ = 500.0  # under this, bands are even in Hz
_BENT_PITCHES = (72.0, 120.0)
_FLOOR = 1e-6  # of a band's power, for audio whose peak is 1
_RISE_FRAMES = (1, 3)
_UNIT_NEPERS = 2.0
_UNIT_DB = 6.0


class StrokeMaps(NamedTuple):
    logits: Tensor
    """`(batch, DRUMS, time)`: that the drum is struck."""
    level_db: Tensor
    """`(batch, DRUMS, time)`: how hard, beside the strokes around it."""
    plays: Tensor
    """`(batch, 1, time)`: the logit that a drummer plays nearby."""


def nearby_mean(values: Tensor, reach: int = NEARBY_FRAMES) -> Tensor:
    """Over the frames within `reach` on the last axis."""
    frames = torch.arange(values.shape[-1], device=values.device)
    first = (frames - reach).clamp_min(0)
    stop = (frames + reach + 1).clamp_max(len(frames))
    total = nn.functional.pad(widened(values).cumsum(-1), (1, 0))
    return (total[..., stop] - total[..., first]) / (stop - first)


class StrokeFinder(Model):
    """audio `(batch, samples)` at 16 kHz, with a peak near 1 -> `StrokeMaps`, whose frames are 10 ms apart."""

    kind = "strokes"
    hop_length = 160
    window: Tensor
    filters: Tensor

    def __init__(self, width: int = 96, layers: int = 6) -> None:
        super().__init__()
        check_count("width", width, 1, 1024)
        check_count("layers", layers, 1, 10)
        self.config = {"width": width, "layers": layers}
        self.context_frames = 2 * NEARBY_FRAMES + 2**layers + _WINDOW // self.hop_length + max(_RISE_FRAMES)
        hz = torch.fft.rfftfreq(_WINDOW, 1 / SAMPLE_RATE)
        self._constant("filters", bumps(hz_to_midi(hz + _BEND_HZ), _BENT_PITCHES, _BANDS))
        self._constant("window", torch.hann_window(_WINDOW) / _WINDOW**0.5)
        self.first = nn.Linear((2 + len(_RISE_FRAMES)) * _BANDS, width)
        self.layers = nn.ModuleList(nn.Linear(3 * width, width) for _ in range(layers))
        self.head = nn.Linear(width, 2 * len(DRUMS) + 1)
        nn.init.constant_(self.head.bias[: len(DRUMS)], -4)  # strokes are rare

    @full_precision
    def _features(self, audio: Tensor) -> Tensor:
        """`(batch, time, features)`: each band beside its own mean and beside all the bands', and how it rises."""
        power = power_frames(audio, self.window.to(audio.dtype), self.hop_length)
        level = (power @ self.filters.to(audio.dtype) + _FLOOR).log().mT / _UNIT_NEPERS
        usual = nearby_mean(level)
        frames = torch.arange(level.shape[-1], device=level.device)
        rises = (level - level[..., (frames - back).clamp_min(0)] for back in _RISE_FRAMES)
        return torch.cat([level - usual, (level - usual.mean(1, keepdim=True)) / 2, *rises], 1).mT

    def forward(self, audio: Tensor) -> StrokeMaps:
        x = self.first(self._features(audio).to(self.first.weight.dtype))
        for number, layer in enumerate(self.layers):
            # A dilated convolution, written as a product, which a CPU learns much faster.
            step = 2**number
            padded = nn.functional.pad(x.relu(), (0, 0, step, step))
            x = x + layer(torch.cat([padded[:, : -2 * step], padded[:, step:-step], padded[:, 2 * step :]], -1))
        logits, level, plays = widened(self.head(x.relu())).mT.split(len(DRUMS), 1)
        return StrokeMaps(logits, _UNIT_DB * level, nearby_mean(plays))
