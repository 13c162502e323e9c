import json
import pickle
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch.testing import assert_close

import torchtimbre as tt
from tests.signals import steady, tone
from torchtimbre.io import container
from torchtimbre.models import GMMRecogniser, TimbreNetwork
from torchtimbre.models.storage import WEIGHTS, read_model
from torchtimbre.training import Recipe, SafeCheckpointIO, train

FIXTURES = Path(__file__).parents[1] / "fixtures"


def respond(model):
    audio = (
        tone(220, 0.3, vibrato=0.2)
        + tone(347, 0.3)
        + 0.02 * torch.randn(4800, generator=torch.Generator().manual_seed(0))
    )
    with torch.no_grad():
        if model.kind == "pitch":
            return model(audio)[:, 36, 5]
        f0 = steady(220.0, 347.0, frames=len(audio) // model.hop_length + 1)
        return (
            model(audio, f0) if model.kind == "network" else model.gmm(*model.split(model.describe(audio, f0)))[:, 5]
        ).flatten()


@pytest.mark.parametrize("kind", ["network", "gmm", "pitch"])
def test_a_format_1_model_still_gives_its_answers(kind):
    expected = json.loads((FIXTURES / "answers-1.json").read_text())[kind]
    assert respond(read_model(FIXTURES / f"{kind}-1.safetensors")).tolist() == pytest.approx(
        expected, rel=2e-3, abs=2e-3
    )


def test_a_format_1_bank_opens_whole():
    bank = tt.load_bank(FIXTURES / "bank-1.safetensors")
    assert [bank[row][1:] for row in range(len(bank))] == [(57, "low", "toy"), (69, "high", "toy")]
    assert torch.cosine_similarity(bank[1].audio, tone(440, 0.2), 0) > 0.999


def test_a_format_1_checkpoint_resumes(tmp_path):
    (tmp_path / "model.ckpt").write_bytes((FIXTURES / "checkpoint-1.ckpt").read_bytes())
    recipe = Recipe(
        notes=[str(FIXTURES / "bank-1.safetensors")],
        epochs=2,
        steps_per_epoch=2,
        batch_size=2,
        model={"width": 2},
        trainer={"devices": 1},
    )
    train(recipe, tmp_path / "model", resume=True)
    assert SafeCheckpointIO().load_checkpoint(tmp_path / "model.ckpt")["global_step"] == 4


@pytest.mark.parametrize("suffix", ["csv", "json"])
def test_format_1_notes_open_whole(suffix):
    assert tt.read_notes(FIXTURES / f"notes-1.{suffix}") == [tt.Note(0.5, 1.25, 60, "flute", 0.75, voice=1)]


@pytest.mark.parametrize("build", [lambda: TimbreNetwork(["a", "é"], 4), lambda: GMMRecogniser(["a", "b"], 2)])
def test_a_saved_model_is_the_same_model(build, tmp_path):
    tt.save_model(model := build().eval(), tmp_path / "a")
    assert_close(respond(tt.load_model(tmp_path / "a")), respond(model))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize("load", [tt.load_model, SafeCheckpointIO().load_checkpoint])
def test_a_pickle_is_never_run(load, tmp_path):
    (tmp_path / "a").write_bytes(pickle.dumps(Trap(tmp_path / "ran")))
    with pytest.raises(ValueError, match="damaged, or not a torchtimbre"):
        load(tmp_path / "a")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "damage", [lambda x: x[:-9], lambda x: x[:-9] + bytes([x[-9] ^ 1]) + x[-8:], lambda x: safetensors.torch.save({})]
)
def test_a_damaged_model_is_refused(damage, tmp_path):
    (tmp_path / "a").write_bytes(damage((FIXTURES / "gmm-1.safetensors").read_bytes()))
    with pytest.raises(ValueError, match="damaged"):
        tt.load_model(tmp_path / "a")


def test_a_newer_model_asks_for_an_upgrade(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(container.VERSIONS, "model", 99)
        tt.save_model(GMMRecogniser(["a"], 1), tmp_path / "a")
    with pytest.raises(ValueError, match=r"format 99 is newer .* upgrade"):
        tt.load_model(tmp_path / "a")


def test_the_bundled_recogniser_has_every_class():
    assert sorted(tt.load_model().classes) == sorted(tt.INSTRUMENTS)


def recipes_of(name, file):
    """The one that made a bundled model, and the one in the project."""
    made = replace(Recipe(**read_model(name).provenance["recipe"]), trainer={})
    return made, replace(Recipe.from_yaml(Path(__file__).parents[2] / "train" / f"{file}.yaml"), trainer={})


@pytest.mark.parametrize(
    ("name", "file"), [("transformer-0", "recogniser"), ("strokes-0", "strokes"), ("mask-0", "mask")]
)
def test_a_bundled_model_is_the_output_of_its_recipe(name, file):
    made, kept = recipes_of(name, file)
    assert made == kept and made.seed == 0 and not made.init


def test_the_note_finders_recipe_only_also_leaves_out_playing_that_was_added_since():
    made, kept = recipes_of("note-finder-0", "note-finder")
    made.recordings[0]["without"] += ["sectoid", "belofilms", "klangio", "held-out"]
    assert made == kept


def test_the_bundled_weights_stay_small():
    assert sum(path.stat().st_size for path in WEIGHTS.iterdir()) < 16e6


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's list of mapped files")
def test_loading_lets_go_of_the_file(tmp_path):
    SafeCheckpointIO().save_checkpoint({"weight": torch.ones(100_000)}, tmp_path / "held.ckpt")
    state = SafeCheckpointIO().load_checkpoint(tmp_path / "held.ckpt")
    assert "held.ckpt" not in Path("/proc/self/maps").read_text() and state["weight"].all()
