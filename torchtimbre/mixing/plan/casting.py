"""Deciding who plays each line."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from torchtimbre.instruments import INSTRUMENTS
from torchtimbre.mixing.generator import weighted_index
from torchtimbre.mixing.music.lines import Line, Role
from torchtimbre.mixing.music.styles import Style
from torchtimbre.mixing.plan.players import Player

_STRINGS = ("violin", "viola", "cello", "double_bass")
_WINDS = ("flute", "oboe", "clarinet", "bassoon", "horn", "saxophone")
_BRASS = ("trumpet", "horn", "trombone", "tuba")
_BAND = ("voice", "guitar", "electric_guitar", "electric_bass", "double_bass", "piano", "organ", "synth", "saxophone")
_FAMILIES = ((*_STRINGS, "piano"), _WINDS, _BRASS, (*_STRINGS, *_WINDS, *_BRASS, "piano"), _BAND, ("voice", "piano"))
_FAMILY_WEIGHTS = np.array([0.15, 0.13, 0.08, 0.37, 0.2, 0.07])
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
_OCTAVE_WEIGHTS = np.array([0.05, 0.3, 1, 0.3, 0.05])
_REACH = 2.5  # semitones that a sample is shifted without changing much
_BEYOND_COMPASS = 0.9  # semitones
# Shares of the ensembles.
_AS_WRITTEN = 0.3
_ONE_FAMILY = 0.6
_ONE_CLASS = 0.05
_DOUBLING = 0.12
# Weights, beside a usual choice's 1.
_UNFAVOURED = 1e-4
_OUT_OF_STYLE = 0.04
_WRITTEN_IN_A_BAND = 4.0
_PLUCKED_BAND_BASS = 30.0


class Part(NamedTuple):
    """A line, moved into the range of the player who takes it."""

    notes: np.ndarray
    player: Player
    role: Role = "melody"


class Casting:
    """Mostly draws ensembles as they are usual, but any class may meet any other."""

    def __init__(self, players: list[Player]) -> None:
        self.players = players
        distance = np.array([np.abs(player.pitches[:, None] - np.arange(128)).min(0) for player in players])
        self._covers = distance <= _REACH  # (players, pitches)
        self._weight = np.array([player.weight for player in players])
        self._is_struck = np.array([player.is_struck for player in players])
        members = defaultdict(list)
        for index, player in enumerate(players):
            members[player.instrument].append(index)
        self._members = dict(members)
        self._classes = list(members)
        covered = np.array([np.average(self._covers[rows], 0, self._weight[rows] + 1e-9) for rows in members.values()])
        self._range = (covered / (0.5 * covered.max(1, keepdims=True))).clip(0, 1)  # (classes, pitches)
        self._compass = {
            name: (min(players[row].pitches[0] for row in rows), max(players[row].pitches[-1] for row in rows))
            for name, rows in members.items()
        }

    def _role_weight(self, name: str, role: Role) -> float:
        if role == "bass":
            return _BASS.get(name, 0.5)
        if role != "chords":
            return _MELODY.get(name, 1.0)
        can_ring = name != "electric_bass" and self._is_struck[self._members[name]].mean() > 0.9
        return _CHORDS.get(name, 1.0 if can_ring else 1e-6)

    def _into_compass(self, pitch: np.ndarray, player: Player) -> np.ndarray:
        """What lies under a violin's lowest string tells that it is no violin, so no class leaves its compass."""
        lowest, highest = self._compass[player.instrument]
        low = max(player.pitches[0] - 2 * _REACH, lowest - _BEYOND_COMPASS)
        high = max(min(player.pitches[-1] + 2 * _REACH, highest + _REACH), low + 12)
        octaves_up = np.ceil((low - pitch).clip(0) / 12)
        octaves_down = np.ceil((pitch - high).clip(0) / 12)
        return pitch + 12 * (octaves_up - octaves_down)

    def _part(self, rng: np.random.Generator, line: Line, class_weights: list[float], in_band: bool = False) -> Part:
        """Draw a class that can play the line, then its octave, and then a player."""
        pitches = (line.notes[:, 2].round().astype(int) + _OCTAVES[:, None]).clip(0, 127)  # (octaves, notes)
        strictness = 2 if line.role == "chords" else 5
        fit = self._range[:, pitches].mean(-1) ** strictness * _OCTAVE_WEIGHTS  # (classes, octaves)
        chosen = weighted_index(rng, fit.sum(-1) * class_weights)
        name = self._classes[chosen]

        outside = np.abs(pitches - pitches.clip(*REGISTERS.get(name, (0, 127)))).mean(-1)
        octave = weighted_index(rng, fit[chosen] * np.exp((outside.min() - outside) / _STRAYING))

        members = self._members[name]
        coverage = self._covers[members][:, pitches[octave]].mean(-1)
        weights = self._weight[members] * (coverage**3 + 1e-4)
        if in_band and name == "double_bass":
            weights = weights * np.where(self._is_struck[members], _PLUCKED_BAND_BASS, 1)
        player = self.players[members[weighted_index(rng, weights)]]
        pitch = self._into_compass(line.notes[:, 2] + _OCTAVES[octave], player)
        return Part(np.column_stack([line.notes[:, :2], pitch]), player, line.role)

    def __call__(
        self, rng: np.random.Generator, lines: list[Line], solos: float = 0.0, may_double: bool = True
    ) -> list[Part]:
        """An ensemble for the lines or, with the probability `solos`, a soloist for one of them."""
        if lines and rng.random() < solos:
            lines = [lines[rng.integers(len(lines))]]
        elif lines and may_double and rng.random() < _DOUBLING:
            doubled = lines[rng.integers(len(lines))]
            if doubled.role != "chords":
                lines = [*lines, doubled._replace(instrument=None)]
        as_written = rng.random() < _AS_WRITTEN
        one_class = rng.random() < _ONE_CLASS
        family = tuple(self._classes)
        if len(lines) > 1 and rng.random() < _ONE_FAMILY:
            # The user's own classes belong to every family, or they would mostly be heard alone.
            added = [name for name in self._classes if name not in INSTRUMENTS]
            family = (*_FAMILIES[weighted_index(rng, _FAMILY_WEIGHTS)], *added)
        parts: list[Part] = []
        for index in rng.permutation(len(lines)):
            line = lines[index]
            taken = [part.player.instrument for part in parts]
            if one_class and taken:
                favoured = taken[:1]
            elif as_written and line.instrument:
                favoured = [line.instrument]
            else:
                favoured = [name for name in family if name not in taken or name in ("violin", "voice")] or [*family]
            weights = [
                self._role_weight(name, line.role) * (1 if name in favoured else _UNFAVOURED) for name in self._classes
            ]
            parts.append(self._part(rng, line, weights))
        return parts

    def band(self, rng: np.random.Generator, lines: list[Line], style: Style) -> list[Part]:
        """A band of that style for the lines."""
        parts = []
        for line in lines:
            weights = []
            for name in self._classes:
                weight = self._role_weight(name, line.role)
                if name in INSTRUMENTS:
                    weight = style.casts[line.role].get(name, _OUT_OF_STYLE * min(weight, 1))
                weights.append(weight * (_WRITTEN_IN_A_BAND if name == line.instrument else 1))
            parts.append(self._part(rng, line, weights, in_band=True))
        return parts
