"""The recogniser: listeners over each note's harmonics in time, and a network over the notes around it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchtimbre._checks import check_count, check_positive, check_range
from torchtimbre.models import patches
from torchtimbre.models.base import Recogniser
from torchtimbre.models.context import ContextNetwork
from torchtimbre.models.encoders import ENCODERS
from torchtimbre.models.listener import PLAYER_CODE, Listener, sound_of


class Heard(NamedTuple):
    """What each note tells on its own. The first axis is the notes."""

    logits: Tensor
    """One for each class, and a last one for a false note."""
    timbre: Tensor
    """Alike for notes of one instrument, whoever plays."""
    player: Tensor
    """Unit vectors, alike for the notes of one part of a recording."""
    loudness: Tensor
    """dB."""


class PartRecogniser(Recogniser):
    """`hear` judges each note alone. `context` then groups the notes of a recording into parts and names those."""

    kind = "recogniser"
    hop_length = patches.HOP_LENGTH

    def __init__(
        self,
        classes: Sequence[str],
        width: int = 256,
        dropout: float = 0.1,
        temperature: float = 1.0,
        listeners: Sequence[str] = tuple(ENCODERS),
    ) -> None:
        super().__init__(classes)
        check_count("width", width, 1, 4096)
        check_range("dropout", dropout, 0, 0.9)
        check_positive("temperature", temperature)
        if not isinstance(listeners, list | tuple) or not listeners or any(str(x) not in ENCODERS for x in listeners):
            raise ValueError(f"listeners must be a list of {' or '.join(ENCODERS)} or both, got {listeners!r}")
        self.config = {"classes": list(classes), "width": width, "dropout": dropout, "temperature": temperature}
        self.config["listeners"] = list(listeners)
        self.patches = patches.HarmonicPatches()
        self.listeners = nn.ModuleDict({name: Listener(name, len(classes) + 1, width, dropout) for name in listeners})
        self.player_size = len(self.listeners) * PLAYER_CODE
        self.context = ContextNetwork(len(classes) + 1)

    def hear_apart(self, patch: Tensor) -> list[Heard]:
        """What each listener makes of `(notes, len(FRAMES), CHANNELS)` patches."""
        sound = sound_of(patch, self.patches.numbers)
        return [Heard._make((*listener(sound), sound.loudness)) for listener in self.listeners.values()]

    def hear(self, patch: Tensor) -> Heard:
        """What the listeners make of the patches together."""
        logits, timbres, players, loudness = zip(*self.hear_apart(patch))
        player = torch.cat(players, -1) * len(players) ** -0.5
        return Heard(torch.stack(logits).mean(0), torch.cat(timbres, -1), player, loudness[0])

    def describe(self, audio: Tensor, f0: Tensor) -> Tensor:
        return self.patches.of_sources(audio, f0)

    def classify(self, features: Tensor, sounding: Tensor) -> tuple[Tensor, Tensor]:
        heard = self.hear(self.patches.cut_notes(features, sounding[:, None])[:, 0])
        return heard.logits[:, :-1] / self.config["temperature"], heard.timbre
