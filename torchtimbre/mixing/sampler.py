"""Playing many notes of any length at once, in short blocks of sound."""

import math

import numpy as np
import torch
from torch import Tensor

from torchtimbre.mixing.performance import SOUND_COLUMNS, Table
from torchtimbre.mixing.players import Samples

BLOCK = 128
_CPU_BLOCKS = 1024  # as many as stay in cache through the passes over them
_GLIDE_SECONDS = 0.035
_SEMITONE = math.log(2) / 12
_RELEASE_NEPERS = 3.0
_TAIL = 1.8  # releases after which a note is silent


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
    force = note["swell"] * (torch.sin(math.pi * held / length) - 0.6) - note["fade"] * held
    force = force + note["tremolo"] * torch.sin(2 * math.pi * note["vibrato_hz"] * age)
    released = _RELEASE_NEPERS * (age - length).clamp_min(0) / note["release"]
    rising = torch.where(note["rise"] > 0, (age / note["rise"].clamp_min(1e-3) + 0.3).clamp(0, 1), 1)
    return note["gain"] * rising * (force - released).exp(), force


def play(notes: Table, samples: Samples, audio: Tensor, buses: int, length: int, rate: int) -> Tensor:
    """`(buses, 2, length)`: the notes of each `bus`, shared between a bright and a dark channel.

    `audio` is `samples.audio` on the device. Only the notes' own blocks are rendered, and their number is
    known on the host, so nothing waits for the device.
    """
    blocks, step, device = -(-length // BLOCK), BLOCK / rate, audio.device
    first = np.floor((notes["onset"] - 0.3 * notes["rise"]) / step).clip(0, blocks).astype(int)
    stop = np.ceil((notes["end"] + _TAIL * notes["release"]) / step).clip(first, blocks).astype(int)
    owner = np.repeat(np.arange(len(first)), stop - first)
    block = np.arange(len(owner)) + (stop - np.cumsum(stop - first))[owner]
    columns = {name: notes[name] for name in SOUND_COLUMNS}
    columns |= {name: getattr(samples, name)[notes["row"]] for name in ("loop_start", "loop_length", "decay")}
    places = np.stack([owner, block, samples.first[notes["row"]][owner], notes["bus"][owner] * 2 * blocks + block])
    owners, numbers, starts, targets = torch.from_numpy(places).to(device)
    table = torch.from_numpy(np.stack(list(columns.values())).astype(np.float32)).to(device)
    note = dict(zip(columns, table.index_select(1, owners)[..., None]))

    # Each block's start, middle and end fix a parabola for the position and a line for the gain.
    age = (numbers[:, None] + torch.arange(3, device=device) / 2) * step - note["onset"]
    position = _positions(note, age)
    gain, force = _envelope(note, age[:, ::2])
    gain = gain * torch.exp(-note["decay"] * (position[:, ::2] - note["loop_start"]).clamp_min(0))
    laps = ((position[:, :1] - note["loop_start"]) / note["loop_length"]).floor().clamp_min(0)
    position = (position - laps * note["loop_length"]) * samples.rate
    darkness = (note["darkness"] - 0.5 * force).clamp(0, 1)
    gains = gain * (1 - darkness), gain * darkness
    x = torch.arange(BLOCK, device=device) / BLOCK
    parabola = torch.stack([(1 - x) * (1 - 2 * x), 4 * x * (1 - x), x * (2 * x - 1)])
    line = torch.stack([1 - x, x])

    out = torch.zeros(buses * 2 * blocks, BLOCK, device=device)
    integer = torch.int32 if len(audio) < 2**31 else torch.int64
    size = _CPU_BLOCKS if audio.is_cpu else max(len(owner), 1)
    for some in (slice(start, start + size) for start in range(0, len(owner), size)):
        # Whole samples are taken out first, so that the product stays exact in TF32 too.
        whole = position[some, :1].floor()
        where = ((position[some] - whole).double() @ parabola.double()).float().add_(whole).clamp_min_(0)
        index = where.to(integer).add_(starts[some, None].to(integer)).flatten()
        before, after = (audio[k:].index_select(0, index).view_as(where).float() for k in (0, 1))
        sound = before.lerp_(after, where.frac_())
        for channel, edges in enumerate(gains):
            out.index_add_(0, targets[some] + channel * blocks, (edges[some] @ line).mul_(sound))
    return out.view(buses, 2, blocks * BLOCK)[..., :length]
