"""Who plays each note."""

import itertools
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal

import torch

from torchtimbre._devices import host_by_default
from torchtimbre.functional.units import peak_normalize
from torchtimbre.io.audio.folders import recording_paths
from torchtimbre.io.audio.samples import Audio, as_mono, is_one_recording
from torchtimbre.io.paths import PathLike
from torchtimbre.io.scores.score_files import ScoreLike, read_score
from torchtimbre.models.base import SAMPLE_RATE, PitchModel, Recogniser
from torchtimbre.models.kinds import classifier_of
from torchtimbre.models.storage import load_model, load_pitch_model
from torchtimbre.notes.note import Note
from torchtimbre.notes.transcript import Transcript
from torchtimbre.recognition import bundled
from torchtimbre.recognition.grouping import in_groups
from torchtimbre.recognition.inputs import (
    Device,
    Notes,
    as_notes,
    choose_device,
    class_indices,
    excluded_classes,
    new_names,
)
from torchtimbre.recognition.pipeline import Pipeline
from torchtimbre.recognition.stage_values import Job


def as_recogniser(model: Recogniser | PathLike | None, device: Device) -> Recogniser:
    """A model that is handed in as an object stays on its device, unless another is named."""
    if model is None:
        return bundled.recogniser(choose_device(device))
    if isinstance(model, str | os.PathLike):
        return load_model(model).to(choose_device(device))
    if not isinstance(model, Recogniser):
        raise ValueError(f"model must be a path or a recogniser, got {type(model).__name__}")
    return (model if device is None else model.to(choose_device(device))).eval()


def as_pitch_model(model: PitchModel | PathLike | None, device: torch.device) -> PitchModel:
    if model is None:
        return bundled.note_finder(device)
    if isinstance(model, str | os.PathLike):
        return load_pitch_model(model).to(device)
    if not isinstance(model, PitchModel):
        raise ValueError(f"pitch_model must be a path or a PitchModel, got {type(model).__name__}")
    return model.to(device).eval()


def make_pipeline(
    recogniser: Recogniser | None,
    pitch_model: PitchModel | PathLike | None,
    context: bool = True,
    device: Device = None,
) -> Pipeline:
    """The note finder joins the recogniser on its device."""
    place = recogniser.device if recogniser else choose_device(device)
    finder = as_pitch_model(pitch_model, place)
    if recogniser:
        return Pipeline(finder, classifier_of(recogniser, context))
    # The bundled recogniser has learned the bundled finder's mistakes, and no other's.
    return Pipeline(finder, sieve=classifier_of(bundled.recogniser(place), True) if pitch_model is None else None)


@host_by_default()
def make_job(
    audio: Audio,
    sample_rate: float | None = None,
    notes: Notes | None = None,
    instruments: str | Iterable[str] | None = None,
    examples: Notes | None = None,
    name: str = "",
    audio_track: int | None = None,
    score: ScoreLike | None = None,
    corrections: Notes | None = None,
    exclude: Sequence[str] = (),
    rename: Mapping[str, str] | None = None,
) -> Job:
    if notes is not None and score is not None:
        raise ValueError("give notes, which are timed to the recording, or a score, which is not; got both")
    written = None if score is None else read_score(score)
    given = None if notes is None else as_notes(notes)
    shown = None if examples is None else as_notes(examples)
    corrected = None if corrections is None else as_notes(corrections)
    samples = peak_normalize(as_mono(audio, sample_rate, SAMPLE_RATE, audio_track), in_place=True)
    return Job(samples, given, instruments, shown, name, written, corrected, exclude, rename or {})


def told_of_instruments(
    model: Recogniser,
    instruments: str | Iterable[str] | None,
    exclude: str | Iterable[str] | None,
    rename: Mapping[str, str] | None,
) -> dict[str, Any]:
    """These three as `make_job` takes them: checked, and in the model's own names."""
    classes = model.classes
    names = None if instruments is None else [classes[index] for index in class_indices(instruments, classes)]
    excluded = excluded_classes(exclude, names, classes)
    return {"instruments": names, "exclude": excluded, "rename": new_names(rename, classes)}


def find_notes(
    audio: Audio,
    *,
    sample_rate: float | None = None,
    pitch_model: PitchModel | PathLike | None = None,
    device: Device = None,
    audio_track: int | None = None,
) -> Transcript:
    """Find the notes of a recording, without naming their instruments.

    Args:
        audio: a path, a file object, a file's bytes, or `(samples,)` or `(channels, samples)` as a tensor or an array.
        sample_rate: in Hz, for audio that is given as samples.
        pitch_model: a note finder or its file, in place of the bundled one.
        device: CUDA where there is one, by default.
        audio_track: which of a file's tracks, counted from 1. The default is the one that a player would take.

    Returns:
        The notes in order of onset, with the recording's `tuning`.
    """
    return make_pipeline(None, pitch_model, device=device)([make_job(audio, sample_rate, audio_track=audio_track)])[0]


def align(
    audio: Audio,
    score: ScoreLike,
    *,
    sample_rate: float | None = None,
    pitch_model: PitchModel | PathLike | None = None,
    device: Device = None,
    audio_track: int | None = None,
) -> Transcript:
    """Find when each note of a score is played.

    Repeats may be taken or skipped, and the recording may hold only a part of the score, or more than it. Notes
    come back as often as they are played and at the pitch where they sound, with a warning if that is not the
    written one. The score of another piece gets a warning, or a `ValueError` if none of it is heard.

    Args:
        audio: a path, a file object, a file's bytes, or `(samples,)` or `(channels, samples)` as a tensor or an array.
        score: a MIDI or MusicXML file, or a list of `Note` in any tempo.
        sample_rate: in Hz, for audio that is given as samples.
        pitch_model: a note finder or its file, in place of the bundled one.
        device: CUDA where there is one, by default.
        audio_track: which of a file's tracks, counted from 1. The default is the one that a player would take.

    Returns:
        The notes in order of onset, with the `beats` and `downbeats`. Each has its part's number as its `voice`, and
        an instrument if the score names one.
    """
    job = make_job(audio, sample_rate, audio_track=audio_track, score=score)
    return make_pipeline(None, pitch_model, device=device)([job])[0]


def identify(
    audio: Audio,
    notes: Notes | None = None,
    instruments: str | Iterable[str] | None = None,
    *,
    examples: Notes | None = None,
    score: ScoreLike | None = None,
    sample_rate: float | None = None,
    model: Recogniser | PathLike | None = None,
    pitch_model: PitchModel | PathLike | None = None,
    context: bool = True,
    device: Device = None,
    audio_track: int | None = None,
    corrections: Notes | None = None,
    exclude: str | Iterable[str] | None = None,
    rename: Mapping[str, str] | None = None,
) -> Transcript:
    """Say which instrument plays each note.

    Args:
        audio: a path, a file object, a file's bytes, or a `(samples,)` or `(channels, samples)` tensor or array
            with its `sample_rate`.
        notes: a note file or a list of `Note`; None finds them. Given notes keep their order, times and
            pitches. Their own instruments only tell which of them may be transposed together.
        instruments: those that play, if you know. The default is every class of the model.
        examples: a note file or a list of `Note`: a few notes of this recording with their instruments, by any
            names. The rest are named by likeness to them. Two or more names are the line-up, unless `instruments`
            adds more; with one, other instruments keep their own names.
        score: a score to take the notes from, as `align` does. Parts that it names keep their instruments, and
            the others are named by ear, a part at a time.
        sample_rate: in Hz, for audio that is given as samples.
        model: a file from `torchtimbre train`, or a loaded recogniser, in place of the bundled one.
        pitch_model: the same for the note finder.
        context: group the notes into parts and name those, instead of judging each note alone.
        device: CUDA where there is one, by default.
        audio_track: which of a file's tracks, counted from 1. The default is the one that a player would take.
        corrections: a note file or a list of `Note`: notes of this recording with their right instruments. They keep
            those names, notes that sound like them follow, and the rest of the line-up stays open.
        exclude: instruments that do not play.
        rename: new names for the model's, such as `{"viola": "violin"}`.

    Returns:
        A list of `Note` that also has the recording's `line_up`, `tuning`, `beats` and `downbeats`, and the
        drummer's `strokes`.

    Example:
        >>> tone = torch.sin(2 * torch.pi * 440 * torch.arange(16000) / 16000)
        >>> [note.pitch for note in tt.identify(tone, sample_rate=16000)]
        [69]
    """
    recogniser = as_recogniser(model, device)
    told = told_of_instruments(recogniser, instruments, exclude, rename)
    pipeline = make_pipeline(recogniser, pitch_model, context)
    known: dict[str, Any] = {"examples": examples, "score": score, "corrections": corrections}
    return pipeline([make_job(audio, sample_rate, notes, audio_track=audio_track, **known, **told)])[0]


def _one_each(name: str, notes: Any) -> Iterator[Any]:
    """A file or a list of `Note` serves every recording. Anything else has an entry for each, and no fewer."""
    if notes is None or isinstance(notes, str | os.PathLike):
        yield from itertools.repeat(notes and as_notes(notes))
    entries = iter(notes)
    head = list(itertools.islice(entries, 1))
    if not head or isinstance(head[0], Note):
        yield from itertools.repeat([*head, *entries])
    yield from itertools.chain(head, entries)
    raise ValueError(f"{name} must have an entry for each recording, but ran out")


def identify_many(
    recordings: Iterable[Audio] | PathLike,
    notes: Iterable[Notes | None] | Notes | None = None,
    instruments: str | Iterable[str] | None = None,
    *,
    examples: Iterable[Notes | None] | Notes | None = None,
    sample_rate: float | None = None,
    model: Recogniser | PathLike | None = None,
    pitch_model: PitchModel | PathLike | None = None,
    context: bool = True,
    device: Device = None,
    errors: Literal["raise", "warn"] = "raise",
    audio_track: int | None = None,
    exclude: str | Iterable[str] | None = None,
    rename: Mapping[str, str] | None = None,
) -> Iterator[Transcript]:
    """Yield what `identify` gives for each recording, in order. Memory does not grow with their number.

    Chunks of different recordings share batches, and the next recordings are decoded meanwhile.

    Args:
        recordings: any iterable of what `identify` takes, or one folder or pattern, whose files come sorted.
        notes: an entry for each recording, which may be None; or one file or list of `Note` for all.
        instruments: those that play in all of them, if you know.
        examples: notes with their instruments, as for `identify`, and given as `notes` are.
        sample_rate: in Hz, for audio that is given as samples.
        model: a recogniser or its file, in place of the bundled one.
        pitch_model: a note finder or its file, in place of the bundled one.
        context: group the notes into parts and name those, instead of judging each note alone.
        device: CUDA where there is one, by default.
        errors: "raise" stops at a bad recording, once those before it are out; "warn" yields no notes for it.
        audio_track: which of a file's tracks, counted from 1. The default is the one that a player would take.
        exclude: instruments that play in none of them.
        rename: new names for the model's, such as `{"viola": "violin"}`.

    Returns:
        An iterator over a `Transcript` for each recording.
    """
    if errors not in ("raise", "warn"):
        raise ValueError(f"errors must be 'raise' or 'warn', got {errors!r}")
    sources: Any = recordings
    if isinstance(recordings, str | os.PathLike):
        sources = recording_paths([recordings], warnings.warn)
    elif is_one_recording(recordings):
        raise ValueError("recordings must be a list of recordings, got a single one; use identify, or put it in a list")
    recogniser = as_recogniser(model, device)
    told = told_of_instruments(recogniser, instruments, exclude, rename)
    pipeline = make_pipeline(recogniser, pitch_model, context)

    def prepare(item: tuple[tuple[int, Audio], Any, Any]) -> Job:
        (number, audio), given, shown = item
        name = str(audio) if isinstance(audio, str | os.PathLike) else f"recording {number}"
        return make_job(audio, sample_rate, given, examples=shown, name=name, audio_track=audio_track, **told)

    def results() -> Iterator[Transcript]:
        items = zip(enumerate(sources), _one_each("notes", notes), _one_each("examples", examples))
        for _, _, result in in_groups(pipeline, items, prepare):
            if isinstance(result, Exception) and errors == "raise":
                raise result
            if isinstance(result, Exception):
                warnings.warn(str(result), stacklevel=2)
            yield result if isinstance(result, Transcript) else Transcript()

    return results()
