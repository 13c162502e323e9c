import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import lightning
import pytest
import torch
from torch.testing import assert_close

import torchtimbre as tt
from tests.signals import RATE, hz, steady, tone
from torchtimbre.models.storage import read_model
from torchtimbre.training import ChordDataModule, ClassifierModule, Recipe, SafeCheckpointIO, train

QUIET = {"enable_progress_bar": False, "devices": 1}
BARE = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False, **QUIET}
CLEAN = dict.fromkeys(
    ("composed", "no_music", "reverb", "drums", "hum", "false_notes", "missing_notes", "timing_error"), 0
)


def test_a_score_is_played_at_its_labels_and_a_seed_repeats(bank, tmp_path):
    tt.write_notes(tmp_path / "a.mid", [tt.Note(3 * k, 3 * k + 2.9, 60, "hollow") for k in range(4)])
    mixer = tt.PassageMixer(bank, tt.PassageSettings(3, str(tmp_path / "a.mid"), **CLEAN))
    passages = mixer(6, 1)
    assert torch.equal(passages.audio, mixer(6, 1).audio) and not torch.equal(passages.audio, mixer(6, 2).audio)
    f0, heard = passages.f0(512).amax(1), tt.YIN(RATE, frame_length=1024)(passages.audio)[:, 0]
    assert ((heard / f0)[(f0 > 0) & (heard > 0)].log2().abs() < 0.05).float().mean() > 0.7


def test_no_instrument_plays_under_its_lowest_note(bank):
    violins = bank.select(instruments=bank.instruments[:1], pitches=(55, 127))
    passages = tt.PassageMixer(violins, tt.PassageSettings(1, tuning_cents=0, **CLEAN))(40, 0)
    assert 0 < (violins.pitch.min() - passages.pitch[passages.label >= 0].min()).abs() < 1.3


@pytest.mark.parametrize(("strangers", "heard"), [(["two"], ["one"]), ([["one"], ["two"]], ["two", "one"])])
def test_the_staged_recipe_trains_twins_listeners_and_a_context(strangers, heard, bank_file, tmp_path):
    stages = {"strangers": strangers, "twin_epochs": 1, "epochs": 1, "context_epochs": 1, "steps_per_epoch": 3}
    recipe = Recipe(
        "recogniser", [str(bank_file)], batch_size=2, replay=1, passages={"seconds": 1}, trainer=QUIET, **stages
    )
    model = train(recipe, tmp_path / "a.st")
    twins, listener = sorted(tmp_path.glob("a.twin?.st")), tt.load_model(tmp_path / "a.listener.st")
    assert [tt.load_model(twin).trained_on for twin in twins] == [(name,) for name in heard]
    assert model.trained_on == ("one", "two")
    assert_close(model.listeners.state_dict(), listener.listeners.state_dict())
    assert not torch.equal(model.context.pairs[0].weight, listener.context.pairs[0].weight)
    assert_close(train(recipe, tmp_path / "a.st", resume=True).state_dict(), model.state_dict())


def test_folds_train_the_parts_and_the_drum_detector_too(bank_file, tmp_path):
    stages = {"folds": ["two"], "fold_epochs": 1, "epochs": 1, "context_epochs": 1, "steps_per_epoch": 3}
    sizes = {"batch_size": 1, "replay": 0, "model": {"width": 8, "part_layers": 1, "drums": True}}
    model = train(Recipe("recogniser", [str(bank_file)], trainer=QUIET, **stages, **sizes), tmp_path / "a.st")
    encoders = tt.load_model(tmp_path / "a.encoders.st")
    assert tt.load_model(tmp_path / "a.fold1.st").trained_on == ("one",)
    assert not torch.equal(model.parts.by_class, encoders.parts.by_class)
    assert not torch.equal(model.drums.head[0].weight, encoders.drums.head[0].weight)
    assert len(tt.load_model(tmp_path / "a.st").exemplars["features"]) > 10


@pytest.mark.parametrize("epochs", [0, 1])
def test_the_context_learns_without_folds_and_resumes(epochs, bank_file, tmp_path):
    start = tt.models.PartRecogniser(tt.load_bank(bank_file).instruments, width=8, part_layers=1)
    tt.save_model(start, tmp_path / "start.st")
    stages = {"init": str(tmp_path / "start.st"), "epochs": epochs, "context_epochs": 1, "steps_per_epoch": 3}
    recipe = Recipe("recogniser", [str(bank_file)], batch_size=1, replay=0, trainer=QUIET, **stages)
    model = train(recipe, tmp_path / "a.st")
    assert torch.equal(model.encoders[0].head.weight, start.encoders[0].head.weight) == (epochs == 0)
    assert not torch.equal(model.parts.by_class, start.parts.by_class)
    assert len(tt.load_model(tmp_path / "a.st").exemplars["features"]) > 0
    assert_close(train(recipe, tmp_path / "a.st", resume=True).state_dict(), model.state_dict())


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"task": "recogniser", "epochs": 0, "context_epochs": 1}, "epochs must be"),
        ({"task": "recogniser", "epochs": 0, "init": "bundled"}, "epochs must be"),
        ({"task": "gmm", "context_epochs": 1}, "only for task: recogniser"),
        ({"extend": "two-encoders-0", "context_epochs": 1}, "without extend"),
        ({"task": "recogniser", "folds": ["one"], "context_epochs": 1}, "go together"),
        ({"init_share": 0.5}, "needs an init"),
    ],
)
def test_stages_that_cannot_run_are_refused(settings, cause, bank_file, tmp_path):
    with pytest.raises(ValueError, match=cause):
        train(Recipe(notes=[str(bank_file)], **settings), tmp_path / "a")


def test_init_share_averages_the_result_with_the_start_and_a_resume_does_so_only_once(bank_file, tmp_path):
    tt.save_model(tt.models.PartRecogniser(tt.load_bank(bank_file).instruments, width=8), tmp_path / "start.st")
    sizes = {"epochs": 1, "steps_per_epoch": 3, "batch_size": 1, "replay": 0}
    recipe = Recipe("recogniser", [str(bank_file)], init=str(tmp_path / "start.st"), trainer=QUIET, **sizes)
    start = tt.load_model(tmp_path / "start.st").encoders[0].head.weight
    tuned = train(recipe, tmp_path / "a.st").encoders[0].head.weight
    assert not torch.equal(tuned, start)
    for resume in (False, True):
        averaged = train(replace(recipe, init_share=0.25), tmp_path / "b.st", resume=resume)
        assert_close(averaged.encoders[0].head.weight, 0.25 * start + 0.75 * tuned)


@pytest.mark.parametrize("strangers", [[["one"], "two"], [["one"], []], [{"name": "one"}]])
def test_strangers_are_names_or_lists_of_them(strangers, bank_file, tmp_path):
    with pytest.raises(ValueError, match="strangers must be a list of names"):
        train(
            Recipe("recogniser", [str(bank_file)], strangers=strangers, twin_epochs=1, context_epochs=1), tmp_path / "a"
        )


@pytest.mark.parametrize("precision", ["bf16-true", "64-true"])
@pytest.mark.parametrize("task", ["recogniser", "note-finder", "network"])
def test_true_precisions(task, precision, bank_file, tmp_path):
    sizes = {"epochs": 1, "steps_per_epoch": 2, "batch_size": 1, "passages": {"seconds": 0.4}, "replay": 1}
    train(Recipe(task, [str(bank_file)], trainer=QUIET | {"precision": precision}, **sizes), tmp_path / "a")
    assert read_model(tmp_path / "a").kind == task


def test_the_recogniser_is_differentiable_back_to_the_audio():
    audio = (tone(220, 0.5) + 0.01 * torch.randn(RATE // 2)).requires_grad_()
    tt.load_model()(audio, steady(220.0, frames=32))[0, 0].backward()
    assert audio.grad.isfinite().all() and audio.grad.any()


def test_the_loss_minds_timbre_more_than_pitch_length_or_gain():
    def loss(harmonics, pitch, seconds, gain):
        audio = gain * tone(hz(pitch), seconds, harmonics=harmonics)
        f0 = steady(hz(pitch), frames=len(audio) // 256 + 1)
        return float(tt.TimbreLoss(RATE, 256)(audio, tone(hz(57), 1, harmonics=20), f0, steady(hz(57), frames=63)))

    assert loss(20, 57, 1, 0.01) == pytest.approx(0, abs=5e-3)  # between its harmonics lies only rounding noise
    assert loss(20, 59, 0.7, 0.1) < loss(2, 57, 1, 1) / 2


def test_a_version_1_program_still_tunes_the_bundled_model(bank):
    model, data = tt.load_model(), ChordDataModule(bank, batch_size=2, steps_per_epoch=2)
    lightning.Trainer(max_epochs=1, limit_val_batches=0, **BARE).fit(ClassifierModule(model), datamodule=data)
    for name, listener in tt.load_model().listeners.items():
        assert not torch.equal(model.listeners[name].head.weight, listener.head.weight)


def test_a_run_that_began_from_the_version_1_weights_resumes(bank_file, tmp_path):
    recipe = Recipe(notes=[str(bank_file)], epochs=1, steps_per_epoch=1, batch_size=2, trainer=QUIET)
    train(recipe, tmp_path / "a")
    assert train(replace(recipe, init="bundled", epochs=2), tmp_path / "a", resume=True).kind == "network"


def test_the_weights_that_version_1_bundled_give_its_answers(example, tmp_path):
    for name in ("recogniser", "pitch"):
        command = ["git", "show", f"b46cee7:torchtimbre/models/weights/{name}.safetensors"]
        if (run := subprocess.run(command, cwd=Path(__file__).parent, capture_output=True)).returncode:
            pytest.skip("needs the project's history")
        (tmp_path / name).write_bytes(run.stdout)
    names = [
        n.instrument for n in tt.identify(example[0], model=tmp_path / "recogniser", pitch_model=tmp_path / "pitch")
    ]
    assert [len(names), *map(names.count, ("flute", "clarinet", "cello"))] == [71, 30, 26, 15]


class Recorder(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.weight, self.seen = torch.nn.Parameter(torch.zeros(())), []

    def training_step(self, chords):
        self.seen.append(float(chords.pitch.sum()))
        return self.weight * 1

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def test_a_resume_in_the_middle_of_an_epoch_replays_nothing(bank, tmp_path):
    class SaveOnce(lightning.Callback):
        def on_train_batch_end(self, trainer, *rest):
            if trainer.global_step == 3:
                trainer.save_checkpoint(tmp_path / "a.ckpt")

    def run(steps, resume=None):
        trainer = lightning.Trainer(
            max_steps=steps, limit_val_batches=0, callbacks=SaveOnce(), plugins=[SafeCheckpointIO()], **BARE
        )
        trainer.fit(
            module := Recorder(), datamodule=ChordDataModule(bank, batch_size=1, steps_per_epoch=5), ckpt_path=resume
        )
        return module.seen

    assert run(8)[3:] == run(8, tmp_path / "a.ckpt")


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's limit on a process's data")
@pytest.mark.slow
def test_two_processes_train_on_banks_several_times_their_memory(bank, tmp_path):
    """One file of 240 MB is listed 40 times, under a cap of 3 GB."""
    import resource

    rows = torch.arange(5000) % len(bank)
    fields = {name: getattr(bank, name)[rows] for name in ("length", "pitch", "instrument", "collection", "take")}
    audio = torch.nn.functional.pad(bank.audio, (0, 24000 - bank.audio.shape[1]))[rows]
    replace(bank, audio=audio, **fields).save(tmp_path / "big.safetensors")
    recipe = f"{{notes: {['big.safetensors'] * 40}, bank_notes: 200, epochs: 2, steps_per_epoch: 2, batch_size: 2}}"
    (tmp_path / "a.yaml").write_text(recipe)
    subprocess.run(
        [sys.executable, "-m", "torchtimbre", "train", "a.yaml", "--device", "cpu", "--devices", "2"],
        cwd=tmp_path,
        check=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (3 * 2**30, 3 * 2**30)),
    )
    assert tt.load_model(tmp_path / "model.safetensors").classes == bank.instruments
