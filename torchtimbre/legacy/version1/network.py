"""The neural recogniser."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchtimbre._numbers import check_count, check_positive, check_range
from torchtimbre.legacy.version1 import frontend
from torchtimbre.legacy.version1.summary import ASPECTS, CHANNELS, summarize
from torchtimbre.models.base import Recogniser

# Vibrato and noise name an instrument within one collection and mislead in the next, so two experts are deaf to them.
_EXPERTS = (tuple(ASPECTS), ("harmonics", "envelope"), ("envelope", "noisiness", "shape"))


class TimbreNetwork(Recogniser):
    """Version 1's recogniser: three small networks each hear some aspects of a note's summary.

    They train apart, and their logits are averaged.

    Args:
        classes: the instruments' names.
        width: of the hidden layers.
        dropout: the share of features that training drops.
        temperature: divides the logits, which calibrates them.
    """

    kind = "network"
    hop_length = frontend.HOP_LENGTH

    def __init__(
        self, classes: Sequence[str], width: int = 384, dropout: float = 0.2, temperature: float = 1.0
    ) -> None:
        super().__init__(classes)
        check_count("width", width, 1, 4096)
        check_range("dropout", dropout, 0, 0.9)
        check_positive("temperature", temperature)
        self.config = {"classes": list(classes), "width": width, "dropout": dropout, "temperature": temperature}
        self.frontend = frontend.HarmonicFrontend()
        self.standardize = nn.BatchNorm1d(CHANNELS, eps=0.003, affine=False)
        self.experts = nn.ModuleList(
            nn.Sequential(
                nn.Linear(sum(ASPECTS[name].stop - ASPECTS[name].start for name in aspects), width),
                nn.GELU(),
                nn.Dropout(dropout),
                nn.Linear(width, width),
                nn.GELU(),
            )
            for aspects in _EXPERTS
        )
        self.heads = nn.ModuleList(nn.Linear(width, len(classes)) for _ in _EXPERTS)

    def describe(self, audio: Tensor, f0: Tensor) -> Tensor:
        return self.frontend(audio, f0)

    def opinions(self, summary: Tensor) -> tuple[Tensor, Tensor]:
        """Each expert's logits `(experts, notes, classes)`, and the first one's code, from `summarize`'s result."""
        summary = self.standardize(summary.to(self.get_parameter("heads.0.bias").dtype))
        heard = (torch.cat([summary[:, ASPECTS[name]] for name in aspects], -1) for aspects in _EXPERTS)
        codes = [expert(x) for expert, x in zip(self.experts, heard)]
        return torch.stack([head(code) for head, code in zip(self.heads, codes)]), codes[0]

    def classify(self, features: Tensor, sounding: Tensor) -> tuple[Tensor, Tensor]:
        logits, code = self.opinions(summarize(features, sounding))
        return logits.mean(0) / self.config["temperature"], code
