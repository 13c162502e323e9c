import pytest
import torch

from benchmarks.check_device import TOLERANCE, errors
from torchtimbre.kernels import registry


@pytest.mark.parametrize("threads", [1, 3])
def test_every_kernel_agrees_with_its_reference(threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    monkeypatch.setattr("torchtimbre.kernels.cpu.machine._WORTH_A_THREAD", 1)
    # An error of exactly 0 would mean that the kernel did not run.
    assert [name for name, error in errors("cpu") if not 0 < error < TOLERANCE] == []


def test_determinism_passes_over_the_atomic_backward_kernels(monkeypatch):
    def bounded_sum_backward(x):
        return "the reference"

    monkeypatch.setenv(registry.SWITCH, "triton")
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    assert registry.dispatch("bounded", bounded_sum_backward, torch.ones(1)) == "the reference"
