"""Machines that are not as they seem."""

import pytest
import torch

import torchtimbre as tt
from tests.devices import Transfers
from tests.signals import RATE, render
from torchtimbre.recognition import inputs
from torchtimbre.recognition.identification import as_recogniser
from torchtimbre.recognition.stage_values import HeardNote, HeardNotes
from torchtimbre.recognition.stages import finding
from torchtimbre.training import Recipe, fitting


@pytest.fixture
def old_gpu(monkeypatch):
    """It is listed, and its first kernel fails."""
    ones = torch.ones

    def failing(*args, device=None, **kwargs):
        if str(device).startswith("cuda"):
            raise RuntimeError("CUDA error: no kernel image is available for execution on the device\nand more")
        return ones(*args, device=device, **kwargs)

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "ones", failing)
    inputs._gpu_works.cache_clear()
    yield
    inputs._gpu_works.cache_clear()


def test_an_unusable_gpu_gives_way_to_the_cpu_unless_it_is_named(old_gpu):
    with pytest.warns(UserWarning, match="no kernel image.*using the CPU"):
        assert inputs.choose_device(None).type == "cpu"
    with pytest.raises(ValueError, match=r"^device 'cuda:0' cannot be used: CUDA error: no kernel image[^\n]*$"):
        inputs.choose_device("cuda:0")


@pytest.mark.parametrize(("launched", "asked", "devices"), [(None, {}, 1), ("4", {}, 4), (None, {"devices": 2}, 2)])
def test_training_takes_one_device_unless_it_is_told(launched, asked, devices, monkeypatch, tmp_path):
    monkeypatch.setattr(fitting.lightning, "Trainer", dict)
    if launched:
        monkeypatch.setenv("LOCAL_WORLD_SIZE", launched)
    assert fitting._trainer(Recipe(trainer=asked), tmp_path / "a", 1, False, None)["devices"] == devices


@pytest.mark.filterwarnings("ignore:.*do not fit")
def test_a_batch_of_recordings_waits_for_the_device_once_a_stage(monkeypatch):
    def tune(seconds):
        return [HeardNote(k / 4, k / 4 + 0.2, 60, sounding_pitch=60) for k in range(int(4 * seconds))]

    monkeypatch.setattr(finding, "notes_of_maps", lambda maps, frame, seconds: HeardNotes(tune(seconds), 0.0))
    recordings = [torch.randn(seconds * RATE) for seconds in (3, 5, 25, 60)]
    model = as_recogniser(None, "meta")
    waits = []
    for _ in range(2):  # the first run also moves the other models there
        with Transfers() as transfers:
            results = list(tt.identify_many(recordings, [None, tune(5), None, None], sample_rate=RATE, model=model))
        waits.append(transfers.waits)
    assert len(results[1]) == 20 and results[1][0].instrument
    assert 6 <= waits[1] <= 7


def test_the_default_device_does_not_reach_the_hosts_work(example):
    audio = render([tt.Note(0.2, 0.9, 60), tt.Note(1, 1.6, 67)], 2)

    def results():
        bank = tt.load_bank("builtin").select(instruments=["flute"])
        return (
            tt.identify(audio, sample_rate=RATE, device="cpu"),
            tt.identify(*example, device="cpu"),
            tt.PassageMixer(bank, tt.PassageSettings(0.5))(2, 0).audio.tolist(),
            tt.ChordMixer(bank)(2, 0).audio.tolist(),
        )

    usual = results()
    with torch.device("meta"):
        assert results() == usual
