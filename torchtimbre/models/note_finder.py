"""The note finder: for every key and frame, whether a note sounds, starts or ends."""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from torchtimbre._checks import check_shape
from torchtimbre._numbers import check_count
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.spectra import power_frames
from torchtimbre.kernels.keywise import WIDTH_STEP, dilated_layers, stacked_layers
from torchtimbre.kernels.products import banded_matmul, bands_of
from torchtimbre.kernels.registry import dispatch, uses_numba
from torchtimbre.layers.base import ExactConstants
from torchtimbre.models.base import PitchModel
from torchtimbre.models.keys import GRID, LOWEST_PITCH, PITCHES, bins_at, log_filters

# A key answers for pitches this many semitones away, so one that lies between two keys never flickers.
KEY_REACH = 0.6

# Multiples of a key's frequency that tell whether it sounds, or only lies in a lower note's series.
_OWN = (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12)
_OTHERS = (1 / 2, 1 / 3, 1 / 4, 1 / 5, 2 / 3, 3 / 2, 4 / 3, 5 / 2, 0.944, 1.059)
_WINDOWS = {"long": 2048, "medium": 1024, "short": 512}
# For each view of the spectrum, the multiples and their neighbouring bins that a key sees.
_VIEWS = {
    "contrast": (_OWN + _OTHERS, (-1, 0, 1)),
    "long": (_OWN + _OTHERS, (0,)),
    "medium": (_OWN[:8] + _OTHERS[:2] + _OTHERS[-2:], (0,)),
    "short": (_OWN[:10], (0,)),
    "medium_rise": (_OWN + _OTHERS[:2] + _OTHERS[-2:], (0,)),
    "short_rise": (_OWN[:10], (0,)),
}
_LEVEL_FRAMES = 24
_RANGE_DB = 70.0
_QUIETEST_PEAK_DB = -55.0  # passages fainter than this are not brought up to the level of the rest
_ANY_LEVEL_DB = -120.0
_UNIT_DB = 30.0
_CONTRAST_SEMITONES = 4.0
_SHARED_CHANNELS = 8
_FILTER_BANDS = 5


def _layer(convolution: nn.Conv2d) -> Tensor:
    return torch.cat([convolution.weight.flatten(1).T, convolution.get_parameter("bias")[None]])


class _Block(ExactConstants):
    """Lets each key see its own past and future, and perhaps every other key by its interval."""

    intervals: Tensor

    def __init__(self, width: int, dilation: int, listens_to_others: bool) -> None:
        super().__init__()
        self.in_time = nn.Conv2d(width, width, (1, 3), padding=(0, dilation), dilation=(1, dilation))
        self.out = nn.Conv2d(width, width, 1)
        self.listens_to_others = listens_to_others
        if listens_to_others:
            self.to_others = nn.Conv2d(width, _SHARED_CHANNELS, 1)
            self.from_others = nn.Conv2d(_SHARED_CHANNELS, width, 1)
            self.by_interval = nn.Parameter(0.05 * torch.randn(1, _SHARED_CHANNELS, 2 * PITCHES - 1))
            keys = torch.arange(PITCHES)
            self._constant("intervals", keys - keys[:, None] + PITCHES - 1)

    def forward(self, x: Tensor) -> Tensor:
        """`(batch, width, keys, time)` -> the same."""
        mixed = self.in_time(x)
        if self.listens_to_others:
            others = self.by_interval[:, :, self.intervals] @ self.to_others(x).relu().contiguous()
            mixed = self.from_others(others).add_(mixed)
        return self.out(mixed.relu_()).add_(x)

    def packed(self) -> tuple:
        """What `dilated_layers` takes, after its input, to do the same on `(batch, time, keys, width)`."""
        past, present, future = self.in_time.weight[:, :, 0].permute(2, 1, 0)
        weights = [present, past, future]
        bias: Tensor = self.in_time.get_parameter("bias")
        to_others = None
        by_interval = None
        if self.listens_to_others:
            weights.append(self.from_others.weight.flatten(1).T)
            bias = bias + self.from_others.get_parameter("bias")
            to_others = _layer(self.to_others)
            by_interval = self.by_interval[0].clone()
        return self.in_time.dilation[1], torch.cat([*weights, bias[None]]), _layer(self.out), to_others, by_interval


class _Packed(NamedTuple):
    """A note finder's weights as the CPU's kernels take them."""

    source: Tensor
    """All the weights that they were packed from. Comparing these costs far less than packing again."""
    stacked: tuple
    key_bias: Tensor
    blocks: list[tuple]


class NoteFinder(PitchModel):
    """audio `(..., samples)` at 16 kHz, with a peak near 1 -> `(..., 4, 88, time)`, for the keys A0 to C8.

    The maps are the logits that a key sounds and that it starts, the semitones by which its note lies above
    the key, and the logit that it ends. Frames are 16 ms apart.

    Args:
        width: channels for each key and frame.
        blocks: dilated layers. Each doubles the time that the network sees.
    """

    kind = "note-finder"
    hop_length = 256
    smoothing: Tensor
    stacking: Tensor

    def __init__(self, width: int = 32, blocks: int = 5) -> None:
        super().__init__()
        check_count("width", width, _SHARED_CHANNELS, 1024)
        check_count("blocks", blocks, 1, 7)
        self._packed: _Packed | None = None
        self.config = {"width": width, "blocks": blocks}
        self.context_frames = _WINDOWS["long"] // self.hop_length // 2 + 2 + _LEVEL_FRAMES + 2**blocks
        self._bands: dict[str, list[tuple[slice, slice]]] = {}
        for name, size in _WINDOWS.items():
            self._constant(f"{name}_window", torch.hann_window(size) / size)
            self._filters(f"{name}_filters", log_filters(size, 1 / 3 if name == "long" else 0.6).T.contiguous())
        spread = (1 - (GRID[:, None] - GRID).abs() / _CONTRAST_SEMITONES).clamp_min(0)
        self._filters("smoothing", spread / spread.sum(0))
        rows = [bins_at(*view) + number * (len(GRID) + 1) for number, view in enumerate(_VIEWS.values())]
        self._constant("stacking", torch.cat(rows).flatten())
        self.listen = nn.Conv2d(len(self.stacking) // PITCHES, 2 * width, 1)
        self.narrow = nn.Conv2d(2 * width, width, 1)
        self.key_bias = nn.Parameter(torch.zeros(1, width, PITCHES, 1))
        dilations = [1, *(2**block for block in reversed(range(blocks)))]
        self.blocks = nn.Sequential(*(_Block(width, step, number % 2 == 0) for number, step in enumerate(dilations)))
        self.head = nn.Conv2d(width, 4, 1)
        self.get_parameter("head.bias").data = torch.tensor([-3.0, -5.0, 0.0, -5.0])

    def _filters(self, name: str, matrix: Tensor) -> None:
        self._constant(name, matrix)
        self._bands[name] = bands_of(matrix, _FILTER_BANDS)

    def _filtered(self, frames: Tensor, name: str) -> Tensor:
        return banded_matmul(frames, self.get_buffer(name).to(frames.dtype), self._bands[name])

    @full_precision
    def _views(self, audio: Tensor, quietest_db: float) -> Tensor:
        """`(batch, time, views × (bins + 1))`, relative to the local peak. Each view's last bin is silence."""
        levels = {}
        for name in _WINDOWS:
            power = power_frames(audio, self.get_buffer(f"{name}_window").to(audio.dtype), self.hop_length)
            levels[name] = 10 * (self._filtered(power, f"{name}_filters") + 1e-20).log10()
        peak = nn.functional.max_pool1d(levels["long"].amax(-1)[:, None], 2 * _LEVEL_FRAMES + 1, 1, _LEVEL_FRAMES)
        floor = peak.mT.clamp_min(quietest_db) - _RANGE_DB
        views = {name: (level - floor).clamp_min(0) / _UNIT_DB for name, level in levels.items()}
        views["contrast"] = 3 * (views["long"] - self._filtered(views["long"], "smoothing"))
        for name in ("medium", "short"):
            padded = torch.cat([views[name][:, :1], views[name], views[name][:, -1:]], 1)
            views[f"{name}_rise"] = 4 * (padded[:, 2:] - padded[:, :-2]).clamp_min(0)
        centred = (views[name] - float(name in _WINDOWS) for name in _VIEWS)
        return torch.cat([nn.functional.pad(view, (0, 1)) for view in centred], -1)

    def _maps(self, views: Tensor) -> Tensor:
        """`(batch, time, bins)` -> `(batch, 4, keys, time)`."""
        stacked = views.mT.contiguous().index_select(1, self.stacking).unflatten(1, (-1, PITCHES))
        return self.head(self.blocks(self.narrow(self.listen(stacked).relu_()) + self.key_bias).relu())

    def _packed_weights(self) -> _Packed:
        source = torch.cat([weight.flatten() for weight in self.parameters()])
        packed = self._packed
        if packed is None or not torch.equal(packed.source, source):
            stacked = self.stacking.view(-1, PITCHES).T, _layer(self.listen), _layer(self.narrow)
            blocks = [cast(_Block, block).packed() for block in self.blocks]
            packed = self._packed = _Packed(source, stacked, self.key_bias[0, ..., 0].T.contiguous(), blocks)
        return packed

    def _fused_maps(self, views: Tensor) -> Tensor:
        """The same by the CPU's kernels, which never store the stacked views. They have no backward pass."""
        packed = self._packed_weights()
        x = dispatch("keywise", stacked_layers, views, *packed.stacked)
        x += packed.key_bias
        for block in packed.blocks:
            x = dispatch("keywise", dilated_layers, x, *block)
        return nn.functional.linear(x.relu_(), self.head.weight.flatten(1), self.head.bias).transpose(1, 3).contiguous()

    def forward(self, audio: Tensor, quietest_db: float = _QUIETEST_PEAK_DB) -> Tensor:
        check_shape("audio", audio, "samples")
        clips = audio.reshape(math.prod(audio.shape[:-1]), audio.shape[-1])
        views = self._views(clips, quietest_db).to(self.key_bias.dtype)
        is_plain_inference = not (torch.is_grad_enabled() or torch.is_autocast_enabled("cpu"))
        is_fused = is_plain_inference and self.config["width"] % WIDTH_STEP == 0 and uses_numba("keywise", views)
        maps = self._fused_maps(views) if is_fused else self._maps(views)
        return maps.reshape(*audio.shape[:-1], *maps.shape[1:])

    def maps_of_clip(self, audio: Tensor, sample_rate: int, resample: Callable[[Tensor], Tensor]) -> Tensor:
        # Silence follows the clip as far as the network can see, so that padding it further changes nothing.
        silence = (self.context_frames + 1) * self.hop_length * sample_rate // self.sample_rate
        # The recording's peak is not known, so each passage is judged at its own level.
        return self(resample(nn.functional.pad(audio, (0, int(silence)))), _ANY_LEVEL_DB)


def note_targets(pitch: Tensor, onset: Tensor, offset: Tensor, frames: int) -> Tensor:
    """The four maps to learn, from `(batch, notes)` pitches, which are negative for padding, and times in frames."""
    keys = torch.arange(PITCHES, device=pitch.device) + LOWEST_PITCH
    time = torch.arange(frames, device=pitch.device)
    detuning = (pitch[..., None] - keys).mT  # (batch, keys, notes)
    covers = (detuning.abs() < KEY_REACH).float()
    age = time - onset[..., None]
    left = offset[..., None] - time
    sounds = (torch.minimum(age, left) + 0.5).clamp(0, 1)
    starts, ends = ((1.25 - distance.abs() / 2).clamp(0, 1) for distance in (age, left))
    count = covers @ sounds
    mean_detuning = (covers * detuning) @ sounds / count.clamp_min(1e-3)
    return torch.stack(
        [count.clamp_max(1), (covers @ starts).clamp_max(1), mean_detuning, (covers @ ends).clamp_max(1)], 1
    )
