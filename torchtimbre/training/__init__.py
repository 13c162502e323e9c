"""Lightning modules, the data module, and running a recipe."""

from torchtimbre.training.checkpoints import SafeCheckpointIO
from torchtimbre.training.classifier import ClassifierModule
from torchtimbre.training.datamodule import ChordDataModule, PassageDataModule
from torchtimbre.training.gmm import GMMModule
from torchtimbre.training.listening import ListeningModule
from torchtimbre.training.note_finder import NoteFinderModule
from torchtimbre.training.pitch import PitchModule
from torchtimbre.training.recipe import Recipe
from torchtimbre.training.run import train

__all__ = [
    "ChordDataModule",
    "ClassifierModule",
    "GMMModule",
    "ListeningModule",
    "NoteFinderModule",
    "PassageDataModule",
    "PitchModule",
    "Recipe",
    "SafeCheckpointIO",
    "train",
]
