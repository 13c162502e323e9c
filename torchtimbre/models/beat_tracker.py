"""Where beats and downbeats lie, from how the spectrum rises and where the notes start."""

import torch
from torch import Tensor, nn

from torchtimbre._numbers import check_count
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.spectra import spectrogram
from torchtimbre.functional.units import hz_to_midi
from torchtimbre.models.base import SAMPLE_RATE, Model
from torchtimbre.models.sound import bumps
from torchtimbre.notes.timing.accents import ACCENTS, FRAME_SECONDS

_WINDOW = 512
_FINE_BANDS = 40
_BANDS = 8
_BEND_HZ = 250.0  # under this, bands are even in Hz, since the window is too short to part low notes
_BENT_PITCHES = (61.0, 118.0)
_FLOOR = 1e-5  # of a band's power, for audio whose peak is 1
RISES = 2 * _BANDS


class BeatTracker(Model):
    """`rises` of the audio and `note_accents`, stacked as `(batch, RISES + ACCENTS, time)` -> `(batch, 2, time)`.

    The two logits are that a frame is a beat, and that such a beat starts a bar.
    """

    kind = "beat-tracker"
    hop_length = round(FRAME_SECONDS * SAMPLE_RATE)
    window: Tensor
    filters: Tensor

    def __init__(self, width: int = 40, layers: int = 7) -> None:
        super().__init__()
        check_count("width", width, 1, 1024)
        check_count("layers", layers, 1, 10)
        self.config = {"width": width, "layers": layers}
        hz = torch.fft.rfftfreq(_WINDOW, 1 / SAMPLE_RATE)
        self._constant("filters", bumps(hz_to_midi(hz + _BEND_HZ), _BENT_PITCHES, _FINE_BANDS))
        self._constant("window", torch.hann_window(_WINDOW) / _WINDOW**0.5)
        self.first = nn.Conv1d(RISES + ACCENTS, width, 3, padding=1)
        self.layers = nn.ModuleList(
            nn.Sequential(
                nn.Conv1d(width, width, 5, padding=2 * 2**layer, dilation=2**layer),
                nn.ReLU(),
                nn.Dropout(0.1),
                nn.Conv1d(width, width, 1),
            )
            for layer in range(layers)
        )
        self.head = nn.Conv1d(width, 2, 1)

    @full_precision
    def rises(self, audio: Tensor) -> Tensor:
        """`(batch, samples)` -> `(batch, RISES, time)`: in each band, how far its level rises, and its noise."""
        power = spectrogram(audio, self.window.to(audio.dtype), self.hop_length).square()
        level = (self.filters.T.to(audio.dtype) @ power + _FLOOR).log()
        rise = level.diff(dim=-1, prepend=level[..., :1]).unflatten(1, (_BANDS, -1))  # (batch, bands, fine, time)
        # A drum raises all of a band, and a note only some of it.
        return torch.cat([rise.relu().mean(2), rise.amin(2).relu()], 1).log1p()

    def forward(self, features: Tensor) -> Tensor:
        x = self.first(features)
        for layer in self.layers:
            x = x + layer(x)
        return self.head(x.relu())
