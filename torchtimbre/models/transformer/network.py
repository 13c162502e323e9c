"""The recogniser: a token for each note, and attention over the notes."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchtimbre._numbers import check_count, check_range
from torchtimbre.models.patch_recogniser import PatchRecogniser
from torchtimbre.models.sound import Sound, sound_of
from torchtimbre.models.transformer.attention import IMPOSSIBLE, NoteAttention, NoteContext
from torchtimbre.models.transformer.heads import LineUpHead, NoteHeads, Opinion, pool_over_players, votes
from torchtimbre.models.transformer.tokens import NoteTokens


class Judgement(NamedTuple):
    """What the network makes of `(batch, notes)` notes."""

    alone: Opinion
    """From each note's own sound."""
    together: Opinion
    """Among the other notes."""
    line_up: Tensor
    """`(batch, notes, classes)`: the logit that each class plays in the note's recording."""

    def logits(self, allowed: Tensor) -> Tensor:
        return in_line_up(self.together.logits, self.line_up).masked_fill(~allowed, IMPOSSIBLE)


def in_line_up(logits: Tensor, line_up: Tensor) -> Tensor:
    """A note's final logits: a class is likelier for it if that class plays at all."""
    return logits + nn.functional.logsigmoid(line_up)


class NoteNetwork(nn.Module):
    """All the weights of a `NoteTransformer`."""

    def __init__(
        self, classes: int, width: int, layers: int, heads: int, channels: int, harmonic_width: int, dropout: float
    ) -> None:
        super().__init__()
        self.tokens = NoteTokens(width, channels, harmonic_width, dropout)
        self.alone = NoteHeads(width, classes)
        self.opinion_table = nn.Parameter(0.3 * torch.randn(classes, width))
        self.allowed_table = nn.Parameter(0.3 * torch.randn(classes, width))
        self.attention = NoteAttention(width, layers, heads)
        self.together = NoteHeads(width, classes)
        self.line_up = LineUpHead()

    @property
    def heads(self) -> tuple[NoteHeads, NoteHeads]:
        """Before and after the attention."""
        return self.alone, self.together

    def _hints(self, alone: Opinion, allowed: Tensor) -> Tensor:
        """What attention is told of each note's class: by its sound, and by the user."""
        opinion = alone.logits.detach().masked_fill(~allowed, IMPOSSIBLE).softmax(-1)
        narrowing = allowed / allowed.sum(-1, keepdim=True) - 1 / allowed.shape[-1]  # zero if all are allowed
        dtype = self.opinion_table.dtype
        return opinion.to(dtype) @ self.opinion_table + narrowing.to(dtype) @ self.allowed_table

    def attend(self, tokens: Tensor, alone: Opinion, loudness: Tensor, notes: NoteContext) -> Tensor:
        """Each note's token among the others."""
        return self.attention(tokens + self._hints(alone, notes.allowed), notes, loudness, alone.embedding)

    def _judge_together(self, tokens: Tensor, notes: NoteContext) -> Opinion:
        logits, false, embedding = self.together(tokens)
        return Opinion(pool_over_players(logits, embedding, notes.same_recording()), false, embedding)

    def _who_plays(self, together: Opinion, notes: NoteContext) -> Tensor:
        same_recording = notes.same_recording().float()
        count = same_recording.sum(-1)
        own_votes = votes(together, notes.offset - notes.onset, notes.allowed)
        mean_votes = torch.einsum("bij,bjck->bick", same_recording / count[..., None], own_votes)
        return self.line_up(mean_votes.float(), count)

    def judge(self, tokens: Tensor, loudness: Tensor, notes: NoteContext) -> Judgement:
        """From the `(batch, notes, width)` tokens of single notes."""
        alone = self.alone(tokens)
        tokens = self.attend(tokens, alone, loudness, notes)
        together = self._judge_together(tokens, notes)
        return Judgement(alone, together, self._who_plays(together, notes))

    def forward(self, sound: Sound, notes: NoteContext) -> Judgement:
        """`sound` has the `(batch, notes)` of `notes` on one axis."""
        tokens = self.tokens(sound).unflatten(0, notes.pitch.shape)
        return self.judge(tokens, sound.loudness.view_as(notes.pitch), notes)


class NoteTransformer(PatchRecogniser):
    """Each note's harmonics become a token. Attention over a recording's tokens then names its notes and its line-up.

    Called on audio and F0s, it names each source by its own sound. `identify` also uses the attention.

    Args:
        classes: the instruments' names.
        width: the size of a note's token, which is also its timbre embedding.
        layers: of attention.
        heads: in each layer. They must divide `width`.
        channels: of the two convolutions over harmonics and time.
        harmonic_width: the numbers that describe one harmonic.
        dropout: the share of a note's features that training drops.

    Example:
        >>> model = tt.models.NoteTransformer(["flute", "cello"], width=32)
        >>> f0 = torch.full((1, 3, 63), 220.0)  # (batch, sources, time)
        >>> model(torch.randn(1, 16000), f0).shape
        torch.Size([1, 3, 2])
    """

    kind = "note-transformer"

    def __init__(
        self,
        classes: Sequence[str],
        width: int = 128,
        layers: int = 4,
        heads: int = 4,
        channels: int = 32,
        harmonic_width: int = 48,
        dropout: float = 0.1,
    ) -> None:
        super().__init__(classes)
        check_count("width", width, 1, 2048)
        check_count("layers", layers, 0, 32)
        check_count("heads", heads, 1, width)
        check_count("channels", channels, 1, 512)
        check_count("harmonic_width", harmonic_width, 1, 1024)
        check_range("dropout", dropout, 0, 0.9)
        if width % heads:
            raise ValueError(f"heads must divide width ({width}), got {heads}")
        self.config = {
            "classes": list(classes),
            "width": width,
            "layers": layers,
            "heads": heads,
            "channels": channels,
            "harmonic_width": harmonic_width,
            "dropout": dropout,
        }
        self.network = NoteNetwork(len(classes), width, layers, heads, channels, harmonic_width, dropout)

    def name_patches(self, patch: Tensor) -> tuple[Tensor, Tensor]:
        tokens = self.network.tokens(sound_of(patch, self.patches.numbers))
        return self.network.alone(tokens).logits.to(tokens.dtype), tokens
