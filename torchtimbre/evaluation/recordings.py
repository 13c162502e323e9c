"""Scoring a model on annotated recordings."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from torch import distributed
from tqdm import tqdm

from torchtimbre._errors import USER_ERRORS
from torchtimbre._numbers import check_positive
from torchtimbre.data.recorded.annotated import Annotated
from torchtimbre.data.recorded.layouts import list_annotated
from torchtimbre.evaluation.overlap import warn_if_learned_from
from torchtimbre.evaluation.predictions import Predictions
from torchtimbre.evaluation.report import RecordingScore, RecordingsReport
from torchtimbre.evaluation.scoring import Truth, read_truth, score_found, score_stems
from torchtimbre.io.paths import PathLike
from torchtimbre.models.base import PitchModel, Recogniser
from torchtimbre.notes.note import Note
from torchtimbre.notes.transcript import Transcript
from torchtimbre.recognition.grouping import in_groups
from torchtimbre.recognition.identification import as_recogniser, make_job, make_pipeline
from torchtimbre.recognition.inputs import Device, class_indices
from torchtimbre.recognition.pipeline import Pipeline
from torchtimbre.recognition.stage_values import HeardNote, Job
from torchtimbre.recognition.stages.checking import check_given


def _chosen(recordings: list[Annotated], heard: Iterable[str], collections: Iterable[str] | None) -> list[Annotated]:
    """Those of the `collections`, or else of all but the `heard` ones."""
    present = {recording.collection for recording in recordings}
    wanted = present - set(heard) or present if collections is None else set(collections)
    if unknown := wanted - present:
        raise ValueError(
            f"unknown collection {min(unknown)!r}; the recordings have {', '.join(sorted(present - {''})) or 'none'}"
        )
    if collections is None and wanted != present:
        warnings.warn(f"left out {', '.join(sorted(present - wanted))}, which the model trained on", stacklevel=3)
    return [recording for recording in recordings if recording.collection in wanted]


def _shared_out(recordings: list[Annotated], score: Callable[[list[Annotated]], RecordingsReport]) -> RecordingsReport:
    if not (distributed.is_available() and distributed.is_initialized()):
        return score(recordings)
    reports = [RecordingsReport([])] * distributed.get_world_size()
    distributed.all_gather_object(reports, score(recordings[distributed.get_rank() :: len(reports)]))
    place = {str(recording.audio): index for index, recording in enumerate(recordings)}
    scores = sorted((score for report in reports for score in report.recordings), key=lambda score: place[score.name])
    return RecordingsReport(scores, [failure for report in reports for failure in report.failures])


@dataclass
class _Examiner:
    """The settings of one evaluation."""

    pipeline: Pipeline
    classes: tuple[str, ...]
    allowed: list[str] | None
    named: bool
    tolerance: float
    columns: str | None
    with_stems: bool

    def __post_init__(self) -> None:
        self._truths: dict[Annotated, Truth] = {}

    def prepare(self, recording: Annotated) -> Job:
        truth = self._truths[recording] = read_truth(recording, self.classes, self.columns)
        playing = [name for name in self.classes if name in (truth.line_up or ())] if self.named else []
        mix = None if recording.has_mix else recording.read_mix()
        audio = mix.audio if mix else recording.audio
        return make_job(
            audio, mix.sample_rate if mix else None, instruments=playing or self.allowed, name=str(recording.audio)
        )

    def _check_labels(self, job: Job, notes: list[Note]) -> None:
        """Warns of labels that lie an octave from the audio, part by part."""
        if given := [HeardNote.given(note) for note in notes if note.onset < job.seconds]:
            check_given([job.audio], [given], [job.name], self.pipeline.checker)

    def _score(self, recording: Annotated, job: Job, found: Transcript, is_ours: bool) -> RecordingScore:
        truth, line_up, absent = self._truths.pop(recording)
        score = RecordingScore(job.name, job.seconds, line_up, absent)
        score_found(score, recording, truth, found, self.tolerance)
        if truth and not (is_ours and line_up and len(line_up) == 1):  # naming a soloist's notes checks them too
            self._check_labels(job, truth)
        if truth and line_up and is_ours:
            # The model must not see the answers.
            (given,) = self.pipeline([job._replace(notes=[Note(x.onset, x.offset, x.pitch) for x in truth])])
            for true, note in zip(truth, given):
                score.given.add(true.instrument, note)
        if recording.stems and self.with_stems and is_ours:
            transcripts = [found, Transcript(truth, tuning=found.tuning, drums=found.drums)] if truth else [found]
            score.stems, *with_truth = score_stems(recording, transcripts, self.classes, self.pipeline.device)
            score.stems_given = with_truth[0] if with_truth else {}
        return score

    def of_model(self, recordings: list[Annotated]) -> RecordingsReport:
        report = RecordingsReport([])
        results = in_groups(self.pipeline, recordings, self.prepare)
        for recording, job, found in tqdm(results, total=len(recordings), unit="file", disable=None, leave=False):
            with _failures_in(report, "not scored"):
                if isinstance(found, Exception) or job is None:
                    raise ValueError(found)
                report.recordings.append(self._score(recording, job, found, is_ours=True))
        return report

    def of_predictions(self, predictions: Predictions, recordings: list[Annotated]) -> RecordingsReport:
        report = RecordingsReport([])
        for recording in tqdm(recordings, unit="file", disable=None, leave=False):
            found = Transcript()
            # Leaving it out would reward a system for failing on the hard ones.
            with _failures_in(report, "scored as silence"):
                found = predictions.read(recording)
            with _failures_in(report, "not scored"):
                report.recordings.append(self._score(recording, self.prepare(recording), found, is_ours=False))
        return report


@contextmanager
def _failures_in(report: RecordingsReport, outcome: str) -> Iterator[None]:
    try:
        yield
    except USER_ERRORS as error:
        report.failures.append(str(error))
        warnings.warn(f"{outcome}: {error}", stacklevel=3)


def evaluate_recordings(
    recordings: PathLike | Iterable[PathLike],
    model: Recogniser | PathLike | None = None,
    *,
    instruments: str | Iterable[str] | None = None,
    named: bool = False,
    context: bool = True,
    onset_tolerance: float = 0.05,
    collections: Iterable[str] | None = None,
    columns: str | None = None,
    pitch_model: PitchModel | PathLike | None = None,
    device: Device = None,
    predictions: PathLike | None = None,
    stems: bool = True,
) -> RecordingsReport:
    """Score a model on annotated audio, with the notes given and from audio alone.

    A recording that cannot be read gets a warning, and the rest go on. Under `torch.distributed` the ranks share
    out the recordings, and each gets the whole report.

    Args:
        recordings: folders of recordings with note files beside them, public data sets, or index files.
        model: a recogniser or its file, in place of the bundled one.
        instruments: the classes to choose among. The default is all the model's.
        named: tell the model each recording's true line-up.
        context: group the notes into parts and name those, instead of judging each note alone.
        onset_tolerance: the seconds by which a found note may miss a true one.
        collections: of an index. The default is those that the model never trained on.
        columns: what the note tables hold, as for `read_notes`.
        pitch_model: a note finder or its file, in place of the bundled one.
        device: CUDA where there is one, by default.
        predictions: a folder with another system's note file for each recording, to score in place of the model's.
        stems: also separate the recordings that have true stems, and score that.

    Returns:
        Each recording's scores, and `figures` over all of them.
    """
    check_positive("onset_tolerance", onset_tolerance)
    recogniser = as_recogniser(model, device)
    classes = recogniser.classes
    pipeline = make_pipeline(recogniser, pitch_model, context)
    allowed = None if instruments is None else [classes[index] for index in class_indices(instruments, classes)]
    sources = [recordings] if isinstance(recordings, str | os.PathLike) else list(recordings)
    listed = [
        item for source in sources for item in ([source] if isinstance(source, Annotated) else list_annotated(source))
    ]
    chosen = _chosen(list(dict.fromkeys(listed)), () if predictions else recogniser.trained_on, collections)
    examiner = _Examiner(pipeline, classes, allowed, named, onset_tolerance, columns, stems)
    if predictions:
        files = Predictions(Path(predictions), chosen, classes)
        if not any(map(files.file_of, chosen)):
            raise ValueError(
                f"{predictions}: no note file is named as a recording is, such as {chosen[0].audio.stem}.mid"
            )
        return _shared_out(chosen, lambda share: examiner.of_predictions(files, share))
    names = {recording.collection for recording in chosen}
    if "" in names:
        folders = (Path(source).resolve() for source in sources if not isinstance(source, Annotated))
        names |= {name for folder in folders for name in folder.parts[-2:]}
    warn_if_learned_from(names, recogniser)
    return _shared_out(chosen, examiner.of_model)
