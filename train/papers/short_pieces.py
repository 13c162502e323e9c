"""Short pieces with known notes, played on a bank's samples, for measuring what single chords cannot."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import soxr
import torch
from scipy.signal import fftconvolve
from torch import Tensor

from torchtimbre.data.bank import NoteBank
from torchtimbre.mixing.generator import TensorGenerator
from torchtimbre.mixing.render import effects
from torchtimbre.notes.note import Note, note_array

_MAJOR = np.array([0, 2, 4, 5, 7, 9, 11])
_RELEASE = 0.06
_SAME_PITCH = 0.6  # semitones


class Part(NamedTuple):
    """One timbre: a bank of one instrument from one collection. It plays `voices` notes at once during `span`."""

    bank: NoteBank
    voices: int = 1
    span: tuple[float, float] = (0.0, np.inf)
    gain_db: float = 0.0
    pitches: tuple[int, int] = (21, 108)


def timbres(bank: NoteBank) -> list[NoteBank]:
    """Each instrument of each collection as a bank of its own."""
    by_name = (bank.select(instruments=[name]) for name in bank.instruments)
    return [notes.select(collections=[name]) for notes in by_name for name in notes.collections]


def _line(
    part: Part, beats: np.ndarray, degrees: np.ndarray, key: int, others: list[Note], rng: np.random.Generator
) -> list[Note]:
    """A voice that moves by small steps to notes of each beat's triad, passing through the scale."""
    low, high = np.quantile(part.bank.pitch.clamp(*part.pitches).numpy(), [0.05, 0.85]).round().astype(int)
    scale = np.array([pitch for pitch in range(low - 1, high + 3) if (pitch - key) % 12 in _MAJOR])
    home = rng.uniform(low + 0.15 * (high - low), high - 0.15 * (high - low))
    pitch = home
    notes = []
    for start, stop, degree in zip(beats, beats[1:], degrees):
        in_triad = np.isin((scale - key) % 12, _MAJOR[(degree + np.array([0, 2, 4])) % 7])
        edges = np.linspace(start, stop, 2 + (part.voices == 1 and rng.random() < 0.3)).round(3)
        for step, (onset, offset) in enumerate(pairwise(edges)):
            taken = np.isin(scale, [n.pitch for n in others if n.onset < offset - 0.05 and n.offset > onset + 0.05])
            leap = np.abs(scale - 0.7 * pitch - 0.3 * home - rng.normal(0, 2.5))
            is_unsuited = in_triad == bool(step)  # the triad's notes fall on the beat, and the others between
            cost = leap + 6 * is_unsuited + 99 * taken
            pitch = int(scale[cost.argmin()])
            if part.span[0] <= onset < part.span[1] and rng.random() > 0.07:
                notes.append(Note(float(onset), float(offset), pitch, part.bank.instruments[0]))
    return notes


def _play(note: Note, bank: NoteBank, rng: np.random.Generator) -> np.ndarray:
    """The note at unit RMS with its release, or as much of it as the sample holds."""
    rate = bank.sample_rate
    sample = bank[int((np.abs(bank.pitch.numpy() - note.pitch) + rng.random(len(bank))).argmin())]
    sound = soxr.resample(sample.audio.numpy(), 2 ** ((note.pitch + rng.normal(0, 0.07) - sample.pitch) / 12), 1)
    sound = sound[: int((note.duration + _RELEASE) * rate)]
    sound = sound * (np.arange(len(sound))[::-1] / (2 * _RELEASE * rate)).clip(0, 1)
    return sound / max(sound.std(), 1e-6)


def play_piece(parts: Sequence[Part], seconds: float, seed: int, *, drums: bool = False) -> tuple[Tensor, list[Note]]:
    """Audio at the banks' rate, in a mild room, and its notes in order of onset."""
    rng = np.random.default_rng(seed)
    rate = parts[0].bank.sample_rate
    beats = np.arange(0.2, seconds - 0.2, rng.uniform(0.45, 0.9))
    degrees = rng.integers(6, size=len(beats))
    key = int(rng.integers(12))
    audio = np.zeros(int(seconds * rate))
    notes = list[Note]()
    for part in parts:
        for _ in range(part.voices):
            for note in _line(part, beats, degrees, key, notes, rng):
                sound = _play(note, part.bank, rng) * 10 ** ((part.gain_db + rng.normal(0, 1.5)) / 20)
                audio[int(note.onset * rate) :][: len(sound)] += sound
                offset = min(note.offset, note.onset + len(sound) / rate)
                notes.append(Note(note.onset, offset, note.pitch, note.instrument))
    if drums:
        audio += 0.4 * effects.drum_pool(TensorGenerator(seed), 1, len(audio), rate)[0].numpy()
    echo = rng.normal(size=rate // 4) * np.exp(-np.arange(rate // 4) / (0.06 * rate))
    audio += fftconvolve(audio, 0.3 * echo / np.linalg.norm(echo))[: len(audio)] + rng.normal(0, 0.003, len(audio))
    return torch.from_numpy(0.05 * audio).float(), sorted(notes, key=lambda note: (note.onset, note.pitch))


def true_instruments(found: Sequence[Note], truth: Sequence[Note]) -> list[str | None]:
    """For each found note, who plays that pitch for most of it, or None if nobody does for half of it."""
    onset, offset, pitch = note_array(truth).T
    names = []
    for note in found:
        overlap = (np.minimum(offset, note.offset) - np.maximum(onset, note.onset)).clip(0)
        shared = overlap * (abs(pitch - note.pitch) < _SAME_PITCH)
        names.append(truth[int(shared.argmax())].instrument if shared.sum() > note.duration / 2 else None)
    return names
