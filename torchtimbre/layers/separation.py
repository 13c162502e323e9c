"""Splitting a spectrum."""

from torch import Tensor

from torchtimbre import functional as F
from torchtimbre.functional.separation import Decomposition
from torchtimbre.layers.base import Layer


class SoftMaskSeparation(Layer):
    """Each source's share of the spectrum. See `functional.soft_mask_separation`.

    Shapes: magnitude `(..., freq, time)`, f0 `(..., sources, time)` in Hz -> `(..., sources, freq, time)`.

    Paper: Duan and Pardo (2011).

    Args:
        sample_rate: of the audio, in Hz.
        tolerance_hz: how far to each side a harmonic claims bins.
    """

    def __init__(self, sample_rate: float = 44100, *, tolerance_hz: float = 20.0) -> None:
        super().__init__(sample_rate=sample_rate, tolerance_hz=tolerance_hz)

    def forward(self, magnitude: Tensor, f0: Tensor) -> Tensor:
        return F.soft_mask_separation(magnitude, f0, **self._settings())


class HarmonicResidual(Layer):
    """Harmonics plus a residual. See `functional.harmonic_residual`.

    Shapes: audio `(..., samples)`, f0 `(..., sources, time)` in Hz -> harmonics_db `(..., sources, harmonics, time)`,
    residual and magnitude `(..., freq, time)`.

    Paper: Chudy and Dixon.

    Args:
        sample_rate: of the audio, in Hz.
        frame_length: samples in a frame.
        hop_length: samples from one frame to the next.
        harmonics: how many of each source's harmonics count.
    """

    def __init__(
        self, sample_rate: float = 44100, *, frame_length: int = 2048, hop_length: int = 256, harmonics: int = 50
    ) -> None:
        super().__init__(sample_rate=sample_rate, frame_length=frame_length, hop_length=hop_length, harmonics=harmonics)

    def forward(self, audio: Tensor, f0: Tensor) -> Decomposition:
        return F.harmonic_residual(audio, f0, **self._settings())
