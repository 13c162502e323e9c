"""The mask network: each source's share of every bin of a mixture, from where its harmonics lie."""

import torch
from torch import Tensor, nn

from torchtimbre import functional as F
from torchtimbre._numbers import check_count
from torchtimbre.functional._precision import full_precision, widened
from torchtimbre.functional.units import count_up, split_silence
from torchtimbre.models.base import SAMPLE_RATE, Model
from torchtimbre.models.sound import bumps

N_FFT = 1536
UNPITCHED_SOURCES = ("drums", "rest")

_BANDS = 40
_BEND_HZ = 150.0  # under this, bands are even in Hz
_BENT_PITCHES = (53.0, 119.0)
_REFINING_CENTS = 90.0
# How far a harmonic reaches in each comb: in Hz, and as a share of its frequency.
_REACHES = ((12.0, 0.003), (25.0, 0.015))
_RINGING_FRAMES = 8.0
_COMBS = len(_REACHES) + 1
_OWN_FEATURES = 2 * (_COMBS + 1)
_SHARED_FEATURES = 5
_TEXTURES = 2
_SMOOTHING_BINS = 9
_SMOOTHING_FRAMES = 7
_FLOOR = 1e-6  # of a bin's power, beside the mean
_SILENT = 1e-12  # of the loudest frame's power; such frames do not lower the mean
_UNIT_NEPERS = 3.0
_MOST_NEPERS = 10.0


def _smoothed(values: Tensor, size: int) -> Tensor:
    """The mean of so many neighbours on the last axis of three."""
    return nn.functional.avg_pool1d(values, size, 1, size // 2, count_include_pad=False)


@full_precision
def harmonic_combs(magnitude: Tensor, f0: Tensor, members: Tensor) -> Tensor:
    """`(batch, sources, _COMBS, time, freq)`, from 0 to 1: a narrow mask, a wide one, and one that rings on.

    `f0` is `(batch, rows, time)`, and `members`, `(batch, sources, rows)`, says which rows each source has.
    """
    f0 = F.refine_f0(magnitude, f0, sample_rate=SAMPLE_RATE, tolerance_cents=_REFINING_CENTS)
    f0, sounding = split_silence(f0[..., None])
    hz = count_up(magnitude.shape[-2], f0) * (SAMPLE_RATE / N_FFT)
    squared_distance = (hz - (hz / f0).detach().round().clamp_min(1) * f0).square()  # (batch, rows, time, freq)
    combs = []
    for reach_hz, reach_share in _REACHES:
        of_rows = (1 - squared_distance / (2 * (reach_hz + reach_share * hz)) ** 2).relu().square() * sounding
        combs.append(torch.einsum("bsr,brtf->bstf", members.to(f0.dtype), of_rows).clamp_max(1))
    frames = count_up(magnitude.shape[-1], f0)
    age = frames[:, None] - frames
    ringing = (-age.abs() / _RINGING_FRAMES).clamp_min(-_MOST_NEPERS).exp() * (age >= 0) / _RINGING_FRAMES
    return torch.stack([*combs, ringing @ combs[0]], 2)


class _Block(nn.Module):
    """On `(batch, sources, time, bands, width)`: each cell sees its neighbours, its frame, and the other sources."""

    def __init__(self, width: int, time_step: int, band_step: int) -> None:
        super().__init__()
        self.in_time = nn.Conv2d(width, width, (3, 1), padding=(time_step, 0), dilation=(time_step, 1))
        self.in_bands = nn.Conv2d(width, width, (1, 3), padding=(0, band_step), dilation=(1, band_step))
        self.from_frame = nn.Linear(width, width, bias=False)
        self.from_others = nn.Linear(width, width, bias=False)

    @staticmethod
    def _convolved(layer: nn.Conv2d, x: Tensor) -> Tensor:
        return layer(x.flatten(0, 1).permute(0, 3, 1, 2)).permute(0, 2, 3, 1).unflatten(0, x.shape[:2])

    def forward(self, x: Tensor, is_present: Tensor) -> Tensor:
        everyone = (x * is_present).sum(1, keepdim=True) / is_present.sum(1, keepdim=True)
        around = self.from_frame(x.mean(3, keepdim=True)) + self.from_others(everyone)
        return x + self._convolved(self.in_bands, (self._convolved(self.in_time, x) + around).relu())


class MaskNetwork(Model):
    """In coarse bands, it judges how loud each source's harmonics are. Each bin is then shared by those loudnesses.

    It takes a magnitude `(batch, N_FFT // 2 + 1, time)` at 16 kHz and its `harmonic_combs`, and gives shares
    `(batch, sources + 2, time, freq)`. The last two are the `UNPITCHED_SOURCES`.
    """

    kind = "mask"
    hop_length = 512
    bands: Tensor

    def __init__(self, width: int = 32, blocks: int = 4) -> None:
        super().__init__()
        check_count("width", width, 1, 512)
        check_count("blocks", blocks, 1, 8)
        self.config = {"width": width, "blocks": blocks}
        self.context_frames = 2**blocks + _SMOOTHING_FRAMES // 2
        hz = torch.fft.rfftfreq(N_FFT, 1 / SAMPLE_RATE)
        self._constant("bands", bumps(F.hz_to_midi(hz + _BEND_HZ), _BENT_PITCHES, _BANDS))
        self.from_own = nn.Linear(_OWN_FEATURES, width)
        self.from_mixture = nn.Linear(_SHARED_FEATURES, width, bias=False)
        self.band_table = nn.Parameter(0.2 * torch.randn(_BANDS, width))
        self.unpitched_table = nn.Parameter(0.5 * torch.randn(len(UNPITCHED_SOURCES), 1, 1, width))
        self.blocks = nn.ModuleList(_Block(width, 2**block, 2 ** (block % 3)) for block in range(blocks))
        self.head = nn.Linear(width, _COMBS + 1 + _TEXTURES)
        nn.init.zeros_(self.head.weight)
        self.head.bias.data = torch.tensor([2.0, 0.0, 0.0, -2.0, 0.0, 0.0])

    def _in_bands(self, values: Tensor) -> Tensor:
        return values @ (self.bands / self.bands.sum(0)).to(values.dtype)

    def _under(self, comb: Tensor, power: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        """How much of each band a comb covers, and how much louder than the band it is there."""
        cover = self._in_bands(comb)
        own_level = (self._in_bands(comb * power) / (cover + 1e-3) + _FLOOR).log()
        return 2 * cover, (own_level - level).clamp_min(-2 * _UNIT_NEPERS) * (cover / (cover + 0.02)) / 2

    @full_precision
    def _features(self, magnitude: Tensor, combs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """In bands, each source's and the mixture's. Then how far each bin stands out, in frequency and in time."""
        power = magnitude.mT.square()
        by_frame = power.mean(2, keepdim=True)
        sounding = (by_frame > _SILENT * by_frame.amax(1, keepdim=True)).sum(1, keepdim=True).clamp_min(1)
        power = power / (by_frame.sum(1, keepdim=True) / sounding).clamp_min(1e-20) + _FLOOR
        log_power = power.log()
        textures = [_smoothed(log_power, _SMOOTHING_BINS), _smoothed(log_power.mT, _SMOOTHING_FRAMES).mT]
        texture = ((log_power[:, None] - torch.stack(textures, 1)) / _UNIT_NEPERS).clamp(-2, 2)

        power = power[:, None]  # (batch, 1, time, freq)
        level = self._in_bands(power).log()
        claimed = combs[:, :, 0].sum(1, keepdim=True)
        unshared = combs[:, :, 0] * (1 - claimed + combs[:, :, 0]).relu()
        own = [x for comb in (*combs.unbind(2), unshared) for x in self._under(comb, power, level)]
        noise = (self._in_bands(log_power[:, None]) - level) / 2
        rise = self._in_bands(texture[:, 1:].relu())
        shared = [level / _UNIT_NEPERS + 1, noise, 3 * rise, *self._under((1 - claimed).relu(), power, level)]
        return torch.stack(own, -1), torch.stack(shared, -1), texture

    @full_precision
    def _shares(self, judged: Tensor, combs: Tensor, texture: Tensor, is_present: Tensor) -> Tensor:
        to_bins = self.bands.T.to(judged.dtype)
        log_gains, leanings = judged.movedim(-1, 2).split(_COMBS + 1, 2)
        gains = (_MOST_NEPERS * (log_gains / _MOST_NEPERS).tanh()).exp() * is_present
        on_harmonics = (gains[:, : combs.shape[1], :_COMBS] @ to_bins * combs).sum(2)
        loudness = gains[:, :, _COMBS] @ to_bins + nn.functional.pad(on_harmonics, (0, 0, 0, 0, 0, 2))
        loudness = loudness * ((2 * leanings.tanh()) @ to_bins * texture[:, None]).sum(2).exp()
        return loudness / loudness.sum(1, keepdim=True)

    def forward(self, magnitude: Tensor, combs: Tensor) -> Tensor:
        own, shared, texture = self._features(magnitude, combs)
        pitched = self.from_own(own.to(self.band_table.dtype))
        unpitched = self.unpitched_table.to(pitched.dtype).expand(own.shape[0], -1, *pitched.shape[2:])
        mixture = self.from_mixture(shared.to(pitched.dtype)) + self.band_table.to(pitched.dtype)
        x = torch.cat([pitched, unpitched], 1) + mixture
        has_notes = own[..., 0].flatten(2).amax(-1) > 0
        is_present = nn.functional.pad(has_notes, (0, len(UNPITCHED_SOURCES)), value=True)[..., None, None, None]
        for block in self.blocks:
            x = block(x, is_present.to(x.dtype))
        return self._shares(widened(self.head(x.relu())), combs, texture, is_present)
