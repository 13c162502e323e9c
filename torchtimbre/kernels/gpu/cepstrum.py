"""Harmonic picking, level normalisation and the cepstral projection, fused. A program is one source in one frame.

One kernel serves both directions, since the backward pass starts by picking the same harmonics again.
"""

import math

import triton
import triton.language as tl
from torch import Tensor

from torchtimbre.kernels.gpu.harmonics import DB, UNDER_NYQUIST, at_least, pick

_QUARTER_TONE = tl.constexpr(2 ** (1 / 24) - 1)


@triton.jit
def _read(address: tl.tensor, used: tl.tensor) -> tuple:
    """A bin's level in dB, and the derivative of that."""
    value = tl.load(address, used, 1.0)
    floored = at_least(value, 1e-12)
    return tl.log(floored) * DB, tl.where(value >= 1e-12, 1 / floored * DB, 0.0)


@triton.jit
def cepstrum_kernel(
    magnitude: tl.tensor,
    f0: tl.tensor,
    weights: tl.tensor,
    cepstrum: tl.tensor,
    grad_magnitude: tl.tensor,
    grad_f0: tl.tensor,
    grad_weights: tl.tensor,
    batch_stride: int,
    bin_stride: int,
    frame_stride: int,
    weight_source_stride: int,
    weight_harmonic_stride: int,
    weight_frame_stride: int,
    bins: int,
    sources: int,
    frames: int,
    harmonics: int,
    hz_per_bin: float,
    angle_scale: float,
    reference_db: float,
    ORDER: tl.constexpr,
    MEL: tl.constexpr,
    BACKWARD: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    source, frame, h = row // frames, row % frames, tl.arange(0, BLOCK)
    # One copy a harmonic, since the interpreter cannot broadcast a comparison of scalars.
    number, pitch = (h + 1).to(tl.float32), tl.load(f0 + row + 0 * h)
    sounding = (pitch > 0) & (pitch < float("inf"))
    pitch = tl.where(sounding, pitch, 440.0)
    position = pitch / hz_per_bin * number
    used = sounding & (position < (bins - 1) * UNDER_NYQUIST) & (h < harmonics)
    position = tl.where(used, position, 1.0)
    weights += source * weight_source_stride + frame * weight_frame_stride
    weight = tl.load(weights + h.to(tl.int64) * weight_harmonic_stride, used, 0.0)
    used &= weight > 0

    spectrum = magnitude + source // sources * batch_stride + frame * frame_stride
    reach = tl.minimum(position * _QUARTER_TONE, pitch / hz_per_bin / 2)
    middle, is_peak = pick(spectrum, bin_stride, bins, position, reach, used)
    address = spectrum + middle.to(tl.int64) * bin_stride
    left, by_left = _read(address - bin_stride, used)
    centre, by_centre = _read(address, used)
    right, by_right = _read(address + bin_stride, used)
    low, high = at_least(left, centre - 30), at_least(right, centre - 30)
    slope, curvature = (high - low) / 2, 2 * centre - low - high
    vertex = tl.minimum(tl.maximum(slope / tl.maximum(curvature, 1e-6), -0.5), 0.5)
    offset = tl.where(is_peak, vertex, position - middle)
    level = tl.where(used, centre + offset * (slope - 0.5 * curvature * offset), -300.0)

    top = tl.max(level, 0)
    power = tl.exp(at_least(level - top, -300.0) * (2 / DB))
    energy = at_least(tl.sum(power * weight, 0), 1e-20)
    relative = level - top - tl.log(energy) * DB / 2
    amplitude = tl.where(used, at_least(relative, -100.0) + reference_db, 0.0)
    hz = tl.where(used, pitch * number, 0.0)
    angle = (tl.log(1 + hz / 700) if MEL else hz) * angle_scale

    cepstrum += source * ORDER * frames + frame
    if not BACKWARD:
        for k in range(ORDER):
            scale = tl.where(k == 0, 1.0, 1.4142135623730951)
            tl.store(cepstrum + k * frames, scale * tl.sum(weight * amplitude * tl.cos(k * angle), 0))
    else:
        cosines, sines = tl.zeros((BLOCK,), tl.float32), tl.zeros((BLOCK,), tl.float32)
        for k in range(ORDER):
            incoming = tl.load(cepstrum + k * frames) * tl.where(k == 0, 1.0, 1.4142135623730951)
            cosines += incoming * tl.cos(k * angle)
            sines += incoming * k * tl.sin(k * angle)
        grad_relative = tl.where(used & (relative >= -100), weight * cosines, 0.0)
        grad_total = -tl.sum(grad_relative, 0) * power / energy
        grad_weight = amplitude * cosines + grad_total * (DB / 2)
        tl.store(grad_weights + (source * harmonics + h) * frames + frame, grad_weight, used)
        grad_level = grad_relative + grad_total * weight
        # At a vertex the level does not change with the offset.
        by_position = tl.where(is_peak, 0.0, grad_level * (slope - curvature * offset)) / hz_per_bin
        by_angle = -weight * amplitude * sines * angle_scale * (1 / (700 + hz) if MEL else 1.0)
        tl.store(grad_f0 + row, tl.sum(tl.where(used, (by_position + by_angle) * number, 0.0), 0))
        grad_left = tl.where(left >= low, grad_level * offset * (offset - 1) / 2, 0.0)
        grad_right = tl.where(right >= high, grad_level * offset * (offset + 1) / 2, 0.0)
        target = grad_magnitude + (source // sources * bins + middle) * frames + frame
        tl.atomic_add(target - frames, grad_left * by_left, used, sem="relaxed")
        tl.atomic_add(target, (grad_level - grad_left - grad_right) * by_centre, used, sem="relaxed")
        tl.atomic_add(target + frames, grad_right * by_right, used, sem="relaxed")


def _launch(inputs: tuple[Tensor, ...], cepstrum: Tensor, grads: tuple[Tensor, ...] | None, settings: tuple) -> None:
    sample_rate, order, harmonics, reference_db, mel = settings
    magnitude, f0, weights = (tensor.reshape(-1, *tensor.shape[-2:]) for tensor in inputs)
    bins, frames = magnitude.shape[1:]
    cepstrum_kernel[(f0.numel(),)](
        *(magnitude, f0.contiguous(), weights, cepstrum, *(grads or [cepstrum] * 3)),
        *(*magnitude.stride(), *weights.stride(), bins, f0.shape[1], frames, harmonics),
        sample_rate / 2 / (bins - 1),
        math.pi / math.log1p(sample_rate / 1400) if mel else 2 * math.pi / sample_rate,
        reference_db,
        ORDER=order,
        MEL=mel,
        BACKWARD=grads is not None,
        BLOCK=max(triton.next_power_of_2(harmonics), 32),
        num_warps=1,
    )


def source_udc(magnitude: Tensor, f0: Tensor, weights: Tensor, *settings: int) -> Tensor:
    cepstrum = f0.new_empty(*f0.shape[:-1], settings[1], f0.shape[-1])
    _launch((magnitude, f0, weights), cepstrum, None, settings)
    return cepstrum


def source_udc_backward(grad: Tensor, magnitude: Tensor, f0: Tensor, weights: Tensor, *settings: int) -> tuple:
    grads = tuple(tensor.new_zeros(tensor.shape) for tensor in (magnitude, f0, weights))
    _launch((magnitude, f0, weights), grad.contiguous(), grads, settings)
    return grads
