"""The data module that a recipe asks for."""

from dataclasses import replace
from typing import Any

from torchtimbre.mixing.settings import MixerSettings
from torchtimbre.training.data.datamodule import ChordDataModule, MixtureDataModule, PassageDataModule, StemDataModule
from torchtimbre.training.data.sources import Material, Sources
from torchtimbre.training.recipe import PASSAGE_TASKS, STEM_TASKS, Recipe


def data_for(
    sources: Sources, recipe: Recipe, classes: tuple[str, ...], training: Material, held_out: Material | None
) -> MixtureDataModule:
    sizes: dict[str, Any] = {name: getattr(recipe, name) for name in ("batch_size", "steps_per_epoch", "seed")}

    def data(shard: int, validation: Material | None) -> MixtureDataModule:
        bank = sources.read(training, shard)
        validation_bank = sources.read(validation) if validation else None
        if recipe.task in PASSAGE_TASKS:
            return (StemDataModule if recipe.task in STEM_TASKS else PassageDataModule)(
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

    module = data(0, None if recipe.task in STEM_TASKS else held_out)
    if training.notes and 0 < recipe.bank_notes < len(training.notes):
        module.mixer_of_shard = lambda shard: data(shard, None).mixer
    return module
