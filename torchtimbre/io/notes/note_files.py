"""Reading and writing notes, whatever the format."""

import json
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torchtimbre._numbers import check_range
from torchtimbre.instruments import canonical_name
from torchtimbre.io.atomic import write_bytes
from torchtimbre.io.delimited import parse_number, read_text, split_rows, write_csv
from torchtimbre.io.engraving import musicxml_writing
from torchtimbre.io.notes.jams import jams_of_notes, notes_from_jams
from torchtimbre.io.notes.midi_reading import is_midi, read_midi
from torchtimbre.io.notes.midi_writing import write_midi
from torchtimbre.io.notes.note_tables import has_a_note_a_row, notes_from_rows
from torchtimbre.io.notes.pitches import parse_pitch, pitch_name
from torchtimbre.io.paths import PathLike, existing_file
from torchtimbre.limits import MAX_NOTES, MAX_SECONDS
from torchtimbre.notes.key_signatures import parse_key
from torchtimbre.notes.note import Note
from torchtimbre.notes.stroke import Stroke
from torchtimbre.notes.timing.beat_grid import TEMPO_RANGE, Metre, grid_of
from torchtimbre.notes.transcript import CONCERT_A, Transcript

JSON_VERSION = 1
TABLE_SUFFIXES = (".csv", ".json")
MIDI_SUFFIXES = (".mid", ".midi")
NOTE_SUFFIXES = (*TABLE_SUFFIXES, *MIDI_SUFFIXES, ".musicxml", ".jams", ".txt")
_FIRST_FIELDS = ("onset", "offset", "pitch", "instrument", "confidence", "voice")
_LATER_JSON_FIELDS = ("velocity", "bends", "alternatives")
_SCORE = re.compile(r"<(score-partwise|score-timewise|museScore|mei)\b")
_SAMPLE_CHARACTERS = 2**16
_ROW_OF_NUMBERS = re.compile(r"""^[ \t"']*[\d.]""", re.MULTILINE)
_NOT_ALIGNED = (
    "this is a score, whose notes have no times and must be aligned to the audio first; give MusicXML or MIDI as "
    "--score, or to tt.align"
)


def _number(value: Any, name: str) -> Any:
    """Spreadsheets and scripts often write numbers as text."""
    if isinstance(value, str):
        return parse_pitch(value.strip()) if name == "pitch" else parse_number(value.strip(), name)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"{name} must be a number, got {json.dumps(value):.40}")
    return value


def _note_of(item: Any) -> Note:
    if not isinstance(item, dict):
        raise ValueError(f"expected an object with a numeric onset, offset and pitch, got {json.dumps(item):.40}")
    given = {name: value for name, value in item.items() if value is not None and value != ""}
    if missing := [name for name in ("onset", "offset", "pitch") if name not in given]:
        raise ValueError(f"it has no {missing[0]}; each needs a numeric onset, offset and pitch")
    numbers = {name: _number(given[name], name) for name in ("onset", "offset", "pitch", "confidence") if name in given}
    counts = {name: round(_number(given[name], name)) for name in ("voice", "velocity") if name in given}
    try:
        bends = tuple(float(_number(bend, "a bend")) for bend in given.get("bends") or ())
        others = [(str(name), _number(value, "a probability")) for name, value in given.get("alternatives") or ()]
    except TypeError:
        raise ValueError("bends must be a list of numbers, and alternatives a list of pairs") from None
    instrument = canonical_name(str(given.get("instrument") or "")) or None
    return Note(**numbers, **counts, instrument=instrument, bends=bends, alternatives=tuple(others))


def _notes_of(items: list) -> list[Note]:
    notes = []
    for number, item in enumerate(items, 1):
        try:
            notes.append(_note_of(item))
        except (ValueError, OverflowError) as error:
            raise ValueError(f"note {number}: {error}") from None
    return notes


def _stroke_of(item: Any) -> Stroke:
    if not isinstance(item, dict) or not {"time", "drum"} <= item.keys():
        raise ValueError(f"each stroke needs a time and a drum, got {json.dumps(item):.40}")
    velocity = round(_number(item.get("velocity") or Stroke.velocity, "velocity"))
    return Stroke(_number(item["time"], "time"), item["drum"], velocity)


def _transcript(notes: list[Note], content: dict) -> Transcript:
    tuning = _number(content.get("tuning", CONCERT_A), "tuning")
    beats, downbeats = (
        [_number(time, "a beat") for time in content.get(name) or ()] for name in ("beats", "downbeats")
    )
    if not all(0 <= time <= MAX_SECONDS for time in (*beats, *downbeats)):
        raise ValueError("beats and downbeats must be times in seconds")
    metre = content.get("metre") and str(Metre.parse(content["metre"]))
    strokes = [_stroke_of(item) for item in content.get("strokes") or ()]
    drums = content.get("drums")
    return Transcript(notes, content.get("line_up"), tuning, drums, beats, downbeats, metre or None, strokes)


def _from_json(text: str, path: PathLike) -> list[Note]:
    try:
        content = json.loads(text)
        if isinstance(content, list):
            return _notes_of(content)
        if "annotations" in content:
            return notes_from_jams(content)
        if _number(content.get("version", 1), "version") > JSON_VERSION:
            raise ValueError(f"notes format {content['version']} is newer than this release reads; upgrade torchtimbre")
        notes = _notes_of(content["notes"])
        return _transcript(notes, content) if {"line_up", "beats", "strokes"} & content.keys() else notes
    except json.JSONDecodeError as error:
        raise ValueError(f"{path}, line {error.lineno}: {error.msg}") from None
    except (KeyError, TypeError, AttributeError, RecursionError, OverflowError):
        raise ValueError(f"{path}: expected a list of notes, each with a numeric onset, offset and pitch") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _check_count(path: PathLike, count: int) -> None:
    if count > MAX_NOTES:
        raise ValueError(f"{path}: {count:,} notes is past the limit of {MAX_NOTES:,}")


def _check_rows(text: str, path: PathLike, columns: str | Sequence[str] | None) -> None:
    """Refuse a table of too many notes without reading it. An F0 track has far more rows than notes."""
    if text.count("\n") < MAX_NOTES:
        return
    head = text[:_SAMPLE_CHARACTERS]
    with warnings.catch_warnings(action="ignore"):
        if not has_a_note_a_row(split_rows(head, path)[:-1], path, columns):
            return
    _check_count(path, sum(1 for _ in _ROW_OF_NUMBERS.finditer(text)))


def read_notes(path: PathLike, *, columns: str | Sequence[str] | None = None) -> list[Note]:
    """Notes from a table, Audacity labels, an F0 track, JSON, JAMS or MIDI. The content tells which.

    Args:
        path: the file.
        columns: what a table's columns hold, in order, as in "onset,hz,duration" or "onset:ms,offset:ms,-,pitch".

    Returns:
        The notes. From JSON that `identify` wrote, they are a `Transcript`.
    """
    with existing_file(path).open("rb") as stream:
        head = stream.read(4096)
    if head.startswith(b"PK") and (b"musicxml" in head or Path(path).suffix.lower() in (".mxl", ".mscz")):
        raise ValueError(f"{path}: {_NOT_ALIGNED}")
    if is_midi(head):
        notes = read_midi(path)
    elif (text := read_text(path)).lstrip().startswith(("{", "[{", "[\n", "[]", "[ ")):
        _check_count(path, text.count('"onset"'))
        notes = _from_json(text, path)
    elif _SCORE.search(text[:4096]):
        raise ValueError(f"{path}: {_NOT_ALIGNED}")
    else:
        _check_rows(text, path, columns)
        notes = (
            notes_from_rows(split_rows(text, path), path, columns)
            if text.strip() or Path(path).suffix != ".txt"
            else []
        )
    _check_count(path, len(notes))
    return notes


def read_by_recording(path: PathLike) -> dict[str, list[Note]]:
    """A CSV or JSON file that `write_notes` made of several recordings."""
    notes = read_notes(path)
    text = read_text(path)
    if text.lstrip().startswith("{"):
        files = [item.get("file") for item in json.loads(text)["notes"]]
    else:
        header, *rows = split_rows(text, path)
        files = [row.cell(header.cells.index("file")) if "file" in header.cells else None for row in rows]
    if len(files) != len(notes) or not all(files):
        raise ValueError(f"{path}: does not say which recording each note is of, so it cannot be added to")
    results: dict[str, list[Note]] = {}
    for file, note in zip(files, notes):
        results.setdefault(file, []).append(note)
    return results


def _records(notes: Sequence[Note] | Mapping[str, Sequence[Note]], later: tuple[str, ...]) -> list[dict[str, Any]]:
    """Fields that came later go last, so that the earlier ones keep their places."""
    files = notes.items() if isinstance(notes, Mapping) else [(None, notes)]
    return [
        {name: getattr(note, name) for name in _FIRST_FIELDS}
        | ({} if file is None else {"file": file})
        | {name: getattr(note, name) for name in later}
        for file, of_file in files
        for note in of_file
    ]


def json_record(note: Note) -> dict[str, Any]:
    """A note as a JSON file has it."""
    return _records([note], _LATER_JSON_FIELDS)[0]


def _json(notes: Sequence[Note] | Mapping[str, Sequence[Note]]) -> str:
    """A note a line."""
    about: dict[str, Any] = {}
    if isinstance(notes, Transcript):
        about = {"line_up": notes.line_up, "tuning": notes.tuning, "drums": notes.drums}
        about |= {"beats": notes.beats, "downbeats": notes.downbeats, "metre": notes.metre}
        about |= {"runners_up": notes.runners_up, "strokes": [asdict(stroke) for stroke in notes.strokes]}
    lines = (json.dumps(record, default=float) for record in _records(notes, _LATER_JSON_FIELDS))
    return json.dumps({"version": JSON_VERSION} | about)[:-1] + ', "notes": [\n ' + ",\n ".join(lines) + "\n]}\n"


def _labels(notes: Sequence[Note]) -> str:
    names = (" ".join([*(note.instrument or "").split(), pitch_name(note.pitch)]) for note in notes)
    return "".join(f"{note.onset:.6f}\t{note.offset:.6f}\t{name}\n" for note, name in zip(notes, names)) or "\n"


def check_note_suffix(path: PathLike) -> None:
    suffix = Path(path).suffix.lower()
    if suffix not in NOTE_SUFFIXES:
        raise ValueError(f"{path}: the name must end in .csv, .json, .mid, .musicxml, .jams or .txt (Audacity labels)")
    if suffix == ".musicxml":
        musicxml_writing.check_available()


def write_notes(
    path: PathLike,
    notes: Sequence[Note] | Mapping[str, Sequence[Note]],
    *,
    tempo: float | None = None,
    bends: bool = False,
    metre: str | None = None,
    key: str | None = None,
) -> None:
    """Write CSV, JSON, MIDI, MusicXML, JAMS or Audacity labels (.txt), as the suffix says.

    Args:
        path: the file, which appears whole or not at all.
        notes: a mapping from recordings to notes adds a `file` column to CSV or JSON.
        tempo: beats a minute, strict from the first note, for a score and MIDI. The default is the notes' own
            `beats` if they are a `Transcript`, and else a beat that their onsets suggest.
        bends: write each note's pitch curve to MIDI.
        metre: a time signature such as "3/4" or "6/8", in place of the notes' own or an estimated one.
        key: such as "Bb" or "F#m", for a score and MIDI. A score's default is the signature that fits best.
    """
    check_note_suffix(path)
    if tempo is not None:
        check_range("tempo", tempo, *TEMPO_RANGE)
    if metre is not None:
        Metre.parse(metre)
    if key is not None:
        parse_key(key)
    suffix = Path(path).suffix.lower()
    if suffix == ".csv":
        header = [*_FIRST_FIELDS, *["file"] * isinstance(notes, Mapping), "velocity"]
        write_csv(path, [header, *(list(record.values()) for record in _records(notes, ("velocity",)))])
    elif suffix == ".json":
        write_bytes(path, _json(notes).encode())
    elif isinstance(notes, Mapping):
        raise ValueError(
            f"{path}: a {'MIDI' if suffix in MIDI_SUFFIXES else suffix} file holds one recording, got {len(notes)}"
        )
    elif suffix in MIDI_SUFFIXES:
        has_beats = isinstance(notes, Transcript) and bool(notes.beats)
        has_pulse = tempo or metre or has_beats or len({note.onset for note in notes}) > 2
        write_midi(path, notes, grid_of(notes, tempo, metre) if has_pulse else None, bends, key)
    elif suffix == ".musicxml":
        write_bytes(path, musicxml_writing.score_of_notes(notes, grid_of(notes, tempo, metre), Path(path).stem, key))
    else:
        text = _labels(notes) if suffix == ".txt" else json.dumps(jams_of_notes(notes), indent=1, default=float)
        write_bytes(path, text.encode(errors="replace"))
