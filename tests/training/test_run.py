import csv
import os
import signal
import subprocess
import sys
import time
from dataclasses import asdict, replace
from pathlib import Path

import pytest
import torch
import yaml
from torch.testing import assert_close

import torchtimbre as tt
from torchtimbre.models.storage import read_model
from torchtimbre.training import Recipe, SafeCheckpointIO, train


@pytest.fixture
def recipe(bank_file):
    settings = {"epochs": 2, "steps_per_epoch": 12, "batch_size": 8, "hold_out": ["two"], "model": {"width": 32}}
    mixer = {"plain": True, "seconds": 0.3, "polyphony": [1, 2]}
    return Recipe(notes=[str(bank_file)], mixer=mixer, trainer={"enable_progress_bar": False, "devices": 1}, **settings)


@pytest.mark.parametrize(
    "changes",
    [
        {"learning_rate": 0.01},
        {"learning_rate": 0.01, "trainer": {"precision": "bf16-mixed", "devices": 1}},
        {"task": "gmm", "model": {"components": 4}},
    ],
    ids=["network", "mixed precision", "EM"],
)
def test_training_names_a_held_out_collection(recipe, changes, bank, tmp_path):
    train(replace(recipe, **changes), tmp_path / "model")
    assert tt.load_model(tmp_path / "model").trained_on == ("one",)
    assert tt.evaluate(bank.select(collections=["two"]), tmp_path / "model", polyphony=[1], chords=60).accuracy[1] > 0.6


@pytest.mark.parametrize(
    ("task", "model"), [("pitch", {"width": 8, "blocks": 1}), ("gmm-gradient", {"components": 4})], ids=["pitch", "GMM"]
)
def test_gradients_lower_the_loss(recipe, task, model, tmp_path):
    losses = []
    for name, rate in (("still", 1e-9), ("learning", 0.01)):
        train(replace(recipe, task=task, model=model, learning_rate=rate), tmp_path / name)
        (metrics,) = tmp_path.glob(f"{name}.logs/*/metrics.csv")
        losses.append([float(row["loss"]) for row in csv.DictReader(metrics.read_text().splitlines()) if row["loss"]])
    assert losses[1][-1] < losses[0][-1] - 0.1
    assert read_model(tmp_path / "learning").kind == task.removesuffix("-gradient")


def test_emulated_bfloat16_gets_a_warning(recipe, tmp_path, monkeypatch):
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: "AVX2")
    trainer = {"precision": "bf16-mixed", "accelerator": "cpu"}
    with pytest.warns(UserWarning, match="only emulates bfloat16"):
        train(replace(recipe, epochs=1, steps_per_epoch=1, trainer=trainer), tmp_path / "model")


def test_own_classes_start_from_the_bundled_weights(recipe, tmp_path):
    model = train(
        replace(recipe, init="bundled", model={"width": 384}, epochs=1, steps_per_epoch=1, learning_rate=1e-6),
        tmp_path / "model",
    )
    assert model.classes == ("bright", "dull", "hollow")
    for name, bundled in tt.load_model().listeners.items():
        assert_close(model.listeners[name].second.state_dict(), bundled.second.state_dict(), atol=1e-4, rtol=0)


@pytest.mark.slow
def test_a_killed_run_of_two_processes_resumes_to_the_same_model(recipe, tmp_path):
    recipe = replace(recipe, epochs=4, trainer={"accelerator": "cpu", "devices": 2})
    (tmp_path / "recipe.yaml").write_text(yaml.safe_dump(asdict(recipe)))
    command = [sys.executable, "-m", "torchtimbre", "train", tmp_path / "recipe.yaml", "-o"]
    subprocess.run([*command, tmp_path / "whole"], check=True)
    with subprocess.Popen([*command, tmp_path / "cut"], start_new_session=True) as process:
        while not (tmp_path / "cut.ckpt").exists() and process.poll() is None:
            time.sleep(0.01)
        os.killpg(process.pid, signal.SIGKILL)
    assert SafeCheckpointIO().load_checkpoint(tmp_path / "cut.ckpt")["epoch"] < 3
    subprocess.run([*command, tmp_path / "cut", "--resume"], check=True)
    assert_close(*(tt.load_model(tmp_path / name).state_dict() for name in ("cut", "whole")))


def test_another_recipes_checkpoint_is_refused(recipe, tmp_path):
    train(replace(recipe, epochs=1, steps_per_epoch=1), tmp_path / "model")
    with pytest.raises(ValueError, match=r"other settings \(steps_per_epoch\)"):
        train(recipe, tmp_path / "model", resume=True)


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[2] / "train").glob("*.yaml")), ids=lambda path: path.stem
)
def test_the_projects_recipes_are_valid(path):
    assert "banks/real.safetensors" in str(Recipe.from_yaml(path).notes[0])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("epoch: 3", "unknown setting 'epoch'"),
        ("epochs: [", "line 1"),
        ("mixer: {reverb: 2}", "reverb must be"),
        ("seed: x", "seed must"),
    ],
)
def test_a_bad_recipe_names_the_cause(tmp_path, text, cause):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(ValueError, match=rf"a\.yaml.*{cause}"):
        Recipe.from_yaml(tmp_path / "a.yaml")


def test_a_checkpoint_keeps_its_structure(tmp_path):
    state = {"a": [1, (2.5, None)], 3: {"tensor": torch.arange(3)}, "empty": torch.zeros(0)}
    SafeCheckpointIO().save_checkpoint(state, tmp_path / "a")
    assert repr(SafeCheckpointIO().load_checkpoint(tmp_path / "a")) == repr(state)
