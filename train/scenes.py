"""Synthetic pieces from collections that a model never heard, for fitting and for measuring."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

import torchtimbre as tt
from torchtimbre.mixing.pieces import Part, play_piece, timbres

SECONDS, LATE = 14, 10.5


class Scene(NamedTuple):
    kind: str
    audio: torch.Tensor
    notes: list[tt.Note]
    judged: list[tt.Note]
    """The notes that the scene is about."""


def unheard(bank: tt.NoteBank, model: tt.models.Recogniser) -> tt.NoteBank:
    return bank.select(collections=[name for name in bank.collections if name not in model.trained_on])


def scenes(bank: tt.NoteBank, rounds: int, seed: int) -> Iterator[Scene]:
    """Each round has a scene of every kind. The classes take turns at leading."""
    rng, every = np.random.default_rng(seed), timbres(bank)

    def part(name: str, **settings: object) -> Part:
        own = [timbre for timbre in every if timbre.instruments == (name,)]
        return Part(own[rng.integers(len(own))], **settings)

    for number in range(rounds):
        lead = bank.instruments[number % len(bank.instruments)]
        others = [str(name) for name in rng.permutation(bank.instruments) if name != lead]
        band = [
            part("piano", voices=3, gain_db=-8, pitches=(48, 80)),
            part("double_bass", gain_db=-4, pitches=(28, 52)),
        ]
        kinds = {
            "solo": [part(lead)],
            "duet": [part(lead), part(others[0])],
            "quartet": [part(name) for name in (lead, *others[1:4])],
            "two of a kind": [part(lead, voices=2)],
            "two of a kind and two more": [part(lead, voices=2), *map(part, others[6:8])],
            "late entry": [part(lead, span=(LATE, SECONDS)), *map(part, others[4:6])],
            "late entry after a solo": [part(lead, span=(LATE, SECONDS)), part(others[8], span=(0, LATE))],
            "piano chords": [part("piano", voices=4, pitches=(40, 88))],
            "guitar chords": [part("guitar", voices=3)],
            "violin double stops": [part("violin", voices=2, pitches=(55, 86))],
            "saxophone over a band": [part("saxophone"), *band],
        }
        for kind, parts in kinds.items():
            audio, notes = play_piece(parts, SECONDS, int(rng.integers(2**31)), drums="band" in kind)
            is_about_lead = kind.startswith(("late entry", "saxophone"))
            yield Scene(
                kind, audio, notes, [n for n in notes if not is_about_lead or n.instrument in parts[0].bank.instruments]
            )
