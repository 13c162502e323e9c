"""A network that judges a note on its own, from its patch."""

import torch
from torch import Tensor, nn

from torchtimbre.legacy.two_encoders.encoders import ENCODERS
from torchtimbre.models.patches import ORDER, PER_HARMONIC
from torchtimbre.models.sound import CONTOURS, Sound, bumps

PLAYER_SIZE = 48
GESTURES = 7

_PITCH_BUMPS = 16
_NOTE_PITCHES = (24.0, 102.0)
_TRACK_WIDTH = 32
_TRACK_STEPS = 3
_STRONG_HARMONICS = 6


def gestures_of(sound: Sound) -> Tensor:
    """`(notes, GESTURES)`: how each note moves and how clearly it is heard. Along a line these tell the player."""
    sounding, envelope, wobble, share = sound.contours.unbind(-1)  # each (notes, frames)
    weight = sounding / sounding.sum(1, keepdim=True).clamp_min(1)
    progress = weight.cumsum(1) - 0.5
    mean_mudc = (weight[..., None] * sound.mudc).sum(1, keepdim=True)
    vowel_change = (sound.mudc - mean_mudc).abs().mean(-1)
    strong = sound.cells[..., :_STRONG_HARMONICS].mean(-1)
    per_frame = [
        wobble.abs(),
        3 * wobble * progress,
        5 * envelope * progress,
        5 * vowel_change,
        share,
        strong[..., PER_HARMONIC.index("prominence")],
        strong[..., PER_HARMONIC.index("overlap")],
    ]
    return (weight[..., None] * torch.stack(per_frame, -1)).sum(1)


class NoteEncoder(nn.Module):
    """Gives a note's logits, and embeddings of its timbre and its player. `encoder` is one of `ENCODERS`."""

    def __init__(self, encoder: str, logits: int, width: int, dropout: float) -> None:
        super().__init__()
        summary_size = _TRACK_STEPS * _TRACK_WIDTH + _PITCH_BUMPS
        self.harmonics = ENCODERS[encoder](summary_size)
        self.track = nn.Sequential(
            nn.Conv1d(len(CONTOURS) + ORDER, _TRACK_WIDTH, 5, padding=2),
            nn.ReLU(),
            nn.Conv1d(_TRACK_WIDTH, _TRACK_WIDTH, 5, 2, 2),
            nn.ReLU(),
        )
        size = self.harmonics.size + summary_size
        self.first = nn.Sequential(nn.Dropout(dropout), nn.Linear(size, width), nn.LayerNorm(width))
        self.second = nn.Sequential(nn.GELU(), nn.Linear(width, width), nn.GELU())
        self.player = nn.Sequential(nn.GELU(), nn.Linear(width, width // 2 + 1), nn.GELU())
        self.player_head = nn.Linear(width // 2 + 1, PLAYER_SIZE)
        self.head = nn.Linear(width, logits)

    def features(self, sound: Sound) -> Tensor:
        """`(notes, width)`, normalised: what the logits and both embeddings are read from."""
        tracks = torch.cat([sound.contours, sound.mudc], -1).to(self.head.weight.dtype)
        motion = self.track(tracks.mT).unflatten(-1, (_TRACK_STEPS, -1)).mean(-1).flatten(1)
        register = 2 * bumps(sound.pitches[:, 0], _NOTE_PITCHES, _PITCH_BUMPS)
        summary = torch.cat([motion, register.to(motion.dtype)], -1)
        return self.first(torch.cat([self.harmonics(sound, summary), summary], -1))

    def forward(self, sound: Sound) -> tuple[Tensor, Tensor, Tensor]:
        features = self.features(sound)
        timbre = self.second(features)
        player = nn.functional.normalize(self.player_head(self.player(features)), dim=-1)
        return self.head(timbre), timbre, player
