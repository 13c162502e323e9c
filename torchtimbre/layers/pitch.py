"""Pitch detectors. Their F0 tensors feed the cepstra and masks as they are."""

from torch import Tensor

from torchtimbre import functional as F
from torchtimbre.functional.pitch.sieve import Sieved
from torchtimbre.layers.base import Layer


class YIN(Layer):
    """The F0 of one source, from audio. See `functional.yin`.

    Shapes: audio `(..., samples)` -> f0 `(..., 1, time)` in Hz.

    Paper: Alain de Cheveigné and Hideki Kawahara, "YIN, a fundamental frequency estimator for speech and music",
    Journal of the Acoustical Society of America 111(4), 2002.

    Args:
        sample_rate: of the audio, in Hz.
        fmin: the lowest F0, in Hz.
        fmax: the highest F0, in Hz.
        frame_length: samples in a frame.
        hop_length: samples from one frame to the next.
        threshold: the dip of the normalised difference that is deep enough.
        max_aperiodicity: a frame whose dip stays above this is unvoiced, and gives 0.

    Example:
        >>> audio = torch.sin(2 * torch.pi * 200 * torch.arange(8000) / 16000)
        >>> tt.YIN(16000)(audio)[0, 6:9].round()
        tensor([200., 200., 200.])
    """

    def __init__(
        self,
        sample_rate: float = 44100,
        *,
        fmin: float = 50.0,
        fmax: float = 2000.0,
        frame_length: int = 2048,
        hop_length: int = 512,
        threshold: float = 0.1,
        max_aperiodicity: float = 0.75,
    ) -> None:
        super().__init__(
            sample_rate=sample_rate,
            fmin=fmin,
            fmax=fmax,
            frame_length=frame_length,
            hop_length=hop_length,
            threshold=threshold,
            max_aperiodicity=max_aperiodicity,
        )

    def forward(self, audio: Tensor) -> Tensor:
        return F.yin(audio, **self._settings())


class HarmonicSieve(Layer):
    """Several F0s and their partials. See `functional.harmonic_sieve`.

    Shapes: magnitude `(..., freq, time)` -> f0 `(..., sources, time)` in Hz, partials_hz
    `(..., sources, harmonics, time)`.

    Paper: Jana Eggink and Guy J. Brown, "Application of missing feature theory to the recognition of musical
    instruments in polyphonic audio", ISMIR 2003.

    Args:
        sample_rate: of the audio, in Hz.
        sources: the most F0s in a frame.
        fmin: the lowest F0, in Hz.
        fmax: the highest F0, in Hz.
        harmonics: how many of each source's harmonics count.
        threshold: a source under this share of the first one's strength is silent.

    Example:
        >>> magnitude = torch.full((801, 1), 1e-4)  # one frame, with bins 10 Hz apart
        >>> magnitude[20::20, 0] = 1 / torch.arange(1, 41)  # a sawtooth at 200 Hz
        >>> tt.HarmonicSieve(16000, sources=1)(magnitude)[0].round()
        tensor([[200.]])
    """

    def __init__(
        self,
        sample_rate: float = 44100,
        sources: int = 6,
        *,
        fmin: float = 50.0,
        fmax: float = 2000.0,
        harmonics: int = 20,
        threshold: float = 0.3,
    ) -> None:
        super().__init__(
            sample_rate=sample_rate, sources=sources, fmin=fmin, fmax=fmax, harmonics=harmonics, threshold=threshold
        )

    def forward(self, magnitude: Tensor) -> Sieved:
        return F.harmonic_sieve(magnitude, **self._settings())


class CEACF(Layer):
    """Several F0s, the predominant one first. See `functional.ceacf`.

    Shapes: magnitude `(..., freq, time)` -> f0 `(..., sources, time)` in Hz.

    Paper: Alain Brenzikofer, "Instrument recognition and transcription in polyphonic music: detection of saxophone
    melody in a jazz quartet recording", term project, EPFL, 2004.

    Args:
        sample_rate: of the audio, in Hz.
        sources: the most F0s in a frame.
        fmin: the lowest F0, in Hz.
        fmax: the highest F0, in Hz.
        threshold: the share of each frame's highest peak that an F0 must reach.

    Example:
        >>> magnitude = torch.full((801, 1), 1e-4)  # one frame, with bins 10 Hz apart
        >>> magnitude[20::20, 0] = 1 / torch.arange(1, 41)  # a sawtooth at 200 Hz
        >>> tt.CEACF(16000, sources=1)(magnitude).round()
        tensor([[200.]])
    """

    def __init__(
        self,
        sample_rate: float = 44100,
        sources: int = 6,
        *,
        fmin: float = 100.0,
        fmax: float = 1000.0,
        threshold: float = 0.15,
    ) -> None:
        super().__init__(sample_rate=sample_rate, sources=sources, fmin=fmin, fmax=fmax, threshold=threshold)

    def forward(self, magnitude: Tensor) -> Tensor:
        return F.ceacf(magnitude, **self._settings())


class RefineF0(Layer):
    """From nominal pitches to those played. See `functional.refine_f0`.

    Shapes: magnitude `(..., freq, time)`, f0 `(..., sources, time)` in Hz -> f0 `(..., sources, time)` in Hz.

    Args:
        sample_rate: of the audio, in Hz.
        tolerance_cents: how far an F0 may move.
    """

    def __init__(self, sample_rate: float = 44100, *, tolerance_cents: float = 65.0) -> None:
        super().__init__(sample_rate=sample_rate, tolerance_cents=tolerance_cents)

    def forward(self, magnitude: Tensor, f0: Tensor) -> Tensor:
        return F.refine_f0(magnitude, f0, **self._settings())
