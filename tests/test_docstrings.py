"""Every public name explains its arguments, and its examples run."""

import doctest
import importlib
import inspect
import re

import pytest
import torch

import torchtimbre as tt
from tests.test_api import MODULES


def public_names():
    modules = [importlib.import_module(f"torchtimbre{name}") for name in MODULES]
    items = {getattr(module, name) for module in modules for name in module.__all__ if callable(getattr(module, name))}
    return sorted(items, key=lambda item: (item.__module__, item.__qualname__))


def public_methods():
    for item in filter(inspect.isclass, public_names()):
        if getattr(tt, item.__name__, None) is item:
            methods = (
                name
                for name, value in vars(item).items()
                if inspect.isfunction(value) or isinstance(value, classmethod)
            )
            yield from (
                getattr(item, name)
                for name in methods
                if not name.startswith("_") and name not in ("forward", "extra_repr")
            )


def unexplained(item):
    text = inspect.getdoc(item) or ""
    function = item.__init__ if inspect.isclass(item) and not issubclass(item, tuple) else item
    arguments = [name for name in inspect.signature(function).parameters if name not in ("self", "args", "kwargs")]
    # As an entry of a list, perhaps beside others, or by its name in a sentence.
    return [name for name in arguments if not re.search(rf"^ +(\w+, )*\**{name}(, \w+)*:|`{name}`", text, re.MULTILINE)]


@pytest.mark.parametrize("item", [*public_names(), *public_methods()], ids=lambda item: item.__qualname__)
def test_every_argument_is_explained(item):
    assert item.__doc__ and unexplained(item) == []


@pytest.mark.parametrize(
    "item", [item for item in public_names() if ">>>" in (item.__doc__ or "")], ids=lambda item: item.__qualname__
)
def test_the_example_runs(item):
    example = doctest.DocTestParser().get_doctest(item.__doc__, {"torch": torch, "tt": tt}, item.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
