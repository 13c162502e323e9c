"""Features of some notes of each class, which a model keeps so that it can learn another class without its data."""

from collections import Counter

import torch
from torch import Tensor

from torchtimbre.legacy.training.encoder_module import sample_notes
from torchtimbre.legacy.two_encoders.part_recogniser import PartRecogniser
from torchtimbre.mixing.passages import PassageMixer, Passages
from torchtimbre.models.sound import sound_of
from torchtimbre.training.recipe import Recipe

EXEMPLARS_PER_CLASS = 160
_NOTES_PER_PASSAGE = 6  # few, so that many players are heard
_PASSAGES_AT_ONCE = 16
_MOST_BATCHES = 100
_STEPS_PER_BATCH = 20  # of the training
_STEP = 1 / 24  # of the stored bytes; normalised features stay within five deviations
_STREAM = 4  # the context's passages have 3


@torch.no_grad()
def note_features(model: PartRecogniser, passages: Passages, per_passage: int) -> tuple[Tensor, Tensor]:
    """`(notes, encoders, width)` and the labels of some notes of the passages. A label of -1 is padding."""
    notes = sample_notes(model, passages, per_passage)
    sound = sound_of(notes.patch, model.patches.numbers)
    return torch.stack([encoder.features(sound) for encoder in model.encoders], 1), notes.label


def remember_exemplars(model: PartRecogniser, mixer: PassageMixer, recipe: Recipe) -> dict[str, Tensor]:
    """What goes into `model.exemplars`. A short run gets few, so that they cost little beside it."""
    steps = (recipe.epochs or recipe.context_epochs) * recipe.steps_per_epoch
    batches = min(steps // _STEPS_PER_BATCH + 1, _MOST_BATCHES)
    model.to(mixer.audio.device).eval()
    torch.manual_seed(recipe.seed)
    counts = Counter[int]()
    kept = []
    for number in range(batches):
        passages = mixer(_PASSAGES_AT_ONCE, (recipe.seed, _STREAM, number))
        features, labels = note_features(model, passages, _NOTES_PER_PASSAGE)
        for row, label in zip(features.cpu(), labels.tolist()):
            counts[label] += 1
            if label >= 0 and counts[label] <= EXEMPLARS_PER_CLASS:
                kept.append(row)
    return stored_exemplars(torch.stack(kept)) if kept else {}


def stored_exemplars(features: Tensor) -> dict[str, Tensor]:
    return {"features": (features / _STEP).round().clamp(-127, 127).to(torch.int8)}


def exemplar_features(model: PartRecogniser) -> Tensor:
    """What `stored_exemplars` was given, or no rows."""
    none = torch.zeros(0, len(model.encoders), model.config["width"])
    return model.exemplars.get("features", none).float() * _STEP
