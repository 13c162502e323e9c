"""Playing many notes of any length at once, in short blocks of sound."""

import math

import numpy as np
import torch
from torch import Tensor

from torchtimbre.mixing.note_columns import Table
from torchtimbre.mixing.plan.performance import SOUND_COLUMNS
from torchtimbre.mixing.plan.players import OVERSAMPLING, Samples

BLOCK = 128
_LOOP_COLUMNS = ("loop_start", "loop_length", "decay")
_CPU_BLOCKS = 1024  # as many as stay in cache through the passes over them
_GLIDE_SECONDS = 0.035
_SEMITONE = math.log(2) / 12
_RELEASE_NEPERS = 3.0
_TAIL = 1.8  # releases after which a note is silent
_EARLY_RISE = 0.3  # the share of a fade-in that comes before the onset


def schedule(notes: Table, samples: Samples, length: int, rate: int) -> tuple[Tensor, Tensor]:
    """On the host: the notes as `(columns, notes)`, and `(4, blocks)` for the blocks in which one sounds.

    A block has its note, its place in time, the start of its note's sample, and its row among all the buses' blocks.
    """
    per_channel = math.ceil(length / BLOCK)
    step = BLOCK / rate
    first = np.floor((notes["onset"] - _EARLY_RISE * notes["rise"]) / step).clip(0, per_channel).astype(int)
    stop = np.ceil((notes["end"] + _TAIL * notes["release"]) / step).clip(first, per_channel).astype(int)
    note = np.repeat(np.arange(len(first)), stop - first)
    place = np.arange(len(note)) + (stop - np.cumsum(stop - first))[note]
    blocks = np.stack([note, place, samples.first[notes["row"]][note], notes["bus"][note] * 2 * per_channel + place])
    columns = [notes[name] for name in SOUND_COLUMNS] + [getattr(samples, name)[notes["row"]] for name in _LOOP_COLUMNS]
    return torch.from_numpy(np.stack(columns).astype(np.float32)), torch.from_numpy(blocks)


def _positions(note: dict[str, Tensor], age: Tensor) -> Tensor:
    """Seconds into the sample, before looping."""
    turn = 2 * math.pi * note["vibrato_hz"]
    sway = note["vibrato"] * (1 - torch.cos(turn * age)) / turn
    slide = note["glide"] * _GLIDE_SECONDS * (1 - torch.exp(-age.clamp_min(0) / _GLIDE_SECONDS))
    return note["skip"] + note["speed"] * (age + _SEMITONE * (sway + slide))


def _envelope(note: dict[str, Tensor], age: Tensor) -> tuple[Tensor, Tensor]:
    """The gain, and the nepers of it that come from the player's force."""
    length = note["end"] - note["onset"]
    held = torch.minimum(age, length).clamp_min(0)
    swell = note["swell"] * (torch.sin(math.pi * held / length) - 0.6)
    tremolo = note["tremolo"] * torch.sin(2 * math.pi * note["vibrato_hz"] * age)
    force = swell + tremolo - note["fade"] * held
    released = _RELEASE_NEPERS * (age - length).clamp_min(0) / note["release"]
    rising = torch.where(note["rise"] > 0, (age / note["rise"].clamp_min(1e-3) + _EARLY_RISE).clamp(0, 1), 1)
    return note["gain"] * rising * (force - released).exp(), force


def play(sounds: Tensor, blocks: Tensor, audio: Tensor, buses: int, length: int, rate: int) -> Tensor:
    """`(buses, 2, length)`: what `schedule` gave, with each note shared between a bright and a dark channel.

    `audio` has the samples end to end. The number of blocks is known on the host, so nothing waits for the device.
    """
    device = audio.device
    per_channel = math.ceil(length / BLOCK)
    owner, place, sample_start, target = blocks
    note = dict(zip((*SOUND_COLUMNS, *_LOOP_COLUMNS), sounds.index_select(1, owner)[..., None]))

    # Each block's start, middle and end fix a parabola for the position, and its two ends a line for the gain.
    age = (place[:, None] + torch.arange(3, device=device) / 2) * (BLOCK / rate) - note["onset"]  # (blocks, 3)
    position = _positions(note, age)
    gain, force = _envelope(note, age[:, ::2])
    gain = gain * torch.exp(-note["decay"] * (position[:, ::2] - note["loop_start"]).clamp_min(0))
    darkness = (note["darkness"] - 0.5 * force).clamp(0, 1)
    channel_gains = (gain * (1 - darkness), gain * darkness)
    laps = ((position[:, :1] - note["loop_start"]) / note["loop_length"]).floor().clamp_min(0)
    start, middle, end = ((position - laps * note["loop_length"]) * (OVERSAMPLING * rate)).split(1, 1)
    # Not a matrix product, which TF32 would round to whole samples.
    curve = 2 * ((end - middle) - (middle - start))
    slope = end - start - curve
    progress = torch.arange(BLOCK, device=device) / BLOCK
    line = torch.stack([1 - progress, progress])

    out = torch.zeros(buses * 2 * per_channel, BLOCK, device=device)
    integer = torch.int32 if len(audio) < 2**31 else torch.int64
    size = _CPU_BLOCKS if audio.is_cpu else max(len(owner), 1)
    for first in range(0, len(owner), size):
        some = slice(first, first + size)
        reading = (curve[some] * progress).add_(slope[some]).mul_(progress).add_(start[some]).clamp_min_(0)
        index = reading.to(integer).add_(sample_start[some, None].to(integer)).flatten()
        before = audio.index_select(0, index).view_as(reading).float()
        after = audio[1:].index_select(0, index).view_as(reading).float()
        sound = before.lerp_(after, reading.frac_())
        for channel, edges in enumerate(channel_gains):
            out.index_add_(0, target[some] + channel * per_channel, (edges[some] @ line).mul_(sound))
    return out.view(buses, 2, per_channel * BLOCK)[..., :length]
