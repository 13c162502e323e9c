"""Lightning modules, the data module, and running a recipe."""

from torchtimbre.training.checkpoints import SafeCheckpointIO
from torchtimbre.training.datamodule import ChordDataModule, PassageDataModule
from torchtimbre.training.gmm import GMMModule
from torchtimbre.training.note_finder import NoteFinderModule
from torchtimbre.training.recipe import Recipe
from torchtimbre.training.recogniser import ListeningModule, RecogniserModule
from torchtimbre.training.recordings import load_recordings
from torchtimbre.training.run import train
from torchtimbre.training.version1.classifier import ClassifierModule
from torchtimbre.training.version1.pitch import PitchModule

__all__ = [
    "ChordDataModule",
    "ClassifierModule",
    "GMMModule",
    "ListeningModule",
    "NoteFinderModule",
    "PassageDataModule",
    "PitchModule",
    "Recipe",
    "RecogniserModule",
    "SafeCheckpointIO",
    "load_recordings",
    "train",
]
