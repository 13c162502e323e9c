"""Notes in delimited text: tables, Audacity labels and F0 tracks."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from torchtimbre.instruments import CLASS_OF_PROGRAM, canonical_name
from torchtimbre.io.delimited import Row, is_comment, is_number, located, parse_number
from torchtimbre.io.notes import columns as table
from torchtimbre.io.notes.columns import HINT, Layout
from torchtimbre.io.notes.f0_tracks import frame_step, notes_of_track
from torchtimbre.io.notes.pitches import parse_pitch, pitch_from_hz, pitch_from_name
from torchtimbre.io.paths import PathLike
from torchtimbre.notes.note import Note, note_array

_CLOCK = re.compile(r"(?:(\d{1,3}):)?(\d{1,4}):(\d\d(?:[.,]\d+)?)")
_THOUSANDS = re.compile(r"\d{1,3}([,.\s]\d{3})+")
_NO_PITCH = ("", "nan", "na", "n/a", "-", "--undefined--")
_FEWEST_FRAMES_IN_A_ROW = 8
_VOICED = 0.5
_BENDS_PER_SEMITONE = 3  # in Basic Pitch's files
_LONGEST_USUAL_NOTE = 40.0


def _is_time(cell: str) -> bool:
    return is_number(cell) or _CLOCK.fullmatch(cell) is not None


def _seconds(row: Row, role: str, layout: Layout) -> float:
    cell = row.cell(layout.columns[role])
    unit = layout.units.get(role, 1.0)
    if unit < 1e-3 and _THOUSANDS.fullmatch(cell):  # counts of samples are whole
        cell = re.sub(r"\D", "", cell)
    if clock := _CLOCK.fullmatch(cell):
        return 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + parse_number(clock[3], role)
    return round(parse_number(cell.removesuffix("s").strip() if unit == 1 else cell, role) * unit, 9)


def _split_label(label: str) -> tuple[str, str]:
    """The pitch and the instrument in text such as "C#4", "violin 67" or "A4, flute"."""
    words = re.split(r"[\s:;/]+|,\s*(?=\D)", re.sub(r"(?i)(?<=\S)\s+hz", "hz", label))
    names = [word for word in words if pitch_from_name(word) is not None or word.lower().endswith("hz")]
    pitch = next(iter(names[::-1] or [word for word in words if is_number(word)]), label)
    return pitch, " ".join(word for word in words if word != pitch)


def _note(row: Row, layout: Layout) -> Note:
    columns = layout.columns
    cell = {role: row.cell(columns.get(role)) for role in table.ROLES}
    end = "offset" if cell["offset"] or "duration" not in columns else "duration"
    onset = _seconds(row, "onset", layout)
    offset = _seconds(row, end, layout)
    pitch = cell["pitch"] or cell["hz"]
    instrument = cell["instrument"] or cell["label"]
    if not {"pitch", "hz"} & columns.keys():
        pitch, instrument = _split_label(cell["label"])
    if not instrument and is_number(cell["program"]):
        instrument = CLASS_OF_PROGRAM.get(int(parse_number(cell["program"], "program")) - layout.first_program, "")
    velocity = parse_number(cell["velocity"], "velocity") if is_number(cell["velocity"]) else 0
    bends = filter(is_number, row.cells[columns.get("bends", len(row.cells)) :])
    return Note(
        onset,
        offset if end == "offset" else round(onset + offset, 9),
        parse_pitch(pitch, in_hz=not cell["pitch"] and "hz" in columns),
        canonical_name(instrument) or None,
        parse_number(cell["confidence"], "confidence") if is_number(cell["confidence"]) else None,
        voice=int(cell["voice"]) if re.fullmatch(r"\d{1,9}", cell["voice"]) else None,
        velocity=max(round(127 * velocity if velocity < 1 else velocity), 1) if 0 < velocity <= 127 else None,
        bends=tuple(round(parse_number(bend, "bend") / _BENDS_PER_SEMITONE, 2) for bend in bends),
    )


def _is_voiced(cell: str) -> bool:
    return parse_number(cell, "confidence") >= _VOICED if is_number(cell) else cell.lower() not in ("false", "no")


def _f0_tracks(rows: list[Row], header: Row, layout: Layout, path: PathLike) -> list[Note]:
    """A column of times, and a column of Hz for each source."""
    time = layout.columns["onset"]
    confidence = layout.columns.get("confidence")
    width = len(header.cells) or max(len(row.cells) for row in rows)
    unnamed = (k for k in range(width) if k not in (time, confidence) and (header.cell(k) or not header.cells))
    # A column of remarks holds no number at all.
    sources = layout.f0_columns or [k for k in unnamed if any(is_number(row.cell(k)) for row in rows)]
    times = np.zeros(len(rows))
    f0 = np.zeros((len(sources), len(rows)))
    for frame, row in enumerate(rows):
        with located(path, row):
            times[frame] = _seconds(row, "onset", layout)
            if times[frame] < 0 or (frame and times[frame] <= times[frame - 1]):
                raise ValueError("with no column for the offset this is read as an F0 track, whose times must rise")
            for source, cell in enumerate(map(row.cell, sources) if _is_voiced(row.cell(confidence)) else ()):
                if cell.lower() not in _NO_PITCH and (hz := parse_number(cell, "F0")) > 0:
                    pitch_from_hz(hz)
                    f0[source, frame] = hz
    if not 5e-4 <= frame_step(times) <= table.LONGEST_FRAME or not sources:
        raise ValueError(f"{path}, line {header.line}: no column for the offset or duration, and not an F0 track")
    names = ("" if layout.f0_columns else canonical_name(header.cell(column)) for column in sources)
    notes = (note for track, name in zip(f0, names) for note in notes_of_track(times, track, name or None))
    return sorted(notes, key=lambda note: (note.onset, note.pitch))


def _holds_values(row: Row) -> bool:
    """A frame of an F0 track may have no number but its time."""
    is_silent_frame = _is_time(row.cells[0]) and len(row.cells) > 1 and row.cells[1].lower() in _NO_PITCH[1:]
    return is_silent_frame or sum(map(_is_time, row.cells)) >= 2


def _upright(rows: list[Row]) -> list[Row]:
    """An F0 track may be saved as a row of times and a row of Hz for each source."""
    width = len(rows[0].cells) if rows else 0
    if (
        width < max(_FEWEST_FRAMES_IN_A_ROW, 2 * len(rows))
        or len(rows) < 2
        or not all(map(is_number, rows[0].cells[1:]))
    ):
        return rows
    steps = np.diff([parse_number(cell, "time") for cell in rows[0].cells[1:]])
    if not ((steps > 0) & (steps <= table.LONGEST_FRAME)).all():
        return rows
    return [Row(rows[0].line, [row.cell(column) or "nan" for row in rows]) for column in range(width)]


def _split_header(rows: list[Row], path: PathLike, is_stated: bool) -> tuple[Row, list[Row]]:
    """The header, which has no cells if there is none, and the rows of notes."""
    first = next((k for k, row in enumerate(rows) if _holds_values(row)), len(rows))
    headed = [k for k, row in enumerate(rows[:first]) if "onset" in table.header_columns(row) and len(row.cells) > 1]
    if headed:
        header = rows[headed[0]]
        return header, [row for row in rows[headed[0] + 1 :] if not is_comment(row) and row.cells != header.cells]
    has_unknown_header = 0 < first < len(rows) and len(rows[first - 1].cells) >= len(rows[first].cells)
    if first == len(rows) or (has_unknown_header and not is_comment(rows[first - 1]) and not is_stated):
        line = rows[first - 1].line if first < len(rows) else 1
        raise ValueError(
            f"{path}, line {line}: no column for the onset, in seconds; name them onset, offset and pitch, "
            f"or {HINT} onset,offset,pitch"
        )
    return Row(rows[first].line, []), [row for row in rows[first:] if not is_comment(row)]


def _check_columns(header: Row, layout: Layout) -> None:
    columns = layout.columns
    if {"offset", "duration"} & columns.keys():
        if not {"pitch", "hz", "label"} & columns.keys():
            raise ValueError(f"no column for the pitch; {HINT} onset,offset,pitch")
    elif "pitch" in columns or table.header_key(header.cell(columns["onset"])) in ("onset", "start"):
        raise ValueError("no column for the offset or duration; in an F0 track, name the columns time and hz")


def _check_sense(notes: list[Note], layout: Layout, path: PathLike) -> None:
    onset, offset, pitch = note_array(notes).T
    if len(notes) and not layout.units and np.median(offset - onset) > _LONGEST_USUAL_NOTE:
        doubt = f"{path}: if its times are seconds, most notes last {np.median(offset - onset):.0f} s or more"
        advice = f"{HINT} onset:ms,offset:ms,pitch or onset:samples@44100,offset:samples@44100,pitch"
        # One long note may be a drone.
        if len(notes) > 1 and not (offset % 1).any():
            raise ValueError(f"{doubt}; {advice}")
        warnings.warn(f"{doubt}; if they are not, {advice}", stacklevel=2)
    if len(notes) and np.median(pitch) < table.LOWEST_KEY:
        warnings.warn(
            f"{path}: most pitches lie under A0; if that is not meant, {HINT} onset,hz,duration", stacklevel=2
        )


def _laid_out(rows: list[Row], path: PathLike, columns: str | Sequence[str] | None) -> tuple[Row, list[Row], Layout]:
    """The header, the rows under it, and what their columns hold."""
    rows = _upright(rows)
    # Audacity puts a label's frequency range on a line of its own, after a backslash.
    header, rows = _split_header([row for row in rows if row.cells[0] != "\\"], path, columns is not None)
    with located(path, header):
        if columns is not None:
            layout = table.stated_layout(columns)
            header = Row(header.line, [])
        elif header.cells:
            layout = table.named_layout(header, rows, str(path))
        else:
            layout = table.guessed_layout(rows, str(path))
        _check_columns(header, layout)
    return header, rows, layout


def has_a_note_a_row(rows: list[Row], path: PathLike, columns: str | Sequence[str] | None) -> bool:
    """Otherwise the table is an F0 track. Its first rows suffice to tell."""
    return bool({"offset", "duration"} & _laid_out(rows, path, columns)[2].columns.keys())


def notes_from_rows(rows: list[Row], path: PathLike, columns: str | Sequence[str] | None = None) -> list[Note]:
    header, rows, layout = _laid_out(rows, path, columns)
    if not {"offset", "duration"} & layout.columns.keys():
        return _f0_tracks(rows, header, layout, path) if rows else []
    notes = []
    width = 0 if "bends" in layout.columns else len(header.cells)
    for row in rows:
        with located(path, row):
            if 0 < width < len(row.cells) and is_number(row.cells[width - 1]):
                raise ValueError("more cells than headings; with decimal commas, separate the columns by semicolons")
            notes.append(_note(row, layout))
    if columns is None:
        _check_sense(notes, layout, path)
    return notes
