"""Choosing which notes of a bank sound, when, and at what pitch."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchtimbre.data.bank import NoteBank
from torchtimbre.mixing.generator import TensorGenerator
from torchtimbre.mixing.settings import MixerSettings

_KEY_SPAN = 1000  # keeps the pitches of different timbres apart in one sorted list


class Score(NamedTuple):
    """Each field is `(batch, voices, notes)`. `skip` is how many seconds into its sample a note starts."""

    row: Tensor
    label: Tensor
    pitch: Tensor
    rate: Tensor
    onset: Tensor
    offset: Tensor
    skip: Tensor


class Composer(nn.Module):
    """Draws scores. A timbre is one instrument of one collection, and a voice keeps to one timbre."""

    keys: Tensor
    rows: Tensor
    pitches: Tensor
    seconds: Tensor
    counts: Tensor
    starts: Tensor
    shares: Tensor

    def __init__(self, bank: NoteBank, settings: MixerSettings) -> None:
        super().__init__()
        self.settings = settings
        timbre = (bank.instrument * len(bank.collections) + bank.collection).cpu()
        keys, rows = (timbre * _KEY_SPAN + bank.pitch.cpu().round().long()).sort(stable=True)
        counts = timbre.bincount(minlength=len(bank.instruments) * len(bank.collections))
        weights = torch.tensor([float(settings.collection_weights.get(name, 1)) for name in bank.collections])
        if not (weights > 0).all():
            raise ValueError(f"collection_weights must be positive, got {settings.collection_weights}")
        shares = (counts ** (1.0 - settings.balance) * (counts > 0)).view(len(bank.instruments), -1) * weights
        tables = {
            "keys": keys,
            "rows": rows,
            "pitches": bank.pitch.cpu(),
            "seconds": bank.length.cpu() / bank.sample_rate,
            "counts": counts,
            "starts": counts.cumsum(0) - counts,
            "shares": shares.cumsum(-1) / shares.sum(-1, keepdim=True),
        }
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)

    def _timbres(self, generator: TensorGenerator, batch: int, voices: int) -> Tensor:
        instruments, collections = self.shares.shape
        label = generator.uniform(0, 1, batch, instruments).argsort().repeat(1, -(-voices // instruments))[:, :voices]
        collection = (generator.uniform(0, 1 - 1e-5, batch, voices, 1) >= self.shares[label]).sum(-1)
        timbre = label * collections + collection
        return torch.where(generator.bernoulli(self.settings.doubling, batch, voices), timbre[:, :1], timbre)[..., None]

    def _melodies(self, generator: TensorGenerator, first: Tensor) -> Tensor:
        """Keys that wander from `first`, pulled onto the notes of triads in the consonant mixtures."""
        (batch, voices, _) = first.shape
        notes = self.settings.notes_per_voice
        steps = (generator.normal(batch, voices, notes) * 2.5).round().long()
        keys = first + steps.cumsum(-1) - steps[..., :1]
        root = generator.below(12, batch, 1, notes)
        triad = torch.stack([root, root + 3 + generator.below(2, batch, 1, notes), root + 7], -1)
        moves = (triad - keys[..., None] % _KEY_SPAN + 6) % 12 - 6
        move = moves.gather(-1, moves.abs().argmin(-1, keepdim=True)).squeeze(-1)
        keys = keys + move * generator.bernoulli(self.settings.consonance, batch, 1, 1)
        # Two voices in unison cannot be told apart, so most are moved off each other.
        pitch = keys % _KEY_SPAN
        earlier = torch.ones(voices, voices, dtype=torch.bool, device=keys.device).tril(-1)[..., None]
        unison = ((pitch[:, :, None] == pitch[:, None]) & earlier).any(2)
        return keys + 5 * unison * generator.bernoulli(0.85 * (self.settings.consonance > 0), batch, voices, notes)

    def _timing(self, generator: TensorGenerator, batch: int, voices: int) -> tuple[Tensor, Tensor]:
        notes = self.settings.notes_per_voice
        slot = self.settings.seconds / notes
        is_free = generator.bernoulli(self.settings.stagger, batch, voices, 1)
        shared = generator.uniform(0.6, 1.4, batch, 1, notes) if notes > 1 else 1.0
        span = slot * torch.where(is_free, generator.uniform(0.2, 1.6, batch, voices, notes), shared)
        onset = span.cumsum(-1) - span + is_free * slot * generator.uniform(-0.15, 0.4, batch, voices, 1)
        is_detached = generator.bernoulli(0.3 * (notes > 1), batch, voices, notes)
        return onset, span * torch.where(is_detached, generator.uniform(0.4, 1, batch, voices, notes), 1)

    def forward(self, generator: TensorGenerator, batch: int) -> Score:
        settings = self.settings
        shape = batch, settings.polyphony[1], settings.notes_per_voice
        timbre = self._timbres(generator, *shape[:2])
        start = self.starts[timbre]
        count = self.counts[timbre]
        shift = settings.shift_semitones
        first = (
            self.keys[start + generator.below(count, *timbre.shape)]
            + generator.below(2 * shift + 1, *timbre.shape)
            - shift
        )
        keys = self._melodies(generator, first)
        low = torch.searchsorted(self.keys, keys - shift)
        high = torch.searchsorted(self.keys, keys + shift + 1)
        place = (low + generator.below(high - low, *shape)).clamp(start, start + count - 1)
        row = self.rows[place]
        cents = generator.spread(settings.detune_cents, *shape) + generator.spread(settings.tuning_cents, batch, 1, 1)
        semitones = (keys - self.keys[place]).clamp(-shift, shift) + cents / 100
        rate = torch.exp2(semitones / 12)
        onset, duration = self._timing(generator, *shape[:2])
        available = self.seconds[row] / rate
        skip = generator.bernoulli(settings.legato, *shape) * generator.uniform(0.03, 0.3, *shape) * available
        offset = onset + torch.minimum(duration, available - skip)
        label = (timbre // self.shares.shape[1]).expand(shape)
        return Score(row, label, self.pitches[row] + semitones, rate, onset, offset, skip)
