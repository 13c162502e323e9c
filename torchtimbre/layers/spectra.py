"""Features of a whole spectrum, `(..., freq, time) -> (..., features, time)`."""

import torch
from torch import Tensor

from torchtimbre import functional as F
from torchtimbre._numbers import check_count
from torchtimbre.layers.base import Layer


class SubbandEnergies(Layer):
    """Eggink and Brown's 120 bands. See `functional.subband_energies`.

    Shapes: magnitude `(..., freq, time)` -> `(..., 120, time)` in dB.

    Paper: Jana Eggink and Guy J. Brown, "Application of missing feature theory to the recognition of musical
    instruments in polyphonic audio", ISMIR 2003.

    Args:
        sample_rate: of the audio, in Hz.
        normalize: put each frame's strongest band at 0 dB.

    Example:
        >>> magnitude = torch.full((801, 1), 1e-4)  # one frame, with bins 10 Hz apart
        >>> magnitude[20::20, 0] = 1 / torch.arange(1, 41)  # a sawtooth at 200 Hz
        >>> tt.SubbandEnergies(16000)(magnitude)[[3, 5, 7], 0].round()  # from 200, 300 and 400 Hz
        tensor([ -3., -72.,  -9.])
    """

    def __init__(self, sample_rate: float = 44100, *, normalize: bool = True) -> None:
        super().__init__(sample_rate=sample_rate, normalize=normalize)

    def forward(self, magnitude: Tensor) -> Tensor:
        return F.subband_energies(magnitude, **self._settings())


class OrdinaryCepstrum(Layer):
    """The DCT of the dB spectrum. See `functional.ordinary_cepstrum`.

    Shapes: magnitude `(..., freq, time)` -> `(..., order, time)`.

    Args:
        order: how many coefficients to give, counting the zeroth.
    """

    def __init__(self, order: int = 20) -> None:
        super().__init__(order=order)

    def forward(self, magnitude: Tensor) -> Tensor:
        return F.ordinary_cepstrum(magnitude, **self._settings())


class MelSpectrum(Layer):
    """dB energies in mel bands, for spectrograms of FFT size `n_fft`.

    Shapes: magnitude `(..., freq, time)` -> `(..., bands, time)`.

    Args:
        sample_rate: of the audio, in Hz.
        n_fft: the spectrogram's FFT size.
        bands: how many mel bands.
    """

    filters: Tensor

    def __init__(self, sample_rate: float = 44100, n_fft: int = 2048, bands: int = 40) -> None:
        super().__init__(sample_rate=sample_rate, n_fft=n_fft, bands=bands)
        self._constant("filters", F.mel_filters(n_fft // 2 + 1, sample_rate, bands))

    def forward(self, magnitude: Tensor) -> Tensor:
        return F.mel_spectrum(magnitude, self.filters)


class MFCC(MelSpectrum):
    """The first `order` coefficients of the mel spectrum's orthonormal DCT.

    Shapes: magnitude `(..., freq, time)` -> `(..., order, time)`.

    Args:
        sample_rate: of the audio, in Hz.
        n_fft: the spectrogram's FFT size.
        bands: how many mel bands.
        order: how many coefficients to give, counting the zeroth.
    """

    dct: Tensor

    def __init__(self, sample_rate: float = 44100, n_fft: int = 2048, bands: int = 40, *, order: int = 20) -> None:
        from torchaudio.functional import create_dct

        super().__init__(sample_rate, n_fft, bands)
        check_count("order", order, 1, bands)
        with torch.device("cpu"):
            dct = create_dct(order, bands, "ortho").T
        self._constant("dct", dct)

    def forward(self, magnitude: Tensor) -> Tensor:
        return F.mfcc(magnitude, self.filters, self.dct)
