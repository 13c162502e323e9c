"""What notes say about the beat, frame by frame: where they start, how weighty they are, and where harmony changes."""

import numpy as np

FRAME_SECONDS = 0.032
_REGISTERS = (48, 60, 72)  # the pitches that part them
_BASS_PITCH = 55
_HARMONY_FRAMES = (12, 40)  # before and after a frame, whose pitch classes are compared
ACCENTS = len(_REGISTERS) + 3 + 2 * len(_HARMONY_FRAMES)


def _at_onsets(onset: np.ndarray, weight: np.ndarray, frames: int) -> np.ndarray:
    """Each weight is shared between the two frames around its onset."""
    place = (onset / FRAME_SECONDS).clip(0, frames)
    before = place.astype(int)
    share = place - before
    total = np.bincount(before, weight * (1 - share), frames + 2) + np.bincount(before + 1, weight * share, frames + 2)
    return total[:frames]


def _harmonic_changes(notes: np.ndarray, frames: int) -> list[np.ndarray]:
    first, stop = (notes[:, :2] / FRAME_SECONDS).round().clip(0, frames).astype(int).T
    pitch_class = notes[:, 2].round().astype(int) % 12
    edges = np.zeros((frames + 2, 12), np.float32)
    np.add.at(edges, (first + 1, pitch_class), 1)
    np.add.at(edges, (stop + 1, pitch_class), -1)
    running = edges.cumsum(0).cumsum(0, float)  # the frames so far in which each class has sounded
    frame = np.arange(frames)
    changes = []
    for reach in _HARMONY_FRAMES:
        before = running[frame] - running[(frame - reach).clip(0)]
        after = running[(frame + reach).clip(max=frames)] - running[frame]
        before_size = np.linalg.norm(before, axis=1) + 1
        after_size = np.linalg.norm(after, axis=1) + 1
        changes.append(np.linalg.norm(after / after_size[:, None] - before / before_size[:, None], axis=1))
    return changes


def note_accents(notes: np.ndarray, frames: int) -> np.ndarray:
    """`(ACCENTS, frames)` from rows of onset, offset and pitch."""
    onset, offset, pitch = notes.T
    length = (offset - onset).clip(0.05, 2)
    register = np.searchsorted(_REGISTERS, pitch, "right")
    weights = [length**0.25 * (register == number) for number in range(len(_REGISTERS) + 1)]
    weights += [length, length * (pitch < _BASS_PITCH)]
    onsets = [np.log1p(2 * _at_onsets(onset, weight, frames)) for weight in weights]
    changes = _harmonic_changes(notes, frames) + _harmonic_changes(notes[pitch < _BASS_PITCH], frames)
    return np.stack(onsets + changes).astype(np.float32)
