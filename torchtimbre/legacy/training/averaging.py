"""Averaging weights. A model and one that was tuned from it often err less as a mean than either does alone."""

from collections.abc import Callable

from torchtimbre.models.base import Model


def averaged_with_start(model: Model, share: float, not_averaged: tuple[str, ...] = ()) -> Callable[[], Model]:
    """A function that moves the model a `share` of the way back to where it is now, and gives it.

    Counters stay as they are, and so do the weights whose names start with any of `not_averaged`.
    """
    weights = model.state_dict() if share else {}
    start = {name: weight.clone() for name, weight in weights.items() if not name.startswith(not_averaged)}

    def averaged() -> Model:
        for name, weight in model.state_dict().items():
            if name in start and weight.is_floating_point():
                weight.lerp_(start[name].to(weight), share)
        return model

    return averaged
