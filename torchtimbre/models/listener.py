"""A network that judges a note on its own, from its patch."""

import torch
from torch import Tensor, nn

from torchtimbre.functional._precision import full_precision
from torchtimbre.models.encoders import CONTOURS, ENCODERS, Sound, bumps
from torchtimbre.models.patches import HARMONICS, LEVEL_UNIT_DB, ORDER, PER_FRAME, PER_HARMONIC

PLAYER_CODE = 48

_PITCH_BUMPS, _NOTE_PITCHES = 16, (24.0, 102.0)
_TRACK_CODE, _TRACK_STEPS = 32, 3


@full_precision
def sound_of(patch: Tensor, numbers: Tensor) -> Sound:
    """From `(notes, len(FRAMES), CHANNELS)` patches, and the `numbers` of their harmonics."""
    cells, frames, mudc = patch.split([len(PER_HARMONIC) * len(HARMONICS), len(PER_FRAME), ORDER], -1)
    cells = cells.unflatten(-1, (len(PER_HARMONIC), len(HARMONICS)))
    exists, sounding, pitch, bend, loudness, share = frames.split(1, -1)
    weight = sounding / sounding.sum(1, keepdim=True).clamp_min(1)
    peak = torch.where(sounding > 0, loudness, -200).amax(1, keepdim=True)
    centre = (weight * bend).sum(1, keepdim=True)
    envelope = (loudness - peak).clamp(-40, 15) / 10 + 0.5
    contours = torch.cat([sounding, envelope, (5 * (bend - centre)).clamp(-4, 4), share], -1) * exists
    # A patch has each level within its frame. Its course needs one scale, and its small changes a finer one.
    present, level = cells[:, :, 0], cells[:, :, 1]
    course = (level + (loudness - peak).clamp(-60, 15) / LEVEL_UNIT_DB) * present
    change = 0.7 * (10 * course.diff(dim=1) * present[:, 1:] * present[:, :-1]).asinh()
    cells = torch.cat([cells, course[:, :, None], nn.functional.pad(change, (0, 0, 1, 0))[:, :, None]], 2)
    return Sound(cells, contours, 2 * mudc, (weight * pitch).sum(1) + 12 * numbers.log2(), peak.flatten())


class Listener(nn.Module):
    """Gives a note's logits, its timbre, and its player's code. `encoder` is one of `ENCODERS`."""

    def __init__(self, encoder: str, logits: int, width: int, dropout: float) -> None:
        super().__init__()
        about = _TRACK_STEPS * _TRACK_CODE + _PITCH_BUMPS
        self.harmonics = ENCODERS[encoder](about)
        self.track = nn.Sequential(
            nn.Conv1d(CONTOURS + ORDER, _TRACK_CODE, 5, padding=2),
            nn.ReLU(),
            nn.Conv1d(_TRACK_CODE, _TRACK_CODE, 5, 2, 2),
            nn.ReLU(),
        )
        size = self.harmonics.size + about
        self.first = nn.Sequential(nn.Dropout(dropout), nn.Linear(size, width), nn.LayerNorm(width))
        self.second = nn.Sequential(nn.GELU(), nn.Linear(width, width), nn.GELU())
        self.player = nn.Sequential(nn.GELU(), nn.Linear(width, width // 2 + 1), nn.GELU())
        self.player_head = nn.Linear(width // 2 + 1, PLAYER_CODE)
        self.head = nn.Linear(width, logits)

    def forward(self, sound: Sound) -> tuple[Tensor, Tensor, Tensor]:
        tracks = torch.cat([sound.contours, sound.mudc], -1).to(self.head.weight.dtype)
        motion = self.track(tracks.mT).unflatten(-1, (_TRACK_STEPS, -1)).mean(-1).flatten(1)
        register = 2 * bumps(sound.pitches[:, 0], _NOTE_PITCHES, _PITCH_BUMPS)
        about = torch.cat([motion, register.to(motion.dtype)], -1)
        first = self.first(torch.cat([self.harmonics(sound, about), about], -1))
        timbre = self.second(first)
        return self.head(timbre), timbre, nn.functional.normalize(self.player_head(self.player(first)), dim=-1)
