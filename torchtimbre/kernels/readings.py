"""The costly steps of a note's patch. Each reads or sums many points for one row, which is a note in a frame."""

import torch
from torch import Tensor

from torchtimbre.kernels.products import exact_matmul

FAINTEST = 1e-12


def cosines(angle: Tensor, order: int) -> Tensor:
    """`(..., points) -> (..., order, points)`."""
    return (torch.arange(order, dtype=angle.dtype, device=angle.device)[:, None] * angle[..., None, :]).cos()


def nearest_harmonic(hz: Tensor, f0: Tensor) -> tuple[Tensor, Tensor]:
    """How far `hz` lies from a harmonic of `f0`, and that harmonic's number."""
    number = (hz / f0).detach().round().clamp_min(1)
    return torch.addcmul(hz, number, f0, value=-1).abs(), number


def closeness(distance: Tensor, tolerance_hz: float) -> Tensor:
    """1 at no distance and ½ at `tolerance_hz`, falling with the fourth power beyond."""
    return (1 + (distance / tolerance_hz).square().square()).reciprocal()


def bin_levels(magnitude: Tensor, places: Tensor) -> Tensor:
    """`(..., freq)` at `(..., points)`, in bins -> the natural logarithm of the nearest bin of each."""
    bins = (places + 0.5).nan_to_num(0).long().clamp(0, magnitude.shape[-1] - 1)
    return magnitude.gather(-1, bins).clamp_min(FAINTEST).log()


def nearest_rivals(series: Tensor, rivals: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """For harmonics `(..., harmonics)` and F0s `(..., rivals)`, which are 0 for silence: two of the first shape.

    They are how close any rival's harmonic comes, which is ½ at `tolerance`, and the F0 of the rival with the
    strongest claim. A rival's low harmonics are its strong ones.
    """
    rival = torch.where(rivals > 0, rivals, 1e7)[..., None]  # so high that nothing comes near it
    distance, number = nearest_harmonic(series[..., None, :], rival)
    near = closeness(distance.clamp_max(1e4), tolerance)
    return near.amax(-2), rivals.gather(-1, (near / number).max(-2).indices)


def cosine_sums(angle: Tensor, weight: Tensor, order: int) -> Tensor:
    """Twice `(..., points)`, with angles from 0 to π -> `(..., order)`: the sum of weight·cos(k·angle) for each k."""
    return exact_matmul(weight[..., None, :], cosines(angle, order).mT).squeeze(-2)
