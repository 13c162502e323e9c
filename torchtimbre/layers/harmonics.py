"""Each source's harmonics."""

from torch import Tensor

from torchtimbre import functional as F
from torchtimbre.functional.harmonics import QUARTER_TONE, Harmonics
from torchtimbre.layers.base import Layer


class HarmonicPeaks(Layer):
    """Frequency, level and presence of each harmonic. See `functional.harmonic_peaks`.

    Shapes: magnitude `(..., freq, time)`, f0 `(..., sources, time)` in Hz -> `freqs_hz`, `amps_db` and `mask`, each
    `(..., sources, harmonics, time)`.

    Args:
        sample_rate: of the audio, in Hz.
        harmonics: how many of each source's harmonics count.
        tolerance_cents: how far from each multiple of F0 a peak is sought.

    Example:
        >>> magnitude = torch.rand(8, 1025, 87)  # (batch, freq, time)
        >>> f0 = torch.full((8, 4, 87), 220.0)  # (batch, sources, time)
        >>> tt.HarmonicPeaks(44100, harmonics=10)(magnitude, f0).amps_db.shape
        torch.Size([8, 4, 10, 87])
    """

    def __init__(
        self, sample_rate: float = 44100, harmonics: int = 50, *, tolerance_cents: float = QUARTER_TONE
    ) -> None:
        super().__init__(sample_rate=sample_rate, harmonics=harmonics, tolerance_cents=tolerance_cents)

    def forward(self, magnitude: Tensor, f0: Tensor) -> Harmonics:
        return F.harmonic_peaks(magnitude, f0, **self._settings())


class HarmonicStructure(Layer):
    """Relative harmonic levels. See `functional.harmonic_structure`.

    Shapes: magnitude `(..., freq, time)`, f0 `(..., sources, time)` in Hz -> `(..., sources, harmonics, time)` in dB.

    Paper: Duan, Pardo and Daudet (2014).

    Args:
        sample_rate: of the audio, in Hz.
        harmonics: how many of each source's harmonics count.
    """

    def __init__(self, sample_rate: float = 44100, harmonics: int = 50) -> None:
        super().__init__(sample_rate=sample_rate, harmonics=harmonics)

    def forward(self, magnitude: Tensor, f0: Tensor) -> Tensor:
        return F.harmonic_structure(magnitude, f0, **self._settings())


class HarmonicOverlap(Layer):
    """Harmonics that meet another source's. See `functional.harmonic_overlap`.

    Shapes: f0 `(..., sources, time)` in Hz -> `(..., sources, harmonics, time)`.

    Args:
        harmonics: how many of each source's harmonics count.
        tolerance_hz: the distance within which two harmonics count as shared.
        soft: give differentiable values from 0 to 1 in place of booleans.
    """

    def __init__(self, harmonics: int = 50, *, tolerance_hz: float = 20.0, soft: bool = False) -> None:
        super().__init__(harmonics=harmonics, tolerance_hz=tolerance_hz, soft=soft)

    def forward(self, f0: Tensor) -> Tensor:
        return F.harmonic_overlap(f0, **self._settings())


class OverlapReliability(Layer):
    """Harmonic overlap energy ratios. See `functional.overlap_reliability`.

    Shapes: magnitude `(..., freq, time)`, f0 `(..., sources, time)` in Hz -> `(..., sources, harmonics, time)`.

    Paper: Brenzikofer (2004).

    Args:
        sample_rate: of the audio, in Hz.
        harmonics: how many of each source's harmonics count.
        tolerance_hz: the distance within which two harmonics count as shared.
    """

    def __init__(self, sample_rate: float = 44100, harmonics: int = 50, *, tolerance_hz: float = 20.0) -> None:
        super().__init__(sample_rate=sample_rate, harmonics=harmonics, tolerance_hz=tolerance_hz)

    def forward(self, magnitude: Tensor, f0: Tensor) -> Tensor:
        return F.overlap_reliability(magnitude, f0, **self._settings())
