"""A bank's notes made ready for playing: grouped by player, and looped so that they can be held."""

from collections import defaultdict
from itertools import chain
from typing import NamedTuple

import numpy as np
import soxr
import torch
from scipy.signal import correlate
from torch import Tensor

from torchtimbre.data.bank import NoteBank

# Notes are kept at twice the rate, where linear interpolation is clean enough to shift their pitch.
OVERSAMPLING = 2
STRUCK = ("piano", "guitar", "electric_guitar", "electric_bass", "harp", "harpsichord", "mallets", "banjo")
LEVEL_SECONDS = 0.02
_GUARD_SECONDS = 0.05  # of the loop, repeated after its end so that no block has to wrap
_LOOP_SECONDS = 0.45
_SHORT_TECHNIQUES = ("pizzicato", "staccato")
_SHORT_TECHNIQUE_WEIGHT = 0.35
_FULL_SET = 100  # notes; a player with more is drawn no more often


class Player(NamedTuple):
    """The notes of one timbre, as rows of the bank in order of pitch. With no rows, it stands for real phrases."""

    instrument: str
    rows: np.ndarray
    pitches: np.ndarray
    is_struck: bool
    """Its notes die away, whatever the player does."""
    weight: float


class Loop(NamedTuple):
    """Times in seconds. `decay` is in nepers a second, and `attack` ends when the note is nearly at its loudest."""

    start: float
    length: float
    decay: float
    attack: float


def levels(audio: np.ndarray, rate: float) -> np.ndarray:
    """The RMS of each `LEVEL_SECONDS`."""
    hop = round(LEVEL_SECONDS * rate)
    return np.sqrt(np.square(np.pad(audio, (0, -len(audio) % hop))).reshape(-1, hop).mean(1)) + 1e-6


def _dies_away(level: np.ndarray) -> bool:
    late = level[20:30]
    return bool(level.argmax() < 6 and (not len(late) or late.mean() < 0.45 * level.max()))


def find_players(bank: NoteBank, weights: dict[str, float]) -> list[Player]:
    """Notes with no named player are one player for each collection. `weights` go by collection."""
    groups = defaultdict(list)
    sources = zip(bank.note_takes(), bank.instrument.tolist(), bank.collection.tolist())
    for row, (take, instrument, collection) in enumerate(sources):
        technique = take.technique if take.technique in _SHORT_TECHNIQUES else ""
        groups[bank.instruments[instrument], bank.collections[collection], take.player, technique].append(row)
    pitch = bank.pitch.numpy()
    players = []
    for (instrument, collection, _, technique), members in groups.items():
        rows = np.array(sorted(members, key=lambda row: pitch[row]))
        probes = rows[:: max(len(rows) // 9, 1)]
        dying = np.mean([_dies_away(levels(bank[row].audio.numpy(), bank.sample_rate)) for row in probes])
        is_struck = instrument in STRUCK or bool(technique) or bool(dying > 0.7)
        weight = weights.get(collection, 1) * min(len(rows), _FULL_SET) ** 0.5
        if technique:
            weight *= _SHORT_TECHNIQUE_WEIGHT
        players.append(Player(instrument, rows, pitch[rows], is_struck, weight))
    return players


def looped(audio: np.ndarray, rate: int, is_struck: bool) -> tuple[np.ndarray, Loop]:
    """The note, oversampled and cut after a seamless loop of constant level."""
    level = levels(audio, rate)
    fine_rate = OVERSAMPLING * rate
    audio = np.pad(soxr.resample(audio, 1, OVERSAMPLING), (0, int(0.1 * fine_rate)))
    attack = int(np.argmax(level > 0.5 * level[:40].max())) * LEVEL_SECONDS

    # The loop ends before the release, or before a struck note sinks into the noise.
    last_loud = np.flatnonzero(level > level.max() * (0.02 if is_struck else 0.45))[-1] * LEVEL_SECONDS
    end = int(max(last_loud - 0.04, 0.08) * fine_rate)
    longest = min(int(_LOOP_SECONDS * fine_rate), int(0.55 * end))
    fade = longest // 4
    # It starts where the waveform is most like that at its end.
    candidates = audio[end - longest - fade : end - longest // 2]
    length = longest - int(correlate(candidates, audio[end - fade : end], "valid").argmax())
    start = end - length

    change = (audio[end - fade : end].std() + 1e-6) / (audio[start - fade : start].std() + 1e-6)
    change = np.clip(change, 0.1, 3)
    audio[start:end] /= change ** np.linspace(0, 1, length, dtype=np.float32)
    audio[end - fade : end] += np.linspace(0, 1, fade) * (audio[start - fade : start] - audio[end - fade : end])
    guard = np.resize(audio[start:end], int(_GUARD_SECONDS * fine_rate))
    decay = max(-np.log(change) * fine_rate / length, 0.3) if is_struck else 0.0
    audio[0] = 0  # what is read before the note starts
    return np.concatenate([audio[:end], guard]), Loop(start / fine_rate, length / fine_rate, decay, attack)


def _unlooped(stroke: np.ndarray, rate: int) -> tuple[np.ndarray, Loop]:
    """A drum stroke, oversampled, whose loop is the silence after it."""
    fine_rate = OVERSAMPLING * rate
    audio = soxr.resample(stroke, 1, OVERSAMPLING)
    padded = np.pad(audio, (1, int(2 * _GUARD_SECONDS * fine_rate)))
    return padded, Loop((len(audio) + 1) / fine_rate, _GUARD_SECONDS, 0.0, 0.0)


def lay_out_samples(
    bank: NoteBank | None, players: list[Player], strokes: list[np.ndarray], rate: int
) -> tuple[Tensor, "Samples"]:
    """Every looped note and then every drum stroke, end to end, and what the host needs to know of them."""
    struck = {row for player in players if player.is_struck for row in player.rows}
    notes = (looped(bank[row].audio.numpy(), rate, row in struck) for row in range(len(bank))) if bank else ()
    sounds = []
    loops = []
    energies = []
    for sound, loop in chain(notes, (_unlooped(stroke, rate) for stroke in strokes)):
        sounds.append(torch.from_numpy(sound).half())
        loops.append(loop)
        energies.append(np.square(levels(sound, OVERSAMPLING * rate)))
    pitches = bank.pitch.numpy() if bank else np.zeros(0)
    return torch.cat(sounds), Samples([len(sound) for sound in sounds], loops, energies, pitches)


class Samples:
    """Where each sample lies, how it loops, and how loud it is. The arrays have a row for each."""

    def __init__(self, lengths: list[int], loops: list[Loop], energies: list[np.ndarray], pitches: np.ndarray) -> None:
        self.first = np.cumsum([0, *lengths[:-1]])
        self.loop_start, self.loop_length, self.decay, self.attack = np.array(loops).T
        self.stroke_rows = np.arange(len(pitches), len(lengths))
        self.pitch = np.pad(pitches, (0, len(self.stroke_rows)))
        longest = max(map(len, energies))
        self._energy = np.array([np.pad(energy, (0, longest - len(energy)), "edge") for energy in energies])

    def rms(self, rows: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """The level of each sample between two of its times."""
        time = np.arange(self._energy.shape[1]) * LEVEL_SECONDS
        inside = (time + LEVEL_SECONDS > start.clip(0, time[-1])[:, None]) & (time <= stop[:, None])
        return np.sqrt((self._energy[rows] * inside).sum(1) / inside.sum(1)).clip(0.02)

    def ringing(self, rows: np.ndarray, drop_db: float) -> np.ndarray:
        """Seconds until each struck note has fallen by `drop_db`."""
        energy = self._energy[rows]
        floor = energy.max(1) * 10 ** (-drop_db / 10)
        audible = (energy.shape[1] - (energy > floor[:, None])[:, ::-1].argmax(1)) * LEVEL_SECONDS
        in_loop = self.loop_start[rows] + np.log(energy[:, -1] / floor) / (2 * self.decay[rows].clip(1e-3))
        return np.where(energy[:, -1] > floor, in_loop, audible)
