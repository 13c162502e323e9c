"""What the other notes of a recording say about each note's instrument, for recognisers that hear single notes.

Notes that follow each other in a voice, or that sound alike, are probably one instrument. Notes that sound
together are probably not, unless it plays chords. And a piece has few instruments.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import softmax

from torchtimbre.notes.note import Note, note_array

_CHORDAL = ("piano", "guitar")
_NEIGHBOURS = 6
_BLOCK = 256
_ROUNDS = 40


@dataclass(frozen=True)
class Strengths:
    """Fitted on synthetic pieces from collections that the model had not heard."""

    voice: float = 13.2
    likeness: float = 0.38
    timbre_decay: float = 3.05
    pitch_decay: float = 0.05
    exclusion: float = 1.64
    named_exclusion: float = 3.22
    prior: float = 0.56
    sharpening: float = 0.51


def _graph(pairs: list[tuple[np.ndarray, ...]], size: int) -> sparse.csr_array:
    rows, columns, weights = map(np.concatenate, zip(*pairs))
    return sparse.csr_array((weights, (rows, columns)), (size, size))


def _relations(
    notes: Sequence[Note], voices: Sequence[int], timbres: np.ndarray, strengths: Strengths
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """How strongly each pair of notes is tied, and the share of each note that every other one overlaps."""
    onset, offset, pitch = note_array(notes).T
    timbres = timbres / np.linalg.norm(timbres, axis=1, keepdims=True).clip(1e-9)

    def closeness(cosine: np.ndarray, interval: np.ndarray) -> np.ndarray:
        return np.exp(strengths.timbre_decay * (cosine - 1) - strengths.pitch_decay * np.abs(interval))

    order = np.argsort(voices, kind="stable")
    voice = np.asarray(voices)
    before = order[:-1]
    after = order[1:]
    link = closeness((timbres[before] * timbres[after]).sum(1), pitch[before] - pitch[after])
    link *= (voice[before] == voice[after]) / (1 + (onset[after] - offset[before]).clip(0))
    ties: list[tuple[np.ndarray, ...]] = [(before, after, strengths.voice * link)]
    overlaps: list[tuple[np.ndarray, ...]] = []
    # Only notes a few hundred apart are compared, which keeps the cost linear.
    for first in range(0, len(notes), _BLOCK):
        block, near = (np.arange(max(first - k, 0), min(first + _BLOCK + k, len(notes))) for k in (0, _BLOCK))
        shared = np.minimum(offset[block, None], offset[near]) - np.maximum(onset[block, None], onset[near])
        shared = (shared - 0.05).clip(0) / (offset - onset)[block, None].clip(0.05)
        other = block[:, None] != near
        alike = closeness(timbres[block] @ timbres[near].T, pitch[block, None] - pitch[near]) * other * (shared == 0)
        best = np.argsort(-alike, kind="stable")[:, :_NEIGHBOURS]
        weights = np.take_along_axis(alike, best, 1) * strengths.likeness
        ties.append((block.repeat(best.shape[1]), near[best].ravel(), weights.ravel()))
        rows, columns = np.nonzero(shared * other)
        overlaps.append((block[rows], near[columns], shared[rows, columns]))
    tied = _graph(ties, len(notes))
    return tied + tied.T, _graph(overlaps, len(notes))


def in_context(
    notes: Sequence[Note],
    voices: Sequence[int],
    logits: np.ndarray,
    timbres: np.ndarray,
    classes: Sequence[str],
    named: bool,
    strengths: Strengths | None = None,
) -> np.ndarray:
    """New logits for `notes`, which are in order of onset. `named` says that all the `classes` do play.

    A note's logits become a weighted mean over the notes tied to it, so no number of them can outvote a
    note that is unlike them all. That protects a late or a rare instrument.
    """
    strengths = strengths or Strengths()
    ties, overlaps = _relations(notes, voices, timbres, strengths)
    trust = np.sqrt([np.clip(note.duration, 0.05, 1) for note in notes])[:, None]
    tied = ties.sum(1)[:, None]
    exclusion = (strengths.named_exclusion if named else strengths.exclusion) * ~np.isin(classes, _CHORDAL)
    gain = 1 + strengths.sharpening * tied / (1 + tied)
    pooled = result = logits = logits - logits.mean(-1, keepdims=True)
    for _ in range(_ROUNDS):
        probabilities = softmax(result, -1)
        evidence = logits - exclusion * (overlaps @ probabilities).clip(0, 1)
        pooled = (trust * evidence + ties @ pooled) / (trust + tied)
        # The floor bounds what the prior can hold against an instrument that plays little.
        share = (probabilities.sum(0) - probabilities + 1 / len(classes)) / len(notes) + 0.1
        result = (result + gain * pooled + (not named) * strengths.prior * np.log(share)) / 2
    return result
