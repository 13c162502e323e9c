"""The recogniser's training, at a tiny size."""

from collections import Counter
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import torchtimbre as tt
from tests.devices import Operations
from tests.signals import RATE, TIMBRES, hz, render, tone
from torchtimbre.cli import main
from torchtimbre.models import NoteTransformer
from torchtimbre.models.storage import read_model
from torchtimbre.training import NoteTransformerModule, Recipe, train
from torchtimbre.training.data.note_batches import NoteBatch
from torchtimbre.training.data.note_cache import NoteCache
from torchtimbre.training.data.note_truth import Truth
from torchtimbre.training.modules.note_losses import ClassBalance

TINY = {"width": 32, "layers": 1, "heads": 2, "channels": 8, "harmonic_width": 16}
QUIET = {"enable_progress_bar": False, "devices": 1}


@pytest.fixture
def recipe(bank_file):
    passages = {"seconds": 5, "eq_db": 0.5, "no_music": 0, "composed": 1}
    sizes = {"epochs": 1, "steps_per_epoch": 2, "batch_size": 8, "workers": 0}
    return Recipe("note-transformer", [str(bank_file)], model=TINY, passages=passages, trainer=QUIET, **sizes)


def tune(amplitude):
    notes = [tt.Note(0.2 + k / 2, 0.65 + k / 2, pitch) for k, pitch in enumerate([56, 59, 62, 65, 68, 60])]
    return render(notes, 3.5, amplitude=amplitude), notes


def names(model, amplitude):
    return [note.instrument for note in tt.identify(*tune(amplitude), sample_rate=RATE, model=model)]


def test_a_tiny_one_learns_from_random_weights(recipe, tmp_path):
    model = train(replace(recipe, steps_per_epoch=120, passes=8, learning_rate=6e-3), tmp_path / "model")
    assert sum(names(model, amplitude).count(name) for name, amplitude in TIMBRES.items()) >= 15
    assert not list(tmp_path.glob("model.cache/**/*.safetensors"))


def test_the_next_cycle_resumes_from_the_model_alone(recipe, tmp_path):
    whole = train(replace(recipe, cycles=2), tmp_path / "whole")
    train(recipe, tmp_path / "cut")
    (tmp_path / "cut.ckpt").unlink()
    resumed = train(replace(recipe, cycles=2), tmp_path / "cut", resume=True)
    assert resumed.provenance["cycles"] == 2
    assert_close(resumed.state_dict(), whole.state_dict())


def test_later_cycles_train_as_if_the_recipe_were_edited_between_them(recipe, tmp_path):
    changes = {"steps_per_epoch": 3, "batch_size": 12, "learning_rate": 1e-3}
    later_cycles = [changes | {"passages": {"solos": 1}}]
    whole = train(replace(recipe, cycles=2, later_cycles=later_cycles), tmp_path / "whole")
    train(recipe, tmp_path / "cut")
    (tmp_path / "cut.ckpt").unlink()
    edited = replace(recipe, cycles=2, passages=recipe.passages | {"solos": 1}, **changes)
    assert_close(whole.state_dict(), train(edited, tmp_path / "cut", resume=True).state_dict())
    assert read_model(tmp_path / "whole").provenance["recipe"]["later_cycles"] == later_cycles


def test_a_cycles_changes_hold_from_there_on():
    recipe = Recipe(epochs=5, passes=4, later_cycles=[{"epochs": 2}, {"passes": 1}])
    cycles = [recipe.in_cycle(cycle) for cycle in range(4)]
    assert [(cycle.epochs, cycle.passes) for cycle in cycles] == [(5, 4), (2, 4), (2, 1), (2, 1)]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (3, "must list mappings"),
        ({"passages": 3}, "must list mappings"),
        ({"seed": 1}, "may change .* got 'seed'"),
        ({"epochs": 0}, "for cycle 3: epochs"),
        ({"passages": {"bends": 1}}, "for cycle 3: passages: .*bends"),
    ],
)
def test_a_fault_in_a_later_cycle_is_named_before_the_first_starts(changes, message):
    with pytest.raises(ValueError, match=message):
        Recipe(later_cycles=[{}, changes])


def test_an_option_holds_in_every_cycle(bank_file, tmp_path):
    sizes = "epochs: 1\nbatch_size: 2\nworkers: 0\ncycles: 2\nlater_cycles: [{steps_per_epoch: 3, passes: 2}]"
    (tmp_path / "a.yaml").write_text(sizes)
    options = ["--notes", str(bank_file), "--steps-per-epoch", "1", "-o", str(tmp_path / "model")]
    assert main(["train", str(tmp_path / "a.yaml"), *options]) == 0
    last = Recipe(**read_model(tmp_path / "model").provenance["recipe"]).in_cycle(1)
    assert (last.steps_per_epoch, last.passes) == (1, 2)


@pytest.mark.parametrize(("text", "kind"), [("seed: 1", "note-transformer"), ("mixer: {seconds: 0.3}", "network")])
def test_a_recipe_with_an_older_networks_settings_trains_that_one(text, kind, bank_file, tmp_path):
    (tmp_path / "a.yaml").write_text(f"{text}\nepochs: 1\nsteps_per_epoch: 1\nbatch_size: 2\nworkers: 0")
    assert main(["train", str(tmp_path / "a.yaml"), "--notes", str(bank_file), "-o", str(tmp_path / "model")]) == 0
    assert read_model(tmp_path / "model").kind == kind


def test_the_cache_renders_each_batch_once_and_stays_small(tmp_path):
    rendered = Counter()

    def renderer(rows, seed):
        rendered[seed] += 1
        return NoteBatch(*(torch.zeros(1) for _ in NoteBatch._fields))

    cache = NoteCache(renderer, (0,), 1, tmp_path, steps=400, passes=4)
    sizes = [(cache[step], len(list(tmp_path.iterdir())))[1] for step in range(400)]
    assert list(rendered.values()) == [1] * 100 and max(sizes) <= 25


@pytest.mark.parametrize(("workers", "passes"), [(1, 4), (2, 2), (4, 6), (8, 4)])
def test_every_worker_gets_fresh_batches_to_render(workers, passes, tmp_path):
    cache = NoteCache(None, (0,), 1, tmp_path, steps=400, passes=passes)
    count = cache.evenly_loaded(workers)
    first_step = {cache.number_of(step): step for step in reversed(range(400))}
    assert count >= workers and {step % count for step in first_step.values()} == set(range(count))
    assert cache.evenly_loaded(0) == 0


def test_a_rare_class_weighs_more_but_does_not_outweigh_a_common_one():
    label = torch.tensor([[0] * 30 + [1, 2, -1]])  # then a false note, and padding
    own_parts = torch.arange(33)[None]
    batch = NoteBatch(*[torch.zeros_like(label)] * len(NoteBatch._fields))._replace(label=label, part=own_parts)
    [weight] = ClassBalance(2)(Truth(batch, 2))
    assert 2 * weight[0] < weight[30] < weight[:30].sum()
    assert weight[31:].tolist() == [0, 0]


def test_on_another_device_it_learns_straight_from_the_mixer_without_waiting(bank):
    mixer = tt.PassageMixer(bank, tt.PassageSettings(1.0)).to("meta")
    module = NoteTransformerModule(NoteTransformer(bank.instruments, **TINY)).to("meta")
    module.log_loss = lambda loss: None
    with Operations() as operations:
        module.training_step(mixer(3, 0)).backward()
    assert operations.waits == 0 and all(weight.grad is not None for weight in module.parameters())


@pytest.mark.parametrize("task", ["strokes", "mask"])
def test_the_stroke_finder_and_the_mask_train(recipe, task, tmp_path):
    settings = {
        "task": task,
        "model": {"width": 8},
        "batch_size": 2,
        "replay": 1,
        "passages": {"seconds": 1, "bands": 1},
    }
    still, taught = (train(replace(recipe, learning_rate=x, **settings), tmp_path / str(x)) for x in (1e-9, 0.01))
    assert taught.kind == task and (taught.head.weight - still.head.weight).abs().max() > 1e-3


def odd_timbre(number):
    return 1.0 if number % 3 == 1 else 0.003


def extended(instrument, folder, resume=False, **trainer):
    notes = ((tone(hz(pitch), 0.8, amplitude=odd_timbre), pitch, instrument, "mine") for pitch in range(55, 71, 2))
    tt.NoteBank.from_samples(notes).save(folder / "mine.safetensors")
    sizes = {"epochs": 1, "steps_per_epoch": 2 if trainer else 60, "batch_size": 8}
    recipe = Recipe(notes=[str(folder / "mine.safetensors")], extend="bundled", trainer=QUIET | trainer, **sizes)
    return train(recipe, folder / "model", resume=resume)


@pytest.mark.parametrize("instrument", ["kazoo", "violin"], ids=["a new class", "more of a known one"])
def test_extending_teaches_the_material_and_keeps_the_rest(instrument, example, tmp_path):
    model = extended(instrument, tmp_path)
    assert len(model.classes) == len({*tt.INSTRUMENTS, instrument})
    assert names(model, odd_timbre).count(instrument) >= 5 > names(None, odd_timbre).count(instrument)
    before, after = (tt.identify(*example, model=own) for own in (None, model))
    assert sum(a.instrument != b.instrument for a, b in zip(before, after)) <= 1


def test_extending_rounds_no_old_weight_and_a_finished_run_resumes_to_the_same_exemplars(tmp_path):
    bundled = tt.load_model("transformer-0")
    model = extended("kazoo", tmp_path, precision="bf16-true")
    assert all(torch.equal(model.state_dict()[name][: len(old)], old) for name, old in bundled.state_dict().items())
    resumed = extended("kazoo", tmp_path, resume=True, precision="bf16-true")
    assert len(resumed.exemplars["tokens"]) == len(model.exemplars["tokens"]) > len(bundled.exemplars["tokens"])


def test_a_batch_scripts_one_process_trains_alone(recipe, tmp_path, monkeypatch):
    for name, value in {"SLURM_NTASKS": "3", "SLURM_PROCID": "0", "SLURM_JOB_NAME": "mine"}.items():
        monkeypatch.setenv(name, value)
    train(replace(recipe, steps_per_epoch=1), tmp_path / "model")
    assert (tmp_path / "model").exists()
