"""Lightning modules, the data module, and running a recipe."""

from torchtimbre.legacy.training.encoder_module import ListeningModule, RecogniserModule
from torchtimbre.legacy.training.version1_classifier import ClassifierModule
from torchtimbre.legacy.training.version1_pitch import PitchModule
from torchtimbre.training.checkpoints import SafeCheckpointIO
from torchtimbre.training.data.datamodule import ChordDataModule, PassageDataModule
from torchtimbre.training.data.track_loading import load_recordings
from torchtimbre.training.modules.gmm import GMMModule
from torchtimbre.training.modules.note_finder import NoteFinderModule
from torchtimbre.training.modules.note_transformer import NoteTransformerModule
from torchtimbre.training.recipe import Recipe
from torchtimbre.training.run import train

__all__ = [
    "ChordDataModule",
    "ClassifierModule",
    "GMMModule",
    "ListeningModule",
    "NoteFinderModule",
    "NoteTransformerModule",
    "PassageDataModule",
    "PitchModule",
    "Recipe",
    "RecogniserModule",
    "SafeCheckpointIO",
    "load_recordings",
    "train",
]
