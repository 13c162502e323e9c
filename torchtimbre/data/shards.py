"""Notes that stay on disk, of which a process holds only a shard at a time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torchtimbre.data.bank import NoteBank


def catalogue(banks: Sequence[NoteBank]) -> NoteBank:
    """All the notes, to select among. In place of its sound, each has the number of its bank and its row there."""
    if len(rates := {bank.sample_rate for bank in banks}) != 1:
        raise ValueError(f"banks must share one sample rate, got {sorted(rates)}")
    fields: dict = {"sample_rate": rates.pop()}
    for kind in ("instrument", "collection", "take"):
        names = {
            name: k for k, name in enumerate(sorted({each for bank in banks for each in getattr(bank, f"{kind}s")}))
        }
        renumbered = (
            torch.tensor([names[each] for each in getattr(bank, f"{kind}s")])[getattr(bank, kind)] for bank in banks
        )
        fields |= {kind: torch.cat(list(renumbered)), f"{kind}s": tuple(names)}
    fields |= {name: torch.cat([getattr(bank, name) for bank in banks]) for name in ("audio", "length", "pitch")}
    return NoteBank(**fields)


def index_of(bank: NoteBank, number: int) -> NoteBank:
    """One bank's part of a `catalogue`."""
    return replace(bank, audio=torch.stack([torch.full((len(bank),), number), torch.arange(len(bank))], -1))


def shard(notes: NoteBank, banks: Sequence[NoteBank], size: int, number: int, seed: int) -> NoteBank:
    """About `size` notes of a catalogue, read from `banks`. Successive numbers go through them all, then reshuffle.

    Every shard has every instrument, so a rare one's notes may be in several.
    """
    count = -(-len(notes) // size)
    order = np.random.default_rng([seed, number // count]).permutation(len(notes))
    keep = torch.zeros(len(notes), dtype=torch.bool)
    instrument = notes.instrument.numpy()[order]
    for label in range(len(notes.instruments)):
        rows = order[instrument == label]
        keep[rows[number % count % len(rows) :: count]] = True
    chosen = notes.subset(keep)
    audio = torch.zeros(len(chosen), int(chosen.length.max()), dtype=torch.float16)
    for target, (bank, row), length in zip(audio, chosen.audio.tolist(), chosen.length.tolist()):
        target[:length] = banks[bank].audio[row, :length]
    return replace(chosen, audio=audio)
