"""Hearing notes as lines: attention over some ten seconds of them, which regroups and renames each.

One note's first second often cannot tell a singer from a guitar. Its line can: one note at a time, glides, vowels
that change, and a place above the chords and the bass. Classes enter only through their embeddings, and a class with
none is judged by its pooled evidence alone.
"""

import torch
from torch import Tensor, nn

from torchtimbre.legacy.two_encoders.evidence import LOG_FLOOR, Conditions, Evidence
from torchtimbre.legacy.two_encoders.note_encoder import GESTURES
from torchtimbre.models.sound import bumps

WINDOW = 192
"""Notes that attend to each other. Longer recordings are heard in windows that overlap, so the cost is linear."""

_MARGIN = WINDOW // 4  # notes at each end of a window that only serve as context
_WINDOWS_AT_ONCE = 64
_WIDTH = 64
_HEADS = 4
_PAIR_FEATURES = 9
_PAIR_WIDTH = 16
_PITCH_BUMPS = 14
_PITCHES = (26.0, 98.0)
_NOTE_FEATURES = _PITCH_BUMPS + GESTURES + 11
_PART_EMBEDDING = 16
_PART_SHARE = 0.3  # of the cosine between two notes' player embeddings that comes from their lines
_OVERLAP_SECONDS = 0.06


def _relations(notes: Evidence, probabilities: Tensor, is_note: Tensor) -> tuple[Tensor, Tensor]:
    """`(batch, notes, notes, _PAIR_FEATURES)`, and `(batch, notes, 5)`: each note's place in the texture."""
    onset = notes.onset[..., None]
    offset = notes.offset[..., None]
    interval = notes.pitch[:, None] - notes.pitch[..., None]
    apart = (onset.mT - onset).abs()
    shared = torch.minimum(offset, offset.mT) - torch.maximum(onset, onset.mT)  # negative for a gap
    same_player = notes.player @ notes.player.mT
    same_class = probabilities.sqrt() @ probabilities.sqrt().mT
    together = (shared > _OVERLAP_SECONDS).to(onset.dtype)
    same_start = (1 - apart / 0.08).clamp_min(0)
    pairs = [
        3 * same_player - 1,
        3 * same_class - 1.5,
        (interval.abs() / 3).log1p() - 1,
        (interval / 6).clamp(-1, 1),
        (apart.clamp_max(20) / 0.3).log1p() - 2,
        2 * same_start,
        2 * (1 - shared.abs() / 0.2).clamp_min(0),  # one follows the other
        2 * together,
        (notes.loudness[:, None] - notes.loudness[..., None]).abs().clamp_max(30) / 8 - 1,
    ]
    above = together * (interval > 0.5)
    below = together * (interval < -0.5)
    company = [above, below, same_start, together * same_player.clamp_min(0) ** 2, (apart < 1).to(onset.dtype)]
    texture = torch.cat([count @ is_note for count in company], -1).log1p()
    return torch.stack(pairs).movedim(0, -1), texture


class _Layer(nn.Module):
    """Attention that is biased by how two notes relate, and then a small network on each."""

    def __init__(self) -> None:
        super().__init__()
        self.project = nn.Sequential(nn.LayerNorm(_WIDTH), nn.Linear(_WIDTH, 3 * _WIDTH, bias=False))
        self.merge = nn.Linear(_WIDTH, _WIDTH, bias=False)
        self.refine = nn.Sequential(
            nn.LayerNorm(_WIDTH), nn.Linear(_WIDTH, 2 * _WIDTH), nn.ReLU(), nn.Linear(2 * _WIDTH, _WIDTH)
        )

    def forward(self, x: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """`(batch, notes, _WIDTH)` -> the same, and the attention `(batch, _HEADS, notes, notes)`."""
        query, key, value = self.project(x).unflatten(-1, (3, _HEADS, -1)).permute(2, 0, 3, 1, 4)
        attention = ((query * query.shape[-1] ** -0.5) @ key.mT + bias).softmax(-1)
        x = x + self.merge((attention @ value).transpose(1, 2).flatten(2))
        return x + self.refine(x), attention


class PartNetwork(nn.Module):
    """Gives `Evidence` new logits and player embeddings. `classes` counts the false note too."""

    def __init__(self, classes: int, layers: int) -> None:
        super().__init__()
        # Each class has three embeddings: for a note's probability of it, for its log, and for the answer.
        self.by_class = nn.Parameter(torch.zeros(classes, 3 * _WIDTH))
        self.embed = nn.Linear(_NOTE_FEATURES, _WIDTH)
        self.pairs = nn.Sequential(nn.Linear(_PAIR_FEATURES, _PAIR_WIDTH), nn.ReLU(inplace=True))
        self.biases = nn.Linear(_PAIR_WIDTH, _HEADS, bias=False)
        self.layers = nn.ModuleList(_Layer() for _ in range(layers))
        self.norm = nn.LayerNorm(_WIDTH)
        self.trust_head = nn.Linear(_WIDTH, _HEADS + 1)
        self.part_head = nn.Linear(_WIDTH, _PART_EMBEDDING)
        # So that it starts by leaving each note to itself.
        nn.init.zeros_(self.trust_head.weight)
        nn.init.zeros_(self.trust_head.bias)

    def _window(self, notes: Evidence, conditions: Conditions) -> Tensor:
        """`(batch, notes, logits + _PART_EMBEDDING)`, for recordings of at most `WINDOW` notes."""
        is_note = conditions.is_note(notes.pitch.shape[1])[..., None].to(notes.pitch.dtype)
        allowed = conditions.allowed[:, None]
        alone = (notes.logits + conditions.barred(notes.logits)).log_softmax(-1).clamp_min(LOG_FLOOR)
        probabilities = alone.exp() * allowed
        pairs, texture = _relations(notes, probabilities, is_note)
        bias = 2 * self.biases(self.pairs(pairs)).permute(0, 3, 1, 2) + (is_note.mT[:, None] - 1) * 1e4
        bias = bias.contiguous()

        mean_loudness = (notes.loudness[:, None] @ is_note)[:, 0] / is_note.sum(1).clamp_min(1)
        flags = [x[:, None].expand_as(notes.pitch) for x in (conditions.named, conditions.found, conditions.drums)]
        numbers = [
            (notes.offset - notes.onset).clamp(0.03, 4).log() + 1,
            (notes.loudness - mean_loudness).clamp(-30, 30) / 8,
            alone.amax(-1) + 1,
            *(2 * flag - 1 for flag in flags),
        ]
        register = 3 * bumps(notes.pitch, _PITCHES, _PITCH_BUMPS)
        features = torch.cat([register, notes.gestures, texture - 1, torch.stack(numbers, -1)], -1)
        by_probability, by_log, answers = conditions.rows_of(self.by_class).chunk(3, -1)
        x = self.embed(features) + 4 * probabilities @ by_probability + (1 - alone / LOG_FLOOR) * allowed @ by_log

        for layer in self.layers:
            x, attention = layer(x, bias)
        x = self.norm(x)
        views = torch.cat([alone[:, None], attention.to(alone.dtype) @ alone[:, None]], 1)  # (batch, views, notes, ·)
        trust = self.trust_head(x).mT[..., None] / 2
        logits = alone + (trust * views).sum(1) + x @ answers.mT / 4
        return torch.cat([logits, nn.functional.normalize(self.part_head(x), dim=-1)], -1)

    def _windows(self, notes: Evidence, conditions: Conditions) -> Tensor:
        """The same for any number of notes. The first and last windows of a recording lie within it."""
        batch, count = notes.pitch.shape
        stride = WINDOW - 2 * _MARGIN
        index = torch.arange(count, device=notes.pitch.device)
        last_start = (conditions.length[:, None] - WINDOW).clamp_min(0)
        starts = torch.minimum((index[::stride] - _MARGIN).clamp_min(0), last_start)  # (batch, windows)
        recording = torch.arange(batch, device=index.device).repeat_interleave(starts.shape[1])
        results = []
        for rows, first in zip(recording.split(_WINDOWS_AT_ONCE), starts.flatten().split(_WINDOWS_AT_ONCE)):
            window = Evidence(*(column[rows[:, None], first[:, None] + index[:WINDOW]] for column in notes))
            results.append(self._window(window, Conditions(*(column[rows] for column in conditions))))
        window_of_note = index // stride
        place = window_of_note * WINDOW + (index - starts[:, window_of_note]).clamp_max(WINDOW - 1)
        result = torch.cat(results).view(batch, -1, results[0].shape[-1])
        return result.gather(1, place[..., None].expand(-1, -1, result.shape[-1]))

    def forward(self, notes: Evidence, conditions: Conditions) -> Evidence:
        hear = self._window if notes.pitch.shape[1] <= WINDOW else self._windows
        logits, part = hear(notes, conditions).split([notes.logits.shape[-1], _PART_EMBEDDING], -1)
        player = torch.cat([(1 - _PART_SHARE) ** 0.5 * notes.player, _PART_SHARE**0.5 * part], -1)
        return notes._replace(logits=logits, player=player)
