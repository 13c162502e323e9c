"""What the encoders hear in passages, kept for the context to learn from many times.

Where the recipe has folds, half are players whom the encoders never trained on. In half of the passages, the notes are
those that the bundled note finder finds.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, distributed, nn
from torch.nn.utils.rnn import pad_sequence

from torchtimbre.functional.units import peak_normalize
from torchtimbre.legacy.training.drum_clips import render_drum_clips
from torchtimbre.legacy.two_encoders.drums import CLIP_SAMPLES, DrumDetector
from torchtimbre.legacy.two_encoders.evidence import Evidence
from torchtimbre.legacy.two_encoders.part_classifier import PartClassifier
from torchtimbre.legacy.two_encoders.part_recogniser import PartRecogniser
from torchtimbre.legacy.two_encoders.parts import WINDOW
from torchtimbre.mixing.generator import Seed, hash_seed
from torchtimbre.mixing.passages import PassageMixer
from torchtimbre.recognition import bundled
from torchtimbre.recognition.stages.finding import find_in
from torchtimbre.training.checkpoints import SafeCheckpointIO
from torchtimbre.training.data.found_labels import Labelled, label_found

_SECONDS = (5.0, 9.0, 14.0, 6.0, 20.0)
_LATE_ENTRIES = 0.12
_SOLOS = 0.3  # a soloist has few notes, which cost little, and must not be taken for several players
_PASSAGES_AT_ONCE = 16
_LIKE_LENGTH = 0.04  # share of the pieces, in order of length, from which one batch is drawn
_POOL_STREAM = 3  # the data module's streams are 0 and 1, and k-means has 2
_DRUM_STREAM = 5  # the exemplars have 4


class Hearing(NamedTuple):
    """Encoders, and the players whom they are to hear."""

    model: PartRecogniser
    mixer: PassageMixer


class Piece(NamedTuple):
    """The notes of a passage, or as many of them as attend to each other. In a batch, labels are padded with -1."""

    evidence: Evidence
    label: Tensor
    part: Tensor
    found: Tensor
    drums: Tensor


class Heard(NamedTuple):
    """Some passages: their pieces, and for the drum detector a clip of each with whether it has drums."""

    pieces: list[Piece]
    drum_levels: Tensor
    drums: Tensor


def _pieces(evidence: Evidence, notes: Labelled, found: bool, drums: bool) -> list[Piece]:
    count = len(notes.label)
    stretches = torch.arange(count).tensor_split(math.ceil(count / WINDOW)) if count else ()
    return [
        Piece(
            Evidence(*(column[rows] for column in evidence)),
            torch.from_numpy(notes.label)[rows],
            torch.from_numpy(notes.part)[rows],
            torch.tensor(found),
            torch.tensor(drums),
        )
        for rows in stretches
    ]


@torch.no_grad()
def hear_passages(hearing: Hearing, count: int, seconds: float, found: bool, seed: Seed) -> Heard:
    """Render passages and encode their notes as `identify` would. The result is on the CPU."""
    model, mixer = hearing
    settings = replace(mixer.settings, seconds=seconds, late_entries=_LATE_ENTRIES, solos=_SOLOS)
    if found:
        settings = replace(settings, false_notes=0, missing_notes=0, timing_error=0, unlisted=0)
    plan = mixer.plan(count, seed, settings)
    audio = peak_normalize(mixer.render_planned(plan).audio).cpu()
    false_label = len(mixer.classes)
    passages = []
    for label, part, pitch, onset, offset in plan.labels.transpose(0, 1).numpy():
        notes = np.column_stack([onset.clip(0), offset, pitch])[label >= 0]
        passages.append(Labelled(notes, label[label >= 0].astype(int), part[label >= 0].astype(int)))
    if found:
        for item, heard in enumerate(find_in(list(audio), bundled.note_finder(mixer.audio.device))):
            notes = np.array([(note.onset, note.offset, note.sounding_pitch) for note in heard.notes]).reshape(-1, 3)
            passages[item] = label_found(notes, passages[item], false_label)
    classifier = PartClassifier(model, context=False)
    items = [item for item, passage in enumerate(passages) if len(passage.notes)]
    encodings = classifier.encode([audio[item] for item in items], [passages[item].notes for item in items])
    pieces = []
    for item, encoding in zip(items, encodings):
        may_be_false = found or false_label in passages[item].label
        pieces += _pieces(classifier.evidence_of(encoding), passages[item], may_be_false, plan.has_drums[item])
    levels = DrumDetector().levels(audio[:, :CLIP_SAMPLES])
    return Heard(pieces, levels.half(), torch.tensor(plan.has_drums))


def _fingerprint(hearing: Hearing, *settings: object) -> str:
    """Of all that decides what is heard."""
    digest = hashlib.sha256(repr((hearing.mixer.settings, len(hearing.mixer.audio), settings)).encode())
    for network in (hearing.model.listeners, bundled.note_finder(torch.device("cpu"))):
        for weight in network.parameters():
            digest.update(weight.detach().float().cpu().numpy().tobytes())
    return digest.hexdigest()[:24]


def hear_group(hearings: Sequence[Hearing], number: int, size: int, seed: int, rank: int, cache: Path) -> Heard:
    """Groups take turns through the hearings, the lengths and the two kinds of notes. Each is heard only once."""
    turn, which = divmod(number, len(hearings))
    arguments = (size, _SECONDS[turn % len(_SECONDS)], turn % 2 == 1, (seed, _POOL_STREAM, rank, number))
    path = cache / f"{_fingerprint(hearings[which], *arguments)}.heard"
    if not path.exists():
        SafeCheckpointIO().save_checkpoint(hear_passages(hearings[which], *arguments)._asdict(), path)
    stored = SafeCheckpointIO().load_checkpoint(path)
    pieces = [Piece(Evidence(*evidence), *labels) for evidence, *labels in stored["pieces"]]
    return Heard(pieces, stored["drum_levels"], stored["drums"])


def padded(pieces: Sequence[Piece]) -> Piece:
    evidence, labels, parts, found, drums = zip(*pieces)
    return Piece(
        Evidence.padded(evidence),
        pad_sequence(list(labels), True, -1),
        pad_sequence(list(parts), True, -1),
        torch.stack(found),
        torch.stack(drums),
    )


class PiecePool(nn.Module):
    """A mixer of padded `Piece`s and drum clips. Each rank hears `count` passages of its own when it first draws.

    If the model has a drum detector, as many clips again are made for that alone.
    """

    anchor: Tensor

    def __init__(self, hearings: Sequence[Hearing], count: int, seed: int, cache: Path) -> None:
        super().__init__()
        self.hearings = list(hearings)
        self.classes = hearings[0].mixer.classes
        self.count = count
        self.seed = seed
        self.cache = cache
        self.heard: Heard | None = None
        self.register_buffer("anchor", torch.zeros(0), persistent=False)  # follows the module to its device

    def _hear(self) -> Heard:
        rank = distributed.get_rank() if distributed.is_available() and distributed.is_initialized() else 0
        for model, mixer in self.hearings:
            model.to(self.anchor.device).eval()
            mixer.to(self.anchor.device)
        size = min(_PASSAGES_AT_ONCE, math.ceil(self.count / len(self.hearings)))
        numbers = range(max(math.ceil(self.count / size), len(self.hearings)))
        groups = [hear_group(self.hearings, number, size, self.seed, rank, self.cache) for number in numbers]
        pieces = sorted((piece for group in groups for piece in group.pieces), key=lambda piece: len(piece.label))
        if not pieces:
            raise ValueError("the passages have no notes for the context to learn from; lower no_music")
        model, mixer = self.hearings[-1]
        if model.drums is not None and mixer.planner.casting:
            groups += [Heard([], *render_drum_clips(mixer, size, (self.seed, _DRUM_STREAM, rank, n))) for n in numbers]
        self.hearings = []  # their samples may now leave the device
        return Heard(pieces, torch.cat([x.drum_levels for x in groups]), torch.cat([x.drums for x in groups]))

    def forward(self, batch_size: int, seed: Seed) -> tuple[Piece, Tensor, Tensor]:
        self.heard = self.heard or self._hear()
        pieces, drum_levels, drums = self.heard
        rng = np.random.default_rng(hash_seed(seed))
        # Pieces of like length waste little on padding.
        shares = rng.random() + _LIKE_LENGTH * rng.uniform(-0.5, 0.5, batch_size)
        reflected = 1 - np.abs(1 - np.abs(shares))  # at both ends, so that every piece is as likely
        places = np.minimum(reflected * len(pieces), len(pieces) - 1).astype(int)
        evidence, *labels = padded([pieces[place] for place in places])
        clips = torch.from_numpy(rng.integers(len(drums), size=batch_size))

        def moved(tensor: Tensor) -> Tensor:
            return tensor.to(self.anchor.device, non_blocking=True)

        piece = Piece(Evidence(*map(moved, evidence)), *map(moved, labels))
        return piece, moved(drum_levels[clips]), moved(drums[clips])
