"""Finding notes with a `PitchNetwork`: agents follow its pitches, and rules cut their tracks."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchtimbre.functional.spectra import excerpt
from torchtimbre.models.keys import read_keys
from torchtimbre.notes.note import Note
from torchtimbre.notes.segmentation import notes_of_tracks
from torchtimbre.notes.tracking import Frame, follow, frames_of

CHUNK_FRAMES = 256
# Agents follow a note this far down, which finds its true start and end. On average it must be far surer.
_FAINTEST = 0.3
# The network judges each passage at its own level, and would find notes in the last trace of an echo.
_QUIETEST = 10 ** (-66 / 20)
# The network marks when a player starts a note. Its pitch takes over about this much later (the median against
# YIN, over solo pieces on the notes that it trained on).
_DELAY = 0.032


def _frames(audio: Tensor, model: Any) -> Iterator[Frame]:
    """Chunks overlap by all that the network can see, so their edges leave no trace."""
    hop = model.hop_length
    margin = model.context_frames
    device = model.key_bias.device
    count = len(audio) // hop + 1
    for first in range(0, count, CHUNK_FRAMES):
        samples = excerpt(audio, first - margin, min(first + CHUNK_FRAMES, count) + margin, hop).to(device)
        pitch, strength, onset = read_keys(model(samples), _FAINTEST)
        level = torch.nn.functional.pad(samples, (hop // 2, hop)).unfold(0, hop, hop).std(-1)[: pitch.shape[-1]]
        yield from frames_of(*(x[:, margin:-margin].cpu() for x in (pitch, strength * (level > _QUIETEST), onset)))


@torch.inference_mode()
def transcribe(audio: Tensor, model: Any) -> list[Note]:
    """The notes in peak-normalised audio at the model's rate."""
    seconds = round(len(audio) / model.sample_rate, 4)
    notes = notes_of_tracks(follow(_frames(audio, model)), model.hop_length / model.sample_rate)
    spans = ([round(min(time + _DELAY, seconds), 4) for time in (note.onset, note.offset)] for note in notes)
    return [Note(onset, offset, note.pitch) for (onset, offset), note in zip(spans, notes) if offset > onset]
