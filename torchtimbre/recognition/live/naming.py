"""Naming live notes, in the context of those that came before."""

from collections import deque
from typing import NamedTuple

import numpy as np
import torch

from torchtimbre.models.patches import FRAMES
from torchtimbre.notes.note import Note
from torchtimbre.recognition.classifiers.prediction import FALSE_NOTE, Classifier, Encoding, Prediction, Query
from torchtimbre.recognition.live.following import LiveNote
from torchtimbre.recognition.live.window import FRAME_SECONDS, STEP_FRAMES, Window
from torchtimbre.recognition.stages.naming import WORTH_MENTION

REMEMBERED_NOTES = 112
_HEARD_OUT_FRAMES = FRAMES[-1] + 3  # after its onset, a note has told all that its patch holds
# A note takes the name of the earlier ones that sound like it, unless it is clearly another instrument's.
_LIKENESS_SHARPNESS = 12.0
_LOYALTY = 2.0  # nats for a name that all of those have
_UNLIKE = 0.6  # the cosine under which an earlier note has hardly any say
_LINE_UP_SECONDS = 10.0  # over which each instrument's probability is averaged


class Named(NamedTuple):
    """What is made of a note. `choice` is its index into the probabilities, or `FALSE_NOTE`."""

    probabilities: np.ndarray
    choice: int
    embedding: np.ndarray


class LiveNamer:
    """Encodes a note when it is first found, and again once it is heard out. The context runs at every step."""

    def __init__(self, classifier: Classifier, classes: list[int], named: bool) -> None:
        self.classifier = classifier
        self.classes = classes
        self.named = named
        self.names = [classifier.classes[index] for index in classes]
        self._encodings: dict[LiveNote, Encoding] = {}
        self._heard_out: set[LiveNote] = set()
        self._past = deque[tuple[LiveNote, int]](maxlen=REMEMBERED_NOTES)
        """The latest final notes, with the choice that was made for each."""
        self._plays = np.zeros(len(classes))
        self._plays_weight = 0.0
        self._most_plays = np.zeros(len(classes))

    @property
    def line_up(self) -> dict[str, float]:
        """Those who play now, and those who have played for a while, the likeliest first."""
        plays = np.maximum(self._plays / (self._plays_weight or 1), self._most_plays).round(3).tolist()
        ranked = sorted(zip(self.names, plays), key=lambda item: -item[1])
        return {name: probability for name, probability in ranked if probability >= WORTH_MENTION}

    def _encode(self, window: Window, sounding: list[LiveNote], waiting: list[LiveNote]) -> None:
        ripe = {note for note in waiting if note.is_final or window.stop - note.start >= _HEARD_OUT_FRAMES}
        wanted = [note for note in waiting if note not in self._encodings or note in ripe - self._heard_out]
        if not wanted:
            return
        table = np.array([(note.start, note.stop, note.pitch) for note in sounding])
        table[:, :2] = (table[:, :2] - window.first) * FRAME_SECONDS
        encoding = self.classifier.encode_in_clip(window.audio, table, [sounding.index(note) for note in wanted])
        encoding = encoding._replace(loudness=encoding.loudness + window.peak_db)
        self._encodings.update(zip(wanted, map(Encoding._make, zip(*encoding))))
        self._heard_out |= ripe

    def _predict(self, notes: list[LiveNote]) -> Prediction:
        # Times are counted back from the last onset, since float32 would blur them after some hours.
        origin = max(notes[0].start, notes[-1].start - 2**16)
        table = np.array([(note.start - origin, note.stop - origin, note.pitch) for note in notes]).clip(0)
        table[:, :2] *= FRAME_SECONDS
        features, loudness = map(torch.stack, zip(*(self._encodings[note][:2] for note in notes)))
        query = Query([Note(*row) for row in table.tolist()], True, self.classes, self.named)
        return self.classifier.predict([query], [Encoding.of(features, loudness, table)])[0]

    def _loyal_choices(self, prediction: Prediction, rows: list[int], past_rows: list[int]) -> np.ndarray:
        """The names that have been given cannot be taken back, so the rest of their parts lean towards them."""
        embeddings = prediction.embeddings / np.linalg.norm(prediction.embeddings, axis=1, keepdims=True).clip(1e-9)
        given = np.array([choice for _, choice in self._past], int)[:, None] == np.arange(len(self.names))
        votes = np.exp(_LIKENESS_SHARPNESS * (embeddings[rows] @ embeddings[past_rows].T - _UNLIKE)) @ given
        shares = votes / (votes.sum(1, keepdims=True) + 1)
        is_open = np.isin(np.arange(len(self.names)), prediction.choice) | given.any(0)
        scores = np.log(prediction.probabilities[rows] + 1e-9) + _LOYALTY * shares
        choices = np.where(is_open, scores, -np.inf).argmax(1)
        return np.where(prediction.choice[rows] == FALSE_NOTE, FALSE_NOTE, choices)

    def _note_line_up(self, prediction: Prediction) -> None:
        if prediction.line_up and (prediction.choice != FALSE_NOTE).any():
            share = STEP_FRAMES * FRAME_SECONDS / _LINE_UP_SECONDS
            self._plays += share * (np.array(list(prediction.line_up.values())) - self._plays)
            self._plays_weight += share * (1 - self._plays_weight)
            self._most_plays = np.maximum(self._most_plays, self._plays)

    def name(self, window: Window, sounding: list[LiveNote], waiting: list[LiveNote]) -> list[Named]:
        """Name the `waiting` ones of all the notes that are `sounding` in a window. Those that are final stay so."""
        if not waiting:
            return []
        self._encode(window, sounding, waiting)
        past = [note for note, _ in self._past]
        notes = sorted(past + waiting, key=lambda note: (note.start, note.pitch))
        self._encodings = {note: self._encodings[note] for note in notes}
        self._heard_out.intersection_update(waiting)
        prediction = self._predict(notes)
        self._note_line_up(prediction)
        row_of = {note: row for row, note in enumerate(notes)}
        rows = [row_of[note] for note in waiting]
        choices = self._loyal_choices(prediction, rows, [row_of[note] for note in past]).tolist()
        self._past.extend((note, choice) for note, choice in zip(waiting, choices) if note.is_final)
        return list(map(Named, prediction.probabilities[rows], choices, prediction.embeddings[rows]))
