"""Checking given notes against the audio: its tuning, a transposition, or no fit at all."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit
from torch import Tensor

from torchtimbre.models.base import PitchModel
from torchtimbre.models.keys import LOWEST_PITCH, PITCHES
from torchtimbre.notes.decoding import MAP_STEPS
from torchtimbre.notes.note import Note, note_array
from torchtimbre.notes.transcript import tuning_hz, tuning_of
from torchtimbre.recognition.inputs import about, warn
from torchtimbre.recognition.stage_values import HeardNote, HeardNotes
from torchtimbre.recognition.stages.finding import Span, span_maps

_SPANS = 4  # all that is listened to, however long the recording
_SPAN_FRAMES = 128
_SHIFTS = np.arange(-26, 27)
_FEWEST_NOTES = 5
# A fit is the share of the notes' first moments in which the finder hears their pitch.
_HEARD_FRAMES = 20
_GOOD_FIT = 0.5
_POOR_FIT = 0.33
_CLEAR_GAIN = 1.6  # times the fit as written, which a transposition must reach
_IN_TUNE = 0.1  # semitones


def _spans(number: int, notes: Sequence[Note], frames: int, per_second: float) -> list[Span]:
    """Stretches that start at notes spread over the whole piece."""
    onsets = np.sort([note.onset for note in notes]) * per_second
    spans: list[Span] = []
    places = np.arange(_SPANS) * 0.9 / _SPANS * len(onsets) + 0.05 * len(onsets)
    for first in onsets[places.astype(int)].astype(int):
        first = max(int(first), spans[-1].stop if spans else 0)
        if first < frames:
            spans.append(Span(number, first, min(first + _SPAN_FRAMES, frames)))
    return spans


def _fits(table: np.ndarray, maps: dict[Span, np.ndarray], tuning: float) -> tuple[np.ndarray, np.ndarray]:
    """The notes that start within a span, and `(notes, shifts)`: how surely each is heard at each transposition."""
    rows = []
    fits = []
    for span, span_map in maps.items():
        sounds = np.pad(expit(span_map[0] * MAP_STEPS[0]), ((1, 1), (0, 0)))
        for row in np.flatnonzero((table[:, 0] >= span.first) & (table[:, 0] < span.stop - 3)):
            start, stop = (table[row, :2] - span.first).astype(int)
            keys = (round(table[row, 2] + tuning) - LOWEST_PITCH + 1 + _SHIFTS).clip(0, PITCHES + 1)
            heard = sounds[keys, start : np.clip(stop, start + 3, start + _HEARD_FRAMES)]
            rows.append(row)
            fits.append(np.quantile(heard, 0.75, axis=1))
    return np.array(rows, int), np.array(fits).reshape(-1, len(_SHIFTS))


def _transposition(fits: np.ndarray, usual: int) -> int:
    """`usual`, unless these notes clearly fit another shift."""
    if len(fits) < _FEWEST_NOTES:
        return usual
    fit = fits.mean(0)
    best = int(fit.argmax())
    is_clear = fit[best] > max(_GOOD_FIT, _CLEAR_GAIN * fit[usual - _SHIFTS[0]])
    return int(_SHIFTS[best]) if is_clear else usual


def say_moved(subject: str, shift: int, tuning: float) -> None:
    amount = {1: "a semitone", 12: "an octave", 24: "two octaves"}.get(abs(shift), f"{abs(shift)} semitones")
    cause = f"as at A = {tuning_hz(shift + tuning):.0f} Hz" if abs(shift) == 1 else "as for a transposing instrument"
    direction = "higher" if shift > 0 else "lower"
    warn(f"{subject} sound {amount} {direction} than written, {cause}; they are heard there")


def _shifts(names: np.ndarray, rows: np.ndarray, fits: np.ndarray, whole: int, tuning: float) -> np.ndarray:
    """The transposition of each note, which those of one name share. Any is reported."""
    parts = {name: _transposition(fits[names[rows] == name], whole) for name in sorted(set(names))}
    distinct = set(parts.values())
    for name, shift in parts.items():
        if shift and len(distinct) > 1:
            say_moved(f"the {name or 'unnamed'} notes", shift, tuning)
    if len(distinct) == 1 and (shift := distinct.pop()):
        say_moved("the notes", shift, tuning)
    return np.array([parts[name] for name in names])


def _check(notes: list[HeardNote], maps: dict[Span, np.ndarray], per_second: float) -> HeardNotes:
    table = note_array(notes) * [per_second, per_second, 1]
    cells = np.concatenate([heard[:, heard[0] > 0] for heard in maps.values()], 1) * MAP_STEPS[:, None]
    tuning = tuning_of(cells[2], expit(cells[0]))
    # Given pitches may be fractional, and so hold the tuning already.
    given_tuning = tuning_of(table[:, 2], np.ones(len(table)))
    offset = (tuning - given_tuning + 0.5) % 1 - 0.5 if cells.size else 0.0
    rows, fits = _fits(table, maps, offset)
    whole = _transposition(fits, 0)
    shifts = _shifts(np.array([note.instrument or "" for note in notes]), rows, fits, whole, tuning)
    if len(rows) >= _FEWEST_NOTES and (fit := fits[np.arange(len(rows)), shifts[rows] - _SHIFTS[0]].mean()) < _POOR_FIT:
        warn(
            f"the notes do not fit the audio (about {fit:.0%} of them are heard), so their instruments mean little; "
            "are they of another piece, or a score that is not aligned to this recording?"
        )
    pitches = (table[:, 2] + shifts + (offset if abs(offset) > _IN_TUNE else 0)).clip(0, 127)
    checked = [note.with_(sounding_pitch=pitch) for note, pitch in zip(notes, pitches.tolist())]
    # A whole piece that is a semitone off is tuned so, not transposed.
    return HeardNotes(checked, tuning + (whole if abs(whole) == 1 else 0))


def check_given(
    recordings: Sequence[Tensor], given: Sequence[list[HeardNote]], names: Sequence[str], model: PitchModel
) -> list[HeardNotes]:
    """Where each recording's notes really sound. It must have some, and they must start within it."""
    per_second = model.sample_rate / model.hop_length
    spans_of_each = [
        _spans(number, notes, len(audio) // model.hop_length + 1, per_second)
        for number, (audio, notes) in enumerate(zip(recordings, given))
    ]
    maps = dict(span_maps(recordings, [span for spans in spans_of_each for span in spans], model))
    results = []
    for notes, spans, name in zip(given, spans_of_each, names):
        with about(name):
            results.append(_check(notes, {span: maps[span] for span in spans}, per_second))
    return results
