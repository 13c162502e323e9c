"""Brenzikofer's features."""

from torch import Tensor

from torchtimbre import functional as F
from torchtimbre.layers.base import Layer


class EnvelopeDistances(Layer):
    """Distances to model envelopes. See `functional.envelope_distances`.

    Shapes: magnitude `(..., freq, time)`, f0 `(..., sources, time)` in Hz, envelopes_db `(classes, points)`, ratios_db
    `(classes, 4)` -> `(..., sources, 2·classes + 2, time)`.

    Paper: Brenzikofer (2004).

    Args:
        sample_rate: of the audio, in Hz.
        harmonics: how many of each source's harmonics count.
    """

    def __init__(self, sample_rate: float = 44100, harmonics: int = 20) -> None:
        super().__init__(sample_rate=sample_rate, harmonics=harmonics)

    def forward(self, magnitude: Tensor, f0: Tensor, envelopes_db: Tensor, ratios_db: Tensor) -> Tensor:
        return F.envelope_distances(magnitude, f0, envelopes_db, ratios_db, **self._settings())


class TemporalFeatures(Layer):
    """Six features of each note. See `functional.temporal_features`.

    Shapes: magnitude `(..., freq, time)`, f0 `(..., sources, time)` in Hz -> `(..., sources, 6)`.

    Paper: Brenzikofer (2004).

    Args:
        sample_rate: of the audio, in Hz.
        hop_length: samples from one frame to the next.
    """

    def __init__(self, sample_rate: float = 44100, hop_length: int = 512) -> None:
        super().__init__(sample_rate=sample_rate, hop_length=hop_length)

    def forward(self, magnitude: Tensor, f0: Tensor) -> Tensor:
        return F.temporal_features(magnitude, f0, **self._settings())
