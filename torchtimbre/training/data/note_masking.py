"""Hiding some of what is heard of each part, so that no one cue names it (Park and others, SpecAugment, 2019)."""

import torch
from torch import Tensor

from torchtimbre.models.patches import FRAMES, HARMONICS
from torchtimbre.models.sound import Sound
from torchtimbre.training.data.note_truth import Truth

_MASKED_PARTS = 0.6  # share of the parts, drawn for harmonics and for frames apart


def _outside_a_span(truth: Truth, count: int, longest: float) -> Tensor:
    """`(notes, count)`. All the notes of a part lose the same span, or attention would fill it in from the others."""
    is_masked = truth.draw_by_part() < _MASKED_PARTS
    length = truth.draw_by_part() * longest * count * is_masked
    start = truth.draw_by_part() * (count + length) - length  # it may jut out, so the ends are hidden as often
    place = torch.arange(count, device=start.device) - start[..., None]
    return ((place < 0) | (place >= length[..., None])).flatten(0, 1)


def masked(sound: Sound, truth: Truth, longest: float) -> Sound:
    """Without a run of harmonics and a run of frames, each at most the share `longest` of them all."""
    if not longest:
        return sound
    has_harmonic = _outside_a_span(truth, len(HARMONICS), longest)
    has_frame = _outside_a_span(truth, len(FRAMES), longest)[..., None]
    has_every_harmonic = has_harmonic.all(-1)[:, None, None]
    return sound._replace(
        cells=sound.cells * (has_frame[..., None] & has_harmonic[:, None, None]),
        contours=sound.contours * has_frame,
        mudc=sound.mudc * (has_frame & has_every_harmonic),  # it would tell the hidden levels
    )
