"""The kernels against their references: on a GPU if there is one, and else in Triton's interpreter."""

import importlib
import os
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

import torchtimbre.functional as F
from tests.signals import tone
from torchtimbre.kernels import registry
from torchtimbre.models.patches import HarmonicPatches

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
pytest.importorskip("triton")


def both_ways(monkeypatch, function, *inputs):
    results = []
    for choice in ("triton", "torch"):
        monkeypatch.setenv(registry.SWITCH, choice)
        leaves = [x.to(DEVICE).detach().requires_grad_() for x in inputs]
        value = function(*leaves)
        grad = torch.linspace(-1, 1, value.numel(), device=DEVICE).view(value.shape)
        results.append([value, *torch.autograd.grad(value, leaves, grad)])
    assert not torch.equal(results[0][0], results[1][0]), "the kernel did not run"
    for fused, plain in zip(*results):
        assert_close(fused, plain, rtol=2e-3, atol=2e-4 * float(plain.detach().abs().max()))


@pytest.mark.parametrize(("frames", "components", "scale"), [(5, 1, 1), (37, 35, 1), (33, 3, 60)])
@pytest.mark.parametrize("soft", [False, True])
def test_the_bounded_kernel(monkeypatch, frames, components, scale, soft):
    x, mask, shape = (scale * torch.randn(5, frames)).T, torch.rand(frames, 10)[:, ::2], (2, components, 5)
    inputs = x, torch.randn(shape[:2]), torch.randn(shape), 0.3 + torch.rand(shape), *[mask] * soft
    hard = [] if soft else [mask.to(DEVICE) > 0.5]
    both_ways(monkeypatch, lambda *x: F.gmm_log_likelihood(*x, *hard, bounded=True), *inputs)


@pytest.mark.parametrize(("mel", "harmonics", "transposed"), [(True, 50, False), (False, 7, True)])
def test_the_cepstrum_kernel(monkeypatch, mel, harmonics, transposed):
    magnitude = torch.rand(2, 3, 257).mT if transposed else torch.rand(2, 257, 3)
    f0, weights = 60 + 900 * torch.rand(2, 2, 3), (torch.rand(2, harmonics, 1) - 0.2).relu()
    f0[0, 0, 0], f0[1, 1, 2] = 0, torch.nan
    settings = {"sample_rate": 16000, "order": 5, "harmonics": harmonics, "mel": mel}
    both_ways(monkeypatch, lambda x, f0, w: F.harmonic_udc(x, f0, w.relu(), **settings), magnitude**4, f0, weights)


def test_the_cepstrum_kernel_spreads_nan_and_leaves_out_the_nyquist_frequency(monkeypatch):
    magnitude = 0.1 + torch.rand(129, 3, device=DEVICE)
    magnitude[:, 0] = magnitude[16, 1] = torch.nan
    f0, results = torch.tensor([[500.0, 500, 4000 / 7]], device=DEVICE), []
    for choice in ("triton", "torch"):
        monkeypatch.setenv(registry.SWITCH, choice)
        results.append(F.harmonic_udc(magnitude, f0, sample_rate=8000, order=3))
    assert results[0].isnan().all(1).tolist() == [[True, True, False]]
    assert_close(*results, equal_nan=True, atol=1e-2, rtol=1e-3)


@pytest.mark.parametrize(("harmonics", "cents"), [(48, 25), (8, 120)])
def test_the_peaks_kernel(monkeypatch, harmonics, cents):
    magnitude = torch.rand(2, 257, 3, device=DEVICE) ** 4
    f0 = 60 + 900 * torch.rand(2, 2, 3, device=DEVICE)
    f0[0, 0, 0], f0[1, 1, 2], f0[1, 0, 0] = 0, torch.nan, 8000 / 7
    results = []
    for choice in ("triton", "torch"):
        monkeypatch.setenv(registry.SWITCH, choice)
        results.append(F.harmonic_peaks(magnitude, f0, sample_rate=16000, harmonics=harmonics, tolerance_cents=cents))
    assert_close(*results, atol=1e-2, rtol=1e-4)


def test_the_patches_pick_their_harmonics_with_the_kernel(monkeypatch):
    from torchtimbre.kernels.gpu import harmonics as triton_harmonics

    calls, read_peaks = [], triton_harmonics.read_peaks
    monkeypatch.setattr(triton_harmonics, "read_peaks", lambda *args: calls.append(args[3]) or read_peaks(*args))
    patches, results = HarmonicPatches().to(DEVICE), []
    audio = (tone(220.0, 0.04) + 0.01 * torch.randn(640)).to(DEVICE)
    for choice in ("triton", "torch"):
        monkeypatch.setenv(registry.SWITCH, choice)
        results.append(patches.of_sources(audio, torch.full((1, 3), 220.0, device=DEVICE)))
    assert calls == [8, 48]
    assert_close(*results, atol=1e-2, rtol=1e-3)


def test_the_backward_passes_do_not_follow_the_default_dtype(monkeypatch):
    spectrum = torch.rand(129, 2), torch.full((1, 2), 310.0)
    mixture = torch.randn(5, 3), torch.randn(2, 2), torch.randn(2, 2, 3), 0.3 + torch.rand(2, 2, 3), torch.rand(5, 3)
    linspace = torch.linspace
    monkeypatch.setattr(torch, "linspace", lambda *args, **kwargs: linspace(*args, **kwargs, dtype=torch.float32))
    torch.set_default_dtype(torch.float16)
    try:
        both_ways(monkeypatch, lambda *x: F.harmonic_udc(*x, sample_rate=8000, order=3), *spectrum)
        both_ways(monkeypatch, lambda *x: F.gmm_log_likelihood(*x, bounded=True), *mixture)
    finally:
        torch.set_default_dtype(torch.float32)


def test_the_fused_op_composes_with_compile(monkeypatch):
    monkeypatch.setenv(registry.SWITCH, "triton")
    magnitude, f0 = torch.rand(129, 2, device=DEVICE), torch.full((1, 2), 310.0, device=DEVICE, requires_grad=True)

    def loss(f0):
        return F.harmonic_udc(magnitude, f0, sample_rate=8000, order=3).sum()

    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    assert_close(torch.autograd.grad(compiled(f0), f0), torch.autograd.grad(loss(f0), f0))


def test_a_kernel_that_fails_falls_back_with_one_warning(monkeypatch):
    monkeypatch.setattr(registry, "prefers_triton", lambda tensor: True)
    monkeypatch.setattr(registry, "_broken", set())
    monkeypatch.setitem(sys.modules, "torchtimbre.kernels.gpu.bounded", None)
    with pytest.warns(UserWarning, match="using PyTorch in place of gpu.bounded") as caught:
        results = [registry.dispatch("bounded", torch.neg, torch.ones(1)) for _ in range(2)]
    assert (results, len(caught)) == ([-1, -1], 1)


def compile_kernels(capability):
    import triton
    from triton.backends.compiler import GPUTarget

    families = ("bounded", "cepstrum", "harmonics")
    bounded, cepstrum, harmonics = (importlib.import_module(f"torchtimbre.kernels.gpu.{x}") for x in families)
    sizes = {"FEATURES": 120, **bounded.BLOCKS}
    kernels = [
        (bounded.forward_kernel, sizes),
        (bounded.backward_kernel, sizes),
        (harmonics.peaks_kernel, {"BLOCK": 64}),
    ]
    kernels += [
        (cepstrum.cepstrum_kernel, {"ORDER": 20, "MEL": True, "BACKWARD": b, "BLOCK": 64}) for b in (False, True)
    ]
    for kernel, constants in kernels:
        kinds = {
            name: {int: "i32", float: "fp32"}.get(kind, "*fp32") for name, kind in kernel.fn.__annotations__.items()
        }
        signature = {name: "constexpr" if name in constants else kinds[name] for name in kernel.arg_names}
        source = triton.compiler.ASTSource(kernel, signature, constants)
        print(len(triton.compile(source, target=GPUTarget("cuda", capability, 32)).asm["cubin"]))


@pytest.mark.parametrize("capability", [80, 90])
def test_the_kernels_compile(capability):
    # In a process of its own, since the interpreter is chosen when Triton is imported.
    script = "import triton, os; from tests.kernels.test_triton import compile_kernels; "
    script += f"os.environ.pop('TRITON_INTERPRET', None); compile_kernels({capability})"
    sizes = subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"TRITON_INTERPRET": "0"}).split()
    assert [int(size) > 1000 for size in sizes] == [True] * 5
