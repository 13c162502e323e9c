"""Brenzikofer's features."""

from torch import Tensor

from torchtimbre import functional as F
from torchtimbre.layers.base import Layer


class EnvelopeDistances(Layer):
    """Distances to model envelopes. See `functional.envelope_distances`.

    Shapes: magnitude `(..., freq, time)`, f0 `(..., sources, time)` in Hz, envelopes_db `(classes, points)`, ratios_db
    `(classes, 4)` -> `(..., sources, 2·classes + 2, time)`.

    Paper: Alain Brenzikofer, "Instrument recognition and transcription in polyphonic music: detection of saxophone
    melody in a jazz quartet recording", term project, EPFL, 2004.

    Args:
        sample_rate: of the audio, in Hz.
        harmonics: how many of each source's harmonics count.

    Example:
        >>> magnitude = torch.full((801, 1), 1e-4)  # one frame, with bins 10 Hz apart
        >>> magnitude[20::20] = 1  # equal harmonics of 200 Hz
        >>> models = torch.zeros(2, 8), torch.tensor([[0.0] * 4, [-6.0] * 4])  # the first class fits
        >>> tt.EnvelopeDistances(16000)(magnitude, torch.tensor([[200.0]]), *models)[0, :4, 0].round()
        tensor([ 0.,  0.,  0., 36.])
    """

    def __init__(self, sample_rate: float = 44100, harmonics: int = 20) -> None:
        super().__init__(sample_rate=sample_rate, harmonics=harmonics)

    def forward(self, magnitude: Tensor, f0: Tensor, envelopes_db: Tensor, ratios_db: Tensor) -> Tensor:
        return F.envelope_distances(magnitude, f0, envelopes_db, ratios_db, **self._settings())


class TemporalFeatures(Layer):
    """Six features of each note. See `functional.temporal_features`.

    Shapes: magnitude `(..., freq, time)`, f0 `(..., sources, time)` in Hz -> `(..., sources, 6)`.

    Paper: Alain Brenzikofer, "Instrument recognition and transcription in polyphonic music: detection of saxophone
    melody in a jazz quartet recording", term project, EPFL, 2004.

    Args:
        sample_rate: of the audio, in Hz.
        hop_length: samples from one frame to the next.

    Example:
        >>> magnitude = torch.full((801, 1), 1e-4)  # one frame, with bins 10 Hz apart
        >>> magnitude[20::20, 0] = 1 / torch.arange(1, 41)  # a sawtooth at 200 Hz
        >>> f0 = torch.full((1, 50), 200.0)
        >>> tt.TemporalFeatures(16000, hop_length=160)(magnitude.expand(-1, 50), f0)[0].round(decimals=2)
        tensor([ 0.0000,  0.5000,  0.0000,  1.0000,  1.0000, -1.0000])
    """

    def __init__(self, sample_rate: float = 44100, hop_length: int = 512) -> None:
        super().__init__(sample_rate=sample_rate, hop_length=hop_length)

    def forward(self, magnitude: Tensor, f0: Tensor) -> Tensor:
        return F.temporal_features(magnitude, f0, **self._settings())
