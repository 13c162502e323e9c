"""Excerpts of real recordings as parts, with their own slurs, breath and words."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import soxr

from torchtimbre.data.recorded.tracks import LONGEST_NOTE, Track
from torchtimbre.mixing.generator import weighted_index
from torchtimbre.mixing.music.lines import chroma
from torchtimbre.mixing.plan.players import STRUCK, Player, levels
from torchtimbre.notes.transcript import tuning_of

_EVEN_SECONDS = 300.0  # with so many of phrases, a class uses them as often as its sampled notes
_MOST_MIXES = 0.5  # share of the passages, where there is anything else to play
_SHIFTS = np.arange(-2, 3)  # semitones; further, an instrument changes its size too much
_CANDIDATES = 3  # excerpts, of which the one that best fits the other parts is taken


class Cue(NamedTuple):
    """Where an excerpt starts, in seconds, and the semitones by which it is played higher and faster."""

    track: Track
    start: float
    shift: float


class Phrase(NamedTuple):
    audio: np.ndarray
    """At unit RMS while it sounds."""
    notes: np.ndarray
    """Rows of `NOTE_FIELDS`."""


def _notes_between(track: Track, start: float, stop: float) -> np.ndarray:
    notes = track.notes()
    first, last = notes["onset"].searchsorted([start - LONGEST_NOTE, stop])
    notes = np.array(notes[first:last])
    return notes[notes["offset"] > start]


class Phrases:
    """Tracks to draw excerpts from. `weights` go by collection."""

    def __init__(self, tracks: Sequence[Track], weights: dict[str, float], sample_rate: int) -> None:
        self.sample_rate = sample_rate
        self._collection_weights = weights
        self._tracks: dict[str | None, list[Track]] = defaultdict(list)  # mixes are under None
        self._songs: dict[str, list[Track]] = defaultdict(list)
        for track in tracks:
            self._tracks[None if track.is_mix else track.instruments[0]].append(track)
            self._songs[track.song].append(track)
        self._weights = {
            name: np.array([weights.get(track.collection, 1) * track.seconds**0.5 for track in group])
            for name, group in self._tracks.items()
        }

    def _plenty(self, instrument: str | None) -> float:
        """From 0 to 1. A few seconds of phrases must not crowd out many sampled players."""
        tracks = self._tracks.get(instrument, [])
        seconds = sum(track.seconds * min(self._collection_weights.get(track.collection, 1), 1) for track in tracks)
        return seconds / (seconds + _EVEN_SECONDS)

    def mix_share(self, has_players: bool) -> float:
        """The share of passages that are excerpts of whole mixes."""
        return _MOST_MIXES * self._plenty(None) if has_players else 1.0

    def players(self, sampled: list[Player], readiness: float) -> list[Player]:
        """One for each class that has phrases, weighted against the `sampled` players of that class."""
        players = []
        for name, tracks in self._tracks.items():
            if name is not None:
                share = readiness * self._plenty(name)
                sampled_weight = sum(player.weight for player in sampled if player.instrument == name)
                pitches = np.unique([pitch for track in tracks for pitch in track.pitches])
                weight = sampled_weight * share / (1 - share) if sampled_weight else 1.0
                players.append(Player(name, np.zeros(0, int), pitches, name in STRUCK, weight))
        return players

    def cue(
        self, rng: np.random.Generator, instrument: str | None, seconds: float, key: np.ndarray, tuning: float
    ) -> Cue:
        """An excerpt of an instrument, or of a mix for None, shifted to fit the chroma `key` and the `tuning`."""
        track = self._tracks[instrument][weighted_index(rng, self._weights[instrument])]
        onsets = track.notes()["onset"]
        candidates = []
        for _ in range(_CANDIDATES):
            start = onsets[rng.integers(len(onsets))] - rng.uniform(0, 0.5) * seconds
            notes = _notes_between(track, start, start + seconds)
            own_tuning = tuning_of(notes["pitch"], notes["offset"] - notes["onset"])
            own_key = chroma(np.column_stack([notes["onset"], notes["offset"], notes["pitch"] - own_tuning]))
            fits = [np.roll(own_key, shift) @ key + 0.05 * rng.random() for shift in _SHIFTS]
            candidates.append((max(fits), Cue(track, start, _SHIFTS[np.argmax(fits)] + tuning - own_tuning)))
        return max(candidates, key=lambda candidate: candidate[0])[1]

    def cue_along(self, instrument: str, taken: list[Cue]) -> Cue | None:
        """The stem that was played together with one of the excerpts that are `taken`, if there is one."""
        used = [cue.track for cue in taken]
        for cue in taken:
            for track in self._songs[cue.track.song]:
                if track.instruments == (instrument,) and track not in used:
                    return cue._replace(track=track)
        return None

    def read(self, cue: Cue, seconds: float) -> Phrase:
        speed = 2 ** (cue.shift / 12)
        length = round(seconds * self.sample_rate)
        audio = cue.track.samples(round(cue.start * self.sample_rate), int(length * speed) + 2)
        audio = soxr.resample(audio, speed, 1, "MQ")[:length]
        energy = levels(audio, self.sample_rate) ** 2
        sounding_rms = np.sqrt(np.average(energy, weights=np.sqrt(energy)))
        notes = _notes_between(cue.track, cue.start, cue.start + seconds * speed)
        notes["onset"] = (notes["onset"] - cue.start) / speed
        notes["offset"] = (notes["offset"] - cue.start) / speed
        notes["pitch"] += cue.shift
        # A rest must not be raised until its noise is as loud as a part.
        return Phrase(audio / np.float32(max(sounding_rms, 0.01)), notes)
