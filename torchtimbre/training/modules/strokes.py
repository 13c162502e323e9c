"""Training the stroke finder."""

from collections import deque

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, interpolate, pad

from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.units import from_db, peak_normalize
from torchtimbre.mixing.passages import Stems
from torchtimbre.mixing.render.studio import rms
from torchtimbre.models.stroke_finder import StrokeFinder, nearby_mean
from torchtimbre.notes.stroke import DRUMS
from torchtimbre.training.modules.base import MuonModule

_REMEMBERED = 2000  # passages with drums, and as many without
_WITH_DRUMS = 0.55  # share of the examples
_DRUMS_DB = (-9.0, 6.0)  # beside their level in their own passage
_ECHOES = 3
_LONGEST_ECHO = 24  # samples
_MOST_ECHO = 0.45
_DRIVEN = 0.3  # share of the drums, and of the music, that a compressor or an amplifier rounds off
_SPEEDS = (0.85, 1.18)
_QUIETEST_DB = -15.0
_SCALE = 60  # most frames have no stroke, which would leave the loss far under the gradient's clip
_PLAYS_WEIGHT = 1.5
_LEVEL_WEIGHT = 0.03


def stroke_targets(strokes: Tensor, frames: int, frame_seconds: float) -> tuple[Tensor, Tensor]:
    """Twice `(batch, DRUMS, frames)`: a peak at each of the `Stems`' strokes, and its level there."""
    time, drum, level_db = strokes.unbind(-1)
    is_drum = (drum[:, None] == torch.arange(len(DRUMS), device=drum.device)[:, None]).float()
    distance = (torch.arange(frames, device=time.device) - time[..., None] / frame_seconds).abs()
    peaks = (1.25 - distance / 2).clamp(0, 1)  # (batch, strokes, frames)
    count = is_drum @ peaks
    return count.clamp_max(1), (is_drum * level_db[:, None]) @ peaks / count.clamp_min(1e-3)


def _uniform(low: float, high: float) -> float:
    return float(torch.empty((), device="cpu").uniform_(low, high))


@full_precision
def _recoloured(sound: Tensor) -> Tensor:
    """`(samples,)` at the same level, as through another microphone and desk. Few kits then stand for many."""
    changed = sound.clone()
    changed[1:].add_(sound[:-1], alpha=_uniform(-0.9, 0.6))  # brighter or duller
    for _ in range(_ECHOES):
        delay = round(_uniform(2, _LONGEST_ECHO))
        changed[delay:].add_(sound[:-delay], alpha=_uniform(-_MOST_ECHO, _MOST_ECHO))
    if _uniform(0, 1) < _DRIVEN:
        changed = torch.tanh(changed * (_uniform(0.1, 1.2) / rms(changed)))
    return changed * (rms(sound) / rms(changed))


def _faster(values: Tensor, speed: float) -> Tensor:
    """The last axis played at that speed, and cut or padded to its length."""
    length = values.shape[-1]
    changed = interpolate(values.reshape(1, -1, length), scale_factor=1 / speed, mode="linear")
    return pad(changed, (0, length - changed.shape[-1])).view_as(values)


class StrokeModule(MuonModule):
    """Each fresh passage brings `replay` more examples, in which earlier drums lie over other earlier music."""

    def __init__(self, model: StrokeFinder, learning_rate: float, weight_decay: float, replay: int) -> None:
        super().__init__(model, learning_rate, weight_decay)
        self.replay = replay
        self._music = deque[Tensor](maxlen=_REMEMBERED)
        self._drums = deque[tuple[Tensor, Tensor, Tensor]](maxlen=_REMEMBERED)

    def _remixed(self) -> tuple[Tensor, Tensor, Tensor]:
        drums, peaks, level_db = self._drums[int(torch.randint(len(self._drums), ()))]
        music = _recoloured(self._music[int(torch.randint(len(self._music), ()))])
        if _uniform(0, 1) > _WITH_DRUMS:
            return music, torch.zeros_like(peaks), level_db
        speed = _uniform(*_SPEEDS)
        drums, peaks, level_db = (_faster(x, speed) for x in (drums, peaks, level_db))
        return music + _recoloured(drums) * 10 ** (_uniform(*_DRUMS_DB) / 20), peaks, level_db

    def _examples(self, stems: Stems) -> list[Tensor]:
        audio = stems.passages.audio
        hop = self.model.hop_length
        peaks, level_db = stroke_targets(stems.strokes, audio.shape[1] // hop + 1, hop / self.model.sample_rate)
        scale = audio.std(-1, keepdim=True).clamp_min(1e-6)
        self._music.extend((audio - stems.drums) / scale)
        self._drums.extend(example for example in zip(stems.drums / scale, peaks, level_db) if example[1].any())
        remixes = [self._remixed() for _ in range(self.replay * len(audio) * bool(self._drums))]
        return [torch.stack(column) for column in zip(*zip(audio, peaks, level_db), *remixes)]

    def training_step(self, stems: Stems) -> Tensor:
        audio, peaks, level_db = self._examples(stems)
        maps = self.model(peak_normalize(audio) * from_db(_QUIETEST_DB * torch.rand_like(audio[:, :1])))
        plays = (nearby_mean(peaks.amax(1, keepdim=True)) > 1e-3).float()
        # Only the strokes' levels beside each other can be heard.
        error = maps.level_db - level_db
        error = error - (error * peaks).sum((1, 2), keepdim=True) / peaks.sum((1, 2), keepdim=True).clamp_min(1)
        loss = (
            _SCALE * binary_cross_entropy_with_logits(maps.logits, peaks)
            + _PLAYS_WEIGHT * binary_cross_entropy_with_logits(maps.plays, plays)
            + _LEVEL_WEIGHT * (error.abs() * peaks).sum() / peaks.sum().clamp_min(1)
        )
        self.log_loss(loss)
        return loss
