"""The cepstrum of each source in a mixture, from the mixture's spectrum and the sources' F0s."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchtimbre._checks import broadcast_spectrum_and_f0, check_broadcast, check_settings
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.cepstra import discrete_cepstrum, uniform_discrete_cepstrum
from torchtimbre.functional.harmonics import QUARTER_TONE, normalize_levels, read_harmonics
from torchtimbre.functional.overlap import harmonic_overlap
from torchtimbre.functional.units import count_up, split_silence
from torchtimbre.kernels.blocking import in_blocks
from torchtimbre.kernels.registry import custom_op, dispatch, prefers_triton

REFERENCE_DB = 50.0


def _inputs(
    magnitude: Tensor, f0: Tensor, weights: Tensor | None, harmonics: int, overlap_hz: float
) -> tuple[Tensor, Tensor, Tensor | None]:
    magnitude, f0 = broadcast_spectrum_and_f0(magnitude, f0)
    shape = *f0.shape[:-1], harmonics, f0.shape[-1]
    if weights is not None:
        check_broadcast("weights", weights.shape, "(..., sources, harmonics, time)", shape)
        if torch.broadcast_shapes(weights.shape, shape) != shape:
            raise ValueError(f"weights must expand to {shape}, got {tuple(weights.shape)}")
        weights = weights.to(f0.dtype).expand(shape)
    if overlap_hz:
        free = (~harmonic_overlap(f0, harmonics=harmonics, tolerance_hz=overlap_hz)).to(f0.dtype)
        weights = free if weights is None else weights * free
    return magnitude, f0, weights


def _cepstra(
    cepstrum: Callable[..., Tensor],
    magnitude: Tensor,
    f0: Tensor,
    weights: Tensor | None,
    sample_rate: float,
    harmonics: int,
    reference_db: float,
) -> Tensor:
    """`cepstrum` of each source's points. Their frequencies are the multiples of F0, so that gradients reach it."""

    def of_frames(spectrum: Tensor, f0: Tensor, weights: Tensor | None = None) -> Tensor:
        f0, sounding = split_silence(f0.contiguous()[..., None])
        _, amps_db, mask = read_harmonics(spectrum, f0, sounding, sample_rate, harmonics, QUARTER_TONE)
        weights = mask.to(f0.dtype) if weights is None else torch.where(mask, weights, 0)
        levels = normalize_levels(amps_db, weights, reference_db, -1)
        return cepstrum(f0 * count_up(harmonics, f0, start=1), levels, weights, sample_rate=sample_rate)

    frames = (tensor.movedim(-1, f0.ndim - 2) for tensor in (magnitude, f0, weights) if tensor is not None)
    return in_blocks(of_frames, *frames).movedim(-3, -1)


def source_udc(
    magnitude: Tensor,
    f0: Tensor,
    weights: Tensor | None,
    sample_rate: float,
    order: int,
    harmonics: int,
    reference_db: float,
    mel: bool,
) -> Tensor:
    """The reference of the fused kernel."""
    cepstrum = partial(uniform_discrete_cepstrum, order=order, mel=mel)
    return _cepstra(cepstrum, magnitude, f0, weights, sample_rate, harmonics, reference_db)


def source_udc_backward(
    grad: Tensor, magnitude: Tensor, f0: Tensor, weights: Tensor, *settings: Any
) -> tuple[Tensor, ...]:
    return torch.func.vjp(lambda *inputs: source_udc(*inputs, *settings), magnitude, f0, weights)[1](grad)


def fused_udc(
    magnitude: Tensor,
    f0: Tensor,
    weights: Tensor,
    sample_rate: float,
    order: int,
    harmonics: int,
    reference_db: float,
    mel: bool,
) -> Tensor:
    settings = sample_rate, order, harmonics, reference_db, mel
    return dispatch("triton_cepstrum", source_udc, magnitude, f0, weights, *settings).contiguous()


def fused_udc_backward(
    grad: Tensor, inputs: list[Tensor], sample_rate: float, order: int, harmonics: int, reference_db: float, mel: bool
) -> list[Tensor]:
    settings = sample_rate, order, harmonics, reference_db, mel
    return [each.contiguous() for each in dispatch("triton_cepstrum", source_udc_backward, grad, *inputs, *settings)]


def _remember(ctx: Any, inputs: tuple, output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:3])
    ctx.settings = inputs[3:]


def _backward(ctx: Any, grad: Tensor) -> tuple:
    return *_backward_op(grad, list(ctx.saved_tensors), *ctx.settings), *(None for _ in ctx.settings)


_fused_op = custom_op(fused_udc, lambda _, f0, w, rate, order, *rest: f0.new_empty(*f0.shape[:-1], order, f0.shape[-1]))
_backward_op = custom_op(fused_udc_backward, lambda _, inputs, *rest: [x.new_empty(x.shape) for x in inputs])
torch.library.register_autograd(_fused_op, _backward, setup_context=_remember)


@full_precision
def harmonic_udc(
    magnitude: Tensor,
    f0: Tensor,
    weights: Tensor | None = None,
    *,
    sample_rate: float,
    order: int,
    harmonics: int = 50,
    overlap_hz: float = 0.0,
    reference_db: float = REFERENCE_DB,
    mel: bool = False,
) -> Tensor:
    """UDC, or MUDC if `mel`, of each source's harmonic peaks; 0 for a silent source.

    Each source's harmonic energy is first brought to `reference_db`, so gain does not matter. Harmonics
    within `overlap_hz` of another source's are left out. `weights` may be boolean or soft.

    Shapes: magnitude `(..., freq, time)`, f0 `(..., sources, time)`, weights `(..., sources, harmonics, time)`
    -> `(..., sources, order, time)`.
    """
    check_settings(sample_rate=sample_rate, order=order, harmonics=harmonics, reference_db=reference_db)
    magnitude, f0, weights = _inputs(magnitude, f0, weights, harmonics, overlap_hz)
    settings = float(sample_rate), order, harmonics, float(reference_db), mel
    if prefers_triton(magnitude) and f0.numel():
        ones = f0.new_ones(()).expand(*f0.shape[:-1], harmonics, f0.shape[-1])
        return _fused_op(magnitude, f0, ones if weights is None else weights, *settings)
    return source_udc(magnitude, f0, weights, *settings)


@full_precision
def harmonic_dc(
    magnitude: Tensor,
    f0: Tensor,
    weights: Tensor | None = None,
    *,
    sample_rate: float,
    order: int,
    harmonics: int = 50,
    overlap_hz: float = 0.0,
    reference_db: float = REFERENCE_DB,
    regularization: float = 0.0,
) -> Tensor:
    """DC, or RDC if `regularization` > 0, of each source's harmonic peaks. Otherwise as `harmonic_udc`."""
    check_settings(sample_rate=sample_rate, harmonics=harmonics, reference_db=reference_db)
    cepstrum = partial(discrete_cepstrum, order=order, regularization=regularization)
    return _cepstra(
        cepstrum, *_inputs(magnitude, f0, weights, harmonics, overlap_hz), sample_rate, harmonics, reference_db
    )
