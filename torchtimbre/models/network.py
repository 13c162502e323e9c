"""The neural recogniser."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchtimbre._checks import check_count, check_positive, check_range
from torchtimbre.models import frontend
from torchtimbre.models.base import Recogniser
from torchtimbre.models.summary import BANDS, NOTE_CHANNELS, STATISTICS, TRACK_CHANNELS, summarize


class _Temporal(nn.Module):
    """Dilated convolutions along a note, pooled over the frames in which it sounds."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.enter = nn.Linear(TRACK_CHANNELS, width)
        self.layers = nn.ModuleList(nn.Linear(3 * width, width) for _ in range(3))

    def forward(self, tracks: Tensor, sounding: Tensor) -> Tensor:
        mask, frames = sounding[..., None].to(tracks.dtype), tracks.shape[1]
        x = self.enter(tracks).relu() * mask
        for dilation, layer in zip((1, 2, 3), self.layers):
            padded = nn.functional.pad(x, (0, 0, dilation, dilation))
            x = x + layer(torch.cat([padded[:, :frames], x, padded[:, 2 * dilation :]], -1)).relu() * mask
        return torch.cat([x.sum(1) / mask.sum(1).clamp_min(1), x.amax(1)], -1)


class _Harmonic(nn.Module):
    """Encodes each harmonic beside its neighbours, and pools by attention that knows their reliability."""

    def __init__(self, width: int, heads: int = 4) -> None:
        super().__init__()
        self.enter = nn.Linear(STATISTICS + BANDS, width)
        self.number = nn.Parameter(0.1 * torch.randn(frontend.HARMONICS, width))
        self.neighbours = nn.Linear(3 * width, width)
        self.score = nn.Linear(width, heads)

    def forward(self, statistics: Tensor, bands: Tensor, reliability: Tensor) -> Tensor:
        x = (self.enter(torch.cat([statistics, bands], -1)) + self.number).relu()
        padded = nn.functional.pad(x, (0, 0, 1, 1))
        x = x + self.neighbours(torch.cat([padded[:, :-2], x, padded[:, 2:]], -1)).relu()
        attention = (self.score(x) + (reliability[..., None] + 1e-4).log()).softmax(1)
        return (attention.mT @ x).flatten(1)


class TimbreNetwork(Recogniser):
    """Hears a note three ways: as a spectral envelope, harmonic by harmonic, and frame by frame.

    Each way is also trained to name the instrument alone, so none can lean on the others.
    Logits are divided by `temperature`, which calibrates them.
    """

    kind = "network"
    hop_length = frontend.HOP_LENGTH

    def __init__(self, classes: Sequence[str], width: int = 64, dropout: float = 0.2, temperature: float = 1.0) -> None:
        super().__init__(classes)
        check_count("width", width, 1, 1024)
        check_range("dropout", dropout, 0, 0.9)
        check_positive("temperature", temperature)
        self.config = {"classes": list(classes), "width": width, "dropout": dropout, "temperature": temperature}
        self.frontend = frontend.HarmonicFrontend()
        self.envelope = nn.Sequential(
            nn.Linear(NOTE_CHANNELS, 6 * width), nn.ReLU(), nn.Linear(6 * width, 4 * width), nn.ReLU()
        )
        self.harmonic, self.temporal = _Harmonic(width), _Temporal(width)
        sizes = 4 * width, 4 * width, 2 * width
        self.norms = nn.ModuleList(nn.LayerNorm(size) for size in sizes)
        self.join = nn.Sequential(nn.Linear(sum(sizes), 4 * width), nn.ReLU())
        self.dropout = nn.Dropout(dropout)
        self.heads = nn.ModuleList(nn.Linear(size, len(classes)) for size in (4 * width, *sizes))

    def describe(self, audio: Tensor, f0: Tensor) -> Tensor:
        return self.frontend(audio, f0)

    def opinions(self, features: Tensor, sounding: Tensor) -> tuple[Tensor, Tensor]:
        """Logits `(4, notes, classes)`, the joint ones first, and the embedding."""
        note = summarize(features, sounding)
        ways = (
            self.envelope(note.whole),
            self.harmonic(note.statistics, note.bands, note.reliability),
            self.temporal(note.tracks, sounding),
        )
        codes = [self.dropout(norm(way)) for norm, way in zip(self.norms, ways)]
        embedding = self.join(torch.cat(codes, -1))
        return torch.stack([head(x) for head, x in zip(self.heads, (self.dropout(embedding), *codes))]), embedding

    def classify(self, features: Tensor, sounding: Tensor) -> tuple[Tensor, Tensor]:
        logits, embedding = self.opinions(features, sounding)
        return (logits[0] + logits[1:].mean(0)) / (2 * self.config["temperature"]), embedding

    def training_logits(self, features: Tensor, sounding: Tensor) -> Tensor:
        return self.opinions(features, sounding)[0]
