"""A training run as data, read from YAML."""

import re
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import yaml

from torchtimbre._numbers import check_count, check_positive, check_range
from torchtimbre.io.delimited import read_text
from torchtimbre.io.paths import PathLike
from torchtimbre.mixing.settings import EXACT_LABELS, MixerSettings, PassageSettings

TRANSFORMER = "note-transformer"
STEM_TASKS = ("strokes", "mask")
PASSAGE_TASKS = (TRANSFORMER, "note-finder", *STEM_TASKS, "recogniser")
TASKS = (*PASSAGE_TASKS, "gmm", "gmm-gradient", "network", "pitch")
FINDER_TASKS = ("note-finder", "pitch")
BUNDLED = "bundled"
EARLIER_SETTINGS = ("strangers", "twin_epochs", "folds", "fold_epochs", "context_epochs", "init_share")
"""Only the superseded networks have these."""
# A recipe that names no task, but one of these, was written when the default was version 1's network.
_SETTINGS_OF_EARLIER_DEFAULT = (*EARLIER_SETTINGS, "init", "model", "mixer", "replay")
_CYCLE_SETTINGS = ("epochs", "steps_per_epoch", "batch_size", "passes", "learning_rate", "weight_decay", "passages")
_PASSAGE_DEFAULTS: dict[str, dict[str, Any]] = {
    "note-finder": EXACT_LABELS,
    TRANSFORMER: {"seconds": 12.0, "lone_notes": 0.05},
    "strokes": {"bands": 0.5},
    "mask": {"bands": 0.5, "unlisted": 0},
}


@dataclass(frozen=True)
class Recipe:
    """Everything that decides a run. docs/training.md has examples.

    Args:
        task: what to train. From passages: the recogniser, "note-transformer"; "note-finder"; "strokes"; or "mask".
            From chords: "gmm" or "gmm-gradient". "recogniser", "network" and "pitch" train the superseded networks.
            The command, and a YAML file with none of their settings, default to "note-transformer".
        notes: what `load_bank` takes, or mappings with a `path` and any of `programs`, `players`, `licences` and
            `without`. With `recordings`, the built-in notes alone are left out.
        instruments: train only on these. The default is all.
        hold_out: collections or players that are kept for validation.
        init: a model's file, or "bundled", whose weights the run starts from. The classes are the material's alone.
        seed: decides the first weights and every batch.
        epochs: each ends with a checkpoint.
        steps_per_epoch: batches in an epoch.
        batch_size: passages or chords in a step, on each device. On a CPU, a note transformer takes 32 notes for each.
        learning_rate: the highest, after a short warm-up.
        weight_decay: of the hidden layers.
        replay: earlier examples that a step revisits for each fresh one. A note transformer has `passes` instead.
        model: arguments of the model's class.
        mixer: `MixerSettings`, for the tasks that learn from chords.
        trainer: arguments of Lightning's `Trainer`.
        passages: `PassageSettings`, for the tasks that learn from passages.
        strangers: the earlier name of `folds`.
        twin_epochs: the earlier name of `fold_epochs`.
        context_epochs: of the last stage of the task "recogniser", which learns to group and name parts. With `init`,
            `epochs` may then be 0.
        bank_notes: the most notes that are in memory at once. 0 is all.
        recordings: what `load_recordings` takes, or mappings with a `path` and the collections to do `without`.
        extend: a recogniser's file, or "bundled", which keeps its classes and also learns the material's.
        folds: lists of collections or players. Encoders train once without each, so that the context can learn
            how sure they are of players whom they never heard.
        fold_epochs: of each such run.
        workers: processes that plan or render passages for each device. The default suits the machine. Those
            that render get a few more if their number has a factor in common with `passes`.
        init_share: the share of a stage's starting weights that is averaged into its result, so that less of `init`
            is forgotten. It suits material whose classes `init` knows, and leaves out the drum detector.
        cycles: times that a note transformer goes through its `epochs`. Each lets the learning rate fall to 0, and
            saves a finished model, from which alone the next can resume.
        passes: times that a note transformer learns from each rendered note, on a CPU.
        later_cycles: a mapping of what changes in the second cycle, another for the third, and so on. A change holds
            from there on. It may be to `epochs`, `steps_per_epoch`, `batch_size`, `passes`, `learning_rate`,
            `weight_decay` or some of `passages`.
    """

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
    recordings: list = field(default_factory=list)
    extend: str = ""
    folds: list = field(default_factory=list)
    fold_epochs: int = 0
    workers: int | None = None
    init_share: float = 0.0
    cycles: int = 1
    passes: int = 4
    later_cycles: list = field(default_factory=list)

    def __post_init__(self) -> None:
        for item in fields(self):
            kind: Any = item.type
            value = getattr(self, item.name)
            if not isinstance(value, int | float if kind is float else kind):
                raise ValueError(f"{item.name} must be of type {getattr(kind, '__name__', 'int')}, got {value!r}")
        if self.task not in TASKS:
            raise ValueError(f"task must be one of {', '.join(TASKS)}, got {self.task!r}")
        for name in ("steps_per_epoch", "batch_size", "cycles", "passes"):
            check_count(name, getattr(self, name))
        for name in ("epochs", "twin_epochs", "fold_epochs", "context_epochs", "bank_notes"):
            check_count(name, getattr(self, name), 0)
        check_count("workers", self.workers or 0, 0)
        check_positive("learning_rate", self.learning_rate)
        check_range("weight_decay", self.weight_decay)
        self._check_sources()
        self.mixer_settings()
        self.passage_settings()
        self._check_later_cycles()

    def _check_later_cycles(self) -> None:
        for cycle, changes in enumerate(self.later_cycles, 1):
            if not isinstance(changes, dict) or not isinstance(changes.get("passages", {}), dict):
                raise ValueError(f"later_cycles must list mappings of settings, got {changes!r}")
            if fixed := [name for name in changes if name not in _CYCLE_SETTINGS]:
                raise ValueError(f"later_cycles may change {', '.join(_CYCLE_SETTINGS)}, got {fixed[0]!r}")
            try:
                check_count("epochs", self.in_cycle(cycle).epochs)
            except ValueError as error:
                raise ValueError(f"later_cycles, for cycle {cycle + 1}: {error}") from None

    def _check_sources(self) -> None:
        notes = self.notes if self.notes or self.recordings else [None]
        for name, sources in (("notes", notes), ("recordings", self.recordings)):
            for source in sources:
                if not isinstance(source.get("path") if isinstance(source, dict) else source, str):
                    raise ValueError(f"{name} must list paths, or mappings with a path, got {source!r}")
        if self.recordings and self.task not in (*PASSAGE_TASKS, "network"):
            raise ValueError(f"recordings train a recogniser or a note-finder, got task {self.task!r}")
        if self.extend and (
            self.task not in (TRANSFORMER, "recogniser", "network") or self.init or self.model or self.folds
        ):
            raise ValueError("extend adds classes to a recogniser as it is, so it takes no other task, init or model")

    @property
    def kind(self) -> str:
        """Of the model that the task trains."""
        return self.task.removesuffix("-gradient")

    def _meant_task(self) -> str:
        needs_passages = self.task == "network" and (self.recordings or self.extend)
        return "recogniser" if needs_passages else self.task

    def resolved(self) -> "Recipe":
        """The recipe with the task that it means."""
        return replace(self, task=self._meant_task())

    def in_cycle(self, cycle: int) -> "Recipe":
        """The settings that hold in the `cycle` of that number, counted from 0, as a recipe without `later_cycles`."""
        recipe = replace(self, later_cycles=[])
        for changes in self.later_cycles[:cycle]:
            passages = recipe.passages | changes.get("passages", {})
            recipe = replace(recipe, **changes | {"passages": passages})
        return recipe

    def held_out_folds(self) -> list[list]:
        """Each fold's collections and players."""
        folds = self.folds or self.strangers
        return folds if all(isinstance(fold, list) for fold in folds) else [folds]

    def stranger_groups(self) -> list[list]:
        """The earlier name of `held_out_folds`."""
        return self.held_out_folds()

    def epochs_per_fold(self) -> int:
        """`fold_epochs`, by either name."""
        return self.fold_epochs or self.twin_epochs

    def stage_names(self) -> tuple[str, str]:
        """In the files of the folds' encoders, and of the finished ones. They follow the recipe's own words."""
        return ("twin", "listener") if self.strangers else ("fold", "encoders")

    def _passage_defaults(self) -> dict[str, Any]:
        return {} if self.extend else _PASSAGE_DEFAULTS.get(self.task, {})

    def passage_settings(self) -> PassageSettings:
        """The `passages` mapping, over the task's defaults."""
        try:
            return PassageSettings(**(self._passage_defaults() | self.passages))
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
        """The recipe in the file at `path`. Paths in it are relative to the working directory."""
        return recipe_of(read_settings(path), path, cls)


def read_settings(path: PathLike) -> dict[str, Any]:
    try:
        values = yaml.load(read_text(path), _Loader) or {}
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise ValueError(f"{path}, line {line}: {error.problem}") from None
    except (ValueError, yaml.YAMLError) as error:
        raise ValueError(f"{path}: {str(error).removeprefix(f'{Path(path)}: ')}") from None
    if not isinstance(values, dict):
        raise ValueError(f"{path}: a recipe must be a mapping of settings")
    known = [item.name for item in fields(Recipe)]
    if unknown := [name for name in values if name not in known]:
        raise ValueError(f"{path}: unknown setting {unknown[0]!r}; the settings are {', '.join(known)}")
    for name in ("notes", "recordings", "instruments", "hold_out", "strangers", "folds"):
        if isinstance(values.get(name), str):
            values[name] = [values[name]]
    return values


def recipe_of(settings: dict[str, Any], path: PathLike | None = None, kind: type[Recipe] = Recipe) -> Recipe:
    """The recipe that a user's `settings` mean. Errors name the `path` that they came from."""
    is_earlier = any(name in settings for name in _SETTINGS_OF_EARLIER_DEFAULT)
    default: dict[str, Any] = {"task": "network" if is_earlier else TRANSFORMER}
    try:
        return kind(**default | settings)
    except ValueError as error:
        raise ValueError(f"{path}: {error}" if path else str(error)) from None


class _Loader(yaml.SafeLoader):
    """Also reads 1e-3 as a number, which YAML 1.1 does not."""


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)
