"""The timbre features of every source in a recording."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchtimbre import functional as F
from torchtimbre import layers
from torchtimbre.functional.spectra import excerpt
from torchtimbre.notes.lanes import Lanes
from torchtimbre.notes.note import Note, note_array

FORMAT_VERSION = 1
HOP_LENGTH = 256
_WINDOW = 1536
_N_FFT = 4096
_CHUNK_FRAMES = 512
_MARGIN_FRAMES = _WINDOW // HOP_LENGTH
_CEPSTRA = {"mudc": layers.MUDC, "udc": layers.UDC, "rdc": layers.RDC, "dc": layers.DC}


@torch.inference_mode()
def source_features(
    audio: Tensor, notes: Sequence[Note], *, sample_rate: int, kinds: Sequence[str], order: int, device: torch.device
) -> dict[str, np.ndarray]:
    """The arrays of a feature file, which docs/formats.md lists. A source holds one note at a time."""
    extractors = {
        kind: layers.HarmonicStructure(sample_rate, order) if kind == "hs" else _CEPSTRA[kind](sample_rate, order)
        for kind in kinds
    }
    frames = len(audio) // HOP_LENGTH + 1
    window = torch.hann_window(_WINDOW, device=device)
    lanes = Lanes(notes, HOP_LENGTH / sample_rate, frames)
    arrays = {kind: np.zeros((lanes.count, order, frames), np.float32) for kind in kinds}
    played = np.zeros((lanes.count, frames), np.float32)
    for first in range(0, frames, _CHUNK_FRAMES):
        stop = min(first + _CHUNK_FRAMES, frames)
        samples = excerpt(audio, first - _MARGIN_FRAMES, stop + _MARGIN_FRAMES, HOP_LENGTH).to(device)
        magnitude = F.spectrogram(samples, window, HOP_LENGTH, _N_FFT)[:, _MARGIN_FRAMES:-_MARGIN_FRAMES]
        f0 = F.refine_f0(magnitude, lanes.f0(first, stop).to(device), sample_rate=sample_rate)
        played[: len(f0), first:stop] = f0.cpu()
        for kind, layer in extractors.items():
            arrays[kind][: len(f0), :, first:stop] = (layer(magnitude, f0) * (f0[:, None] > 0)).cpu()
    return arrays | {
        "f0": played,
        "time": np.arange(frames) * HOP_LENGTH / sample_rate,
        "notes": note_array(notes),
        "note_source": lanes.lane,
        "sample_rate": np.array(sample_rate),
        "version": np.array(FORMAT_VERSION),
    }
