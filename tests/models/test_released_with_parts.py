"""What users stored with the release that had two encoders, parts and a drum detector. It wrote the fixtures."""

import json
import shutil

import pytest
import torch

import torchtimbre as tt
from tests.models.test_released import FIXTURES, RUNS, SMALL_RUN, WAYS, duet
from tests.signals import RATE, hz, steady
from torchtimbre.training import Recipe, SafeCheckpointIO, train

MODELS = {"two-encoders-0": None, "extended": FIXTURES / "extended-1.safetensors"}
NAMED = {"two-encoders-0": ["violin", "clarinet"], "extended": ["high", "flute"]}
SIZES = {"width": 4, "listeners": ["convolution"], "part_layers": 1, "drums": True}
PARTS_RUN = RUNS["recogniser"] | {"model": SIZES, "epochs": 1}


@pytest.fixture(scope="module")
def answers():
    return json.loads((FIXTURES / "answers-3.json").read_text())


@pytest.mark.parametrize("name", MODELS)
@torch.no_grad()
def test_a_released_model_gives_its_outputs(name, answers):
    model = tt.load_model(MODELS[name])
    logits = model(duet()[:9600], steady(hz(52), hz(67), frames=38))
    drums = model.drums(model.drums.levels(duet()[None, :64000]))
    assert logits.flatten().tolist() == pytest.approx(answers[name]["logits"], abs=3e-3)
    assert float(drums) == pytest.approx(answers[name]["drums"], abs=3e-3)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", MODELS)
def test_a_released_model_gives_its_transcripts(name, way, answers):
    options = WAYS[way] | ({"instruments": NAMED[name]} if way == "named" else {})
    transcript = tt.identify(duet(), sample_rate=RATE, model=tt.load_model(MODELS[name]), **options)
    numbers = [x for note in transcript for x in (note.onset, note.offset, note.pitch, note.confidence)]
    assert [note.instrument for note in transcript] == answers[name][way]["names"]
    assert numbers == pytest.approx(answers[name][way]["numbers"], abs=0.01)
    assert transcript.line_up == pytest.approx(answers[name][way]["line_up"], abs=0.01)
    assert transcript.drums is False  # strokes tell this now; the tiny model's own detector wrongly heard some


def test_released_checkpoints_of_the_parts_and_of_an_extension_resume(tmp_path):
    train(Recipe(**PARTS_RUN, context_epochs=1), tmp_path / "parts")
    shutil.copy(FIXTURES / "parts-1.ckpt", tmp_path / "parts.ckpt")
    assert train(Recipe(**PARTS_RUN, context_epochs=2), tmp_path / "parts", resume=True).config["drums"]

    shutil.copy(FIXTURES / "extension-1.ckpt", tmp_path / "extended.ckpt")
    flutes = SMALL_RUN | {"notes": ["builtin"], "instruments": ["flute"]}
    extended = train(Recipe(**flutes, epochs=2, extend=str(tmp_path / "parts")), tmp_path / "extended", resume=True)
    assert extended.classes == ("high", "low", "flute")
    for name in ("parts", "extended"):
        assert SafeCheckpointIO().load_checkpoint(tmp_path / f"{name}.ckpt")["global_step"] == 4
