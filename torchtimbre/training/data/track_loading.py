"""From folders of recordings to tracks that a mixer can play: labelled, checked against the audio, and on disk."""

import hashlib
import os
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchtimbre._devices import host_by_default
from torchtimbre._errors import USER_ERRORS
from torchtimbre.data.importing import Report
from torchtimbre.data.recorded.annotated import Annotated
from torchtimbre.data.recorded.layouts import class_name, list_recordings
from torchtimbre.data.recorded.tracks import NOTE_FIELDS, Track, store_track, track_files
from torchtimbre.functional.units import peak_normalize
from torchtimbre.instruments import OTHER, UNPITCHED
from torchtimbre.io.audio.samples import read_audio
from torchtimbre.io.paths import PathLike
from torchtimbre.models.base import SAMPLE_RATE
from torchtimbre.recognition import bundled
from torchtimbre.recognition.inputs import Device, choose_device
from torchtimbre.recognition.stage_values import HeardNote
from torchtimbre.recognition.stages.checking import check_given
from torchtimbre.recognition.stages.finding import find_in

_CACHE_VERSION = 1
_LONGEST_NAME = NOTE_FIELDS["instrument"].itemsize // 4


def _cache_name(recording: Annotated, needs_instruments: bool) -> str:
    """It changes with any of the recording's files."""
    files = filter(None, [recording.audio, recording.notes, *(part.path for part in recording.parts)])
    stamps = [(str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns) for path in files]
    key = repr((_CACHE_VERSION, stamps, recording.instruments, recording.parts, needs_instruments))
    return hashlib.sha256(key.encode()).hexdigest()[:24]


def _labelled_notes(recording: Annotated, audio: Tensor, needs_instruments: bool, device: torch.device) -> np.ndarray:
    """Rows of `NOTE_FIELDS`, at the pitches where they sound."""
    pitched = [name for name in recording.instruments or () if name.lower() not in UNPITCHED]
    soloist = pitched[0] if len(pitched) == 1 else None
    if recording.instruments is not None and not pitched:
        raise ValueError("it has no pitched instrument")
    if recording.notes is None and soloist is None:
        raise ValueError("a mix needs a note file; only one instrument alone can be labelled without one")
    finder = bundled.note_finder(device)
    if recording.notes is None:
        [heard] = find_in([audio], finder)
    else:
        inside = (note for note in recording.read_notes() if note.onset < len(audio) / SAMPLE_RATE)
        given = [replace(HeardNote.given(note), voice=note.voice) for note in inside]
        if not given:
            raise ValueError(f"{recording.notes.name} has no notes within the audio")
        [heard] = check_given([audio], [given], [str(recording.audio)], finder)
    if not heard.notes:
        raise ValueError("no notes are heard in it")

    names = {note.instrument for note in heard.notes}
    # A file that names several instruments knows better than its folder does.
    notes = [replace(note, instrument=soloist) if soloist and len(names) == 1 else note for note in heard.notes]
    if needs_instruments and not any(note.instrument for note in notes):
        raise ValueError("its notes have no instruments")
    classes = {note.instrument: class_name(note.instrument or OTHER) for note in notes}
    if too_long := [name for name in classes.values() if len(name) > _LONGEST_NAME]:
        raise ValueError(f"the instrument's name {too_long[0]!r} is longer than {_LONGEST_NAME} characters")
    parts: dict[tuple, int] = {}
    rows = []
    for note in notes:
        part = parts.setdefault((note.instrument, note.voice if recording.parts else None), len(parts))
        rows.append((note.onset, note.offset, note.sounding_pitch, classes[note.instrument], part))
    return np.array(rows, NOTE_FIELDS)


@host_by_default()
def load_recordings(
    recordings: PathLike | Iterable[PathLike],
    cache: PathLike,
    *,
    needs_instruments: bool = True,
    report: Report | None = None,
    device: Device = None,
) -> list[Track]:
    """Prepare real recordings for a `PassageMixer`. One that cannot be used is named, and the rest go on.

    Args:
        recordings: folders or index files: of mixes with note files, of solo playing in a folder for each
            instrument, or of multitracks, or a public data set as it unpacks. The note finder labels
            a solo or a stem that has no notes.
        cache: a folder for the decoded audio, at 115 MB an hour. Training reads excerpts from there.
        needs_instruments: whether to refuse notes that name no instrument. A note finder can learn from those too.
        report: called with a line for each file that is left out. The default warns.
        device: for the note finder; CUDA where there is one, by default.

    Returns:
        The `tracks` of a `PassageMixer` or a `PassageDataModule`.
    """
    report = report or warnings.warn
    place = choose_device(device)
    sources = [recordings] if isinstance(recordings, str | os.PathLike) else list(recordings)
    tracks = []
    for source in sources:
        for recording, song in tqdm(list_recordings(source, report), "reading recordings", disable=None, leave=False):
            try:
                stem = Path(cache) / _cache_name(recording, needs_instruments)
                is_cached = all(path.exists() for path in track_files(stem))
                if not is_cached:
                    audio = peak_normalize(read_audio(recording.audio, SAMPLE_RATE), in_place=True)
                    notes = _labelled_notes(recording, audio, needs_instruments, place)
            except USER_ERRORS as error:
                report(f"skipped {recording.audio}: {str(error).removeprefix(f'{recording.audio}: ')}")
                continue
            if not is_cached:  # a full disk is no fault of the recording, so it stops the run
                store_track(stem, audio.numpy(), notes)
            collection = recording.collection or Path(source).resolve().stem
            tracks.append(Track.open(stem, SAMPLE_RATE, collection, song))
    if not tracks:
        raise ValueError(f"{', '.join(map(str, sources))}: no usable recordings found")
    return tracks
