"""What users stored with the first release of today's model kinds. The fixtures were written by that release."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import torchtimbre as tt
from tests.signals import RATE, hz, render, steady, tone
from torchtimbre.models.storage import load_pitch_model
from torchtimbre.training import Recipe, SafeCheckpointIO, train

FIXTURES = Path(__file__).parents[1] / "fixtures"
RECOGNISER = FIXTURES / "recogniser-1.safetensors"
FINDER = FIXTURES / "note-finder-1.safetensors"
BANK = FIXTURES / "bank-2.safetensors"

UPPER = [tt.Note(0.1 + 0.25 * step, 0.33 + 0.25 * step, 67 + step % 5) for step in range(28)]
LOWER = [tt.Note(0.1 + 0.7 * step, 0.7 + 0.7 * step, 52 + step % 3) for step in range(10)]
EXAMPLES = [tt.Note(0.1, 0.33, 67, "upper"), tt.Note(0.1, 0.7, 52, "lower")]
WAYS = {
    "given": {"notes": UPPER + LOWER},
    "alone": {"notes": UPPER + LOWER, "context": False},
    "named": {"notes": UPPER + LOWER, "instruments": ["bright", "hollow"]},
    "by example": {"notes": UPPER + LOWER, "examples": EXAMPLES},
    "found": {},
}
SMALL_RUN = {"notes": [str(BANK)], "steps_per_epoch": 2, "batch_size": 2, "trainer": {"devices": 1}}
SMALL_RECOGNISER = {"task": "recogniser", "model": {"width": 4, "listeners": ["convolution"]}, "replay": 1}
RUNS = {
    "recogniser": SMALL_RUN | SMALL_RECOGNISER,
    "note-finder": SMALL_RUN | {"task": "note-finder", "model": {"width": 8, "blocks": 1}},
}
STAGED_RUN = RUNS["recogniser"] | {"strangers": ["two"], "twin_epochs": 1, "epochs": 1}


def duet():
    noise = 0.002 * torch.randn(round(7.5 * RATE), generator=torch.Generator().manual_seed(0))
    return render(UPPER, 7.5, amplitude=lambda h: h**-0.5) + render(LOWER, 7.5, amplitude=lambda h: h % 2 / h) + noise


def transcript_of(way):
    transcript = tt.identify(duet(), sample_rate=RATE, model=RECOGNISER, pitch_model=FINDER, **WAYS[way])
    return {
        "names": [note.instrument for note in transcript],
        "numbers": [x for note in transcript for x in (note.onset, note.offset, note.pitch, note.confidence)],
        "line_up": transcript.line_up,
    }


@torch.no_grad()
def outputs_of(kind):
    audio = duet()[:9600]
    if kind == "note-finder":
        return load_pitch_model(FINDER)(audio)[:, [31, 46], 12].flatten().tolist()
    return tt.load_model(RECOGNISER)(audio, steady(hz(52), hz(67), frames=38)).flatten().tolist()


@pytest.fixture(scope="module")
def answers():
    return json.loads((FIXTURES / "answers-2.json").read_text())


@pytest.mark.parametrize("kind", RUNS)
def test_a_released_model_gives_its_outputs(kind, answers):
    assert outputs_of(kind) == pytest.approx(answers[kind], abs=3e-3)


@pytest.mark.parametrize("way", WAYS)
def test_released_models_give_their_transcripts(way, answers):
    transcript = transcript_of(way)
    assert transcript["names"] == answers[way]["names"]
    assert transcript["numbers"] == pytest.approx(answers[way]["numbers"], abs=0.01)
    assert transcript["line_up"] == pytest.approx(answers[way]["line_up"], abs=0.01)


def test_a_format_2_bank_opens_whole():
    bank = tt.load_bank(BANK)
    assert [bank[row][1:] for row in (0, 3)] == [(57, "high", "one"), (69, "low", "two")]
    assert bank.note_takes()[3] == ("player two", "sustain", "open")
    assert torch.cosine_similarity(bank[3].audio, tone(440, 0.3), 0) > 0.999


@pytest.mark.parametrize("kind", RUNS)
def test_a_released_checkpoint_resumes(kind, tmp_path):
    shutil.copy(FIXTURES / f"{kind}-1.ckpt", tmp_path / "model.ckpt")
    train(Recipe(**RUNS[kind], epochs=2), tmp_path / "model", resume=True)
    assert SafeCheckpointIO().load_checkpoint(tmp_path / "model.ckpt")["global_step"] == 4


def test_a_released_checkpoint_of_the_context_resumes(tmp_path):
    # A finished stage of the encoders is stored as a whole run of them is, but for its settings.
    checkpoints = SafeCheckpointIO()
    stage = checkpoints.load_checkpoint(FIXTURES / "recogniser-1.ckpt") | {"recipe": {}}
    for name in ("twin1", "listener"):
        checkpoints.save_checkpoint(stage, tmp_path / f"model.{name}.ckpt")
    shutil.copy(FIXTURES / "context-1.ckpt", tmp_path / "model.ckpt")
    train(Recipe(**STAGED_RUN, context_epochs=2), tmp_path / "model", resume=True)
    assert checkpoints.load_checkpoint(tmp_path / "model.ckpt")["global_step"] == 4
