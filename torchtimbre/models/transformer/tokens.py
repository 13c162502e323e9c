"""Turning the harmonics of one note into one token."""

import torch
from torch import Tensor, nn

from torchtimbre.models.patches import FRAMES, HARMONICS, ORDER
from torchtimbre.models.sound import CELLS, CONTOURS, Sound, bumps

_BANDS = 20
_BAND_PITCHES = (30.0, 118.0)  # MIDI numbers, of harmonics
_REGISTERS = 16
_NOTE_PITCHES = (24.0, 102.0)
_MIDDLE_PITCH = 84.0
_PITCH_UNIT = 18.0
_STEPS = len(FRAMES) // 4  # of time, after the convolutions
_CODE_SIZE = 16
_TRACK_WIDTH = 32


def _convolved(layer: nn.Conv2d, image: Tensor) -> Tensor:
    """On `(notes, harmonics, time, channels)`. Convolutions are fastest with the channels last in memory."""
    return layer(image.permute(0, 3, 1, 2)).relu_().permute(0, 2, 3, 1)


class _MixerBlock(nn.Module):
    """Mixes across the harmonics, and then within each (Tolstikhin and others, MLP-Mixer, 2021)."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.across = nn.Linear(len(HARMONICS), len(HARMONICS), bias=False)
        self.within = nn.Sequential(
            nn.LayerNorm(width),
            nn.Linear(width, 2 * width),
            nn.ReLU(),
            nn.Linear(2 * width, width),
        )

    def forward(self, harmonics: Tensor) -> Tensor:
        harmonics = harmonics + self.across(harmonics.mT).mT
        return harmonics + self.within(harmonics)


class NoteTokens(nn.Module):
    """`Sound` of `(notes, ...)` -> tokens `(notes, width)`."""

    def __init__(self, width: int, channels: int, harmonic_width: int, dropout: float) -> None:
        super().__init__()
        self.first = nn.Conv2d(len(CELLS) + len(CONTOURS) + 1, channels, (3, 4), stride=(1, 2), padding=1)
        self.second = nn.Conv2d(2 * channels, channels, (3, 1), padding=(1, 0))
        self.course = nn.Linear(_STEPS * channels, harmonic_width)
        self.number_table = nn.Parameter(0.1 * torch.randn(len(HARMONICS), harmonic_width))
        self.band_table = nn.Parameter(0.1 * torch.randn(_BANDS, harmonic_width))
        self.mix = nn.Sequential(_MixerBlock(harmonic_width), _MixerBlock(harmonic_width), nn.LayerNorm(harmonic_width))
        self.codes = nn.Linear(harmonic_width, 2 * _CODE_SIZE)
        self.track = nn.Sequential(
            nn.Conv1d(len(CONTOURS) + ORDER, _TRACK_WIDTH, 4, stride=2, padding=1),
            nn.ReLU(),
            nn.Conv1d(_TRACK_WIDTH, _TRACK_WIDTH, 4, stride=2, padding=1),
            nn.ReLU(),
        )
        summary_size = (len(HARMONICS) + _BANDS) * _CODE_SIZE + _STEPS * _TRACK_WIDTH + _REGISTERS
        self.token = nn.Sequential(
            nn.Linear(summary_size, 2 * width),
            nn.LayerNorm(2 * width),
            nn.GELU(),
            nn.Dropout(dropout),
            nn.Linear(2 * width, width),
        )

    def _courses(self, sound: Sound) -> Tensor:
        """`(notes, harmonics, harmonic_width)`: how each harmonic moves in time, beside its neighbours."""
        contours = sound.contours[..., None].expand(-1, -1, -1, len(HARMONICS))
        height = (sound.pitches - _MIDDLE_PITCH) / _PITCH_UNIT
        height = height[:, None, None].expand(-1, len(FRAMES), 1, -1)
        image = torch.cat([sound.cells, contours, height], 2).to(self.course.weight.dtype)
        image = _convolved(self.first, image.permute(0, 3, 1, 2).contiguous())
        # Two steps side by side as channels: the same as a stride, and much faster to learn on a CPU.
        image = image.unflatten(2, (_STEPS, 2)).flatten(3)
        return self.course(_convolved(self.second, image).flatten(2))

    def forward(self, sound: Sound) -> Tensor:
        dtype = self.course.weight.dtype
        bands = bumps(sound.pitches, _BAND_PITCHES, _BANDS).to(dtype)  # (notes, harmonics, bands)
        courses = self._courses(sound)
        harmonics = self.mix(courses + (self.number_table + bands @ self.band_table).to(courses.dtype))

        # A reed or a pluck shapes harmonics by their number, and a body or a vowel by their frequency.
        by_number, for_bands = self.codes(harmonics).chunk(2, -1)
        by_band = (bands / bands.sum(1, keepdim=True).clamp_min(1)).mT @ for_bands
        motion = self.track(torch.cat([sound.contours, sound.mudc], -1).mT.to(dtype))
        register = 2 * bumps(sound.pitches[:, 0], _NOTE_PITCHES, _REGISTERS).to(motion.dtype)
        return self.token(torch.cat([by_number.flatten(1), by_band.flatten(1), motion.flatten(1), register], -1))
