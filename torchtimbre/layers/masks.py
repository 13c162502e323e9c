"""Masks, hard and soft."""

from torch import Tensor

from torchtimbre import functional as F
from torchtimbre.functional.masks import BROADENING
from torchtimbre.layers.base import Layer


class HarmonicMask(Layer):
    """The bins of each source's own harmonics. See `functional.harmonic_mask`.

    Shapes: f0 `(..., sources, time)` in Hz -> `(..., sources, n_fft // 2 + 1, time)`.

    Args:
        sample_rate: of the audio, in Hz.
        n_fft: the spectrogram's FFT size.
        harmonics: how many of each source's harmonics count.
        broadening: how far a harmonic reaches to each side, as a share of its frequency.
        soft: give differentiable values from 0 to 1 in place of booleans.
    """

    def __init__(
        self,
        sample_rate: float = 44100,
        n_fft: int = 2048,
        *,
        harmonics: int = 50,
        broadening: float = BROADENING,
        soft: bool = False,
    ) -> None:
        super().__init__(sample_rate=sample_rate, n_fft=n_fft, harmonics=harmonics, broadening=broadening, soft=soft)

    def forward(self, f0: Tensor) -> Tensor:
        return F.harmonic_mask(f0, **self._settings())


class PitchMask(Layer):
    """The sub-bands that no other source spoils. See `functional.pitch_mask`.

    Shapes: f0 `(..., sources, time)` in Hz -> `(..., sources, 120, time)`.

    Paper: Jana Eggink and Guy J. Brown, "Application of missing feature theory to the recognition of musical
    instruments in polyphonic audio", ISMIR 2003.

    Args:
        harmonics: how many of each source's harmonics count.
        broadening: how far a harmonic reaches to each side, as a share of its frequency.
        soft: give differentiable values from 0 to 1 in place of booleans.

    Example:
        >>> f0 = torch.tensor([[200.0], [300.0]])  # (sources, time)
        >>> tt.PitchMask()(f0)[0, :8, 0].tolist()  # the other source spoils the bands around 300 Hz
        [True, True, True, True, False, False, True, True]
    """

    def __init__(self, *, harmonics: int = 50, broadening: float = BROADENING, soft: bool = False) -> None:
        super().__init__(harmonics=harmonics, broadening=broadening, soft=soft)

    def forward(self, f0: Tensor) -> Tensor:
        return F.pitch_mask(f0, **self._settings())


class PartialMask(Layer):
    """The sub-bands free of other sources' partials. See `functional.partial_mask`.

    Shapes: partials_hz `(..., sources, harmonics, time)` -> `(..., sources, 120, time)`.

    Paper: Jana Eggink and Guy J. Brown, "Application of missing feature theory to the recognition of musical
    instruments in polyphonic audio", ISMIR 2003.

    Args:
        tolerance_hz: how far a partial reaches to each side.
        soft: give differentiable values from 0 to 1 in place of booleans.

    Example:
        >>> partials_hz = torch.tensor([[[200.0]], [[330.0]]])  # (sources, harmonics, time)
        >>> tt.PartialMask()(partials_hz)[0, :8, 0].tolist()
        [True, True, True, True, True, False, True, True]
    """

    def __init__(self, *, tolerance_hz: float = 20.0, soft: bool = False) -> None:
        super().__init__(tolerance_hz=tolerance_hz, soft=soft)

    def forward(self, partials_hz: Tensor) -> Tensor:
        return F.partial_mask(partials_hz, **self._settings())


class APrioriMask(Layer):
    """Where a mixture is close to the clean source. See `functional.a_priori_mask`.

    Shapes: clean_db and mixture_db, of one shape -> that shape.

    Paper: Jana Eggink and Guy J. Brown, "Application of missing feature theory to the recognition of musical
    instruments in polyphonic audio", ISMIR 2003.

    Args:
        threshold_db: the most by which the mixture may differ from the clean source.
        soft: give differentiable values from 0 to 1 in place of booleans.

    Example:
        >>> tt.APrioriMask()(torch.tensor([60.0, 40.0]), torch.tensor([61.0, 55.0])).tolist()
        [True, False]
    """

    def __init__(self, threshold_db: float = 3.0, *, soft: bool = False) -> None:
        super().__init__(threshold_db=threshold_db, soft=soft)

    def forward(self, clean_db: Tensor, mixture_db: Tensor) -> Tensor:
        return F.a_priori_mask(clean_db, mixture_db, **self._settings())
