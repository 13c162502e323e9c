"""Deciding who plays each line."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from torchtimbre.mixing.lines import Line
from torchtimbre.mixing.players import Player

_STRINGS = ("violin", "viola", "cello", "double_bass")
_WINDS = ("flute", "oboe", "clarinet", "bassoon", "horn", "saxophone")
_BRASS = ("trumpet", "horn", "trombone", "tuba")
_BAND = ("voice", "guitar", "electric_guitar", "electric_bass", "double_bass", "piano", "organ", "synth", "saxophone")
_FAMILIES = ((*_STRINGS, "piano"), _WINDS, _BRASS, (*_STRINGS, *_WINDS, *_BRASS, "piano"), _BAND, ("voice", "piano"))
_FAMILY_CHANCES = (0.15, 0.13, 0.08, 0.37, 0.2, 0.07)
# How often a class is drawn for a role, beside the usual one.
_CHORDS = {"piano": 5, "guitar": 2, "electric_guitar": 1.5, "organ": 1, "harp": 1, "harpsichord": 0.7, "synth": 0.5}
_CHORDS |= {"accordion": 0.7, "mallets": 0.5, "banjo": 0.5, "other": 0.3}
_BASS = {"double_bass": 6, "electric_bass": 8, "tuba": 2}
_MELODY = dict.fromkeys(_CHORDS, 0.45) | {"voice": 1.6, "other": 0.6, "mallets": 0.7, "electric_bass": 0.4}
# Where most of an instrument's notes lie in music. Samples cover its whole compass evenly, rare high notes too.
REGISTERS = {
    "flute": (65, 91),
    "oboe": (63, 86),
    "clarinet": (53, 84),
    "bassoon": (38, 65),
    "saxophone": (46, 80),
    "trumpet": (57, 80),
    "horn": (50, 74),
    "trombone": (43, 68),
    "tuba": (29, 55),
    "violin": (57, 88),
    "viola": (50, 76),
    "cello": (38, 68),
    "double_bass": (28, 53),
    "guitar": (42, 74),
    "electric_guitar": (40, 80),
    "electric_bass": (28, 52),
    "voice": (45, 79),
    "banjo": (50, 76),
    "accordion": (48, 86),
    "mallets": (55, 96),
}
_STRAYING = 1.5  # mean semitones outside the register that make an octave e times less likely
_OCTAVES = np.array([-24, -12, 0, 12, 24])
_OCTAVE_CHANCES = np.array([0.05, 0.3, 1, 0.3, 0.05])
_REACH = 2.5  # semitones that a sample is shifted without changing much
_BEYOND_COMPASS = 0.9  # semitones
_AS_WRITTEN, _ONE_FAMILY, _ONE_CLASS, _SOLO, _DOUBLING = 0.3, 0.6, 0.05, 0.15, 0.12


class Part(NamedTuple):
    """A line, moved into the range of the player who takes it."""

    notes: np.ndarray
    player: Player


def _pick(rng: np.random.Generator, weights: np.ndarray) -> int:
    total = np.cumsum(weights + 1e-12)
    return int(total.searchsorted(rng.random() * total[-1]))


class Casting:
    """Mostly draws ensembles as they are usual, but any class may meet any other."""

    def __init__(self, players: list[Player]) -> None:
        self.players = players
        distance = np.array([np.abs(player.pitches[:, None] - np.arange(128)).min(0) for player in players])
        self._covers = distance <= _REACH
        members = defaultdict(list)
        for index, player in enumerate(players):
            members[player.instrument].append(index)
        self._members, self._classes = dict(members), list(members)
        self._weight = np.array([player.weight for player in players])
        shares = np.array([np.average(self._covers[own], 0, self._weight[own] + 1e-9) for own in members.values()])
        self._range = (shares / (0.5 * shares.max(1, keepdims=True))).clip(0, 1)  # (classes, pitches)
        self._compass = {
            name: (min(players[k].pitches[0] for k in own), max(players[k].pitches[-1] for k in own))
            for name, own in members.items()
        }
        struck = [np.mean([players[index].is_struck for index in own]) > 0.9 for own in members.values()]
        self._roles = {
            "melody": np.array([_MELODY.get(name, 1.0) for name in members]),
            "bass": np.array([_BASS.get(name, 0.5) for name in members]),
            "chords": np.array([_CHORDS.get(name, 1e-6 + is_struck) for name, is_struck in zip(members, struck)]),
        }
        self._roles["chords"][[name == "electric_bass" for name in members]] = 1e-6

    def _part(self, rng: np.random.Generator, line: Line, favoured: tuple[str | None, ...]) -> Part:
        pitches = (line.notes[:, 2].round().astype(int) + _OCTAVES[:, None]).clip(0, 127)  # (octaves, notes)
        fit = self._range[:, pitches].mean(-1) ** (2 if line.role == "chords" else 5) * _OCTAVE_CHANCES
        wanted = np.array([1 if name in favoured else 1e-4 for name in self._classes]) * self._roles[line.role]
        chosen = _pick(rng, fit.sum(-1) * wanted)
        lowest, highest = REGISTERS.get(self._classes[chosen], (0, 127))
        outside = np.abs(pitches - pitches.clip(lowest, highest)).mean(-1)
        octave = _pick(rng, fit[chosen] * np.exp((outside.min() - outside) / _STRAYING))
        members = self._members[self._classes[chosen]]
        coverage = self._covers[members][:, pitches[octave]].mean(-1)
        player = self.players[members[_pick(rng, self._weight[members] * (coverage**3 + 1e-4))]]
        notes = line.notes + np.array([0, 0, _OCTAVES[octave]])
        # What lies under a violin's lowest string tells that it is no violin, so no class leaves its compass.
        lowest, highest = self._compass[player.instrument]
        low = max(player.pitches[0] - 2 * _REACH, lowest - _BEYOND_COMPASS)
        high = max(min(player.pitches[-1] + 2 * _REACH, highest + _REACH), low + 12)
        notes[:, 2] += 12 * np.ceil((low - notes[:, 2]).clip(0) / 12) - 12 * np.ceil((notes[:, 2] - high).clip(0) / 12)
        return Part(notes, player)

    def __call__(self, rng: np.random.Generator, lines: list[Line]) -> list[Part]:
        if lines and rng.random() < _SOLO:
            lines = [lines[rng.integers(len(lines))]]
        elif lines and rng.random() < _DOUBLING:
            doubled = lines[rng.integers(len(lines))]
            lines = [*lines, doubled._replace(instrument=None)] if doubled.role != "chords" else lines
        as_written, family = rng.random() < _AS_WRITTEN, tuple(self._classes)
        if len(lines) > 1 and rng.random() < _ONE_FAMILY:
            family = _FAMILIES[_pick(rng, np.array(_FAMILY_CHANCES))]
        one_class, parts = rng.random() < _ONE_CLASS, list[Part]()
        for index in rng.permutation(len(lines)):
            line, taken = lines[index], [part.player.instrument for part in parts]
            fresh = tuple(name for name in family if name not in taken or name in ("violin", "voice"))
            favoured = (line.instrument,) if as_written and line.instrument else fresh or family
            parts.append(self._part(rng, line, (taken[0],) if one_class and taken else favoured))
        return parts
