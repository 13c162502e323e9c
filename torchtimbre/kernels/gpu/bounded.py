"""`kernels.bounded` fused: no value of size frames × features × gaussians ever leaves the registers."""

import triton
import triton.language as tl
from torch import Tensor

BLOCKS = {"FRAMES": 32, "GAUSSIANS": 64}


@triton.jit
def _log_cdf_and_slope(z: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """log Φ(z) and φ(z)/Φ(z), from a fit of the scaled erfc that holds to 1e-6 however far into the tail."""
    u = tl.abs(z) * 0.7071067811865476
    t = 1 / (1 + 0.5 * u)
    # Least squares on erfcx(u) / t at Chebyshev nodes; Triton's interpreter has no erfc.
    fit = -0.0256838526 * t + 0.0653088295
    fit = (fit * t + 0.0289195849) * t - 0.1964322116
    fit = (fit * t + 0.0780583354) * t + 0.0588094239
    fit = (fit * t + 0.1802963368) * t + 0.2465249535
    fit = (fit * t + 0.2821036965) * t + 0.2820947505
    scaled = 0.5 * t * fit  # Φ(-|z|)·exp(u²)
    bell = tl.exp(-u * u)
    upper = 1 - scaled * bell
    value = tl.log(tl.where(z < 0, scaled, upper)) - tl.where(z < 0, u * u, 0.0)
    return value, 0.3989422804014327 * tl.where(z < 0, 1 / scaled, bell / upper)


@triton.jit
def forward_kernel(
    x: tl.tensor,
    weight: tl.tensor,
    slope: tl.tensor,
    offset: tl.tensor,
    total: tl.tensor,
    frames: int,
    gaussians: int,
    FEATURES: tl.constexpr,
    FRAMES: tl.constexpr,
    GAUSSIANS: tl.constexpr,
) -> None:
    n = tl.program_id(0).to(tl.int64) * FRAMES + tl.arange(0, FRAMES)[:, None]
    g = tl.program_id(1) * GAUSSIANS + tl.arange(0, GAUSSIANS)[None, :]
    result = tl.zeros((FRAMES, GAUSSIANS), tl.float32)
    for d in range(FEATURES):
        z = tl.load(x + n * FEATURES + d, n < frames, 0.0) * tl.load(slope + d * gaussians + g, g < gaussians, 0.0)
        value, _ = _log_cdf_and_slope(z + tl.load(offset + d * gaussians + g, g < gaussians, 0.0))
        result += tl.load(weight + n * FEATURES + d, n < frames, 0.0) * value
    tl.store(total + n * gaussians + g, result, (n < frames) & (g < gaussians))


@triton.jit
def backward_kernel(
    x: tl.tensor,
    weight: tl.tensor,
    slope: tl.tensor,
    offset: tl.tensor,
    grad: tl.tensor,
    grad_x: tl.tensor,
    grad_weight: tl.tensor,
    grad_slope: tl.tensor,
    grad_offset: tl.tensor,
    frames: int,
    gaussians: int,
    FEATURES: tl.constexpr,
    FRAMES: tl.constexpr,
    GAUSSIANS: tl.constexpr,
) -> None:
    n = tl.program_id(0).to(tl.int64) * FRAMES + tl.arange(0, FRAMES)
    g = tl.program_id(1) * GAUSSIANS + tl.arange(0, GAUSSIANS)
    has_n, has_g = n < frames, g < gaussians
    incoming = tl.load(grad + n[:, None] * gaussians + g[None, :], has_n[:, None] & has_g[None, :], 0.0)
    for d in range(FEATURES):
        at_n, at_g = n * FEATURES + d, d * gaussians + g
        bound, scale = tl.load(x + at_n, has_n, 0.0)[:, None], tl.load(slope + at_g, has_g, 0.0)[None, :]
        value, steepness = _log_cdf_and_slope(bound * scale + tl.load(offset + at_g, has_g, 0.0)[None, :])
        grad_z = incoming * steepness * tl.load(weight + at_n, has_n, 0.0)[:, None]
        tl.atomic_add(grad_x + at_n, tl.sum(grad_z * scale, 1), has_n, sem="relaxed")
        tl.atomic_add(grad_weight + at_n, tl.sum(incoming * value, 1), has_n, sem="relaxed")
        tl.atomic_add(grad_slope + at_g, tl.sum(grad_z * bound, 0), has_g, sem="relaxed")
        tl.atomic_add(grad_offset + at_g, tl.sum(grad_z, 0), has_g, sem="relaxed")


def _launch(kernel: triton.JITFunction, *tensors: Tensor) -> None:
    (frames, features), gaussians = tensors[0].shape, tensors[2].shape[1]
    grid = triton.cdiv(frames, BLOCKS["FRAMES"]), triton.cdiv(gaussians, BLOCKS["GAUSSIANS"])
    kernel[grid](*(tensor.contiguous() for tensor in tensors), frames, gaussians, FEATURES=features, **BLOCKS)


def bounded_sum(x: Tensor, weight: Tensor, slope: Tensor, offset: Tensor) -> Tensor:
    total = x.new_empty(len(x), slope.shape[1])
    _launch(forward_kernel, x, weight, slope, offset, total)
    return total


def bounded_sum_backward(
    x: Tensor, weight: Tensor, slope: Tensor, offset: Tensor, grad: Tensor, soft: bool
) -> tuple[Tensor, ...]:
    grads = tuple(x.new_zeros(tensor.shape) for tensor in (x, weight, slope, offset))
    _launch(backward_kernel, x, weight, slope, offset, grad, *grads)
    return grads
