"""Who plays each note."""

import functools
import os
from collections.abc import Iterable
from dataclasses import replace

import torch
from scipy.special import softmax

from torchtimbre.io.atomic import PathLike
from torchtimbre.io.audio import Audio, as_mono
from torchtimbre.models.base import SAMPLE_RATE, Recogniser
from torchtimbre.models.pitch import PitchNetwork
from torchtimbre.models.storage import load_model, load_pitch_model
from torchtimbre.notes.context import in_context
from torchtimbre.notes.note import Note
from torchtimbre.notes.voices import link_voices
from torchtimbre.recognition.inputs import Device, Notes, as_notes, audible, choose_device, class_indices, normalize_
from torchtimbre.recognition.scoring import score_notes
from torchtimbre.recognition.transcription import transcribe


@functools.cache
def _bundled(device: torch.device) -> tuple[Recogniser, PitchNetwork]:
    return load_model().to(device), load_pitch_model().to(device)


def _pitch_model(path: PathLike | None, device: torch.device) -> PitchNetwork:
    return _bundled(device)[1] if path is None else load_pitch_model(path).to(device)


def as_recogniser(model: Recogniser | PathLike | None, device: Device) -> Recogniser:
    """A model that is handed in as an object stays on its device, unless another is named."""
    if model is None:
        return _bundled(choose_device(device))[0]
    if isinstance(model, str | os.PathLike):
        return load_model(model).to(choose_device(device))
    if not isinstance(model, Recogniser):
        raise ValueError(f"model must be a path or a recogniser, got {type(model).__name__}")
    return (model if device is None else model.to(choose_device(device))).eval()


def find_notes(
    audio: Audio, *, sample_rate: float | None = None, pitch_model: PathLike | None = None, device: Device = None
) -> list[Note]:
    """The notes of a recording in order of onset, with no instruments yet. Arguments are as for `identify`."""
    model = _pitch_model(pitch_model, choose_device(device))
    return transcribe(normalize_(as_mono(audio, sample_rate, SAMPLE_RATE)), model)


def identify(
    audio: Audio,
    notes: Notes | None = None,
    instruments: str | Iterable[str] | None = None,
    *,
    sample_rate: float | None = None,
    model: Recogniser | PathLike | None = None,
    pitch_model: PathLike | None = None,
    context: bool = True,
    device: Device = None,
) -> list[Note]:
    """Say which instrument plays each note.

    Args:
        audio: a path, or a `(samples,)` or `(channels, samples)` tensor or array with its `sample_rate`.
        notes: a note file or a list of `Note`; None finds them. Given notes keep their order, times and
            pitches, and their own instruments are ignored.
        instruments: those that play, if you know. The default is every class of the model.
        model, pitch_model: files from `torchtimbre train`, in place of the bundled ones.
        context: let notes of one voice and of like timbre support each other.
        device: CUDA where there is one, by default.
    """
    recogniser = as_recogniser(model, device)
    chosen = class_indices(instruments, recogniser.classes)
    given = None if notes is None else as_notes(notes)
    samples = normalize_(as_mono(audio, sample_rate, SAMPLE_RATE))
    if given is None:
        given = transcribe(samples, _pitch_model(pitch_model, next(recogniser.parameters()).device))
    result = [Note(note.onset, note.offset, note.pitch) for note in given]
    # In a fixed order, so that the order of the rows in a file cannot matter.
    heard = sorted(audible(result, len(samples) / SAMPLE_RATE), key=lambda i: (result[i].onset, result[i].pitch))
    if not heard:
        return result
    played, names = [result[index] for index in heard], [recogniser.classes[index] for index in chosen]
    logits, timbres = score_notes(samples, played, recogniser)
    voices, logits = link_voices(played, timbres), logits[:, chosen]
    if context:
        logits = in_context(played, voices, logits, timbres, names, named=instruments is not None)
    for index, voice, chances in zip(heard, voices, softmax(logits, -1)):
        confidence = round(float(chances.max()), 3)
        result[index] = replace(result[index], instrument=names[chances.argmax()], confidence=confidence, voice=voice)
    return result
