"""The stage that finds a recording's beats and bars."""

from dataclasses import replace

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d
from torch import Tensor

from torchtimbre.functional.spectra import excerpt
from torchtimbre.models.beat_tracker import BeatTracker
from torchtimbre.notes.note import note_array
from torchtimbre.notes.timing.accents import FRAME_SECONDS, note_accents
from torchtimbre.notes.timing.beat_grid import METRES
from torchtimbre.notes.timing.pulse import find_bars, follow_beats, snapped
from torchtimbre.recognition import batching
from torchtimbre.recognition.stage_values import Recording

_CHUNK_FRAMES = 4096
_FEWEST_NOTES = 4
_SHORTEST_SECONDS = 2.0
_BEAT_BIAS = 1.0  # logits, chosen on rendered clips; the network is unsure of a beat's very frame, so its peaks are low
_LEAST_GAIN = -3.0  # one beat that is not heard must not end the pulse
_SURE_LOGIT = -2.0  # with drums and no notes, beats run from the first to the last that is so sure


def beat_features(audio: Tensor, notes: np.ndarray, model: BeatTracker) -> Tensor:
    """`(RISES + ACCENTS, time)` on the model's device, of peak-normalised audio and rows of onset, offset and pitch."""
    device = model.head.weight.device
    frames = len(audio) // model.hop_length + 1
    rises = []
    for first in range(0, frames, _CHUNK_FRAMES):
        chunk = excerpt(audio, first - 2, min(first + _CHUNK_FRAMES, frames) + 1, model.hop_length)
        rises.append(model.rises(batching.to_device(chunk, device)[None])[0, :, 2:-1])
    accents = batching.to_device(torch.from_numpy(note_accents(notes, frames)), device)
    return torch.cat([torch.cat(rises, 1), accents])


def beats_of(logits: np.ndarray, notes: np.ndarray, has_drums: bool) -> tuple[np.ndarray, np.ndarray]:
    """Beats and downbeats in seconds, from the network's `(2, time)`, for as long as anyone plays."""
    beats = follow_beats((logits[0] + _BEAT_BIAS).clip(_LEAST_GAIN))
    frames = (beats / FRAME_SECONDS).round().astype(int)
    sureness = maximum_filter1d(logits[0], 3)[frames]
    # Clicks are neither notes nor strokes, but the network is sure of most of their beats, as it is not in noise.
    is_metronome = not len(notes) and len(beats) >= _FEWEST_NOTES and np.median(sureness) > 0
    struck = beats[sureness > _SURE_LOGIT] if has_drums or is_metronome else beats[:0]
    moments = np.concatenate([notes[:, 0], notes[:, 1] - 0.2, struck])
    is_played = (beats > moments.min(initial=np.inf) - 0.1) & (beats < moments.max(initial=0) + 0.1)
    if is_played.sum() < 2:
        return beats[:0], beats[:0]
    beats = snapped(beats[is_played], notes[:, 0]).round(3)
    return beats, beats[find_bars(logits[1, frames[is_played]], METRES)]


@torch.inference_mode()
def track_beats(recordings: list[Recording], model: BeatTracker) -> list[Recording]:
    """For those that have a pulse to find, and no score that has told it."""

    wanted = [
        recording
        for recording in recordings
        if not recording.beats
        and recording.job.seconds >= _SHORTEST_SECONDS
        and (not 0 < len(recording.notes) < _FEWEST_NOTES or recording.strokes)
    ]
    tables = [note_array(recording.notes) for recording in wanted]
    features = (beat_features(recording.job.audio, table, model) for recording, table in zip(wanted, tables))
    tracked = {}
    for recording, table, logits in zip(wanted, tables, batching.to_host([model(x[None])[0] for x in features])):
        beats, downbeats = beats_of(logits.float().numpy(), table, bool(recording.strokes))
        tracked[recording] = replace(recording, beats=beats.tolist(), downbeats=downbeats.tolist())
    return [tracked.get(recording, recording) for recording in recordings]
