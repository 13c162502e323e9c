"""Naming notes with any recogniser that has no context of its own, such as the GMM. Rules stand in for one."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from torchtimbre.models.base import Recogniser
from torchtimbre.notes.note import Note
from torchtimbre.notes.voices import link_voices
from torchtimbre.recognition.classifiers.likeness import by_example
from torchtimbre.recognition.classifiers.prediction import Encoding, Prediction, Query
from torchtimbre.recognition.classifiers.scoring import judge_notes
from torchtimbre.recognition.classifiers.voice_rules import in_context


class PlainClassifier:
    """Scores each note, and with `context` lets the notes of a voice agree."""

    def __init__(self, model: Recogniser, context: bool) -> None:
        self.model = model
        self.context = context
        self.classes = model.classes

    def encode(self, recordings: Sequence[Tensor], notes: Sequence[np.ndarray]) -> list[Encoding]:
        return [self.encode_in_clip(audio, table, range(len(table))) for audio, table in zip(recordings, notes)]

    def encode_in_clip(self, audio: Tensor, notes: np.ndarray, wanted: Sequence[int]) -> Encoding:
        scores = judge_notes(audio, [Note(*row) for row in notes.clip(0).tolist()], self.model)
        logits, timbres = (torch.from_numpy(score[wanted]) for score in scores)
        return Encoding.of(torch.cat([logits, timbres], -1), torch.zeros(len(logits)), notes[wanted])

    def _predict(self, query: Query, encoding: Encoding) -> Prediction:
        logits, timbres = np.split(encoding.features.numpy(), [len(self.classes)], -1)
        names = [self.classes[index] for index in query.classes]
        if query.examples:
            embeddings = torch.nn.functional.normalize(torch.from_numpy(timbres), dim=-1)
            others = names if query.named else []
            names, _, by_likeness = by_example(
                torch.from_numpy(logits), embeddings, query.examples, self.classes, others
            )
            logits = by_likeness.numpy()
        else:
            logits = logits[:, query.classes]
        if self.context:
            voices = link_voices(query.notes, timbres)
            logits = in_context(query.notes, voices, logits, timbres, names, query.named or bool(query.examples))
        return Prediction(names, softmax(logits, -1), logits.argmax(-1), timbres, {})

    @torch.inference_mode()
    def predict(self, queries: Sequence[Query], encodings: Sequence[Encoding]) -> list[Prediction]:
        return list(map(self._predict, queries, encodings))
