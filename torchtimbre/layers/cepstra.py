"""Cepstra of each source: magnitude `(..., freq, time)`, f0 `(..., sources, time)` -> `(..., sources, order, time)`."""

import torch
from torch import Tensor

from torchtimbre import functional as F
from torchtimbre._checks import check_settings, check_shape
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
    """The uniform discrete cepstrum of each source. See `functional.harmonic_udc`."""

    def forward(self, magnitude: Tensor, f0: Tensor, weights: Tensor | None = None) -> Tensor:
        return F.harmonic_udc(magnitude, f0, weights, **self._settings())


class MUDC(_SourceCepstrum):
    """The uniform discrete cepstrum of each source, on a mel axis. See `functional.harmonic_udc`."""

    def forward(self, magnitude: Tensor, f0: Tensor, weights: Tensor | None = None) -> Tensor:
        return F.harmonic_udc(magnitude, f0, weights, mel=True, **self._settings())


class DC(_SourceCepstrum):
    """The least-squares discrete cepstrum of each source. See `functional.harmonic_dc`."""

    def forward(self, magnitude: Tensor, f0: Tensor, weights: Tensor | None = None) -> Tensor:
        return F.harmonic_dc(magnitude, f0, weights, **self._settings())


class RDC(DC):
    """The regularised discrete cepstrum of each source. See `functional.harmonic_dc`."""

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

    Set `mel` for a MUDC.
    """

    freqs_hz: Tensor

    def __init__(self, sample_rate: float = 44100, n_fft: int = 2048, *, mel: bool = False) -> None:
        super().__init__(sample_rate=sample_rate, mel=mel)
        check_settings(n_fft=n_fft)
        self._constant("freqs_hz", torch.fft.rfftfreq(n_fft, 1 / sample_rate, device="cpu"))

    def forward(self, cepstrum: Tensor) -> Tensor:
        check_shape("cepstrum", cepstrum, "order", "time")
        return F.cepstral_envelope(cepstrum.mT, self.freqs_hz, **self._settings()).mT
