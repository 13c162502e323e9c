"""A training run as data, read from YAML."""

import re
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, get_origin

import yaml

from torchtimbre._checks import check_count, check_positive, check_range
from torchtimbre.io.paths import PathLike
from torchtimbre.io.tables import read_text
from torchtimbre.mixing.settings import MixerSettings, PassageSettings

PASSAGE_TASKS = ("recogniser", "note-finder")
TASKS = (*PASSAGE_TASKS, "network", "gmm", "gmm-gradient", "pitch")
# A note finder has to learn the true notes.
_TRUE_NOTES: dict[str, Any] = {"false_notes": 0, "missing_notes": 0, "timing_error": 0}


@dataclass(frozen=True)
class Recipe:
    """Everything that decides a run. docs/training.md explains each field."""

    task: str = "network"
    notes: list = field(default_factory=lambda: ["builtin"])
    instruments: list = field(default_factory=list)
    hold_out: list = field(default_factory=list)
    init: str = ""
    seed: int = 0
    epochs: int = 4
    steps_per_epoch: int = 80
    batch_size: int = 24
    learning_rate: float = 3e-3
    weight_decay: float = 0.05
    replay: int = 6
    model: dict = field(default_factory=dict)
    mixer: dict = field(default_factory=dict)
    trainer: dict = field(default_factory=dict)
    passages: dict = field(default_factory=dict)
    strangers: list = field(default_factory=list)
    twin_epochs: int = 0
    context_epochs: int = 0
    bank_notes: int = 0

    def __post_init__(self) -> None:
        for item in fields(self):
            kind: Any = get_origin(item.type) or item.type
            if not isinstance(value := getattr(self, item.name), int | float if kind is float else kind):
                raise ValueError(f"{item.name} must be of type {kind.__name__}, got {value!r}")
        if self.task not in TASKS:
            raise ValueError(f"task must be one of {', '.join(TASKS)}, got {self.task!r}")
        for source in self.notes or [None]:
            if not isinstance(source.get("path") if isinstance(source, dict) else source, str):
                raise ValueError(f"notes must list paths, or mappings with a path, got {source!r}")
        for name in ("epochs", "steps_per_epoch", "batch_size"):
            check_count(name, getattr(self, name))
        check_positive("learning_rate", self.learning_rate)
        check_range("weight_decay", self.weight_decay)
        for name in ("twin_epochs", "context_epochs", "bank_notes"):
            check_count(name, getattr(self, name), 0)
        staged = [bool(self.strangers), bool(self.twin_epochs), bool(self.context_epochs)]
        if any(staged) and not (all(staged) and self.task == "recogniser"):
            raise ValueError("strangers, twin_epochs and context_epochs go together, and only with task: recogniser")
        if self.strangers and not all(
            group and all(isinstance(name, str | int) for name in group) for group in self.stranger_groups()
        ):
            raise ValueError(f"strangers must be a list of names, or several such lists, got {self.strangers!r}")
        self.mixer_settings()
        self.passage_settings()

    def stranger_groups(self) -> list[list]:
        return self.strangers if all(isinstance(group, list) for group in self.strangers) else [self.strangers]

    def passage_settings(self) -> PassageSettings:
        try:
            return PassageSettings(**((_TRUE_NOTES if self.task == "note-finder" else {}) | self.passages))
        except TypeError as error:
            raise ValueError(f"passages: {str(error).rpartition('() ')[2]}") from None

    def mixer_settings(self) -> MixerSettings:
        """The `mixer` mapping; with `plain: true` in it, everything that it does not name is off."""
        changes = dict(self.mixer)
        try:
            return (MixerSettings.plain if changes.pop("plain", False) else MixerSettings)(**changes)
        except TypeError as error:
            raise ValueError(f"mixer: {str(error).rpartition('() ')[2]}") from None

    @classmethod
    def from_yaml(cls, path: PathLike) -> "Recipe":
        """Paths in the file are relative to the working directory."""
        try:
            values = yaml.load(read_text(path), _Loader) or {}
            if not isinstance(values, dict):
                raise ValueError("a recipe must be a mapping of settings")
            known = [item.name for item in fields(cls)]
            if unknown := [name for name in values if name not in known]:
                raise ValueError(f"unknown setting {unknown[0]!r}; the settings are {', '.join(known)}")
            for name in ("notes", "instruments", "hold_out", "strangers"):
                if isinstance(values.get(name), str):
                    values[name] = [values[name]]
            return cls(**values)
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            raise ValueError(f"{path}, line {line}: {error.problem}") from None
        except (ValueError, yaml.YAMLError) as error:
            raise ValueError(f"{path}: {str(error).removeprefix(f'{Path(path)}: ')}") from None


class _Loader(yaml.SafeLoader):
    """Also reads 1e-3 as a number, which YAML 1.1 does not."""


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)
