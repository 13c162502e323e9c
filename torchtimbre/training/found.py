"""A passage's notes as a note finder hands them over.

The mixer's own false notes lie where nothing sounds, so they are easy to tell. A finder's lie where something does,
such as the lower octave in a flute's attack, and would pass for another instrument.
"""

import numpy as np
import torch

from torchtimbre.mixing.mishearing import FALSE_PART
from torchtimbre.mixing.passages import Passages
from torchtimbre.models.note_finder import NoteFinder
from torchtimbre.notes.note import note_array
from torchtimbre.recognition.finding import find

_SAME_PITCH = 0.7  # semitones
_RINGING = 0.1  # seconds after its end in which a note may still be found


def sources_of(found: np.ndarray, played: np.ndarray) -> np.ndarray:
    """For each found note, the played one that it is most like, or -1. Rows are onset, offset and pitch."""
    (onset, offset, pitch), (start, stop, key) = found.T[..., None], played.T
    shared = np.minimum(offset, stop + _RINGING) - np.maximum(onset, start)
    likeness = shared / (np.maximum(offset, stop) - np.minimum(onset, start)) * (np.abs(pitch - key) < _SAME_PITCH)
    return np.pad(likeness, ((0, 0), (1, 0))).argmax(-1) - 1


def with_found_notes(passage: Passages, finder: NoteFinder, false_label: int) -> Passages:
    """One passage with true labels becomes one with the finder's notes, or stays as it is if there are none."""
    audio = passage.audio[0].cpu()
    [heard] = find([audio / audio.abs().max().clamp_min(1e-9)], finder)
    if not heard.notes:
        return passage
    found = np.column_stack([note_array(heard.notes)[:, :2], heard.sounding])
    labels, parts, keys, starts, stops = (column[passage.label >= 0].cpu().numpy() for column in passage[1:6])
    source = sources_of(found, np.column_stack([starts, stops, keys]))
    columns = np.append(labels, false_label)[source], np.append(parts, FALSE_PART)[source], *found.astype(np.float32).T
    label, part, onset, offset, pitch = (torch.tensor(x[None], device=passage.audio.device) for x in columns)
    return passage._replace(label=label, part=part, pitch=pitch, onset=onset, offset=offset)
