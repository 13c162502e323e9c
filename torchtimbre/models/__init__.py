"""Recognisers and the multi-F0 network."""

from torchtimbre.models.base import Recogniser
from torchtimbre.models.gmm import GMMRecogniser
from torchtimbre.models.network import TimbreNetwork
from torchtimbre.models.pitch import PitchNetwork

__all__ = ["GMMRecogniser", "PitchNetwork", "Recogniser", "TimbreNetwork"]
