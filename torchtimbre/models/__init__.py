"""Recognisers and note finders."""

from torchtimbre.models.base import Recogniser
from torchtimbre.models.gmm import GMMRecogniser
from torchtimbre.models.note_finder import NoteFinder
from torchtimbre.models.part_recogniser import PartRecogniser
from torchtimbre.models.version1.network import TimbreNetwork
from torchtimbre.models.version1.pitch import PitchNetwork

__all__ = ["GMMRecogniser", "NoteFinder", "PartRecogniser", "PitchNetwork", "Recogniser", "TimbreNetwork"]
