"""Naming notes with a `NoteTransformer`."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchtimbre.models.sound import sound_of
from torchtimbre.models.transformer.attention import NoteContext
from torchtimbre.models.transformer.heads import EMBEDDING_SIZE, Opinion
from torchtimbre.models.transformer.network import NoteTransformer, in_line_up
from torchtimbre.recognition import batching
from torchtimbre.recognition.classifiers.encoding import NoteEncoder
from torchtimbre.recognition.classifiers.likeness import by_example
from torchtimbre.recognition.classifiers.prediction import FALSE_NOTE, Encoding, Prediction, Query

WINDOW_NOTES = 512
"""The most that attend to each other."""
_FEW_NOTES = 32  # windows with fewer cost so little that they need no batches of their own


class _Window(NamedTuple):
    recording: int
    rows: slice

    @property
    def size(self) -> int:
        return self.rows.stop - self.rows.start


def _windows(recording: int, count: int) -> list[_Window]:
    edges = np.linspace(0, count, math.ceil(count / WINDOW_NOTES) + 1).astype(int).tolist()
    return [_Window(recording, slice(start, stop)) for start, stop in pairwise(edges)]


def _allowed(query: Query, classes: tuple[str, ...]) -> Tensor:
    """`(notes, classes)`: which classes each note may have."""
    allowed = torch.zeros(len(query.notes), len(classes), dtype=torch.bool)
    # An example may have any name, so the network is left to say what it hears.
    allowed[:, slice(None) if query.examples else query.classes] = True
    for row, name in query.corrections.items():
        if name in classes:
            allowed[row] = torch.arange(len(classes)) == classes.index(name)
    return allowed


class TransformerClassifier:
    """Each note gets its likeliest class. Without `context`, the attention is left out."""

    def __init__(self, model: NoteTransformer, context: bool) -> None:
        self.model = model
        self.context = context
        self.classes = model.classes
        self.device = model.network.opinion_table.device
        encoder = NoteEncoder(model.patches, self._tokens, self.device)
        self.encode = encoder.encode
        self.encode_in_clip = encoder.encode_in_clip

    def _tokens(self, patch: Tensor) -> tuple[Tensor, Tensor]:
        sound = sound_of(patch, self.model.patches.numbers)
        return self.model.network.tokens(sound), sound.loudness

    def _opinions(self, encodings: Sequence[Encoding], allowed: Sequence[Tensor]) -> list[tuple[Opinion, Tensor]]:
        """For each recording, with the logits that each class plays in each note's window."""
        network = self.model.network

        def run(batch: list[_Window]) -> list[Tensor]:
            def padded(columns: Sequence[Tensor], filler: float = 0) -> Tensor:
                pieces = [columns[window.recording][window.rows] for window in batch]
                return batching.to_device(pad_sequence(pieces, True, filler), self.device)

            tokens, loudness, pitch, onset, offset = map(padded, zip(*encodings))
            recording = padded([torch.zeros_like(encoding.pitch) for encoding in encodings], -1)
            tokens = tokens.to(network.opinion_table.dtype)
            if self.context:
                notes = NoteContext(pitch, onset, offset, recording, padded(allowed, True))
                _, opinion, line_up = network.judge(tokens, loudness, notes)
            else:
                opinion = network.alone(tokens)
                line_up = torch.zeros_like(opinion.logits)
            results = torch.cat([opinion.logits, opinion.false[..., None], opinion.embedding, line_up], -1)
            return [result[: window.size] for result, window in zip(results, batch)]

        def shape(window: _Window) -> int:
            return max(window.size, _FEW_NOTES).bit_length()

        sizes = [len(self.classes), 1, EMBEDDING_SIZE, len(self.classes)]
        results = [torch.empty(len(x.pitch), sum(sizes)).float() for x in encodings]
        windows = [window for number, result in enumerate(results) for window in _windows(number, len(result))]
        for window, rows in batching.in_batches(run, windows, self.device, shape, lambda x: x.size / WINDOW_NOTES):
            results[window.recording][window.rows] = rows
        columns = (result.split(sizes, -1) for result in results)
        return [(Opinion(logits, false[:, 0], embedding), line_up) for logits, false, embedding, line_up in columns]

    def _predict(self, query: Query, opinion: Opinion, line_up: Tensor) -> Prediction:
        names = [self.classes[index] for index in query.classes]
        logits = opinion.logits[:, query.classes]
        plays = torch.ones(len(names))
        if query.examples:
            others = names if query.named else []
            names, _, logits = by_example(opinion.logits, opinion.embedding, query.examples, self.classes, others)
            plays = torch.ones(len(names))
        elif self.context:
            logits = in_line_up(logits, line_up[:, query.classes])
            plays = plays if query.named else line_up[:, query.classes].amax(0).sigmoid()
        choice = torch.where((opinion.false > 0) & query.found, FALSE_NOTE, logits.argmax(-1))
        playing = dict(zip(names, plays.tolist())) if self.context else {}
        return Prediction(names, logits.softmax(-1).numpy(), choice.numpy(), opinion.embedding.numpy(), playing)

    @torch.inference_mode()
    def predict(self, queries: Sequence[Query], encodings: Sequence[Encoding]) -> list[Prediction]:
        allowed = [_allowed(query, self.classes) for query in queries]
        return [self._predict(query, *judged) for query, judged in zip(queries, self._opinions(encodings, allowed))]
