"""Cepstra of each source: magnitude `(..., freq, time)`, f0 `(..., sources, time)` -> `(..., sources, order, time)`."""

import torch
from torch import Tensor

from torchtimbre import functional as F
from torchtimbre._checks import check_shape
from torchtimbre._numbers import check_settings
from torchtimbre.functional.source_cepstra import REFERENCE_DB
from torchtimbre.layers.base import Layer


class _SourceCepstrum(Layer):
    def __init__(
        self,
        sample_rate: float = 44100,
        order: int = 20,
        *,
        harmonics: int = 50,
        overlap_hz: float = 0.0,
        reference_db: float = REFERENCE_DB,
    ) -> None:
        super().__init__(
            sample_rate=sample_rate, order=order, harmonics=harmonics, overlap_hz=overlap_hz, reference_db=reference_db
        )


class UDC(_SourceCepstrum):
    """The uniform discrete cepstrum of each source. See `functional.harmonic_udc`.

    Shapes: magnitude `(..., freq, time)`, f0 `(..., sources, time)` in Hz, and optional weights
    `(..., sources, harmonics, time)` -> `(..., sources, order, time)`.

    Paper: Zhiyao Duan, Bryan Pardo and Laurent Daudet, "A novel cepstral representation for timbre modeling of sound
    sources in polyphonic mixtures", ICASSP 2014.

    Args:
        sample_rate: of the audio, in Hz.
        order: how many coefficients to give, counting the zeroth.
        harmonics: how many of each source's harmonics count.
        overlap_hz: a harmonic this near to another source's is left out. 0 keeps all.
        reference_db: the level to which each source's harmonic energy is brought, so that gain does not matter.

    Example:
        >>> magnitude = torch.full((801, 1), 1e-4)  # one frame, with bins 10 Hz apart
        >>> magnitude[20::20, 0] = 1 / torch.arange(1, 41)  # a sawtooth at 200 Hz
        >>> f0 = torch.tensor([[200.0]])  # (sources, time)
        >>> tt.UDC(16000, order=4)(magnitude, f0)[0, :, 0].round()
        tensor([942., 256.,  54.,  53.])
    """

    def forward(self, magnitude: Tensor, f0: Tensor, weights: Tensor | None = None) -> Tensor:
        return F.harmonic_udc(magnitude, f0, weights, **self._settings())


class MUDC(_SourceCepstrum):
    """The uniform discrete cepstrum of each source, on a mel axis. See `functional.harmonic_udc`.

    Shapes: magnitude `(..., freq, time)`, f0 `(..., sources, time)` in Hz, and optional weights
    `(..., sources, harmonics, time)` -> `(..., sources, order, time)`.

    Paper: Zhiyao Duan, Bryan Pardo and Laurent Daudet, "A novel cepstral representation for timbre modeling of sound
    sources in polyphonic mixtures", ICASSP 2014.

    Args:
        sample_rate: of the audio, in Hz.
        order: how many coefficients to give, counting the zeroth.
        harmonics: how many of each source's harmonics count.
        overlap_hz: a harmonic this near to another source's is left out. 0 keeps all.
        reference_db: the level to which each source's harmonic energy is brought, so that gain does not matter.

    Example:
        >>> magnitude = torch.full((801, 1), 1e-4)  # one frame, with bins 10 Hz apart
        >>> magnitude[20::20, 0] = 1 / torch.arange(1, 41)  # a sawtooth at 200 Hz
        >>> f0 = torch.tensor([[200.0]])  # (sources, time)
        >>> tt.MUDC(16000, order=4)(magnitude, f0)[0, :, 0].round()
        tensor([ 942., -393.,   15.,  -62.])
    """

    def forward(self, magnitude: Tensor, f0: Tensor, weights: Tensor | None = None) -> Tensor:
        return F.harmonic_udc(magnitude, f0, weights, mel=True, **self._settings())


class DC(_SourceCepstrum):
    """The least-squares discrete cepstrum of each source. See `functional.harmonic_dc`.

    Shapes: magnitude `(..., freq, time)`, f0 `(..., sources, time)` in Hz, and optional weights
    `(..., sources, harmonics, time)` -> `(..., sources, order, time)`.

    Paper: Zhiyao Duan, Bryan Pardo and Laurent Daudet, "A novel cepstral representation for timbre modeling of sound
    sources in polyphonic mixtures", ICASSP 2014.

    Args:
        sample_rate: of the audio, in Hz.
        order: how many coefficients to give, counting the zeroth.
        harmonics: how many of each source's harmonics count.
        overlap_hz: a harmonic this near to another source's is left out. 0 keeps all.
        reference_db: the level to which each source's harmonic energy is brought, so that gain does not matter.

    Example:
        >>> magnitude = torch.full((801, 1), 1e-4)  # one frame, with bins 10 Hz apart
        >>> magnitude[20::20, 0] = 1 / torch.arange(1, 41)  # a sawtooth at 200 Hz
        >>> f0 = torch.tensor([[200.0]])  # (sources, time)
        >>> tt.DC(16000, order=4)(magnitude, f0)[0, :, 0].round()
        tensor([24.,  7.,  2.,  2.])
    """

    def forward(self, magnitude: Tensor, f0: Tensor, weights: Tensor | None = None) -> Tensor:
        return F.harmonic_dc(magnitude, f0, weights, **self._settings())


class RDC(DC):
    """The regularised discrete cepstrum of each source. See `functional.harmonic_dc`.

    Shapes: magnitude `(..., freq, time)`, f0 `(..., sources, time)` in Hz, and optional weights
    `(..., sources, harmonics, time)` -> `(..., sources, order, time)`.

    Paper: Zhiyao Duan, Bryan Pardo and Laurent Daudet, "A novel cepstral representation for timbre modeling of sound
    sources in polyphonic mixtures", ICASSP 2014.

    Args:
        sample_rate: of the audio, in Hz.
        order: how many coefficients to give, counting the zeroth.
        regularization: λ, the penalty on a rough envelope.
        harmonics: how many of each source's harmonics count.
        overlap_hz: a harmonic this near to another source's is left out. 0 keeps all.
        reference_db: the level to which each source's harmonic energy is brought, so that gain does not matter.

    Example:
        >>> magnitude = torch.full((801, 1), 1e-4)  # one frame, with bins 10 Hz apart
        >>> magnitude[20::20, 0] = 1 / torch.arange(1, 41)  # a sawtooth at 200 Hz
        >>> f0 = torch.tensor([[200.0]])  # (sources, time)
        >>> tt.RDC(16000, order=4)(magnitude, f0)[0, :, 0].round()
        tensor([24.,  7.,  2.,  2.])
    """

    def __init__(
        self,
        sample_rate: float = 44100,
        order: int = 20,
        regularization: float = 5e-4,
        *,
        harmonics: int = 50,
        overlap_hz: float = 0.0,
        reference_db: float = REFERENCE_DB,
    ) -> None:
        super().__init__(sample_rate, order, harmonics=harmonics, overlap_hz=overlap_hz, reference_db=reference_db)
        self._configure(regularization=regularization)


class CepstralEnvelope(Layer):
    """The curve that a cepstrum stands for: `(..., order, time) -> (..., n_fft // 2 + 1, time)`.

    Args:
        sample_rate: of the audio, in Hz.
        n_fft: the spectrogram's FFT size.
        mel: whether the frequency axis is in mels, as a MUDC's is.
    """

    freqs_hz: Tensor

    def __init__(self, sample_rate: float = 44100, n_fft: int = 2048, *, mel: bool = False) -> None:
        super().__init__(sample_rate=sample_rate, mel=mel)
        check_settings(n_fft=n_fft)
        self._constant("freqs_hz", torch.fft.rfftfreq(n_fft, 1 / sample_rate, device="cpu"))

    def forward(self, cepstrum: Tensor) -> Tensor:
        check_shape("cepstrum", cepstrum, "order", "time")
        return F.cepstral_envelope(cepstrum.mT, self.freqs_hz, **self._settings()).mT
