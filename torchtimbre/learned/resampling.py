"""From a layer's sample rate and frames to those of the models."""

import math

import torch
from torch import Tensor

from torchtimbre.layers.base import ExactConstants
from torchtimbre.models.base import SAMPLE_RATE


class ToModelRate(ExactConstants):
    """`(..., samples)` at `sample_rate` -> the same sound at the models' rate, in float32 or wider."""

    kernel: Tensor

    def __init__(self, sample_rate: int) -> None:
        from torchaudio.transforms import Resample

        super().__init__()
        common = math.gcd(int(sample_rate), SAMPLE_RATE)
        self.step = int(sample_rate) // common
        self.phases = SAMPLE_RATE // common
        self.width = 0
        if self.step != self.phases:
            # Only its filter is taken: the module itself would be rounded by a cast, and refuses an empty batch.
            with torch.device("cpu"):
                resample = Resample(int(sample_rate), SAMPLE_RATE)
            self.width = resample.width
            self._constant("kernel", resample.kernel)

    def forward(self, audio: Tensor) -> Tensor:
        if self.step == self.phases:
            return audio
        padded = torch.nn.functional.pad(audio, (self.width, self.width + self.step))
        phases = padded.unfold(-1, self.kernel.shape[-1], self.step) @ self.kernel[:, 0].T.to(audio.dtype)
        return phases.flatten(-2)[..., : -(-audio.shape[-1] * self.phases // self.step)]


def nearest_frames(count: int, hop: int, rate: int, other_hop: int, other_rate: int, device: torch.device) -> Tensor:
    """For each of `count` frames, the nearest on another grid. In integers, so that long recordings do not drift."""
    theirs = other_hop * rate
    return (torch.arange(count, device=device) * (hop * other_rate) + theirs // 2) // theirs
