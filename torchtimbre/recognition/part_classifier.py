"""Naming notes with a `PartRecogniser`."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtimbre.models.drums import CLIP_SAMPLES
from torchtimbre.models.evidence import Conditions, Evidence
from torchtimbre.models.part_recogniser import PartRecogniser
from torchtimbre.recognition import batching
from torchtimbre.recognition.decisions import choose
from torchtimbre.recognition.encoding import encode_in_clip, encode_notes
from torchtimbre.recognition.examples import by_example
from torchtimbre.recognition.naming import PLAYS
from torchtimbre.recognition.prediction import Prediction, Query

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


class _Judged(NamedTuple):
    logits: Tensor
    line_up: np.ndarray | None
    player: Tensor


def _candidates(query: Query, evidence: Evidence, classes: tuple[str, ...]) -> _Candidates:
    names = [classes[index] for index in query.classes]
    if query.examples:
        others = names if query.named else []
        names, columns, logits = by_example(evidence.logits, evidence.player, query.examples, classes, others)
        return _Candidates(query, names, columns, True, evidence._replace(logits=logits))
    columns = [*query.classes, len(classes)]
    logits = evidence.logits[:, columns]
    # A note that is unlike the named classes is no likelier to be false for that.
    logits[:, -1] += logits[:, :-1].logsumexp(-1) - evidence.logits[:, :-1].logsumexp(-1)
    return _Candidates(query, names, columns, query.named, evidence._replace(logits=logits))


def _conditions(batch: list[_Candidates]) -> Conditions:
    classes = torch.tensor([candidates.classes for candidates in batch])
    return Conditions(
        length=torch.tensor([len(candidates.query.notes) for candidates in batch]),
        classes=classes,
        allowed=torch.ones_like(classes, dtype=torch.bool),
        named=torch.tensor([candidates.named for candidates in batch]),
        found=torch.tensor([candidates.query.found for candidates in batch]),
        drums=torch.tensor([candidates.query.drums or 0.0 for candidates in batch], dtype=torch.float32),
    )


def _decide(candidates: _Candidates, judged: _Judged) -> Prediction:
    in_context = judged.line_up is not None
    probabilities = (judged.logits[:, :-1] * (_SHARPENING if in_context else 1)).softmax(-1).numpy()
    false = judged.logits.softmax(-1)[:, -1].numpy() * candidates.query.found
    plays = np.ones(len(candidates.names)) if judged.line_up is None or candidates.named else judged.line_up
    seconds = (candidates.evidence.offset - candidates.evidence.onset).numpy()
    choice = choose(probabilities, false, seconds, plays >= PLAYS)
    line_up = dict(zip(candidates.names, plays.tolist())) if in_context else {}
    return Prediction(candidates.names, probabilities, choice, judged.player.numpy(), line_up)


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

    @torch.inference_mode()
    def drums(self, recordings: Sequence[Tensor]) -> Sequence[float | None]:
        detector = self._exact.drums
        if detector is None:
            return [None] * len(recordings)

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

    @torch.inference_mode()
    def encode(self, recordings: Sequence[Tensor], notes: Sequence[np.ndarray]) -> list[Evidence]:
        return encode_notes(recordings, notes, self.model)

    @torch.inference_mode()
    def encode_in_clip(self, audio: Tensor, notes: np.ndarray, wanted: Sequence[int]) -> Evidence:
        return encode_in_clip(audio, notes, wanted, self.model)

    @torch.inference_mode()
    def predict(self, queries: Sequence[Query], evidence: Sequence[Evidence]) -> list[Prediction]:
        recordings = [_candidates(query, notes, self.classes) for query, notes in zip(queries, evidence)]
        if self.context:
            judged = self._in_context(recordings)
        else:
            judged = [_Judged(item.evidence.logits, None, item.evidence.player) for item in recordings]
        return [_decide(*pair) for pair in zip(recordings, judged)]
