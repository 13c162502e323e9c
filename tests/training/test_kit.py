"""What researchers need for networks of their own."""

import os
import subprocess
import sys
from pathlib import Path

import lightning
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchtimbre as tt
from tests.devices import Operations
from tests.signals import RATE, TIMBRES, render, steady, tone
from tests.training.test_recordings import HIGH, record
from torchtimbre.kernels import blocking
from torchtimbre.models import NoteTransformer, PitchModel, Recogniser, register
from torchtimbre.training import ChordDataModule, NoteTransformerModule, PassageDataModule, Recipe, train
from torchtimbre.training.data import steps

PLAIN = tt.PassageSettings.plain(seconds=1.5, bands=0.5)
QUIET = {"devices": 1, "logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


def mixers(bank):
    return tt.PassageMixer(bank, PLAIN), tt.ChordMixer(bank, tt.MixerSettings.plain(reverb=1, eq_db=3))


def test_sources_add_up_to_the_same_mixture(bank):
    for mixer in mixers(bank):
        batch, sources = mixer.with_sources(6, 3)
        assert torch.equal(batch.audio, mixer(6, 3).audio)
        assert_close(sources.sum(1), batch.audio, atol=2e-4, rtol=0)


def test_a_source_sounds_where_its_parts_notes_do(bank):
    batch, sources = tt.PassageMixer(bank, tt.PassageSettings.plain(seconds=2, reverb=0)).with_sources(8, 0)
    sounding = batch.f0(1) > 0
    assert batch.label.max() < len(bank.instruments)
    for item, part in (sources.std(-1) > 1e-3).nonzero():
        is_labelled = sounding[item, batch.part[item] == part].any(0)[:-1]
        assert sources[item, part, is_labelled].square().sum() > 0.8 * sources[item, part].square().sum()


def test_sources_never_wait_for_the_device(bank):
    mixer = tt.PassageMixer(bank, PLAIN).to("meta")
    with Operations() as operations:
        batch, sources = mixer.with_sources(4, 0)
    assert sources.is_meta and sources.shape[-1] == batch.audio.shape[-1] and operations.waits == 0


def test_lanes_hold_every_frame_of_every_note_in_few_rows(bank):
    batch = tt.PassageMixer(bank)(6, 0)
    by_note = batch.f0(256)
    f0, note = batch.f0_lanes(256)
    assert f0.shape[1] == (by_note > 0).sum(1).max() < by_note.shape[1]
    assert torch.equal(torch.zeros_like(by_note).scatter_add(1, note.clamp_min(0), f0), by_note)
    assert torch.equal(note < 0, f0 == 0)


@pytest.mark.parametrize("layer", [tt.PitchMask(), tt.HarmonicMask(soft=True), tt.HarmonicOverlap()], ids=str)
def test_a_large_batch_goes_a_few_frames_at_a_time(layer, monkeypatch):
    f0 = 100 + 400 * torch.rand(3, 4, 20)
    whole = layer(f0)
    monkeypatch.setattr(blocking, "_MOST_ELEMENTS", 5000)
    assert_close(layer(f0), whole)


class Loudest(Recogniser):
    def __init__(self, classes):
        super().__init__(classes)
        self.head = torch.nn.Linear(1, len(classes))

    def describe(self, audio, f0):
        return f0[..., None] / 1000

    def classify(self, features, sounding):
        return self.head(features.amax(1)), features.amax(1)


class Deaf(PitchModel):
    def forward(self, audio):
        return audio.new_full((len(audio), 4, 88, audio.shape[-1] // 256 + 1), -9)


def test_a_users_model_is_saved_loaded_and_used_once_its_kind_is_registered(bank, tmp_path):
    tt.save_model(Loudest(bank.instruments), tmp_path / "mine")
    with pytest.raises(ValueError, match=r"unknown kind of model 'Loudest'.*register"):
        tt.load_model(tmp_path / "mine")
    register(Loudest)
    model = tt.load_model(tmp_path / "mine")
    audio = render(HIGH, 3.6)
    stream = tt.Stream(RATE, model=model)
    for notes in (tt.identify(audio, sample_rate=RATE, model=model), stream.feed(audio) + stream.close()):
        assert len(notes) == len(HIGH) and notes[0].instrument in bank.instruments
    counts = (tt.evaluate(bank, model, polyphony=[2], chords=40, batch_size=size).confusion for size in (7, 64))
    assert_close(*counts)


def test_a_users_note_finder_serves_too(tmp_path):
    tt.save_model(register(Deaf)(), tmp_path / "mine")
    assert tt.identify(render(HIGH, 3.6), sample_rate=RATE, pitch_model=tmp_path / "mine") == []


@pytest.mark.parametrize(("module", "kind"), [(ChordDataModule, tt.Chords), (PassageDataModule, tt.Passages)])
def test_loaders_give_batches_outside_a_trainer(bank, module, kind):
    data = module(bank, batch_size=2, steps_per_epoch=2)
    loader = data.train_dataloader()
    first, second = list(loader), list(loader)
    assert [type(batch) for batch in (*first, next(iter(data.test_dataloader())))] == [kind] * 3
    assert not torch.equal(first[0].audio, second[0].audio)


def test_a_trainer_takes_the_users_validation_and_tests_and_predicts(bank):
    class WithMyValidation(PassageDataModule):
        def val_dataloader(self):
            return DataLoader([self.mixer(2, 0)], batch_size=None)

    data = WithMyValidation(bank, PLAIN, batch_size=1, steps_per_epoch=1)
    module = NoteTransformerModule(NoteTransformer(bank.instruments, 16, 1, 1, 4, 8))
    trainer = lightning.Trainer(max_epochs=1, **QUIET)
    trainer.fit(module, datamodule=data)
    assert "accuracy" in trainer.callback_metrics
    assert "accuracy_named" in trainer.test(module, datamodule=data, verbose=False)[0]
    assert trainer.predict(module, datamodule=data)[0].shape[-1] == len(bank.instruments)


def test_workers_count_only_usable_cores_and_live_on(monkeypatch):
    class Process:
        def __getitem__(self, key):
            return os.getpid()

    workers = steps.Workers(Process(), 1)
    assert list(workers.fetch([0])) == list(workers.fetch([1])) != [os.getpid()]
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: {3, 5}, raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    assert steps.usable_cores() == 2


def test_the_timbre_loss_reaches_the_whole_of_a_long_note():
    audio = tone(220, 4).requires_grad_()
    tt.TimbreLoss(RATE, 256)(audio, tone(220, 4, amplitude=TIMBRES["hollow"]), steady(220.0, frames=251)).backward()
    by_stretch = audio.grad.view(16, -1).norm(dim=1)
    assert by_stretch.min() > 0.01 * by_stretch.median()


def test_the_timbre_loss_gives_each_source_and_can_charge_for_one_that_is_left_out():
    audio = tone(220, 0.5).requires_grad_()
    target = tone(220, 0.5) + tone(350, 0.5, amplitude=TIMBRES["hollow"])
    inputs = audio, target, steady(220.0, 0.0, frames=32), steady(220.0, 350.0, frames=32)
    free, charged = (tt.TimbreLoss(RATE, 256, reduction="none", missing_cost=cost)(*inputs) for cost in (0, 2))
    assert free.shape == (2,) and free[1] == 0 and charged[1] > 2
    assert_close(tt.TimbreLoss(RATE, 256)(*inputs), free[0])
    assert torch.autograd.grad(charged[1], audio)[0].any()


@pytest.mark.slow
def test_an_outsider_is_told_what_is_missing_and_trains_without_it(tmp_path):
    for instrument in ("flute", "cello"):
        record(tmp_path / "data" / "notes" / f"{instrument}.wav", [tt.Note(0, 1, 60)])
    index = "path,instrument,pitch,collection\nflute.wav,flute,60,iowa\ncello.wav,cello,60,iowa\n"
    (tmp_path / "data" / "notes" / "index.csv").write_text(index)
    folders = ["--data", tmp_path / "data", "--share", tmp_path / "none", "--out", tmp_path / "banks"]
    script = Path(__file__).parents[2] / "train" / "make_banks.py"
    said = subprocess.check_output([sys.executable, script, *folders, "--only", "recordings"], text=True)
    assert "notes/iowa differs" in said
    assert "missing notes/philharmonia" in said and "https://philharmonia.co.uk" in said
    recipe = vars(Recipe.from_yaml(tmp_path / "banks" / "recogniser.yaml"))
    small = {"cycles": 1, "epochs": 1, "steps_per_epoch": 1, "batch_size": 1, "trainer": {"devices": 1}}
    assert {"cello", "flute"} <= set(train(Recipe(**recipe | small), tmp_path / "model").classes)
