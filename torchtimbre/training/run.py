"""Running a recipe."""

import copy
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.utilities import rank_zero_only

from torchtimbre.data import shards
from torchtimbre.data.bank import NoteBank
from torchtimbre.data.importing import BUILTIN, Report, load_bank
from torchtimbre.instruments import canonical_name
from torchtimbre.io.paths import PathLike
from torchtimbre.mixing.settings import MixerSettings
from torchtimbre.models.base import Model
from torchtimbre.models.storage import read_model
from torchtimbre.training.classifier import ClassifierModule
from torchtimbre.training.context import learn_context
from torchtimbre.training.datamodule import ChordDataModule, MixtureDataModule, PassageDataModule
from torchtimbre.training.fitting import checkpoint_path, fit
from torchtimbre.training.gmm import GMMModule, start_from_kmeans
from torchtimbre.training.listening import ListeningModule
from torchtimbre.training.note_finder import NoteFinderModule
from torchtimbre.training.pitch import PitchModule
from torchtimbre.training.recipe import PASSAGE_TASKS, Recipe
from torchtimbre.training.starting import class_order, starting_model


def _open_source(source: dict, recipe: Recipe, report: Report | None) -> NoteBank:
    if recipe.bank_notes and Path(source["path"]).suffix.lower() == ".safetensors":
        return NoteBank.load(source["path"], mapped=True)
    return load_bank(source["path"], programs=source.get("programs"), report=report)


class _Notes:
    """The recipe's notes. `training` and `held_out` are catalogues, of which `read` gives the sound."""

    def __init__(self, recipe: Recipe, report: Report | None) -> None:
        sources = [source if isinstance(source, dict) else {"path": source} for source in recipe.notes]
        self.recipe, self.banks, listed = recipe, [_open_source(source, recipe, report) for source in sources], []
        for number, (source, bank) in enumerate(zip(sources, self.banks)):
            wanted = {name: source[name] for name in ("players", "licences", "without") if name in source}
            listed.append(shards.index_of(bank, number).select(**wanted))
        notes = shards.catalogue(listed)
        if recipe.instruments:
            notes = notes.select(instruments=[canonical_name(str(name)) for name in recipe.instruments])
        hold_out = recipe.hold_out or (["builtin-validation"] if recipe.notes == [BUILTIN] else [])
        self.held_out: NoteBank | None
        self.training, self.held_out = _split(notes, hold_out) if hold_out else (notes, None)

    def read(self, notes: NoteBank, number: int = 0) -> NoteBank:
        """All of a catalogue's notes, or one shard of them if the recipe limits `bank_notes`."""
        return shards.shard(notes, self.banks, self.recipe.bank_notes or len(notes), number, self.recipe.seed)


def _split(bank: NoteBank, names: list[str]) -> tuple[NoteBank, NoteBank]:
    """The notes less those of some collections or players, and then those."""
    apart = bank.made_by(names)
    return bank.subset(~apart), bank.subset(apart)


@rank_zero_only
def _announce(bank: NoteBank, recipe: Recipe, report: Report | None) -> None:
    counts = Counter(bank.instruments[index] for index in bank.instrument.tolist())
    if report:
        report(f"training on {', '.join(f'{name} ({counts[name]} notes)' for name in bank.instruments)}")
    if len(counts) == 1 and recipe.task not in ("pitch", "note-finder"):
        warnings.warn(
            f"there is only one class, {bank.instruments[0]}, so every note will get that name; "
            "give each instrument a folder of its own",
            stacklevel=4,
        )


def _data(recipe: Recipe, bank: NoteBank, held_out: NoteBank | None, classes: tuple[str, ...]) -> MixtureDataModule:
    sizes: dict[str, Any] = {name: getattr(recipe, name) for name in ("batch_size", "steps_per_epoch", "seed")}
    if recipe.task in PASSAGE_TASKS:
        return PassageDataModule(bank, recipe.passage_settings(), classes=classes, validation_bank=held_out, **sizes)
    settings = recipe.mixer_settings()
    plain = MixerSettings.plain(polyphony=(1, 4), seconds=settings.seconds)
    validation = replace(settings, collection_weights={}) if recipe.task == "pitch" else plain
    return ChordDataModule(bank, settings, validation_bank=held_out, validation_settings=validation, **sizes)


def _module(recipe: Recipe, model: Any, data: MixtureDataModule) -> lightning.LightningModule:
    rates = recipe.learning_rate, recipe.weight_decay
    if model.kind == "recogniser":
        return ListeningModule(model, *rates, recipe.replay)
    if model.kind == "note-finder":
        return NoteFinderModule(model, *rates)
    if model.kind == "network":
        return ClassifierModule(model, *rates, recipe.replay)
    if model.kind == "pitch":
        return PitchModule(model, *rates)
    if not recipe.init:
        start_from_kmeans(model, data.mixer, recipe.seed)
    return GMMModule(model, recipe.learning_rate if recipe.task == "gmm-gradient" else None)


def _learn(
    recipe: Recipe,
    model: Any,
    notes: _Notes,
    split: tuple[NoteBank, NoteBank | None],
    out: Path,
    epochs: int,
    resume: bool,
) -> None:
    (training, held_out), classes = split, getattr(model, "classes", split[0].instruments)
    data = _data(recipe, notes.read(training), held_out and notes.read(held_out), classes)
    if 0 < recipe.bank_notes < len(training):
        data.mixer_of_shard = lambda number: _data(recipe, notes.read(training, number), None, classes).mixer
    model.trained_on = tuple(sorted({*model.trained_on, *training.collections}))
    fit(_module(recipe, model, data), data, recipe, out, epochs, resume)


def _learn_in_stages(recipe: Recipe, model: Any, notes: _Notes, out: Path, resume: bool) -> None:
    """A twin learns without each group of strangers, and the last goes on with everyone. Then the context learns."""

    def learn(stage: str, number: int, learner: Any, split: tuple[NoteBank, NoteBank | None], epochs: int) -> Model:
        path = out.with_name(f"{out.stem}.{stage}{out.suffix}")
        resumes = resume and (number == 0 or checkpoint_path(path).exists())
        _learn(replace(recipe, seed=recipe.seed + number), learner, notes, split, path, epochs, resumes)
        return read_model(path)

    groups, strange = [_split(notes.training, names) for names in recipe.stranger_groups()], []
    for number, (friends, strangers) in enumerate(groups):
        learner = model if number == len(groups) - 1 else copy.deepcopy(model)
        twin = learn(f"twin{number + 1}", number, learner, (friends, strangers), recipe.twin_epochs)
        strange.append((twin, notes.read(strangers)))
    listener = learn("listener", len(groups), model, (notes.training, notes.held_out), recipe.epochs)
    known = listener, notes.read(notes.training)
    learn_context(recipe, model, strange, known, out, resume and checkpoint_path(out).exists())


def train(recipe: Recipe, out: PathLike, *, resume: bool = False, report: Report | None = None) -> Model:
    """Train as `recipe` says and save the model to `out`.

    Beside it go a checkpoint, `<out>.ckpt`, from which `resume` goes on, and the metrics in `<out>.logs/`.
    """
    out = Path(out)
    if out.is_dir():
        raise IsADirectoryError(f"{out}: is a folder; name the model's file, such as {out / 'model.safetensors'}")
    notes = _Notes(recipe, report)
    _announce(notes.training, recipe, report)
    classes = class_order(notes.training.instruments) if recipe.task in PASSAGE_TASKS else notes.training.instruments
    model = starting_model(recipe, classes, checkpoint_path(out) if resume else None)
    if recipe.strangers:
        _learn_in_stages(recipe, model, notes, out, resume)
    else:
        _learn(recipe, model, notes, (notes.training, notes.held_out), out, recipe.epochs, resume)
    return model.eval()
