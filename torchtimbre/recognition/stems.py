"""Hearing one instrument of a mixture."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtimbre import functional as F
from torchtimbre.functional.spectra import excerpt
from torchtimbre.notes.lanes import Lanes
from torchtimbre.notes.note import Note

_CHUNK_FRAMES = 256
_OVERLAP = 4


@torch.inference_mode()
def separate(audio: Tensor, notes: Sequence[Note], instrument: str, sample_rate: int, device: torch.device) -> Tensor:
    """The share of `(samples,)` audio that soft masks give to the notes of `instrument`."""
    size = 2 ** (sample_rate // 16).bit_length()
    hop, window = size // _OVERLAP, torch.hann_window(size, device=device)
    frames = len(audio) // hop + 1
    own, others = (
        Lanes([note for note in notes if (note.instrument == instrument) == is_own], hop / sample_rate, frames)
        for is_own in (True, False)
    )
    stem = torch.zeros_like(audio)
    for start in range(0, frames, _CHUNK_FRAMES):
        first, stop = start - _OVERLAP, min(start + _CHUNK_FRAMES, frames) + _OVERLAP
        samples = excerpt(audio, first, stop, hop).to(device)
        spectrum = torch.stft(samples, size, hop, window=window, pad_mode="constant", return_complex=True)
        own_f0, magnitude = own.f0(first, stop), spectrum.abs()
        f0 = F.refine_f0(magnitude, torch.cat([own_f0, others.f0(first, stop)]).to(device), sample_rate=sample_rate)
        masks = F.soft_mask_separation(torch.ones_like(magnitude), f0, sample_rate=sample_rate)
        sound = torch.istft(spectrum * masks[: len(own_f0)].sum(0), size, hop, window=window, length=len(samples))
        target = stem[start * hop : (start + _CHUNK_FRAMES) * hop]
        target.copy_(sound[_OVERLAP * hop :][: len(target)])
    return stem
