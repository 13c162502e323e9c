"""Notes in JAMS, the JSON Annotated Music Specification."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from torchtimbre import __version__
from torchtimbre.instruments import canonical_name
from torchtimbre.io.notes.f0_tracks import frame_step, notes_of_track
from torchtimbre.io.notes.pitches import pitch_from_hz
from torchtimbre.notes.note import Note

_NAMESPACES = ("note_midi", "note_hz", "pitch_contour", "pitch_hz")  # the first that a file has is read
_SCHEMA_VERSION = "0.3.4"


def _observations(annotation: dict) -> list[dict]:
    """Dense namespaces are stored by column."""
    data = annotation["data"]
    return [dict(zip(data, row)) for row in zip(*data.values())] if isinstance(data, dict) else data


def _notes(annotation: dict) -> Iterator[Note]:
    rows = _observations(annotation)
    kind = annotation["namespace"]
    instrument = canonical_name(str((annotation.get("sandbox") or {}).get("instrument") or "")) or None
    if kind.startswith("note"):
        for row in rows:
            pitch = row["value"] if kind == "note_midi" else round(pitch_from_hz(row["value"]), 3)
            confidence = row.get("confidence") if isinstance(row.get("confidence"), int | float) else None
            yield Note(row["time"], round(row["time"] + row["duration"], 9), pitch, instrument, confidence)
        return
    tracks: dict[Any, dict[float, float]] = defaultdict(dict)
    for row in rows:
        value = row["value"] if isinstance(row["value"], dict) else {"frequency": row["value"]}
        tracks[value.get("index")][row["time"]] = max(value["frequency"], 0) * value.get("voiced", True)
    for track in tracks.values():
        times, f0 = np.array(sorted(track.items()), float).T
        if 5e-4 <= frame_step(times) < np.inf:
            yield from notes_of_track(times, f0, instrument)


def notes_from_jams(content: dict) -> list[Note]:
    for namespace in _NAMESPACES:
        if annotations := [part for part in content["annotations"] if part["namespace"] == namespace]:
            return sorted((note for part in annotations for note in _notes(part)), key=lambda n: (n.onset, n.pitch))
    raise ValueError(f"this JAMS file has no notes; they would be in {', '.join(_NAMESPACES)}")


def _beats(notes: Sequence[Note]) -> list[dict[str, Any]]:
    """Each with its place in the bar, which is not known before the first downbeat."""
    downbeats = set(getattr(notes, "downbeats", ()))
    rows = []
    place = None
    for time in getattr(notes, "beats", ()):
        place = 1 if time in downbeats else place and place + 1
        rows.append({"time": time, "duration": 0.0, "value": place, "confidence": None})
    return rows


def jams_of_notes(notes: Sequence[Note]) -> dict[str, Any]:
    """An annotation for each instrument, and one for the beats."""
    parts = defaultdict(list)
    seconds = max((note.offset for note in notes), default=0)
    for note in notes:
        row = {
            "time": note.onset,
            "duration": round(note.duration, 9),
            "value": note.pitch,
            "confidence": note.confidence,
        }
        parts[note.instrument].append(row)
    metadata = {"annotation_tools": f"torchtimbre {__version__}", "data_source": "program"}
    annotations = [
        {"namespace": "note_midi", "annotation_metadata": metadata, "sandbox": {"instrument": name}, "data": rows}
        | {"time": 0, "duration": seconds}
        for name, rows in (parts or {None: []}).items()
    ]
    if beats := _beats(notes):
        seconds = max(seconds, beats[-1]["time"])
        annotation = {"namespace": "beat", "annotation_metadata": metadata, "sandbox": {}, "data": beats}
        annotations.append(annotation | {"time": 0, "duration": seconds})
    return {
        "file_metadata": {"duration": seconds, "jams_version": _SCHEMA_VERSION},
        "annotations": annotations,
        "sandbox": {},
    }
