"""Each source's harmonics."""

from torch import Tensor

from torchtimbre import functional as F
from torchtimbre.functional.harmonics import QUARTER_TONE, Harmonics
from torchtimbre.layers.base import Layer


class HarmonicPeaks(Layer):
    """Frequency, level and presence of each harmonic. See `functional.harmonic_peaks`."""

    def __init__(
        self, sample_rate: float = 44100, harmonics: int = 50, *, tolerance_cents: float = QUARTER_TONE
    ) -> None:
        super().__init__(sample_rate=sample_rate, harmonics=harmonics, tolerance_cents=tolerance_cents)

    def forward(self, magnitude: Tensor, f0: Tensor) -> Harmonics:
        return F.harmonic_peaks(magnitude, f0, **self._settings())


class HarmonicStructure(Layer):
    """Relative harmonic levels. See `functional.harmonic_structure`."""

    def __init__(self, sample_rate: float = 44100, harmonics: int = 50) -> None:
        super().__init__(sample_rate=sample_rate, harmonics=harmonics)

    def forward(self, magnitude: Tensor, f0: Tensor) -> Tensor:
        return F.harmonic_structure(magnitude, f0, **self._settings())


class HarmonicOverlap(Layer):
    """Harmonics that meet another source's. See `functional.harmonic_overlap`."""

    def __init__(self, harmonics: int = 50, *, tolerance_hz: float = 20.0, soft: bool = False) -> None:
        super().__init__(harmonics=harmonics, tolerance_hz=tolerance_hz, soft=soft)

    def forward(self, f0: Tensor) -> Tensor:
        return F.harmonic_overlap(f0, **self._settings())


class OverlapReliability(Layer):
    """Harmonic overlap energy ratios. See `functional.overlap_reliability`."""

    def __init__(self, sample_rate: float = 44100, harmonics: int = 50, *, tolerance_hz: float = 20.0) -> None:
        super().__init__(sample_rate=sample_rate, harmonics=harmonics, tolerance_hz=tolerance_hz)

    def forward(self, magnitude: Tensor, f0: Tensor) -> Tensor:
        return F.overlap_reliability(magnitude, f0, **self._settings())
