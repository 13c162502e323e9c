"""The recogniser: encoders of each note's harmonics in time, and networks over the notes around it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchtimbre._numbers import check_count, check_positive, check_range
from torchtimbre.legacy.two_encoders.context import ContextNetwork, ContextOutput
from torchtimbre.legacy.two_encoders.drums import DrumDetector
from torchtimbre.legacy.two_encoders.encoders import ENCODERS
from torchtimbre.legacy.two_encoders.evidence import Conditions, Evidence
from torchtimbre.legacy.two_encoders.note_encoder import PLAYER_SIZE, NoteEncoder, gestures_of
from torchtimbre.legacy.two_encoders.parts import PartNetwork
from torchtimbre.models.patch_recogniser import PatchRecogniser
from torchtimbre.models.sound import sound_of


class Encoded(NamedTuple):
    """What each note tells on its own. The first axis is the notes."""

    logits: Tensor
    """One for each class, and a last one for a false note."""
    timbre: Tensor
    """Alike for notes of one instrument, whoever plays."""
    player: Tensor
    """Unit vectors, alike for the notes of one part of a recording."""
    loudness: Tensor
    """dB."""


class PartRecogniser(PatchRecogniser):
    """The earlier kind. `hear` judges each note alone; `in_context` then groups notes into parts and names those.

    Args:
        classes: the instruments' names.
        width: the size of a note's timbre embedding, in each encoder.
        dropout: the share of an encoder's features that training drops.
        temperature: divides the logits of single notes.
        listeners: the earlier name of `encoders`.
        encoders: "attention", "convolution" or both, which err less together. The default is both.
        part_layers: layers of attention over lines of notes, before the context. 0 leaves it out.
        drums: whether it also tells if drums play.

    Example:
        >>> model = tt.models.PartRecogniser(["flute", "cello"], width=32)
        >>> f0 = torch.full((1, 3, 63), 220.0)  # (batch, sources, time)
        >>> model(torch.randn(1, 16000), f0).shape
        torch.Size([1, 3, 2])
    """

    kind = "recogniser"

    def __init__(
        self,
        classes: Sequence[str],
        width: int = 256,
        dropout: float = 0.1,
        temperature: float = 1.0,
        listeners: Sequence[str] = tuple(ENCODERS),
        *,
        encoders: Sequence[str] | None = None,
        part_layers: int = 0,
        drums: bool = False,
    ) -> None:
        super().__init__(classes)
        check_count("width", width, 1, 4096)
        check_range("dropout", dropout, 0, 0.9)
        check_positive("temperature", temperature)
        check_count("part_layers", part_layers, 0, 16)
        argument, names = ("listeners", listeners) if encoders is None else ("encoders", encoders)
        if not isinstance(names, list | tuple) or not names or any(str(name) not in ENCODERS for name in names):
            raise ValueError(f"{argument} must be a list of {' or '.join(ENCODERS)} or both, got {names!r}")
        self.config = {
            "classes": list(classes),
            "width": width,
            "dropout": dropout,
            "temperature": temperature,
            "listeners": list(names),
            "part_layers": part_layers,
            "drums": bool(drums),
        }
        logits = len(classes) + 1
        # Stored weights have the encoders under this name.
        self.listeners = nn.ModuleDict({name: NoteEncoder(name, logits, width, dropout) for name in names})
        self.player_size = len(self.listeners) * PLAYER_SIZE
        self.context = ContextNetwork(logits)
        self.parts = PartNetwork(logits, part_layers) if part_layers else None
        self.drums = DrumDetector() if drums else None

    @property
    def encoders(self) -> list[NoteEncoder]:
        return [encoder for encoder in self.listeners.values() if isinstance(encoder, NoteEncoder)]

    def keep_only_context(self) -> None:
        """Drop the attention along lines and the drum detector, which earlier models lack."""
        self.parts = None
        self.drums = None
        self.config |= {"part_layers": 0, "drums": False}

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any) -> None:
        # Programs load what they tuned into `load_model()`, which may have gained these parts since.
        groups = {name.removeprefix(prefix).partition(".")[0] for name in state_dict if name.startswith(prefix)}
        if "context" in groups and groups.isdisjoint(["parts", "drums"]):
            self.keep_only_context()
        if "listeners" in groups:
            self.exemplars = {}  # they are features of the encoders as they were
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def hear_apart(self, patch: Tensor) -> list[Encoded]:
        """What each encoder makes of `patch`, which is `(notes, len(FRAMES), CHANNELS)`."""
        sound = sound_of(patch, self.patches.numbers)
        return [Encoded._make((*encoder(sound), sound.loudness)) for encoder in self.encoders]

    def hear(self, patch: Tensor) -> Encoded:
        """What the encoders make of `patch` together."""
        return _together(self.hear_apart(patch))

    def hear_with_gestures(self, patch: Tensor) -> tuple[Encoded, Tensor]:
        """The same, and the gestures of `patch` that `in_context` needs."""
        sound = sound_of(patch, self.patches.numbers)
        apart = [Encoded._make((*encoder(sound), sound.loudness)) for encoder in self.encoders]
        return _together(apart), gestures_of(sound)

    def in_context(self, notes: Evidence, conditions: Conditions) -> tuple[Evidence, ContextOutput]:
        """For a padded batch of `notes` and their `conditions`: the evidence along lines, and the final logits."""
        if self.parts is not None:
            notes = self.parts(notes, conditions)
        return notes, self.context(notes, conditions)

    def name_patches(self, patch: Tensor) -> tuple[Tensor, Tensor]:
        encoded = self.hear(patch)
        return encoded.logits[:, :-1], encoded.timbre

    def keep_for_single_notes(self) -> None:
        # The checkpoints of networks that hold a `TimbreLoss` have no weights for more.
        self.keep_only_context()


def _together(apart: list[Encoded]) -> Encoded:
    logits, timbres, players, loudness = zip(*apart)
    player = torch.cat(players, -1) * len(players) ** -0.5
    return Encoded(torch.stack(logits).mean(0), torch.cat(timbres, -1), player, loudness[0])
