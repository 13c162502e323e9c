"""For each kind of model, the data that it learns from and the LightningModule that trains it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import lightning

from torchtimbre.mixing.settings import MixerSettings
from torchtimbre.training.datamodule import ChordDataModule, MixtureDataModule, PassageDataModule
from torchtimbre.training.gmm import GMMModule, start_from_kmeans
from torchtimbre.training.note_finder import NoteFinderModule
from torchtimbre.training.recipe import PASSAGE_TASKS, Recipe
from torchtimbre.training.recogniser import RecogniserModule
from torchtimbre.training.sources import Material, Sources
from torchtimbre.training.version1.classifier import ClassifierModule
from torchtimbre.training.version1.pitch import PitchModule


def data_for(
    sources: Sources, recipe: Recipe, classes: tuple[str, ...], training: Material, held_out: Material | None
) -> MixtureDataModule:
    sizes: dict[str, Any] = {name: getattr(recipe, name) for name in ("batch_size", "steps_per_epoch", "seed")}

    def data(shard: int, validation: Material | None) -> MixtureDataModule:
        bank = sources.read(training, shard)
        validation_bank = sources.read(validation) if validation else None
        if recipe.task in PASSAGE_TASKS:
            return PassageDataModule(
                bank,
                recipe.passage_settings(),
                classes=classes,
                validation_bank=validation_bank,
                tracks=training.tracks,
                validation_tracks=validation.tracks if validation else (),
                workers=recipe.workers,
                **sizes,
            )
        assert bank is not None  # only the passage tasks take recordings
        settings = recipe.mixer_settings()
        plain = MixerSettings.plain(polyphony=(1, 4), seconds=settings.seconds)
        chords = replace(settings, collection_weights={}) if recipe.task == "pitch" else plain
        return ChordDataModule(bank, settings, validation_bank=validation_bank, validation_settings=chords, **sizes)

    module = data(0, held_out)
    if training.notes and 0 < recipe.bank_notes < len(training.notes):
        module.mixer_of_shard = lambda shard: data(shard, None).mixer
    return module


def _gmm_module(model: Any, recipe: Recipe, data: MixtureDataModule) -> lightning.LightningModule:
    if not recipe.init:
        start_from_kmeans(model, data.mixer, recipe.seed)
    return GMMModule(model, recipe.learning_rate if recipe.task == "gmm-gradient" else None)


MODULES: dict[str, Callable[[Any, Recipe, MixtureDataModule], lightning.LightningModule]] = {
    "recogniser": lambda model, r, _: RecogniserModule(model, r.learning_rate, r.weight_decay, r.replay),
    "note-finder": lambda model, r, _: NoteFinderModule(model, r.learning_rate, r.weight_decay),
    "gmm": _gmm_module,
    "network": lambda model, r, _: ClassifierModule(model, r.learning_rate, r.weight_decay, r.replay),
    "pitch": lambda model, r, _: PitchModule(model, r.learning_rate, r.weight_decay),
}
