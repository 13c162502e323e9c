"""Recognisers and note finders."""

from torchtimbre.models.base import Recogniser
from torchtimbre.models.gmm import GMMRecogniser
from torchtimbre.models.note_finder import NoteFinder
from torchtimbre.models.note_transformer import NoteTransformer
from torchtimbre.models.part_recogniser import PartRecogniser
from torchtimbre.models.version1.network import TimbreNetwork
from torchtimbre.models.version1.pitch import PitchNetwork

__all__ = ["GMMRecogniser", "NoteFinder", "NoteTransformer", "PartRecogniser", "PitchNetwork", "Recogniser", "TimbreNetwork"]
