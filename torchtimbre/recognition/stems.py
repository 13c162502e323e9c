"""Hearing one instrument of a mixture."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchtimbre import functional as F
from torchtimbre.functional.spectra import excerpt
from torchtimbre.notes.lanes import Lanes
from torchtimbre.notes.note import Note

_CHUNK_FRAMES = 256
_OVERLAP = 4
_FLOOR_BINS = 25
_ABOVE_FLOOR = 2.0  # a bin of noise is seldom so many times the geometric mean around it


def _tonal_share(magnitude: Tensor) -> Tensor:
    """`(freq, time)`: near 1 on partials, and near 0 on noise, such as drums."""
    logs = magnitude.clamp_min(1e-12).log().T[:, None]
    floor = avg_pool1d(logs, _FLOOR_BINS, 1, _FLOOR_BINS // 2, count_include_pad=False)[:, 0].T.exp()
    return (1 - (_ABOVE_FLOOR * floor / magnitude.clamp_min(1e-12)).square()).clamp_min(0)


@torch.inference_mode()
def separate(
    audio: Tensor,
    notes: Sequence[Note],
    instrument: str,
    sample_rate: int,
    device: torch.device,
    tonal_only: bool = False,
) -> Tensor:
    """The share of `(channels, samples)` audio that soft masks give to the notes of `instrument`.

    Every channel gets the same mask, so the stem is panned as it was. Unless it is `tonal_only`, it also gets a share
    of what belongs to no note.
    """
    size = 2 ** (sample_rate // 16).bit_length()
    hop = size // _OVERLAP
    window = torch.hann_window(size, device=device)
    frames = audio.shape[-1] // hop + 1
    wanted = Lanes([note for note in notes if note.instrument == instrument], hop / sample_rate, frames)
    others = Lanes([note for note in notes if note.instrument != instrument], hop / sample_rate, frames)
    stem = torch.zeros_like(audio)
    for start in range(0, frames, _CHUNK_FRAMES):
        first = start - _OVERLAP
        stop = min(start + _CHUNK_FRAMES, frames) + _OVERLAP
        samples = torch.stack([excerpt(channel, first, stop, hop) for channel in audio]).to(device)
        spectrum = torch.stft(samples, size, hop, window=window, pad_mode="constant", return_complex=True)
        magnitude = torch.linalg.vector_norm(spectrum, dim=0)
        wanted_f0 = wanted.f0(first, stop)
        f0 = torch.cat([wanted_f0, others.f0(first, stop)]).to(device)
        f0 = F.refine_f0(magnitude, f0, sample_rate=sample_rate)
        masks = F.soft_mask_separation(torch.ones_like(magnitude), f0, sample_rate=sample_rate)[: len(wanted_f0)]
        if tonal_only:
            on_harmonics = F.harmonic_mask(f0[: len(wanted_f0)], sample_rate=sample_rate, n_fft=size)
            widened = torch.nn.functional.max_pool2d(on_harmonics.float(), (5, 1), 1, (2, 0))  # to a partial's lobe
            masks = masks * widened * _tonal_share(magnitude)
        sound = torch.istft(spectrum * masks.sum(0), size, hop, window=window, length=samples.shape[-1])
        target = stem[:, start * hop : (start + _CHUNK_FRAMES) * hop]
        target.copy_(sound[:, _OVERLAP * hop :][:, : target.shape[-1]])
    return stem
