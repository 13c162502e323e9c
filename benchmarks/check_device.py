"""Check every kernel against its PyTorch reference, on the CPU and on CUDA if there is one, and print the speeds.

python benchmarks/check_device.py [--no-table] [the options of run.py]
"""

import os
import subprocess
import sys
import timeit
from collections.abc import Callable, Iterator

import torch

import torchtimbre as tt
from torchtimbre.kernels.registry import SWITCH
from torchtimbre.models import NoteFinder
from torchtimbre.models.patches import HarmonicPatches

TOLERANCE = 5e-3  # of the largest value


def jobs(device: str) -> Iterator[tuple[str, Callable[[], list[torch.Tensor]]]]:
    time = torch.arange(44100, device=device) / 44100
    audio = sum(torch.sin(2 * torch.pi * 196 * k * time) / k for k in range(1, 9)) + 0.05 * torch.randn_like(time)
    magnitude = tt.functional.spectrogram(audio, torch.hann_window(2048, device=device), 512)
    f0, x = 90 + 600 * torch.rand(4, 87, device=device), 3 * torch.randn(300, 40, device=device)
    hard, soft = torch.rand_like(x) > 0.4, torch.rand_like(x)
    labels = torch.arange(len(x), device=device) % 3
    gmms = [tt.MissingFeatureGMM(3, 37, 40, bounded=bounded).to(device) for bounded in (False, True)]

    def both_ways(layer: Callable, *inputs: torch.Tensor) -> Callable[[], list[torch.Tensor]]:
        def run() -> list[torch.Tensor]:
            leaves = [own.clone().requires_grad_(own.is_floating_point()) for own in inputs]
            result = layer(*leaves)
            return [result, *torch.autograd.grad((result / 500).sin().sum(), [x for x in leaves if x.requires_grad])]

        return run

    yield "MUDC and its gradients", both_ways(tt.MUDC(), magnitude, f0, torch.rand(4, 50, 87, device=device))
    yield "UDC and its gradients", both_ways(tt.UDC(order=7, harmonics=9), magnitude, f0)
    yield "RDC", lambda: [tt.RDC(regularization=0.05)(magnitude, f0)]
    yield "harmonic peaks", lambda: [own.float() for own in tt.HarmonicPeaks()(magnitude, f0)]
    yield "YIN", lambda: [tt.YIN(hop_length=hop)(audio) for hop in (512, 256, 441, 4096)]
    patches = HarmonicPatches().to(device)
    yield "the recogniser's patches", lambda: [patches.of_sources(audio[: 86 * 256], f0).mean(-2)]
    for width in (32, 64):
        finder = torch.no_grad()(NoteFinder(width).to(device))
        yield f"a note finder of width {width}", lambda finder=finder: [finder(audio.view(2, -1))]
    yield "marginal GMM and its gradients", both_ways(gmms[0], x, hard)
    yield "EM statistics", lambda: [gmms[0].statistics(x, labels, mask) for mask in (None, hard)]
    yield "bounded GMM and its gradients", both_ways(gmms[1], x, hard)
    yield "the same with a soft mask", both_ways(gmms[1], x, soft)


def errors(device: str) -> Iterator[tuple[str, float]]:
    """A kernel that fails to build raises here, instead of falling back."""
    torch.manual_seed(0)
    for name, job in jobs(device):
        results = []
        for choice in ("triton" if device == "cuda" else "numba", "torch"):
            os.environ[SWITCH] = choice
            results.append(job())
        del os.environ[SWITCH]
        yield name, max(float(((a - b).abs().max() / b.abs().max()).detach().nan_to_num(1)) for a, b in zip(*results))


def loading_seconds() -> float:
    """How much longer every CPU job takes the first time in a process than the second. It must be a new process."""
    every = [job for _, job in jobs("cpu")]
    first, second = timeit.repeat(lambda: [job() for job in every], number=1, repeat=2)
    return first - second


if __name__ == "__main__":
    if "--loading" in sys.argv:
        print(f"cpu: all the kernels load from their cache in {loading_seconds():.1f} s")
        sys.exit()
    worst = 0.0
    for device in ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]:
        for name, error in errors(device):
            print(f"{device}: {name}: off by {error:.0e}{' FAILED' * (error > TOLERANCE)}")
            worst = max(worst, error)
    if worst > TOLERANCE or "--no-table" in sys.argv:
        sys.exit(worst > TOLERANCE)
    subprocess.run([sys.executable, __file__, "--loading"], check=True)
    from run import main

    main()
