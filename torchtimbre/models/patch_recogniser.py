"""What the recognisers that read a note's patch share."""

from collections.abc import Sequence

from torch import Tensor

from torchtimbre.models.base import Recogniser
from torchtimbre.models.patches import HOP_LENGTH, HarmonicPatches


class PatchRecogniser(Recogniser):
    hop_length = HOP_LENGTH

    def __init__(self, classes: Sequence[str]) -> None:
        super().__init__(classes)
        self.patches = HarmonicPatches()

    def name_patches(self, patch: Tensor) -> tuple[Tensor, Tensor]:
        """`(notes, len(FRAMES), CHANNELS)` -> the logits and the timbre embedding of each note by itself."""
        raise NotImplementedError

    def keep_for_single_notes(self) -> None:
        """Drop any weights that a layer which only calls `name_patches` must not store."""

    def describe(self, audio: Tensor, f0: Tensor) -> Tensor:
        return self.patches.of_sources(audio, f0)

    def classify(self, features: Tensor, sounding: Tensor) -> tuple[Tensor, Tensor]:
        logits, timbre = self.name_patches(self.patches.cut_notes(features, sounding[:, None])[:, 0])
        return logits / self.config.get("temperature", 1), timbre
