"""The learned multi-F0 model."""

import math

import torch
from torch import Tensor, nn

from torchtimbre._checks import check_shape
from torchtimbre._numbers import check_count
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.spectra import spectrogram
from torchtimbre.functional.units import hz_to_midi
from torchtimbre.legacy.version1.transcription import transcribe
from torchtimbre.models.base import PitchModel
from torchtimbre.models.keys import GRID, LOWEST_PITCH, PITCHES, bins_at, log_filters
from torchtimbre.notes.note import Note

# A key answers for pitches this many semitones away, so one that lies between two keys never flickers.
KEY_REACH = 0.65

# Multiples of a key's frequency that tell whether it sounds, or only lies in a lower note's series.
_RATIOS = (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 1 / 2, 1 / 3, 1 / 4, 2 / 3, 3 / 2, 4 / 3, 5 / 2, 0.944, 1.059)
_LONG = 2048
_SHORT = 768
_VIEWS = 3
_LEVEL_FRAMES = 12
_RANGE_DB = 70


def _stacking_index() -> Tensor:
    """Rows of the views to put under each key, `(inputs * PITCHES,)`; the last row of a view is silence."""
    return (torch.arange(_VIEWS)[:, None, None] * (len(GRID) + 1) + bins_at(_RATIOS, (-1, 0, 1))).flatten()


class _Pointwise(nn.Linear):
    """A linear layer over the first axis, which makes it a single matmul."""

    def forward(self, x: Tensor) -> Tensor:
        return torch.addmm(self.bias[:, None], self.weight, x.flatten(1)).unflatten(1, x.shape[1:])


class _Block(nn.Module):
    """Lets each key see its own past and future, and every other key by its interval."""

    intervals: Tensor

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.dilation = dilation
        self.by_interval = nn.Parameter(0.03 * torch.randn(width // 2, 2 * PITCHES - 1))
        self.mix = _Pointwise(3 * width + width // 2, width)
        self.out = _Pointwise(width, width)
        keys = torch.arange(PITCHES)
        self.register_buffer("intervals", keys - keys[:, None] + PITCHES - 1, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        shared = x[: len(self.by_interval)]
        others = (self.by_interval[:, self.intervals] @ shared.flatten(2)).view(shared.shape)
        padded = nn.functional.pad(x, (self.dilation, self.dilation))
        past = padded[..., : x.shape[-1]]
        future = padded[..., 2 * self.dilation :]
        return x + self.out(self.mix(torch.cat([x, past, future, others])).relu_())


class PitchNetwork(PitchModel):
    """audio `(..., samples)` at 16 kHz -> `(..., 3, 88, time)`, for the keys A0 to C8.

    The three maps are the logit that a key sounds, the logit that it starts, and its detuning in semitones.

    Args:
        width: channels for each key and frame.
        blocks: how many layers follow the first.
    """

    kind = "pitch"
    hop_length = 512
    long_window: Tensor
    short_window: Tensor
    long_filters: Tensor
    short_filters: Tensor
    smoothing: Tensor
    stacking: Tensor

    def __init__(self, width: int = 24, blocks: int = 3) -> None:
        super().__init__()
        check_count("width", width, 2, 1024)
        check_count("blocks", blocks, 1, 5)
        self.config = {"width": width, "blocks": blocks}
        self.context_frames = _LONG // self.hop_length + _LEVEL_FRAMES + 2**blocks
        spread = (1 - (GRID[:, None] - GRID).abs() / 5).clamp_min(0)
        constants = {
            "long_window": torch.hann_window(_LONG) / _LONG,
            "short_window": torch.hann_window(_SHORT) / _SHORT,
            "long_filters": log_filters(_LONG),
            "short_filters": log_filters(_SHORT),
            "smoothing": spread / spread.sum(-1, keepdim=True),
            "stacking": _stacking_index(),
        }
        for name, constant in constants.items():
            self._constant(name, constant)
        self.listen = _Pointwise(len(self.stacking) // PITCHES, 2 * width)
        self.narrow = _Pointwise(2 * width, width)
        self.key_bias = nn.Parameter(torch.zeros(width, PITCHES, 1, 1))
        self.blocks = nn.Sequential(*(_Block(width, 2**block) for block in range(blocks)))
        self.head = _Pointwise(width, 3)
        self.head.bias.data = torch.tensor([-3.0, -4.0, 0.0])

    @full_precision
    def _views(self, audio: Tensor) -> Tensor:
        """Three log-frequency spectrograms, `(views, bins + 1, batch, time)`, relative to the local peak."""
        long, short = (
            10
            * (filters.to(audio.dtype) @ spectrogram(audio, window, self.hop_length).square()).clamp_min(1e-20).log10()
            for window, filters in ((self.long_window, self.long_filters), (self.short_window, self.short_filters))
        )
        nearby = nn.functional.pad(long.amax(-2, keepdim=True), (_LEVEL_FRAMES, _LEVEL_FRAMES), value=-200)
        floor = nearby.unfold(-1, 2 * _LEVEL_FRAMES + 1, 1).amax(-1).clamp_min(-120) - _RANGE_DB
        long, short = ((level - floor).clamp_min(0) / 30 for level in (long, short))
        views = torch.stack([long, 3 * (long - self.smoothing.to(audio.dtype) @ long), short]).transpose(1, 2)
        return nn.functional.pad(views, (0, 0, 0, 0, 0, 1))

    def transcribe(self, audio: Tensor) -> list[Note]:
        return transcribe(audio, self)

    def forward(self, audio: Tensor) -> Tensor:
        check_shape("audio", audio, "samples")
        views = self._views(audio.reshape(math.prod(audio.shape[:-1]), audio.shape[-1])).to(self.key_bias.dtype)
        stacked = views.flatten(0, 1).index_select(0, self.stacking).unflatten(0, (-1, PITCHES))
        x = self.narrow(self.listen(stacked).relu_()) + self.key_bias
        maps = self.head(self.blocks(x)).movedim(2, 0)
        return maps.reshape(*audio.shape[:-1], *maps.shape[1:])


def pitch_targets(f0: Tensor, onset_frames: Tensor) -> Tensor:
    """The three maps to learn, from f0 `(batch, sources, time)` and onsets `(batch, sources)` in frames."""
    keys = torch.arange(PITCHES, device=f0.device) + LOWEST_PITCH
    detuning = hz_to_midi(f0.amax(-1, keepdim=True).clamp_min(1)) - keys
    covers = (detuning.abs() < KEY_REACH).float().mT
    sounds = (f0 > 0).float()
    starts = (1.5 - (torch.arange(f0.shape[-1], device=f0.device) - onset_frames[..., None]).abs()).clamp(0, 1)
    count = covers @ sounds
    mean_detuning = (covers * detuning.mT) @ sounds / count.clamp_min(1)
    return torch.stack([count.clamp_max(1), (covers @ starts).clamp_max(1), mean_detuning], 1)
