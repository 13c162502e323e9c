"""The recogniser: a network over each note's harmonics in time, and a second one over the notes around it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchtimbre._checks import check_count, check_positive, check_range
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.units import count_up
from torchtimbre.models import patches
from torchtimbre.models.base import Recogniser
from torchtimbre.models.context import ContextNetwork
from torchtimbre.models.patches import FRAMES, HARMONICS, ORDER, PER_FRAME, PER_HARMONIC

_CELL_CHANNELS = len(PER_HARMONIC) + 5
_CONVOLUTIONS = (24, 32, 48, 48)  # all but the first halve the time axis
_STEPS = len(FRAMES) // 2 ** (len(_CONVOLUTIONS) - 1)
_PER_HARMONIC_CODE = 20
_BANDS, _BAND_PITCHES = 14, (45.0, 118.0)
_PITCH_BUMPS, _NOTE_PITCHES = 16, (24.0, 102.0)
_TRACK_CHANNELS, _TRACK_CODE = ORDER + 4, 32
_PLAYER_CODE = 48


class Heard(NamedTuple):
    """What each note tells on its own. The first axis is the notes."""

    logits: Tensor
    """One for each class, and a last one for a false note."""
    timbre: Tensor
    """Alike for notes of one instrument, whoever plays."""
    player: Tensor
    """Unit vectors, alike for the notes of one part of a recording."""
    loudness: Tensor
    """dB."""


def _bumps(value: Tensor, span: tuple[float, float], count: int) -> Tensor:
    """A triangular one-hot code of `value`, on a new last axis."""
    position = ((value - span[0]) / (span[1] - span[0])).clamp(0, 1) * (count - 1)
    return (1 - (position[..., None] - count_up(count, value)).abs()).clamp_min(0)


class PartRecogniser(Recogniser):
    """`hear` judges each note alone. `context` then groups the notes of a recording into parts and names those."""

    kind = "recogniser"
    hop_length = patches.HOP_LENGTH

    def __init__(
        self, classes: Sequence[str], width: int = 256, dropout: float = 0.1, temperature: float = 1.0
    ) -> None:
        super().__init__(classes)
        check_count("width", width, 1, 4096)
        check_range("dropout", dropout, 0, 0.9)
        check_positive("temperature", temperature)
        self.config = {"classes": list(classes), "width": width, "dropout": dropout, "temperature": temperature}
        self.patches = patches.HarmonicPatches()
        layers: list[nn.Module] = []
        for before, after in zip((_CELL_CHANNELS, *_CONVOLUTIONS), _CONVOLUTIONS):
            convolution = nn.Conv2d(before, after, 3, (2 if layers else 1, 1), 1, bias=False)
            layers += [convolution, nn.BatchNorm2d(after), nn.ReLU(inplace=True)]
        self.cells = nn.Sequential(*layers)
        self.harmonic = nn.Linear(_STEPS * _CONVOLUTIONS[-1], _PER_HARMONIC_CODE)
        self.track = nn.Sequential(
            nn.Conv1d(_TRACK_CHANNELS, _TRACK_CODE, 5, padding=2),
            nn.ReLU(),
            nn.Conv1d(_TRACK_CODE, _TRACK_CODE, 5, 2, 2),
            nn.ReLU(),
        )
        size = (len(HARMONICS) + _BANDS) * _PER_HARMONIC_CODE + _STEPS * (_CONVOLUTIONS[-1] + _TRACK_CODE)
        self.first = nn.Sequential(nn.Dropout(dropout), nn.Linear(size + _PITCH_BUMPS, width), nn.LayerNorm(width))
        self.second = nn.Sequential(nn.GELU(), nn.Linear(width, width), nn.GELU())
        self.player = nn.Sequential(nn.GELU(), nn.Linear(width, width // 2 + 1), nn.GELU())
        self.player_head = nn.Linear(width // 2 + 1, _PLAYER_CODE)
        self.head = nn.Linear(width, len(classes) + 1)
        self.context = ContextNetwork(len(classes) + 1)

    @full_precision
    def _inputs(self, patch: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Cells `(notes, time, harmonics, channels)`, tracks `(notes, time, channels)`, pitch and peak loudness."""
        cells, frames, mudc = patch.split([len(PER_HARMONIC) * len(HARMONICS), len(PER_FRAME), ORDER], -1)
        cells = cells.unflatten(-1, (len(PER_HARMONIC), len(HARMONICS))).mT
        exists, sounding, pitch, bend, loudness, share = frames.split(1, -1)
        weight = sounding / sounding.sum(1, keepdim=True).clamp_min(1)
        peak = torch.where(sounding > 0, loudness, -200).amax(1, keepdim=True)
        centre = (weight * bend).sum(1, keepdim=True)
        envelope = (loudness - peak).clamp(-40, 15) / 10 + 0.5
        tracks = torch.cat([sounding, envelope, (5 * (bend - centre)).clamp(-4, 4), share], -1) * exists
        pitch = (weight * pitch).sum(1)
        place = (pitch + 12 * self.patches.numbers.log2() - 90) / 15  # (notes, harmonics)
        spread = [tracks[:, :, None].expand(-1, -1, len(HARMONICS), -1), place[:, None, :, None] * cells[..., :1]]
        return torch.cat([cells, *spread], -1), torch.cat([tracks, 2 * mudc], -1), pitch, peak.flatten()

    def hear(self, patch: Tensor) -> Heard:
        """From `(notes, len(FRAMES), CHANNELS)` patches."""
        dtype = self.head.weight.dtype
        cells, tracks, pitch, loudness = self._inputs(patch)
        maps = self.cells(cells.to(dtype).permute(0, 3, 1, 2)).permute(0, 3, 2, 1).flatten(2)  # (notes, harmonics, ·)
        codes = self.harmonic(maps).relu()
        # An instrument shows in its harmonics' numbers, as a clarinet does, or in their frequencies, as a bassoon does.
        bands = _bumps(pitch + 12 * self.patches.numbers.log2(), _BAND_PITCHES, _BANDS).mT
        by_frequency = (bands / (bands.sum(-1, keepdim=True) + 0.3)).to(codes.dtype) @ codes
        motion = self.track(tracks.to(dtype).mT).unflatten(-1, (_STEPS, -1)).mean(-1)
        parts = codes, by_frequency, maps[:, :8].mean(1), motion, 2 * _bumps(pitch, _NOTE_PITCHES, _PITCH_BUMPS)
        first = self.first(torch.cat([part.flatten(1).to(codes.dtype) for part in parts], -1))
        timbre = self.second(first)
        player = nn.functional.normalize(self.player_head(self.player(first)), dim=-1)
        return Heard(self.head(timbre), timbre, player, loudness)

    def describe(self, audio: Tensor, f0: Tensor) -> Tensor:
        return self.patches.of_sources(audio, f0)

    def classify(self, features: Tensor, sounding: Tensor) -> tuple[Tensor, Tensor]:
        heard = self.hear(self.patches.cut_notes(features, sounding[:, None])[:, 0])
        return heard.logits[:, :-1] / self.config["temperature"], heard.timbre
