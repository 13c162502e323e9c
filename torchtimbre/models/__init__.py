"""Recognisers and note finders."""

from torchtimbre.legacy.two_encoders.part_recogniser import PartRecogniser
from torchtimbre.legacy.version1.network import TimbreNetwork
from torchtimbre.legacy.version1.pitch import PitchNetwork
from torchtimbre.models.base import PitchModel, Recogniser
from torchtimbre.models.gmm import GMMRecogniser
from torchtimbre.models.kinds import register
from torchtimbre.models.note_finder import NoteFinder
from torchtimbre.models.storage import load_pitch_model
from torchtimbre.models.transformer.network import NoteTransformer

__all__ = [
    "GMMRecogniser",
    "NoteFinder",
    "NoteTransformer",
    "PartRecogniser",
    "PitchModel",
    "PitchNetwork",
    "Recogniser",
    "TimbreNetwork",
    "load_pitch_model",
    "register",
]
