"""The table of the kinds of model: for each, its class, what names notes with it, and what trains it.

Entries are names, so that nothing is imported before it is needed. A file only ever chooses a row.
"""

import pkgutil
from typing import Any, NamedTuple, TypeVar

from torchtimbre.models.base import Model, PitchModel, Recogniser

M = TypeVar("M", bound=type[Model])

_PLAIN = "recognition.classifiers.plain_classifier:PlainClassifier"
_ONE_STAGE = "training.one_stage:train_in_one_stage"
_EARLIER = "legacy.training.stages:train_in_stages"


class Kind(NamedTuple):
    model: str
    training: str
    classifier: str = _PLAIN


KINDS = {
    "note-transformer": Kind(
        "models.transformer.network:NoteTransformer",
        "training.cycles:train_in_cycles",
        "recognition.classifiers.transformer_classifier:TransformerClassifier",
    ),
    "note-finder": Kind("models.note_finder:NoteFinder", _ONE_STAGE),
    "gmm": Kind("models.gmm:GMMRecogniser", _ONE_STAGE),
    "strokes": Kind("models.stroke_finder:StrokeFinder", _ONE_STAGE),
    "mask": Kind("models.mask_network:MaskNetwork", _ONE_STAGE),
    "beat-tracker": Kind("models.beat_tracker:BeatTracker", training=""),
    "recogniser": Kind(
        "legacy.two_encoders.part_recogniser:PartRecogniser",
        _EARLIER,
        "legacy.two_encoders.part_classifier:PartClassifier",
    ),
    "network": Kind("legacy.version1.network:TimbreNetwork", _EARLIER),
    "pitch": Kind("legacy.version1.pitch:PitchNetwork", _EARLIER),
}
_registered: dict[str, type[Model]] = {}


def _imported(entry: str) -> Any:
    return pkgutil.resolve_name(f"torchtimbre.{entry}")


def model_class(kind: str) -> type[Model]:
    if kind in _registered:
        return _registered[kind]
    if kind not in KINDS:
        raise ValueError(
            f"unknown kind of model {kind!r:.80}; if it is your own, call torchtimbre.models.register on its class "
            "first, and otherwise upgrade torchtimbre"
        )
    return _imported(KINDS[kind].model)


def classifier_of(model: Recogniser, context: bool) -> Any:
    """What names notes with it. A subclass of one of ours is treated as that is."""
    kinds = (getattr(ancestor, "kind", "") for ancestor in type(model).__mro__)
    return _imported(next((KINDS[kind].classifier for kind in kinds if kind in KINDS), _PLAIN))(model, context)


def training_of(kind: str) -> Any:
    return _imported(KINDS[kind].training)


def register(model: M) -> M:
    """Let `load_model` open the files of your own class. It also serves as a decorator.

    A file holds only the class's `kind`, the model's `config` and its weights, so loading one runs no code from it.

    Args:
        model: a subclass of `Recogniser` or `PitchModel`. Its `kind` names it in files, and is the class's name
            unless it sets one. `model(**instance.config)` must rebuild an instance.

    Returns:
        The class.
    """
    if not (isinstance(model, type) and issubclass(model, Recogniser | PitchModel)):
        raise ValueError(f"model must be a subclass of Recogniser or PitchModel, got {model!r:.80}")
    kind = vars(model).get("kind", model.__name__)
    if kind in KINDS:
        raise ValueError(f"the kind {kind!r} is one of torchtimbre's own; give {model.__name__} another")
    earlier = _registered.get(kind, model)
    if (earlier.__module__, earlier.__qualname__) != (model.__module__, model.__qualname__):
        raise ValueError(f"the kind {kind!r} is already {earlier.__module__}.{earlier.__qualname__}'s")
    model.kind = kind
    _registered[kind] = model
    return model
