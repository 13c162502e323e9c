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

    Paper: Zhiyao Duan, Bryan Pardo and Laurent Daudet, "A novel cepstral representation for timbre modeling of sound
    sources in polyphonic mixtures", ICASSP 2014.

    Args:
        sample_rate: of the audio, in Hz.
        harmonics: how many of each source's harmonics count.

    Example:
        >>> magnitude = torch.full((801, 1), 1e-4)  # one frame, with bins 10 Hz apart
        >>> magnitude[20::20, 0] = 1 / torch.arange(1, 41)  # a sawtooth at 200 Hz
        >>> f0 = torch.tensor([[200.0]])  # (sources, time)
        >>> tt.HarmonicStructure(16000, harmonics=4)(magnitude, f0)[0, :, 0].round()
        tensor([ -2.,  -8., -11., -14.])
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

    Paper: Alain Brenzikofer, "Instrument recognition and transcription in polyphonic music: detection of saxophone
    melody in a jazz quartet recording", term project, EPFL, 2004.

    Args:
        sample_rate: of the audio, in Hz.
        harmonics: how many of each source's harmonics count.
        tolerance_hz: the distance within which two harmonics count as shared.

    Example:
        >>> magnitude = torch.full((801, 1), 1e-4)  # one frame, with bins 10 Hz apart
        >>> magnitude[20::20] = magnitude[30::30] = 1  # tones at 200 and 300 Hz
        >>> f0 = torch.tensor([[200.0], [300.0]])  # (sources, time)
        >>> tt.OverlapReliability(16000, harmonics=4)(magnitude, f0)[0, :, 0].round(decimals=1)  # they share 600 Hz
        tensor([1.0000, 1.0000, 0.5000, 1.0000])
    """

    def __init__(self, sample_rate: float = 44100, harmonics: int = 50, *, tolerance_hz: float = 20.0) -> None:
        super().__init__(sample_rate=sample_rate, harmonics=harmonics, tolerance_hz=tolerance_hz)

    def forward(self, magnitude: Tensor, f0: Tensor) -> Tensor:
        return F.overlap_reliability(magnitude, f0, **self._settings())
