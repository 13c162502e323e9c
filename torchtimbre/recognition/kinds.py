"""The only place where the pipeline asks which kind of model it has."""

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from torchtimbre.models.base import PitchModel, Recogniser
from torchtimbre.models.note_finder import NoteFinder
from torchtimbre.models.part_recogniser import PartRecogniser
from torchtimbre.recognition import bundled
from torchtimbre.recognition.finding import find_in
from torchtimbre.recognition.part_classifier import PartClassifier
from torchtimbre.recognition.plain_classifier import PlainClassifier
from torchtimbre.recognition.prediction import Classifier
from torchtimbre.recognition.recording import HeardNote, HeardNotes


class Finder(Protocol):
    """A note finder, as the pipeline sees it."""

    device: torch.device

    @property
    def checker(self) -> NoteFinder:
        """The network against which given notes are checked."""

    def find(self, recordings: Sequence[Tensor]) -> list[HeardNotes]:
        """The notes of peak-normalised recordings at the models' rate."""


class _MapFinder:
    """Decodes notes from a `NoteFinder`'s maps."""

    def __init__(self, model: NoteFinder) -> None:
        self.checker = model
        self.device = model.key_bias.device

    def find(self, recordings: Sequence[Tensor]) -> list[HeardNotes]:
        return find_in(recordings, self.checker)


class _TranscribingFinder:
    """For a model that makes its own notes, and tells no tuning."""

    def __init__(self, model: PitchModel) -> None:
        self.model = model
        self.device = next(model.parameters()).device

    @property
    def checker(self) -> NoteFinder:
        return bundled.note_finder(self.device)

    def find(self, recordings: Sequence[Tensor]) -> list[HeardNotes]:
        return [
            HeardNotes([HeardNote(n.onset, n.offset, n.pitch, sounding_pitch=n.pitch) for n in notes], tuning=0.0)
            for notes in map(self.model.transcribe, recordings)
        ]


def finder_of(model: PitchModel) -> Finder:
    return _MapFinder(model) if isinstance(model, NoteFinder) else _TranscribingFinder(model)


def classifier_of(model: Recogniser, context: bool) -> Classifier:
    return PartClassifier(model, context) if isinstance(model, PartRecogniser) else PlainClassifier(model, context)
