"""Warning of a measurement on what the model learned from."""

import warnings
from collections.abc import Iterable

from torchtimbre.instruments import name_key, name_spellings
from torchtimbre.models.base import Model

_TELLING_LETTERS = 6  # a shorter name must be a whole word of the other


def warn_if_learned_from(names: Iterable[str], model: Model) -> None:
    """`names` are of collections or folders, which may say more than the source's name, as "nsynth-test" does."""
    heard = set()
    for name in names:
        spellings = set(map(name_key, name_spellings(name)))
        for source, key in zip(model.trained_on, map(name_key, model.trained_on)):
            if key in spellings or (len(key) >= _TELLING_LETTERS and key in name_key(name)):
                heard.add(source)
    if heard:
        warnings.warn(
            f"the model trained on {', '.join(sorted(heard))}, so its accuracy there is no guide", stacklevel=3
        )
