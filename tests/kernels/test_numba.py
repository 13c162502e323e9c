import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from benchmarks.check_device import TOLERANCE, errors
from torchtimbre import functional as F
from torchtimbre.kernels import registry
from torchtimbre.kernels.cpu.harmonics import window_argmax


@pytest.mark.parametrize("threads", [1, 3])
def test_every_kernel_agrees_with_its_reference(threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    monkeypatch.setattr("torchtimbre.kernels.cpu.machine._WORTH_A_THREAD", 1)
    # An error of exactly 0 would mean that the kernel did not run.
    assert [name for name, error in errors("cpu") if not 0 < error < TOLERANCE] == []


@pytest.mark.parametrize(
    ("frames", "classes", "components", "features"), [(1, 1, 1, 1), (7, 3, 5, 2), (97, 2, 16, 33), (200, 5, 33, 7)]
)
@pytest.mark.parametrize("bounded", [False, True])
def test_gmms_of_sizes_that_fill_no_vector(frames, classes, components, features, bounded, monkeypatch):
    x, shape = 3 * torch.randn(frames, features), (classes, components, features)
    mixtures = torch.randn(shape[:2]).log_softmax(-1), torch.randn(shape), torch.rand(shape) + 0.1
    reliable = torch.rand_like(x) > 0.4
    x[~reliable & (torch.rand_like(x) > 0.7)] = torch.nan
    monkeypatch.setenv(registry.SWITCH, "numba")
    expected = F.gmm_log_likelihood(x.double(), *(own.double() for own in mixtures), reliable, bounded=bounded)
    assert_close(F.gmm_log_likelihood(x, *mixtures, reliable, bounded=bounded), expected.float(), rtol=1e-4, atol=1e-3)


def test_the_search_finds_the_first_maximum_of_any_window_up_to_the_last_bin():
    values, start = torch.randint(9, (3, 90)).float(), torch.randint(90, (3, 400))
    stop = (start + torch.randint(1, 80, start.shape)).clamp_max(90)
    expected = [[a + np.argmax(row[a:b]) for a, b in zip(*own)] for row, *own in zip(values.numpy(), start, stop)]
    assert window_argmax(values, start, stop, 80).tolist() == expected


def test_a_second_process_compiles_nothing():
    program = "import torch, torchtimbre as tt; tt.MUDC()(torch.rand(1025, 3), torch.full((1, 3), 220.0))"
    environment = os.environ | {registry.SWITCH: "numba", "NUMBA_DEBUG_CACHE": "1"}
    for _ in range(2):
        log = subprocess.run(
            [sys.executable, "-c", program], env=environment, capture_output=True, text=True, check=True
        )
    assert "data loaded" in log.stdout and "data saved" not in log.stdout


def test_determinism_passes_over_the_atomic_backward_kernels(monkeypatch):
    def bounded_sum_backward(x):
        return "the reference"

    monkeypatch.setenv(registry.SWITCH, "triton")
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    assert registry.dispatch("bounded", bounded_sum_backward, torch.ones(1)) == "the reference"


def test_a_numba_whose_internals_have_changed_falls_back_to_pytorch(example):
    script = f"""
import sys, warnings, torchtimbre as tt
sys.modules["torchtimbre.kernels.cpu.lanes"] = None  # so that importing it fails
with warnings.catch_warnings(record=True) as caught:
    print(len(tt.identify({str(example[0])!r})), any("using PyTorch in place of cpu." in str(w.message) for w in caught))
"""
    assert (
        subprocess.check_output([sys.executable, "-c", script], text=True) == f"{len(tt.identify(example[0]))} True\n"
    )


@torch.no_grad()
def test_the_note_finder_packs_its_weights_again_only_when_they_change():
    finder, audio = tt.models.NoteFinder().eval(), torch.randn(4000)
    before = finder(audio)
    packed = finder._packed
    assert torch.equal(finder(audio), before) and finder._packed is packed
    finder.blocks[0].out.weight.data *= 2
    with torch.enable_grad():
        expected = finder(audio)
    assert not torch.allclose(expected, before)
    torch.testing.assert_close(finder(audio), expected, atol=1e-4, rtol=1e-4)
