"""A network that judges a note on its own, from its patch."""

import torch
from torch import Tensor, nn

from torchtimbre.functional._precision import full_precision
from torchtimbre.models.encoders import CONTOURS, ENCODERS, Sound, bumps
from torchtimbre.models.patches import HARMONICS, LEVEL_UNIT_DB, ORDER, PER_FRAME, PER_HARMONIC

PLAYER_SIZE = 48
GESTURES = 7

_PITCH_BUMPS = 16
_NOTE_PITCHES = (24.0, 102.0)
_TRACK_WIDTH = 32
_TRACK_STEPS = 3
_STRONG_HARMONICS = 6


@full_precision
def sound_of(patch: Tensor, numbers: Tensor) -> Sound:
    """From `(notes, len(FRAMES), CHANNELS)` patches, and the `numbers` of their harmonics."""
    cells, frames, mudc = patch.split([len(PER_HARMONIC) * len(HARMONICS), len(PER_FRAME), ORDER], -1)
    cells = cells.unflatten(-1, (len(PER_HARMONIC), len(HARMONICS)))
    exists, sounding, pitch, bend, loudness, share = frames.split(1, -1)  # each (notes, frames, 1)
    weight = sounding / sounding.sum(1, keepdim=True).clamp_min(1)
    peak = torch.where(sounding > 0, loudness, -200).amax(1, keepdim=True)

    envelope = (loudness - peak).clamp(-40, 15) / 10 + 0.5
    mean_bend = (weight * bend).sum(1, keepdim=True)
    wobble = (5 * (bend - mean_bend)).clamp(-4, 4)
    contours = torch.cat([sounding, envelope, wobble, share], -1) * exists

    # A patch has each level within its frame. Its course needs one scale, and its small changes a finer one.
    present = cells[:, :, PER_HARMONIC.index("present")]
    level = cells[:, :, PER_HARMONIC.index("level")]
    course = (level + (loudness - peak).clamp(-60, 15) / LEVEL_UNIT_DB) * present
    change = 0.7 * (10 * course.diff(dim=1) * present[:, 1:] * present[:, :-1]).asinh()
    change = nn.functional.pad(change, (0, 0, 1, 0))
    cells = torch.cat([cells, course[:, :, None], change[:, :, None]], 2)

    pitches = (weight * pitch).sum(1) + 12 * numbers.log2()
    return Sound(cells, contours, 2 * mudc, pitches, peak.flatten())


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
            nn.Conv1d(CONTOURS + ORDER, _TRACK_WIDTH, 5, padding=2),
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
