"""Two ways to turn a note's harmonics into `size` numbers. They err differently, so together they err less."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from torchtimbre.models.patches import FRAMES, HARMONICS, PER_HARMONIC
from torchtimbre.models.sound import CONTOURS, Sound, bumps

_CHANNELS = len(PER_HARMONIC) + 2
_BANDS = 14
_BAND_PITCHES = (45.0, 118.0)
# Of the attention encoder.
_WIDTH = 80
_BLOCKS = 3
_HEADS = 3
_HEAD_WIDTH = 16
_SPAN, _STRIDE, _SPAN_CODE = 4, 2, 12  # a filter slides over so many frames, so that a wobble looks alike anywhere
_PLACES = 24
_PLACE_PITCHES = (40.0, 118.0)
_ATTENDED_CODE = 16
_LOW_HARMONICS = 5
# Of the convolutional one.
_CONVOLUTIONS = (24, 32, 48, 48)  # all but the first halve the time axis
_CONVOLVED_CODE = 20
_STRONG_HARMONICS = 8
_MIDDLE_PITCH = 90.0
_PITCH_UNIT = 15.0


def _by_number_and_band(codes: Tensor, pitches: Tensor) -> Tensor:
    """An instrument shows in its harmonics' numbers, as a clarinet does, or in their frequencies, as a bassoon does."""
    bands = bumps(pitches, _BAND_PITCHES, _BANDS).mT
    by_band = (bands / (bands.sum(-1, keepdim=True) + 0.3)).to(codes.dtype) @ codes
    return torch.cat([codes, by_band], 1).flatten(1)


class _Block(nn.Module):
    """Attention across a note's harmonics, and then a small network on each."""

    def __init__(self) -> None:
        super().__init__()
        self.ask = nn.Sequential(nn.LayerNorm(_WIDTH), nn.Linear(_WIDTH, 3 * _HEADS * _HEAD_WIDTH, bias=False))
        self.answer = nn.Linear(_HEADS * _HEAD_WIDTH, _WIDTH, bias=False)
        self.refine = nn.Sequential(
            nn.LayerNorm(_WIDTH),
            nn.Linear(_WIDTH, 2 * _WIDTH, bias=False),
            nn.ReLU(inplace=True),
            nn.Linear(2 * _WIDTH, _WIDTH, bias=False),
        )

    def forward(self, x: Tensor) -> Tensor:
        query, key, value = self.ask(x).unflatten(-1, (3, _HEADS, _HEAD_WIDTH)).permute(2, 0, 3, 1, 4)
        # Spelled out, since the fused attention has no second derivative.
        attention = (query @ key.mT * _HEAD_WIDTH**-0.5).softmax(-1)
        x = x + self.answer((attention @ value).transpose(1, 2).flatten(2))
        return x + self.refine(x)


class AttentionEncoder(nn.Module):
    """Each harmonic's course in time becomes a code, and the harmonics compare theirs."""

    def __init__(self, about: int) -> None:
        super().__init__()
        channels = _CHANNELS - 1
        spans = (len(FRAMES) - _SPAN) // _STRIDE + 1
        self.size = (len(HARMONICS) + _BANDS) * _ATTENDED_CODE + 2 * _WIDTH
        self.slide = nn.Linear(_SPAN * channels, _SPAN_CODE)
        self.course = nn.Linear(len(FRAMES) * channels + spans * _SPAN_CODE, _WIDTH, bias=False)
        self.number = nn.Parameter(0.3 * torch.randn(len(HARMONICS), _WIDTH))
        self.place = nn.Linear(_PLACES, _WIDTH, bias=False)
        self.about = nn.Linear(about, _WIDTH)
        self.blocks = nn.Sequential(*(_Block() for _ in range(_BLOCKS)), nn.LayerNorm(_WIDTH))
        self.code = nn.Linear(_WIDTH, _ATTENDED_CODE)

    def forward(self, sound: Sound, about: Tensor) -> Tensor:
        cells = sound.cells[:, :, 1:].to(self.number.dtype)  # an absent harmonic shows in its zeros
        channels = cells.shape[2]
        courses = cells.flatten(1, 2).mT.contiguous()
        spans = self.slide(courses.unfold(-1, _SPAN * channels, _STRIDE * channels)).relu().flatten(2)
        place = 3 * bumps(sound.pitches, _PLACE_PITCHES, _PLACES).to(cells.dtype)
        x = self.course(torch.cat([courses, spans], -1)) + self.number + self.place(place) + self.about(about)[:, None]
        x = self.blocks(x)  # (notes, harmonics, _WIDTH)
        codes = _by_number_and_band(self.code(x).relu(), sound.pitches)
        means = torch.cat([x[:, :_LOW_HARMONICS].mean(1), x[:, _LOW_HARMONICS:].mean(1)], -1)
        return torch.cat([codes, means.to(codes.dtype)], -1)


class ConvolutionEncoder(nn.Module):
    """Small filters slide over time and harmonics. They need nothing `about` the whole note."""

    def __init__(self, about: int) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for before, after in pairwise((_CHANNELS + len(CONTOURS) + 1, *_CONVOLUTIONS)):
            convolution = nn.Conv2d(before, after, 3, (2 if layers else 1, 1), 1, bias=False)
            layers += [convolution, nn.BatchNorm2d(after), nn.ReLU(inplace=True)]
        per_harmonic = len(FRAMES) // 2 ** (len(_CONVOLUTIONS) - 1) * _CONVOLUTIONS[-1]
        self.size = (len(HARMONICS) + _BANDS) * _CONVOLVED_CODE + per_harmonic
        self.cells = nn.Sequential(*layers)
        self.code = nn.Linear(per_harmonic, _CONVOLVED_CODE)

    def forward(self, sound: Sound, about: Tensor) -> Tensor:
        cells = sound.cells.mT  # channels last, as convolutions are fastest
        contours = sound.contours[:, :, None].expand(-1, -1, len(HARMONICS), -1)
        place = (sound.pitches[:, None, :, None] - _MIDDLE_PITCH) / _PITCH_UNIT * cells[..., :1]
        cells = torch.cat([cells, contours, place], -1).to(self.code.weight.dtype)
        maps = self.cells(cells.permute(0, 3, 1, 2)).permute(0, 3, 2, 1).flatten(2)  # (notes, harmonics, ·)
        codes = _by_number_and_band(self.code(maps).relu(), sound.pitches)
        return torch.cat([codes, maps[:, :_STRONG_HARMONICS].mean(1).to(codes.dtype)], -1)


ENCODERS: dict[str, type[AttentionEncoder | ConvolutionEncoder]] = {
    "attention": AttentionEncoder,
    "convolution": ConvolutionEncoder,
}
