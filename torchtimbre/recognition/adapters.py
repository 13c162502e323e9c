"""From models of any kind to what the pipeline takes."""

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from torchtimbre.models.base import PitchModel, Recogniser
from torchtimbre.models.kinds import classifier_class
from torchtimbre.recognition import bundled
from torchtimbre.recognition.classifiers.prediction import Classifier
from torchtimbre.recognition.stage_values import HeardNote, HeardNotes
from torchtimbre.recognition.stages.finding import find_in


class Finder(Protocol):
    """A note finder, as the pipeline sees it."""

    device: torch.device

    @property
    def checker(self) -> PitchModel:
        """The network against which given notes are checked."""

    def find(self, recordings: Sequence[Tensor]) -> list[HeardNotes]:
        """The notes of peak-normalised recordings at the models' rate."""


class _MapFinder:
    """Decodes notes from a model's maps."""

    def __init__(self, model: PitchModel) -> None:
        self.checker = model
        self.device = model.device

    def find(self, recordings: Sequence[Tensor]) -> list[HeardNotes]:
        return find_in(recordings, self.checker)


class _TranscribingFinder:
    """For a model that makes its own notes, and tells no tuning."""

    def __init__(self, model: PitchModel) -> None:
        self.model = model
        self.device = model.device

    @property
    def checker(self) -> PitchModel:
        return bundled.note_finder(self.device)

    def find(self, recordings: Sequence[Tensor]) -> list[HeardNotes]:
        return [
            HeardNotes([HeardNote(n.onset, n.offset, n.pitch, sounding_pitch=n.pitch) for n in notes], tuning=0.0)
            for notes in map(self.model.transcribe, recordings)
        ]


def finder_of(model: PitchModel) -> Finder:
    return _TranscribingFinder(model) if model.makes_its_own_notes else _MapFinder(model)


def classifier_of(model: Recogniser, context: bool) -> Classifier:
    return classifier_class(type(model))(model, context)
