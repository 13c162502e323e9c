"""Naming notes with any recogniser that has no context of its own, such as the GMM. Rules stand in for one."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from torchtimbre.models.base import Recogniser
from torchtimbre.models.evidence import Evidence
from torchtimbre.notes.context import in_context
from torchtimbre.notes.note import Note
from torchtimbre.notes.voices import link_voices
from torchtimbre.recognition.examples import by_example
from torchtimbre.recognition.prediction import Prediction, Query
from torchtimbre.recognition.scoring import score_notes

_NEVER_FALSE = -30.0  # the logit of a false note


class PlainClassifier:
    """Scores each note, and with `context` lets the notes of a voice agree."""

    def __init__(self, model: Recogniser, context: bool) -> None:
        self.model = model
        self.context = context
        self.classes = model.classes

    def drums(self, recordings: Sequence[Tensor]) -> Sequence[float | None]:
        return [None] * len(recordings)

    def encode(self, recordings: Sequence[Tensor], notes: Sequence[np.ndarray]) -> list[Evidence]:
        return [self.encode_in_clip(audio, table, range(len(table))) for audio, table in zip(recordings, notes)]

    def encode_in_clip(self, audio: Tensor, notes: np.ndarray, wanted: Sequence[int]) -> Evidence:
        scores = score_notes(audio, [Note(*row) for row in notes.clip(0).tolist()], self.model)
        logits, timbres = (torch.from_numpy(score[wanted]) for score in scores)
        onset, offset, pitch = torch.from_numpy(notes[wanted]).float().T
        return Evidence(logits, timbres, timbres[:, :0], torch.zeros_like(pitch), pitch, onset, offset)

    def _predict(self, query: Query, evidence: Evidence) -> Prediction:
        logits = evidence.logits.numpy()
        timbres = evidence.player.numpy()
        names = [self.classes[index] for index in query.classes]
        if query.examples:
            with_false = torch.nn.functional.pad(torch.from_numpy(logits), (0, 1), value=_NEVER_FALSE)
            embeddings = torch.nn.functional.normalize(torch.from_numpy(timbres), dim=-1)
            others = names if query.named else []
            names, _, by_likeness = by_example(with_false, embeddings, query.examples, self.classes, others)
            logits = by_likeness[:, :-1].numpy()
        else:
            logits = logits[:, query.classes]
        if self.context:
            voices = link_voices(query.notes, timbres)
            logits = in_context(query.notes, voices, logits, timbres, names, query.named or bool(query.examples))
        return Prediction(names, softmax(logits, -1), logits.argmax(-1), timbres, {})

    @torch.inference_mode()
    def predict(self, queries: Sequence[Query], evidence: Sequence[Evidence]) -> list[Prediction]:
        return list(map(self._predict, queries, evidence))
