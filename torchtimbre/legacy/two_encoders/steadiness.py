"""Tones that are too steady for any player, string or pipe. The encoders hardly meet one in training."""

import torch
from torch import Tensor

from torchtimbre.models.patches import FRAMES, HARMONICS, PER_FRAME, PER_HARMONIC

_AFTER_ATTACK = FRAMES.index(5)
_BEFORE_RELEASE = 4  # of the patch's frames
_FEWEST_FRAMES = 6
_MOST_CHANGE = {"loudness": 0.1, "bend": 0.01}  # dB and semitones
_OSCILLATOR = "synth"
_OSCILLATOR_LOGIT = 8.0


def is_dead_steady(patch: Tensor) -> Tensor:
    """`(notes, len(FRAMES), CHANNELS)` -> `(notes,)`: whether neither level nor pitch moves while the note is held."""
    per_frame = dict(zip(PER_FRAME, patch[..., len(PER_HARMONIC) * len(HARMONICS) :].unbind(-1)))
    is_held = per_frame["sounding"][:, _AFTER_ATTACK + _BEFORE_RELEASE :] > 0
    is_steady = is_held.sum(1) >= _FEWEST_FRAMES
    for name, most in _MOST_CHANGE.items():
        course = per_frame[name][:, _AFTER_ATTACK:-_BEFORE_RELEASE]
        is_steady &= (((course - course[:, :1]).abs() < most) | ~is_held).all(1)
    return is_steady


def favour_oscillators(logits: Tensor, patch: Tensor, classes: tuple[str, ...]) -> Tensor:
    """The `(notes, logits)` with a synthesiser far likelier for such tones, if the model has that class."""
    if _OSCILLATOR not in classes:
        return logits
    is_oscillator = torch.arange(logits.shape[1], device=logits.device) == classes.index(_OSCILLATOR)
    return logits + _OSCILLATOR_LOGIT * (is_dead_steady(patch)[:, None] & is_oscillator)
