"""Filling rows with the notes of fresh passages, on a CPU."""

from dataclasses import replace

import numpy as np
import torch

from torchtimbre.mixing.generator import hash_seed, log_uniform
from torchtimbre.mixing.passages import PassageMixer, Passages
from torchtimbre.mixing.render.mixdown import PlannedBatch
from torchtimbre.models.note_finder import NoteFinder
from torchtimbre.models.patches import HarmonicPatches
from torchtimbre.training.data.found_labels import as_found
from torchtimbre.training.data.note_batches import ROW_NOTES, NoteBatch, packed_row, read_notes

_LENGTH_RANGE = 6.0  # the settings' passages are the longest, and so many times the shortest
_MOST_THINNING = 1.4  # a passage with more notes for each that fits is made shorter instead
_LEAST_ROOM = 12  # notes; a row with less is full
_FEW_NOTES = 3
_FAST_SECONDS = 0.11
_BRIEF_SECONDS = 3.0
_SHORTEST_SECONDS = 1.5
_FOUND = 0.16  # share of the passages whose notes the finder gives
_LONGEST_FOUND_SECONDS = 10.0  # the finder costs more than all the rest
_MOST_ATTEMPTS = 10 * ROW_NOTES


class NoteRenderer:
    """Gives the rows that a seed decides. `finder` hears some passages, so that its own mistakes are learned."""

    def __init__(self, mixer: PassageMixer, finder: NoteFinder) -> None:
        self.mixer = mixer
        self.finder = finder
        self.patches = HarmonicPatches()

    def _plan(self, seed: tuple[int, ...], seconds: float, is_found: bool) -> PlannedBatch:
        settings = replace(self.mixer.settings, seconds=seconds)
        if is_found:  # a played note with no label would count as the finder's mistake
            settings = replace(settings, missing_notes=0, unlisted=0)
        return self.mixer.plan(1, seed, settings)

    def _passage(self, seed: tuple[int, ...], room: int) -> tuple[Passages, bool]:
        """One of about as many notes as there is `room` for, or fewer, and whether the finder is to hear it."""
        rng = np.random.default_rng(hash_seed((*seed, 0)))
        settings = self.mixer.settings
        seconds = log_uniform(rng, settings.seconds / _LENGTH_RANGE, settings.seconds)
        is_found = rng.random() < _FOUND
        if is_found:
            seconds = min(seconds, _LONGEST_FOUND_SECONDS)
        planned = self._plan(seed, seconds, is_found)
        label, part, _, onset, offset = planned.labels
        is_true = (label >= 0) & (label < len(self.mixer.classes))
        is_fast_solo = not part[is_true].any() and bool((offset - onset)[is_true].median() < _FAST_SECONDS)
        if is_true.sum() <= _FEW_NOTES or is_fast_solo:
            # Here it is hardest to tell a note from what is not music.
            is_found = True
            planned = self._plan(seed, min(seconds, _BRIEF_SECONDS), is_found)
        elif (fitting := max(seconds * _MOST_THINNING * room / label.numel(), _SHORTEST_SECONDS)) < seconds:
            planned = self._plan(seed, fitting, is_found)
        return self.mixer.render_planned(planned), is_found

    def _row(self, seed: tuple[int, ...]) -> NoteBatch:
        generator = torch.Generator("cpu").manual_seed(hash_seed(seed))
        passages = []
        room = ROW_NOTES
        for number in range(_MOST_ATTEMPTS):
            passage, is_found = self._passage((*seed, number), room)
            if is_found:
                passage = as_found(passage, self.finder, len(self.mixer.classes))
            if (passage.label >= 0).any():
                passages.append(read_notes(self.patches, passage, torch.tensor([is_found]), room, generator))
                room -= passages[-1].label.numel()
            if room < _LEAST_ROOM:
                return packed_row(passages)
        raise ValueError("passages: these settings give almost no notes to learn from")

    def __call__(self, rows: int, seed: tuple[int, ...]) -> NoteBatch:
        return NoteBatch(*map(torch.cat, zip(*(self._row((*seed, row)) for row in range(rows)))))
