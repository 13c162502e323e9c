"""The notes of passages as a `NoteTransformer` learns from them: in rows, with their sound already read."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtimbre.mixing.passages import Passages
from torchtimbre.models.patches import FRAMES, HOP_LENGTH, LONG_WINDOW, HarmonicPatches, NoteTable
from torchtimbre.models.sound import DITHER_RMS, Sound, sound_of

ROW_NOTES = 256
"""The most notes that attention sees at once in training."""

_STEPS_PER_UNIT = 24  # of a feature in int8
_PART_BALANCE = 0.8
_MOST_NOTES_A_SECOND = 10
_MARGIN_FRAMES = FRAMES[-1] + LONG_WINDOW // HOP_LENGTH
# Shares of the notes.
_CUT_OFF = 0.04  # before their patch ends, as in a stream
_HEARD_ONLY_SOUNDING = 0.02  # as `classify` may be asked to
_EARLIEST_CUT = 5  # frames after the onset


class NoteBatch(NamedTuple):
    """Every tensor starts with `(rows, notes)`. A row holds one passage or several."""

    cells: Tensor
    contours: Tensor
    mudc: Tensor
    """These three are a `Sound`'s, in int8."""
    pitches: Tensor
    loudness: Tensor
    pitch: Tensor
    onset: Tensor
    offset: Tensor
    label: Tensor
    """As in `Passages`: the number of classes for a false note, and -1 for padding."""
    part: Tensor
    passage: Tensor
    """Its number within the row, and -1 for padding."""
    is_found: Tensor
    """Whether the note comes from a note finder, and so might have been false."""

    def sound(self) -> Sound:
        """With all the notes on one axis."""
        scaled = (steps / _STEPS_PER_UNIT for steps in (self.cells, self.contours, self.mudc))
        return Sound(*(x.flatten(0, 1) for x in (*scaled, self.pitches, self.loudness)))


def _in_steps(feature: Tensor) -> Tensor:
    return (feature * _STEPS_PER_UNIT).round().clamp(-127, 127).to(torch.int8)


def _thinned(batch: Passages, most: int, generator: torch.Generator | None) -> Tensor:
    """`(batch, most)` places of the notes to keep. The busiest parts give up the most."""
    is_note = batch.label >= 0
    part_size = ((batch.part[..., None] == batch.part[:, None]) & is_note[:, None]).sum(-1)
    # Weighted sampling without replacement: the largest values of log(u) / weight win.
    weight = part_size.float() ** -_PART_BALANCE
    chance = torch.rand(weight.shape, generator=generator, device=weight.device)
    priority = (chance.log() / weight).masked_fill(~is_note, -torch.inf)
    return priority.topk(min(most, priority.shape[1])).indices.sort().values


def _heard_frames(frames: Tensor, length: Tensor, generator: torch.Generator | None) -> Tensor:
    """`(notes, frames)`: mostly all, but the network must also name notes of which it hears less."""
    kind, cut = torch.rand(2, len(length), 1, generator=generator, device=length.device)
    last_frame = _EARLIEST_CUT * (FRAMES[-1] / _EARLIEST_CUT) ** cut
    is_cut_off = (kind < _CUT_OFF) & (frames > last_frame)
    is_silent = (frames < 0) | (frames > length[:, None])
    return ~(is_cut_off | (is_silent & (kind > 1 - _HEARD_ONLY_SOUNDING)))


@torch.no_grad()  # nothing before the network has weights
def read_notes(
    patches: HarmonicPatches,
    batch: Passages,
    is_found: Tensor,
    most: int,
    generator: torch.Generator | None = None,
    cuts_notes: bool = True,
) -> NoteBatch:
    """A row of at most `most` notes for each passage. `is_found` is `(batch,)`. It never waits for the device."""
    seconds = batch.audio.shape[1] / batch.sample_rate
    onset = batch.onset.clamp(0, seconds)
    offset = batch.offset.clamp(0, seconds)
    # As `identify` hears a recording: with a faint noise for the silence around it.
    margin = _MARGIN_FRAMES * HOP_LENGTH
    audio = torch.nn.functional.pad(batch.audio, (margin, margin))
    audio = audio + DITHER_RMS * torch.randn(audio.shape, generator=generator, device=audio.device)
    delay = margin / batch.sample_rate
    table = NoteTable(torch.where(batch.label >= 0, batch.pitch, -1), onset + delay, offset + delay)

    index = _thinned(batch, most, generator)
    item = torch.arange(len(index), device=index.device)[:, None].expand_as(index)
    patch = patches.of_notes(audio, table, item.flatten(), index.flatten())
    if cuts_notes:
        length = (offset - onset)[item, index].flatten() * batch.sample_rate / HOP_LENGTH
        patch *= _heard_frames(patches.frames, length, generator)[..., None]
    cells, contours, mudc, pitches, loudness = (x.unflatten(0, index.shape) for x in sound_of(patch, patches.numbers))
    label = batch.label[item, index]
    return NoteBatch(
        cells=_in_steps(cells),
        contours=_in_steps(contours),
        mudc=_in_steps(mudc),
        pitches=pitches,
        loudness=loudness,
        pitch=batch.pitch[item, index],
        onset=onset[item, index],
        offset=offset[item, index],
        label=label,
        part=batch.part[item, index],
        passage=torch.where(label >= 0, 0, -1),
        is_found=is_found[item],
    )


def notes_of_passages(patches: HarmonicPatches, batch: Passages, classes: int) -> NoteBatch:
    """Straight from a mixer that has so many `classes`. Every row is padded to the fullest, so they are kept short."""
    seconds = batch.audio.shape[1] / batch.sample_rate
    most = min(math.ceil(_MOST_NOTES_A_SECOND * seconds), ROW_NOTES)
    return read_notes(patches, batch, (batch.label == classes).any(-1), most)


def packed_row(passages: Sequence[NoteBatch]) -> NoteBatch:
    """Rows of one passage each, end to end in one row of `ROW_NOTES`."""
    numbered = [notes._replace(passage=notes.passage + number) for number, notes in enumerate(passages)]
    columns = {}
    for name, pieces in zip(NoteBatch._fields, zip(*numbered)):
        joined = torch.cat(pieces, 1)
        filler = -1 if name in ("label", "part", "passage") else 0
        padding = joined.new_full((1, ROW_NOTES - joined.shape[1], *joined.shape[2:]), filler)
        columns[name] = torch.cat([joined, padding], 1)
    return NoteBatch(**columns)
