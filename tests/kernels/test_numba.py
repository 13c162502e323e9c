import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchtimbre as tt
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
    program = """
import torch, torchtimbre as tt
from torchtimbre.kernels.cpu.harmonics import _read
tt.HarmonicPeaks()(torch.rand(1025, 3), torch.full((1, 3), 220.0))
print(_read.stats.cache_hits.total(), _read.stats.cache_misses.total())
"""
    environment = os.environ | {registry.SWITCH: "numba"}
    for _ in range(2):
        counts = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert counts.split() == ["1", "0"]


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
    notes = tt.identify({str(example[0])!r})
print(len(notes), any("using PyTorch in place of cpu." in str(warning.message) for warning in caught))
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


@pytest.mark.parametrize("damage", [lambda x: x[: len(x) // 2], lambda x: x[:500] + bytes(3000) + x[3500:]])
@pytest.mark.slow
def test_a_damaged_cache_is_rebuilt_once(damage, tmp_path):
    script = """
import torch
from torchtimbre.kernels.cpu import harmonics
window = torch.tensor([[0], [3]], dtype=torch.int32)[:, None]
best = harmonics.window_argmax(torch.tensor([[1.0, 3, 2]]), *window, 3)
print(int(best), len(harmonics._window_argmax.stats.cache_hits))
"""

    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output(
            [sys.executable, "-W", "error", "-c", script], env=environment, text=True
        ).split()

    run()
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(damage(path.read_bytes()))
    assert (run(), run()) == (["1", "0"], ["1", "1"])


@pytest.mark.parametrize("kernels", ["torch", "numba"])
def test_a_harmonic_on_the_nyquist_frequency_is_left_out(kernels, monkeypatch):
    monkeypatch.setenv("TORCHTIMBRE_KERNELS", kernels)
    magnitude, f0 = torch.rand(1025, 6) + 0.1, 22050 / torch.tensor([[49.0, 47, 45, 35, 21, 7]], dtype=torch.float64)
    assert tt.HarmonicPeaks()(magnitude, f0.float()).mask.sum(-2).tolist() == [[48, 46, 44, 34, 20, 6]]
    assert_close(tt.UDC()(magnitude, f0.float()), tt.UDC()(magnitude.double(), f0).float(), atol=0.05, rtol=1e-3)


def test_the_default_device_does_not_switch_the_kernels_off(monkeypatch):
    monkeypatch.setenv("TORCHTIMBRE_KERNELS", "numba")  # so that a failure is raised
    magnitude, f0, layer = torch.rand(1025, 6), torch.full((1, 6), 220.0), tt.HarmonicPeaks()
    usual = layer(magnitude, f0)
    with torch.device("meta"):
        assert_close(layer(magnitude, f0), usual)
