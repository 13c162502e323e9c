"""The learned mask as a layer."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtimbre._checks import broadcast_spectrum_and_f0
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.units import count_up
from torchtimbre.io.paths import PathLike
from torchtimbre.learned.pretrained import PretrainedLayer
from torchtimbre.models.base import SAMPLE_RATE
from torchtimbre.models.mask_network import N_FFT, MaskNetwork, harmonic_combs
from torchtimbre.models.storage import read_model_as

_TOP_BAND = slice(530, 720)  # the network's bins from 5.5 to 7.5 kHz, whose shares also serve for all above


def _read_at(values: Tensor, places: Tensor) -> Tensor:
    """The last axis at fractional `places`."""
    places = places.clamp(0, values.shape[-1] - 1)
    below = places.floor().long()
    above = (below + 1).clamp_max(values.shape[-1] - 1)
    return torch.lerp(values.index_select(-1, below), values.index_select(-1, above), places - below)


class LearnedSeparation(PretrainedLayer):
    """Each source's share of the spectrum, then the drums' and the rest's, by a small network. They add up to it.

    Shapes: magnitude `(..., freq, time)`, f0 `(..., sources, time)` in Hz -> `(..., sources + 2, freq, time)`.

    It does best on a Hann-windowed spectrogram with the layer's own `n_fft` and `hop_length`, which are 96 and 32 ms.
    Where a source plays chords, f0 has a row for each of its voices, and a third argument, `members`, of shape
    `(..., sources, rows)`, is True for the rows that each source has.

    Args:
        sample_rate: of the audio, in Hz.
        model: a file from `torchtimbre train --task mask`, or None for the bundled one. It starts frozen.

    Example:
        >>> layer = tt.LearnedSeparation(16000)
        >>> magnitude = torch.rand(4, layer.n_fft // 2 + 1, 32)
        >>> layer(magnitude, torch.full((4, 3, 32), 220.0)).shape
        torch.Size([4, 5, 769, 32])
    """

    sample_rate: float

    def __init__(self, sample_rate: float = 44100, *, model: PathLike | None = None) -> None:
        super().__init__(sample_rate=sample_rate)
        network = read_model_as(model or "mask-0", MaskNetwork, "a mask network")
        self.network = network.requires_grad_(False).to(torch.get_default_device())
        self.hop_length = max(round(network.hop_length * sample_rate / SAMPLE_RATE), 1)
        self.n_fft = 2 * round(self.hop_length * N_FFT / network.hop_length / 2)

    @full_precision
    def shares(self, magnitude: Tensor, f0: Tensor, members: Tensor | None = None) -> Tensor:
        """The masks themselves, from 0 to 1, for the same `magnitude`, `f0` and `members`."""
        magnitude, f0 = broadcast_spectrum_and_f0(magnitude, f0)
        *batch, bins, time = magnitude.shape
        rows = f0.shape[-2]
        if members is None:
            members = torch.eye(rows, dtype=torch.bool, device=f0.device)
        if members.ndim < 2 or members.shape[-1] != rows:
            raise ValueError(f"members must have shape (..., sources, {rows}), got {tuple(members.shape)}")
        sources = members.shape[-2]
        count = math.prod(batch)
        if not count * time:
            return magnitude[..., None, :, :].expand(*batch, sources + 2, bins, time)

        bins_per_own_bin = (SAMPLE_RATE / N_FFT) / (self.sample_rate / 2 / (bins - 1))
        places = count_up(N_FFT // 2 + 1, magnitude) * bins_per_own_bin
        heard = (_read_at(magnitude.reshape(count, bins, time).mT, places) * (places <= bins - 1)).mT
        members = members.expand(*batch, sources, rows).reshape(count, sources, rows)
        # Silence follows the clip as far as the network can see, so that padding it further changes nothing.
        heard, f0 = (pad(x, (0, self.network.context_frames)) for x in (heard, f0.reshape(count, rows, time)))
        shares = self.network(heard, harmonic_combs(heard, f0, members))[:, :, :time]

        places = count_up(bins, magnitude) / bins_per_own_bin
        top = shares[..., _TOP_BAND].mean(-1, keepdim=True)
        shares = _read_at(torch.cat([shares[..., : _TOP_BAND.stop], top], -1), places)
        return shares.mT.reshape(*batch, sources + 2, bins, time)

    @full_precision
    def forward(self, magnitude: Tensor, f0: Tensor, members: Tensor | None = None) -> Tensor:
        return self.shares(magnitude, f0, members) * magnitude[..., None, :, :]
