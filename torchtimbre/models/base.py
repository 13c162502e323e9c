"""What every recogniser offers."""

from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchtimbre._checks import check_f0, check_shape
from torchtimbre.layers.base import ExactConstants
from torchtimbre.notes.note import Note

SAMPLE_RATE = 16_000


class Model(ExactConstants):
    """A module that `config` rebuilds, so that it can be stored without pickle."""

    kind: ClassVar[str] = ""
    """Its name in files."""
    sample_rate: ClassVar[int] = SAMPLE_RATE
    hop_length: ClassVar[int]
    config: dict[str, Any] = {}  # noqa: RUF012 (each model replaces it)
    """The arguments of its class."""
    trained_on: tuple[str, ...] = ()
    """The collections that it has heard, on which its accuracy would mean nothing."""
    provenance: Mapping[str, Any] = {}
    """The `recipe`, `seed` and library `version` that made it, if `train` did."""
    exemplars: Mapping[str, Tensor] = {}
    """Features of some notes of each class, with which it can learn another class and keep its own."""

    @property
    def device(self) -> torch.device:
        """Where its weights are."""
        return next(chain(self.parameters(), self.buffers()), torch.empty(0, device="cpu")).device


class PitchModel(Model):
    """A note finder: audio `(..., samples)` at 16 kHz -> maps `(..., 4, 88, time)` for the keys A0 to C8.

    The maps are the logits that a key sounds and that it starts, the semitones by which its note lies above the key,
    and the logit that it ends. There are `samples // hop_length + 1` centred frames. A subclass defines `forward`,
    and `context_frames` if a frame's maps depend on more than a second of sound to either side.
    """

    hop_length: ClassVar[int] = 256
    context_frames: int = 64

    def maps_of_clip(self, audio: Tensor, sample_rate: int, resample: Callable[[Tensor], Tensor]) -> Tensor:
        """The maps of a clip of any level at `sample_rate`, which `resample` brings to the model's."""
        return self(resample(audio))

    @property
    def makes_its_own_notes(self) -> bool:
        return type(self).transcribe is not PitchModel.transcribe

    def transcribe(self, audio: Tensor) -> list[Note]:
        """The notes in peak-normalised audio. Only a kind whose maps the pipeline cannot decode needs this."""
        raise NotImplementedError


class Recogniser(Model):
    """Names the instrument of each source in two steps: `describe` every frame, then `classify` each note.

    Calling it does both: audio `(..., samples)` at `sample_rate` and f0 `(..., sources, time)` in Hz, with
    `samples // hop_length + 1` frames and one note a source, give logits `(..., sources, classes)`.

    A subclass defines those two. If its constructor takes more than the classes, it adds the rest to `config`.

    Args:
        classes: the instruments' names.
    """

    hop_length: ClassVar[int] = 256

    def __init__(self, classes: Sequence[str]) -> None:
        super().__init__()
        if not classes or len(set(classes)) != len(classes) or not all(isinstance(name, str) for name in classes):
            raise ValueError(f"classes must be one or more distinct names, got {classes!r}")
        self.classes = tuple(classes)
        self.config = {"classes": list(classes)}

    def describe(self, audio: Tensor, f0: Tensor) -> Tensor:
        """Features `(..., sources, time, channels)`. A frame's features depend only on the audio around it."""
        raise NotImplementedError

    def classify(self, features: Tensor, sounding: Tensor) -> tuple[Tensor, Tensor]:
        """Logits and a timbre embedding from `(notes, time, channels)` features and a `(notes, time)` mask."""
        raise NotImplementedError

    def forward(self, audio: Tensor, f0: Tensor) -> Tensor:
        check_shape("audio", audio, "samples")
        check_f0(f0)
        features = self.describe(audio, f0)
        sounding = (f0 > 0).expand(features.shape[:-1])
        logits, _ = self.classify(features.flatten(0, -3), sounding.flatten(0, -2))
        return logits.unflatten(0, features.shape[:-2])
