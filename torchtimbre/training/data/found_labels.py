"""Labels for the notes that a note finder hears in a passage.

The mixer's own false notes lie where nothing sounds, so they are easy to tell. A finder's lie where something does,
such as the lower octave in a flute's attack, and would pass for another instrument.
"""

from typing import NamedTuple

import numpy as np
import torch

from torchtimbre.functional.units import peak_normalize
from torchtimbre.mixing.note_columns import FALSE_PART
from torchtimbre.mixing.passages import Passages
from torchtimbre.models.note_finder import NoteFinder
from torchtimbre.recognition.stages.finding import find_in

_SAME_PITCH = 0.7  # semitones
_RINGING = 0.1  # seconds after its end in which a note may still be found


class Labelled(NamedTuple):
    notes: np.ndarray
    """Rows of onset, offset and pitch."""
    label: np.ndarray
    part: np.ndarray


def sources_of(found: np.ndarray, played: np.ndarray) -> np.ndarray:
    """For each found note, the played one that it is most like, or -1. Rows are onset, offset and pitch."""
    onset, offset, pitch = found.T[..., None]
    played_onset, played_offset, played_pitch = played.T
    shared = np.minimum(offset, played_offset + _RINGING) - np.maximum(onset, played_onset)
    spanned = np.maximum(offset, played_offset) - np.minimum(onset, played_onset)
    likeness = shared / spanned * (np.abs(pitch - played_pitch) < _SAME_PITCH)
    return np.pad(likeness, ((0, 0), (1, 0))).argmax(-1) - 1


def label_found(found: np.ndarray, played: Labelled, false_label: int) -> Labelled:
    """Each found note takes the label and the part of a played one, or else is false."""
    source = sources_of(found, played.notes)
    return Labelled(found, np.append(played.label, false_label)[source], np.append(played.part, FALSE_PART)[source])


def as_found(passage: Passages, finder: NoteFinder, false_label: int) -> Passages:
    """A batch of one passage, with the finder's notes for labels. If it finds none, the mixer's stand."""
    [(heard, _)] = find_in([peak_normalize(passage.audio[0]).cpu()], finder)
    if not heard:
        return passage
    played = torch.stack([passage.onset[0], passage.offset[0], passage.pitch[0]], -1)
    is_played = passage.part[0] >= 0
    truth = Labelled(*(x[is_played].cpu().numpy() for x in (played, passage.label[0], passage.part[0])))
    found = np.array([(note.onset, note.offset, note.sounding_pitch) for note in heard], np.float32)
    notes, label, part = (torch.from_numpy(x)[None].to(played.device) for x in label_found(found, truth, false_label))
    onset, offset, pitch = notes.unbind(-1)
    return passage._replace(label=label, part=part, pitch=pitch, onset=onset, offset=offset)
