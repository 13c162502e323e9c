"""The networks over a recording's notes: padded batches, long recordings, and what a GPU would be asked to do."""

import pytest
import torch
from torch.testing import assert_close

from tests.devices import Operations
from torchtimbre.legacy.training.context_module import context_loss
from torchtimbre.legacy.training.heard_passages import Piece, padded
from torchtimbre.legacy.two_encoders import context
from torchtimbre.legacy.two_encoders.evidence import Conditions, Evidence
from torchtimbre.legacy.two_encoders.note_encoder import GESTURES
from torchtimbre.legacy.two_encoders.parts import WINDOW
from torchtimbre.models import PartRecogniser

LOGITS = 5


@pytest.fixture(scope="module")
def model():
    torch.manual_seed(0)
    model = PartRecogniser(list("abcd"), 4, encoders=["convolution"], part_layers=2, drums=True).eval()
    for weight in model.parameters():  # as it starts, much of it has no effect
        weight.data += 0.1 * torch.randn_like(weight)
    return model


def recording(notes):
    onset = 0.2 * torch.rand(notes).cumsum(0)
    player = torch.nn.functional.normalize(torch.randn(notes, 48), dim=-1)
    loudness, pitch, length = torch.rand(3, notes)
    gestures = torch.randn(notes, GESTURES)
    return Evidence(
        2 * torch.randn(notes, LOGITS), player, gestures, -40 * loudness, 40 + 40 * pitch, onset, onset + length
    )


@torch.no_grad()
def judged(model, recordings, classes=range(LOGITS), allowed=None):
    classes = torch.tensor([list(classes)] * len(recordings))
    allowed = classes >= 0 if allowed is None else torch.tensor([allowed])
    count = torch.tensor([len(notes.pitch) for notes in recordings])
    conditions = Conditions(count, classes, allowed, count < 0, count > 0, torch.ones(len(count)))
    _, output = model.in_context(Evidence.padded(recordings), conditions)
    return [(logits[:notes], line_up) for logits, line_up, notes in zip(output.logits[-1], output.line_up, count)]


def test_a_recording_does_not_depend_on_its_batch_mates(model):
    recordings = [recording(notes) for notes in (1, 30, WINDOW, WINDOW + 70, 2 * WINDOW + 9)]
    assert_close(judged(model, recordings), [judged(model, [notes])[0] for notes in recordings], atol=2e-3, rtol=1e-3)


def test_barring_classes_is_the_same_as_leaving_them_out(model):
    notes, kept = recording(40), [0, 2, 4]
    [(barred, _)] = judged(model, [notes], allowed=[logit in kept for logit in range(LOGITS)])
    [(left_out, _)] = judged(model, [notes._replace(logits=notes.logits[:, kept])], kept)
    assert_close(barred[:, kept], left_out, atol=2e-3, rtol=1e-3)


def test_blocks_leave_no_trace(model, monkeypatch):
    whole = judged(model, [notes := recording(90)])
    monkeypatch.setattr(context, "_BLOCK", 32)
    assert_close(judged(model, [notes]), whole, atol=1e-3, rtol=1e-3)


def test_the_cost_is_linear_in_the_notes(model):
    from torch.utils.flop_counter import FlopCounterMode

    flops = []
    for notes in (2500, 5000):
        with FlopCounterMode(display=False) as counter:
            judged(model, [recording(notes)])
        flops.append(counter.get_total_flops())
    assert flops[1] < 2.1 * flops[0]


def test_a_training_step_never_waits_and_its_operations_do_not_grow_with_the_batch(model):
    counts = []
    for size in (2, 16):
        lengths = torch.randint(1, 60, (size,)).tolist()
        flag = torch.tensor(True)
        batch = padded([Piece(recording(n), *torch.randint(LOGITS, (2, n)), flag, flag) for n in lengths])
        with Operations() as operations:
            loss = context_loss(model, batch)
            loss.backward()
        assert operations.waits == 0
        assert loss.isfinite() and model.parts.by_class.grad.isfinite().all()
        counts.append(operations.count)
    assert counts[1] <= 1.05 * counts[0] < 6000
