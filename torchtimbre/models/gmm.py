"""Eggink and Brown's recogniser."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtimbre import functional as F
from torchtimbre.functional.spectra import SUBBANDS
from torchtimbre.layers.gmm import MissingFeatureGMM
from torchtimbre.models.base import Recogniser

_RANGE_DB = 80.0


class GMMRecogniser(Recogniser):
    """Scores the sub-bands that no other source spoils, and lets the frames of a note vote.

    Its features are the 120 energies of 40 ms frames, followed by their mask.

    Paper: Eggink and Brown (2003).

    Args:
        classes: the instruments' names.
        components: Gaussians in each class's mixture.
        bounded: take the value of an unreliable feature as an upper bound, instead of ignoring it.
    """

    kind = "gmm"
    hop_length = 320
    window: Tensor

    def __init__(self, classes: Sequence[str], components: int = 32, bounded: bool = False) -> None:
        super().__init__(classes)
        self.config = {"classes": list(classes), "components": components, "bounded": bounded}
        self.gmm = MissingFeatureGMM(len(classes), components, SUBBANDS, bounded=bounded)
        self._constant("window", torch.hann_window(2 * self.hop_length))

    def energies(self, audio: Tensor) -> Tensor:
        """`(..., samples) -> (..., 120, time)` in dB, not normalised."""
        magnitude = F.spectrogram(audio, self.window, self.hop_length, 1024)
        return F.subband_energies(magnitude, sample_rate=self.sample_rate, normalize=False)

    @staticmethod
    def features(energies: Tensor, reliable: Tensor) -> Tensor:
        """Twice `(..., 120, time)` -> `(..., time, 240)`.

        The strongest reliable band is put at 0 dB. The strongest of all may be another source's, and would
        move the target's levels, and the bounds on them, away from the models'.
        """
        energies, mask = energies.mT, reliable.mT.to(energies.dtype)
        unusable = mask.amax(-1, keepdim=True) - mask
        top = (energies - 1000 * unusable).amax(-1, keepdim=True)
        return torch.cat([(energies - top).clamp_min(-_RANGE_DB), mask], -1)

    def describe(self, audio: Tensor, f0: Tensor) -> Tensor:
        return self.features(self.energies(audio)[..., None, :, :], F.pitch_mask(f0))

    @staticmethod
    def split(features: Tensor) -> tuple[Tensor, Tensor]:
        """The arguments of `gmm`."""
        return features[..., :SUBBANDS], features[..., SUBBANDS:] > 0

    def classify(self, features: Tensor, sounding: Tensor) -> tuple[Tensor, Tensor]:
        levels, reliable = self.split(features)
        reliable = reliable & sounding[..., None]
        # Frames that do not sound have no bounds either, so they cost next to nothing.
        scores = self.gmm(torch.where(sounding[..., None], levels, torch.nan), reliable)
        wins = (scores == scores.amax(-1, keepdim=True)) & reliable.any(-1, keepdim=True)
        shares = wins.sum(1) / sounding.sum(1, keepdim=True).clamp_min(1)
        return (shares + 0.02).log(), shares.sqrt()
