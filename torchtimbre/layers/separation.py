"""Splitting a spectrum."""

from torch import Tensor

from torchtimbre import functional as F
from torchtimbre.functional.separation import Decomposition
from torchtimbre.layers.base import Layer


class SoftMaskSeparation(Layer):
    """Each source's share of the spectrum. See `functional.soft_mask_separation`.

    Shapes: magnitude `(..., freq, time)`, f0 `(..., sources, time)` in Hz -> `(..., sources, freq, time)`.

    Paper: Zhiyao Duan and Bryan Pardo, "Soundprism: an online system for score-informed source separation of music
    audio", IEEE Journal of Selected Topics in Signal Processing 5(6), 2011.

    Args:
        sample_rate: of the audio, in Hz.
        tolerance_hz: how far to each side a harmonic claims bins.

    Example:
        >>> magnitude = torch.full((801, 1), 1e-4)  # one frame, with bins 10 Hz apart
        >>> magnitude[20::20] = magnitude[30::30] = 1  # tones at 200 and 300 Hz
        >>> f0 = torch.tensor([[200.0], [300.0]])  # (sources, time)
        >>> tt.SoftMaskSeparation(16000)(magnitude, f0)[0, [20, 30, 60], 0].round(decimals=1)  # at 200, 300 and 600 Hz
        tensor([1.0000, 0.0000, 0.3000])
    """

    def __init__(self, sample_rate: float = 44100, *, tolerance_hz: float = 20.0) -> None:
        super().__init__(sample_rate=sample_rate, tolerance_hz=tolerance_hz)

    def forward(self, magnitude: Tensor, f0: Tensor) -> Tensor:
        return F.soft_mask_separation(magnitude, f0, **self._settings())


class HarmonicResidual(Layer):
    """Harmonics plus a residual. See `functional.harmonic_residual`.

    Shapes: audio `(..., samples)`, f0 `(..., sources, time)` in Hz -> harmonics_db `(..., sources, harmonics, time)`,
    residual and magnitude `(..., freq, time)`.

    Paper: Magdalena Chudy and Simon Dixon, "Recognising cello performers using timbre models", in Algorithms from and
    for Nature and Life, Springer, 2013.

    Args:
        sample_rate: of the audio, in Hz.
        frame_length: samples in a frame.
        hop_length: samples from one frame to the next.
        harmonics: how many of each source's harmonics count.

    Example:
        >>> audio = torch.sin(2 * torch.pi * 200 * torch.arange(8000) / 16000)
        >>> levels, residual, spectrum = tt.HarmonicResidual(16000)(audio, torch.full((1, 32), 200.0))
        >>> bool(residual[:, 16].max() < spectrum[:, 16].max() / 10)
        True
    """

    def __init__(
        self, sample_rate: float = 44100, *, frame_length: int = 2048, hop_length: int = 256, harmonics: int = 50
    ) -> None:
        super().__init__(sample_rate=sample_rate, frame_length=frame_length, hop_length=hop_length, harmonics=harmonics)

    def forward(self, audio: Tensor, f0: Tensor) -> Decomposition:
        return F.harmonic_residual(audio, f0, **self._settings())
