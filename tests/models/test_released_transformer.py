"""What users stored with the first release of the note transformer, strokes and masks. It wrote the fixtures."""

import json
import shutil

import pytest
import torch

from tests.models.test_released import BANK, FIXTURES, LOWER, SMALL_RUN, UPPER, duet
from tests.signals import hz, magnitude_of, steady
from torchtimbre.models.mask_network import N_FFT, harmonic_combs
from torchtimbre.models.patches import NoteTable
from torchtimbre.models.sound import sound_of
from torchtimbre.models.storage import read_model
from torchtimbre.models.transformer.attention import NoteContext
from torchtimbre.training import Recipe, SafeCheckpointIO, train

# Noise was added to its weights, since so brief a training gives every note the same answer.
TRANSFORMER = FIXTURES / "note-transformer-1.safetensors"
SIZES = {"width": 8, "layers": 1, "heads": 2, "channels": 2, "harmonic_width": 4}
SHORT_RUN = SMALL_RUN | {"workers": 0, "passages": {"seconds": 2}}
RUNS = {
    "note-transformer": {"model": SIZES, "cycles": 2, "later_cycles": [{"learning_rate": 1e-3}]},
    "strokes": {"model": {"width": 4, "layers": 2}, "replay": 1},
    "mask": {"model": {"width": 4, "blocks": 2}, "replay": 1},
}


def recipe_of(kind, epochs):
    return Recipe(kind, epochs=epochs, **SHORT_RUN | RUNS[kind])


def transformer_outputs(model):
    logits = model(duet()[:9600], steady(hz(52), hz(67), frames=38))
    notes = NoteTable(*torch.tensor([[(note.pitch, note.onset, note.offset) for note in UPPER + LOWER]]).unbind(-1))
    recording = torch.zeros_like(notes.pitch, dtype=torch.long)
    patches = model.patches.of_notes(duet()[None], notes, recording[0], torch.arange(recording.numel()))
    context = NoteContext(*notes, recording, allowed=torch.ones(*recording.shape, 2, dtype=torch.bool))
    _, together, line_up = model.network(sound_of(patches, model.patches.numbers), context)
    return torch.cat([logits.flatten(), together.logits.flatten(), together.false[0], line_up[0, 0]])


def stroke_outputs(model):
    return torch.cat(model(duet()[None, :16000]), 1)[..., ::40]


def mask_outputs(model):
    magnitude = magnitude_of(duet()[None, :9600], N_FFT, model.hop_length)
    f0 = steady(hz(52), hz(67), frames=magnitude.shape[-1])[None]
    return model(magnitude, harmonic_combs(magnitude, f0, torch.eye(2)[None]))[:, :, 10, 10:100:8]


@torch.no_grad()
def outputs_of(kind):
    outputs = {"note-transformer": transformer_outputs, "strokes": stroke_outputs, "mask": mask_outputs}[kind]
    return outputs(read_model(FIXTURES / f"{kind}-1.safetensors")).flatten().tolist()


@pytest.mark.parametrize("kind", RUNS)
def test_a_released_model_gives_its_outputs(kind):
    answers = json.loads((FIXTURES / "answers-4.json").read_text())
    assert outputs_of(kind) == pytest.approx(answers[kind], abs=3e-3)


@pytest.mark.parametrize("kind", RUNS)
def test_a_released_checkpoint_resumes(kind, tmp_path):
    shutil.copy(FIXTURES / f"{kind}-1.ckpt", tmp_path / "model.ckpt")
    train(recipe_of(kind, epochs=2), tmp_path / "model", resume=True)
    assert SafeCheckpointIO().load_checkpoint(tmp_path / "model.ckpt")["global_step"] == 4


def test_a_released_transformer_goes_on_to_another_cycle_by_its_own_recipe(tmp_path):
    shutil.copy(TRANSFORMER, tmp_path / "model")
    stored = read_model(TRANSFORMER).provenance["recipe"]
    recipe = Recipe(**stored | {"notes": [str(BANK)], "cycles": 3})
    assert train(recipe, tmp_path / "model", resume=True).provenance["cycles"] == 3


@pytest.mark.filterwarnings("error:.*keeps no exemplars")
def test_a_released_transformer_is_extended_with_the_exemplars_that_it_keeps(tmp_path):
    flutes = SHORT_RUN | {"notes": ["builtin"], "instruments": ["flute"]}
    extended = train(Recipe(**flutes, epochs=1, extend=str(TRANSFORMER)), tmp_path / "model")
    assert extended.classes == ("high", "low", "flute")
