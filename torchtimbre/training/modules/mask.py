"""Training the mask network on each source's signal-to-distortion ratio."""

from collections import deque
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtimbre.functional._precision import full_precision
from torchtimbre.mixing.passages import Passages, Stems
from torchtimbre.models.mask_network import N_FFT, MaskNetwork, harmonic_combs
from torchtimbre.notes.lanes import SourceLanes
from torchtimbre.notes.note import Note
from torchtimbre.recognition import bundled
from torchtimbre.training.data.found_labels import as_found
from torchtimbre.training.modules.base import MuonModule

_REMEMBERED = 300  # examples, of some 6 MB each
_FOUND = 0.6  # share of the passages whose notes the finder gives
_MOST_MISNAMED = 0.3  # share of their notes
_ENOUGH = 2e-3  # of the mixture's energy: a smaller error gains nothing more
_LOSS_UNIT_DB = 3.0


class _Example(NamedTuple):
    """One passage. A source's error under any mask follows from its `energy` and its `agreement` with the mixture."""

    magnitude: Tensor
    combs: Tensor
    agreement: Tensor
    energy: Tensor


def _notes_by_part(passage: Passages, is_found: bool) -> dict[int, list[Note]]:
    """A false note is given to some part, and so are a few true ones, as a recogniser would misname them."""
    columns = (x[0].cpu().numpy() for x in (passage.label, passage.part, passage.onset, passage.offset, passage.pitch))
    label, part, onset, offset, pitch = columns
    if not (part >= 0).any():
        return {}
    is_misnamed = torch.rand(len(part)) < _MOST_MISNAMED * torch.rand(()) ** 2 * is_found
    others = part[part >= 0][torch.randint(int((part >= 0).sum()), (len(part),)).numpy()]
    part = np.where((part < 0) | is_misnamed.numpy(), others, part)
    notes: dict[int, list[Note]] = {}
    for row in np.flatnonzero(label >= 0):
        note = Note(max(float(onset[row]), 0), max(float(offset[row]), 0), float(pitch[row].clip(0, 127)))
        notes.setdefault(int(part[row]), []).append(note)
    return notes


class MaskModule(MuonModule):
    """Each fresh passage brings `replay` earlier ones. Passages have any number of parts, so each goes by itself."""

    def __init__(self, model: MaskNetwork, learning_rate: float, weight_decay: float, replay: int) -> None:
        super().__init__(model, learning_rate, weight_decay)
        self.replay = replay
        self._remembered = deque[_Example](maxlen=_REMEMBERED)

    @torch.no_grad()
    @full_precision
    def _example(self, parts: Tensor, drums: Tensor, passage: Passages) -> _Example:
        is_found = bool(torch.rand(()) < _FOUND)
        if is_found:
            passage = as_found(passage, bundled.note_finder(self.device), false_label=0)
        notes = _notes_by_part(passage, is_found)
        # A part of which no note is known belongs to the rest.
        known = torch.cat([parts[list(notes)], drums[None]])
        sources = torch.cat([known, passage.audio - known.sum(0)])
        hop = self.model.hop_length
        window = torch.hann_window(N_FFT, device=self.device)
        spectra = torch.stft(sources, N_FFT, hop, window=window, pad_mode="constant", return_complex=True)
        mixture = spectra.sum(0, keepdim=True)
        scale = mixture.abs().square().sum().clamp_min(1e-12)
        lanes = SourceLanes(list(notes.values()), hop / passage.sample_rate, mixture.shape[-1])
        f0, members = (x[None].to(self.device) for x in lanes.f0(0, mixture.shape[-1]))
        magnitude = mixture.abs() / scale.sqrt()
        agreement = (spectra * mixture.conj()).real.mT.contiguous() / scale
        energy = spectra.abs().square().sum((1, 2)) / scale
        return _Example(magnitude, harmonic_combs(magnitude, f0, members).half(), agreement, energy)

    def _errors_db(self, example: _Example) -> Tensor:
        """Of each source, beside what silence would give: the negative of its SDR."""
        shares = self.model(example.magnitude, example.combs)[0]
        change = (shares * (shares * example.magnitude.mT.square() - 2 * example.agreement)).sum((1, 2))
        return 10 * (((example.energy + change).relu() + _ENOUGH) / (example.energy + _ENOUGH)).log10()

    def training_step(self, stems: Stems) -> Tensor:
        passages = stems.passages
        examples = []
        for item, (parts, drums) in enumerate(zip(stems.parts, stems.drums)):
            passage = Passages(*(x[item : item + 1] for x in passages[:-1]), passages.sample_rate)  # type: ignore
            examples.append(self._example(parts, drums, passage))
        revisited = torch.randperm(len(self._remembered))[: self.replay * len(examples)].tolist()
        errors = [self._errors_db(example) for example in (*examples, *(self._remembered[k] for k in revisited))]
        self._remembered.extend(examples)
        loss = torch.cat(errors).mean()
        self.log_loss(loss)
        return loss / _LOSS_UNIT_DB
