"""Cutting real solos into notes, so that a bank can hold notes as they are played within a phrase."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchtimbre.data.bank import NOTE_SECONDS
from torchtimbre.functional.pitch.yin import yin
from torchtimbre.functional.units import hz_to_midi
from torchtimbre.notes.segmentation import track_notes

_HOP_SECONDS = 0.01
_SHORTEST = 0.22
_QUIETEST = 0.06  # of the solo's RMS; anything fainter is an echo or a neighbour
_STEADY = 0.6  # semitones that four in five frames must keep to


def cut_solo(audio: Tensor, sample_rate: int) -> Iterator[tuple[Tensor, float]]:
    """The sound and pitch of each clear note in a recording of one line, as YIN hears them."""
    hop = round(_HOP_SECONDS * sample_rate)
    f0 = yin(audio, sample_rate=sample_rate, fmin=60, frame_length=6 * hop, hop_length=hop, max_aperiodicity=0.25)
    for note in track_notes(f0.view(1, -1), sample_rate=sample_rate, hop_length=hop, min_duration=_SHORTEST):
        first = round(note.onset * sample_rate)
        stop = min(round(note.offset * sample_rate), first + int(NOTE_SECONDS * sample_rate))
        heard = f0.flatten()[first // hop : stop // hop]
        pitch = hz_to_midi(heard[heard > 0])
        is_steady = torch.quantile((pitch - pitch.median()).abs(), 0.8) < _STEADY
        if is_steady and audio[first:stop].std() > _QUIETEST * audio.std():
            yield audio[first:stop], float(pitch.median())
