"""Naming notes with a `PartRecogniser`."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtimbre.legacy.two_encoders.decisions import choose, is_hum
from torchtimbre.legacy.two_encoders.drums import CLIP_SAMPLES
from torchtimbre.legacy.two_encoders.evidence import Conditions, Evidence
from torchtimbre.legacy.two_encoders.note_encoder import GESTURES
from torchtimbre.legacy.two_encoders.part_recogniser import PartRecogniser
from torchtimbre.legacy.two_encoders.steadiness import favour_oscillators
from torchtimbre.recognition import batching
from torchtimbre.recognition.classifiers.encoding import NoteEncoder
from torchtimbre.recognition.classifiers.likeness import by_example
from torchtimbre.recognition.classifiers.prediction import FALSE_NOTE, PLAYS, Encoding, Prediction, Query

_SHARPENING = 1.2  # training adds errors to the context's passages, which leaves it a little too doubtful
_DRUM_CLIPS = 24  # the most that are heard of a recording, evenly spread
_DRUMMING_SHARE = 0.25  # of the clips, from which drums are said to play
_FEW_NOTES = 32  # recordings with fewer cost so little that they need no batches of their own
# The most in a CPU's batch.
_CPU_CLIPS = 8
_CPU_NOTES = 512


class _Candidates(NamedTuple):
    """A recording's evidence, with a logit for each instrument that its notes may be given."""

    query: Query
    names: list[str]
    classes: list[int]
    """The model's class for each logit, or -1 for a name that it does not know."""
    named: bool
    evidence: Evidence
    drums: float


class _Judged(NamedTuple):
    logits: Tensor
    line_up: np.ndarray | None
    player: Tensor


def _candidates(query: Query, evidence: Evidence, drums: float, classes: tuple[str, ...]) -> _Candidates:
    names = [classes[index] for index in query.classes]
    if query.examples:
        others = names if query.named else []
        names, columns, logits = by_example(evidence.logits[:, :-1], evidence.player, query.examples, classes, others)
        log_false = evidence.logits.log_softmax(-1)[:, -1:].clamp_max(-1e-4)
        logits = torch.cat([logits + (-log_false.expm1()).log(), log_false], -1)
        return _Candidates(query, names, [*columns, len(classes)], True, evidence._replace(logits=logits), drums)
    columns = [*query.classes, len(classes)]
    logits = evidence.logits[:, columns]
    # A note that is unlike the named classes is no likelier to be false for that.
    logits[:, -1] += logits[:, :-1].logsumexp(-1) - evidence.logits[:, :-1].logsumexp(-1)
    return _Candidates(query, names, columns, query.named, evidence._replace(logits=logits), drums)


def _conditions(batch: list[_Candidates]) -> Conditions:
    classes = torch.tensor([candidates.classes for candidates in batch])
    return Conditions(
        length=torch.tensor([len(candidates.query.notes) for candidates in batch]),
        classes=classes,
        allowed=torch.ones_like(classes, dtype=torch.bool),
        named=torch.tensor([candidates.named for candidates in batch]),
        found=torch.tensor([candidates.query.found for candidates in batch]),
        drums=torch.tensor([candidates.drums for candidates in batch], dtype=torch.float32),
    )


def _decide(candidates: _Candidates, judged: _Judged) -> Prediction:
    in_context = judged.line_up is not None
    probabilities = (judged.logits[:, :-1] * (_SHARPENING if in_context else 1)).softmax(-1).numpy()
    false = judged.logits.softmax(-1)[:, -1].numpy() * candidates.query.found
    plays = np.ones(len(candidates.names)) if judged.line_up is None or candidates.named else judged.line_up
    seconds = (candidates.evidence.offset - candidates.evidence.onset).numpy()
    choice = choose(probabilities, false, seconds, plays >= PLAYS)
    if candidates.query.found:
        choice[[is_hum(note.onset, note.offset, note.pitch) for note in candidates.query.notes]] = FALSE_NOTE
    line_up = dict(zip(candidates.names, plays.tolist())) if in_context else {}
    return Prediction(candidates.names, probabilities, choice, judged.player.numpy(), line_up)


def _with_drums(encoding: Encoding, drums: float) -> Encoding:
    return encoding._replace(features=torch.nn.functional.pad(encoding.features, (0, 1), value=drums))


def drum_clips(audio: Tensor) -> list[Tensor]:
    count = min(-(-len(audio) // CLIP_SAMPLES), _DRUM_CLIPS)
    starts = np.linspace(0, max(len(audio) - CLIP_SAMPLES, 0), max(count, 1)).astype(int)
    clips = (audio[start : start + CLIP_SAMPLES] for start in starts)
    return [torch.nn.functional.pad(clip, (0, CLIP_SAMPLES - len(clip))) for clip in clips]


class PartClassifier:
    """Encodes each note, and with `context` weighs the notes of a recording against each other."""

    def __init__(self, model: PartRecogniser, context: bool) -> None:
        self.model = model
        self.context = context
        self.classes = model.classes
        self.device = model.context.by_class.device
        # In half precision, the times of notes would be too coarse to compare.
        is_float32 = model.context.by_class.dtype == torch.float32
        self._exact = model if is_float32 else copy.deepcopy(model).float()
        self._encoder = NoteEncoder(model.patches, self._describe, self.device)

    def _describe(self, patch: Tensor) -> tuple[Tensor, Tensor]:
        encoded, gestures = self.model.hear_with_gestures(patch)
        logits = favour_oscillators(encoded.logits, patch, self.classes)
        return torch.cat([logits.float(), encoded.player.float(), gestures.float()], -1), encoded.loudness

    def evidence_of(self, encoding: Encoding) -> Evidence:
        sizes = [len(self.classes) + 1, self.model.player_size, GESTURES, 1]
        logits, player, gestures, _ = encoding.features.split(sizes, -1)
        return Evidence(logits / self.model.config["temperature"], player, gestures, *encoding[1:])

    def _drums(self, recordings: Sequence[Tensor]) -> list[float]:
        """The probability that drums play in each, which the context goes by."""
        detector = self._exact.drums
        if detector is None:
            return [0.0] * len(recordings)

        def run(batch: list[tuple[int, Tensor]]) -> Sequence[Tensor]:
            audio = batching.to_device(torch.stack([clip for _, clip in batch]), self.device)
            return detector(detector.levels(audio)).float().sigmoid().unbind()

        clips = [(number, clip) for number, audio in enumerate(recordings) for clip in drum_clips(audio)]
        probabilities: list[list[float]] = [[] for _ in recordings]
        for (number, _), probability in batching.in_batches(run, clips, self.device, share=lambda _: 1 / _CPU_CLIPS):
            probabilities[number].append(float(probability))
        return [float(np.quantile(of_clips, 1 - _DRUMMING_SHARE)) for of_clips in probabilities]

    def _in_context(self, recordings: list[_Candidates]) -> list[_Judged]:
        def run(numbers: list[int]) -> list[Tensor]:
            batch = [recordings[number] for number in numbers]
            padded = Evidence.padded([item.evidence for item in batch])
            notes = Evidence(*(batching.to_device(x, self.device) for x in padded))
            conditions = Conditions(*(batching.to_device(x, self.device) for x in _conditions(batch)))
            along_lines, output = self._exact.in_context(notes, conditions)
            line_up = output.line_up.sigmoid()[:, None].expand(-1, notes.pitch.shape[1], -1)
            results = torch.cat([output.logits[-1], line_up, along_lines.player], -1).float()
            return [result[: len(item.query.notes)] for result, item in zip(results, batch)]

        def shape(number: int) -> tuple[int, int]:
            notes, logits = recordings[number].evidence.logits.shape
            return max(notes, _FEW_NOTES).bit_length(), logits

        def share(number: int) -> float:
            return len(recordings[number].query.notes) / _CPU_NOTES

        judged = {}
        for number, result in batching.in_batches(run, range(len(recordings)), self.device, shape, share):
            names = len(recordings[number].names)
            logits, line_up, player = result.tensor_split([names + 1, 2 * names + 1], -1)
            judged[number] = _Judged(logits, line_up[0].numpy(), player)
        return [judged[number] for number in range(len(recordings))]

    @torch.no_grad()
    def encode(self, recordings: Sequence[Tensor], notes: Sequence[np.ndarray]) -> list[Encoding]:
        return list(map(_with_drums, self._encoder.encode(recordings, notes), self._drums(recordings)))

    @torch.no_grad()
    def encode_in_clip(self, audio: Tensor, notes: np.ndarray, wanted: Sequence[int]) -> Encoding:
        return _with_drums(self._encoder.encode_in_clip(audio, notes, wanted), *self._drums([audio]))

    @torch.inference_mode()
    def predict(self, queries: Sequence[Query], encodings: Sequence[Encoding]) -> list[Prediction]:
        recordings = [
            _candidates(query, self.evidence_of(notes), float(notes.features[:, -1].mean()), self.classes)
            for query, notes in zip(queries, encodings)
        ]
        if self.context:
            judged = self._in_context(recordings)
        else:
            judged = [_Judged(item.evidence.logits, None, item.evidence.player) for item in recordings]
        return [_decide(*pair) for pair in zip(recordings, judged)]
