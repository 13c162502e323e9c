"""Batches are planned on the host and rendered at once, and bands sound as their labels say."""

import pickle

import lightning
import mido
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchtimbre as tt
from tests.devices import Operations
from tests.signals import RATE, tone
from tests.training.test_passages import BARE, CLEAN, Recorder
from torchtimbre.legacy.training.drum_clips import render_drum_clips
from torchtimbre.mixing.music.lines import Line, for_one_player
from torchtimbre.mixing.music.score_windows import Scores
from torchtimbre.mixing.render import studio
from torchtimbre.mixing.render.mixdown import PlannedBatch
from torchtimbre.training import PassageDataModule

EVERYTHING = tt.PassageSettings(1, bands=0.5, lone_notes=0.1, no_music=0.1)


@pytest.fixture(scope="module")
def band():
    return tt.NoteBank.from_samples(
        (tone(440 * 2 ** ((pitch - 69) / 12), 0.5), pitch, name, "toy")
        for name, lowest in {"voice": 55, "electric_guitar": 43, "electric_bass": 28, "oboe": 58}.items()
        for pitch in range(lowest, lowest + 28, 4)
    )


def test_a_larger_batch_costs_few_more_operations_and_never_waits(band):
    mixer = tt.PassageMixer(band, EVERYTHING).to("meta")  # where any wait is an error
    counts = []
    for size in (4, 32):
        plan = mixer.plan(size, 0, EVERYTHING)
        with Operations() as operations:
            assert mixer.render_planned(plan).audio.shape == (size, RATE)
        counts.append(operations.count)
        assert operations.waits == 0
    assert counts[1] <= min(1.5 * counts[0], 1500)


def test_a_batch_rendered_at_once_is_the_one_rendered_passage_by_passage(band):
    settings = tt.PassageSettings(
        1, bands=0.5, no_music=0.2, codec=0
    )  # a codec's rounding would magnify any difference
    mixer = tt.PassageMixer(band, settings)
    at_once = PlannedBatch.draw(pickle.loads(pickle.dumps(mixer.planner)), settings, 12, 3, for_cpu=False)
    assert len(at_once.mixdowns) == 1
    assert_close(mixer.render_planned(at_once)[:6], mixer(12, 3)[:6], atol=2e-3, rtol=0)


def test_workers_plan_the_batches_that_the_training_thread_would(bank):
    def seen(workers):
        data = PassageDataModule(bank, EVERYTHING, batch_size=1, steps_per_epoch=3, workers=workers)
        lightning.Trainer(max_epochs=2, limit_val_batches=0, **BARE).fit(module := Recorder(), datamodule=data)
        return module.seen

    alone = seen(0)
    assert seen(2) == alone and len(set(alone)) > 4


def test_a_band_has_its_usual_players_and_mostly_a_drummer(band):
    settings = tt.PassageSettings(2, bands=1, no_music=0)
    plan = (mixer := tt.PassageMixer(band, settings)).plan(60, 0, settings)
    plays = {name: (plan.labels[0] == label).any(-1).float().mean() for label, name in enumerate(mixer.classes)}
    assert min(plays["voice"], plays["electric_guitar"], plays["electric_bass"]) > 0.5 > plays["oboe"]
    assert 0.6 < np.mean(plan.has_drums) < 1


def test_lone_notes_are_few_or_a_fast_figure_and_have_one_player(bank):
    passages = tt.PassageMixer(bank, tt.PassageSettings(3, lone_notes=1, **CLEAN))(20, 0)
    is_few = (passages.label >= 0).sum(-1) <= 3
    seconds = (passages.offset - passages.onset).masked_fill(passages.label < 0, torch.nan).nanmedian(-1).values
    assert is_few.float().mean() > 0.5 and (is_few | (seconds < 0.2)).all()
    assert passages.part.max() == 0


@pytest.mark.parametrize("bands", [0, 1])
def test_a_player_who_accompanies_themselves_is_alone_and_has_chords_and_a_bass(bands):
    settings = tt.PassageSettings.plain(self_accompanied=1, bands=bands, drums=1)
    passages = tt.PassageMixer(tt.load_bank("builtin").select(instruments=["piano"]), settings)(12, 0)
    is_note = passages.label >= 0
    assert is_note.any(-1).all() and (passages.part[is_note] == 0).all()
    lanes, _ = passages.f0_lanes(512)
    has_chords = (lanes > 0).sum(1).amax(-1) >= 3
    has_bass = (is_note & (passages.pitch < 45)).any(-1)
    assert (has_chords & has_bass).float().mean() > 0.3


def test_one_player_always_takes_the_chords_and_at_times_the_bass_or_one_tune():
    roles = {36: "bass", 60: "chords", 72: "melody", 76: "melody"}
    lines = [Line(np.array([[pitch / 100, 1, pitch]]), role) for pitch, role in reversed(roles.items())]
    rng = np.random.default_rng(0)
    taken = {tuple(line.notes[:, 2]) for _ in range(60) for line in for_one_player(rng, lines)}
    assert taken == {(60,), (36, 60), (60, 72), (36, 60, 72)}


def test_a_bands_score_keeps_its_tracks_apart_and_its_drums_on_their_keys(tmp_path):
    midi = mido.MidiFile()
    for channel, program, key in ((0, 30, 64), (1, 30, 71), (2, 33, 36), (9, 0, 38)):
        track = midi.add_track()
        track.append(mido.Message("program_change", channel=channel, program=program))
        for _ in range(20):
            track += [mido.Message(kind, channel=channel, note=key, time=240) for kind in ("note_on", "note_off")]
    midi.save(tmp_path / "a.mid")
    sketch = Scores([tmp_path], bands=True).band_window(np.random.default_rng(0), 2)
    assert sorted(line.role for line in sketch.lines) == ["bass", "lead", "melody"]
    assert set(sketch.strokes[:, 2]) == {38}


def test_an_amplifier_adds_harmonics_and_keeps_the_level():
    clean = torch.stack([tone(250, 1, harmonics=1), torch.zeros(RATE)]).expand(2, -1, -1)
    audio = studio.overdriven(clean, torch.tensor([[0.1], [10]])).sum(1)
    gentle, driven = torch.fft.rfft(audio).abs()
    assert gentle[750] / gentle[250] < 0.01 and driven[750] / driven[250] > 0.3
    assert_close(studio.rms(audio), studio.rms(clean[:, 0]))


def test_a_compressor_takes_out_its_share_of_a_step_in_level():
    audio = tone(250, 2, harmonics=1) * torch.tensor([1.0, 4.0]).repeat_interleave(RATE)
    soft, loud = studio.compressed(audio.expand(1, 2, -1), torch.tensor([[0.5]]))[0, 0].view(2, -1)[:, 4000:12000]
    assert float(loud.std() / soft.std()) == pytest.approx(2, rel=0.02)


def test_an_echo_comes_at_its_time():
    click = torch.zeros(1, 2, RATE).index_fill_(-1, torch.tensor(100), 1)
    heard = studio.delayed(click, torch.tensor([[0.25, 0, 0, 0.75]]), RATE)[0, 0]
    assert heard.nonzero().flatten().tolist() == [100, 4100]
    assert heard[[100, 4100]].tolist() == pytest.approx([0.8, 0.6])


@pytest.mark.parametrize(("noise", "low", "high"), [(1e-4, 0, 1e-3), (0.3, 0.05, 0.3)])
def test_a_codec_adds_about_the_noise_that_it_is_told_to(noise, low, high):
    audio = torch.randn(1, 5000)
    assert low < (studio.lossy(audio, torch.zeros(1), torch.tensor([noise])) - audio).std() < high


def test_the_drum_detector_hears_bands_with_and_without_drums(bank):
    levels, has_drums = render_drum_clips(tt.PassageMixer(bank), 24, 0)
    assert len(levels) == 24 and levels.isfinite().all()
    assert 0.1 < has_drums.float().mean() < 0.6
