"""A score's notes at their performed times, from the note finder's maps."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

from torchtimbre.notes.decoding import MAP_STEPS
from torchtimbre.notes.following.onset_placing import chords_of, place_chords, place_notes, probabilities
from torchtimbre.notes.following.score_path import KEYS, OFF_SCORE, Path, features, follow_score, piano_roll

_STEP_FRAMES = 8  # of the rough path, unless it would then have more than so many cells:
_MOST_CELLS = 1.5e8
_TRIAL_STEP_FRAMES = 16  # for trying transpositions and tempi, on so many steps of the recording at most:
_TRIAL_STEPS = 240
_TRANSPOSITIONS = np.arange(-14, 15)
_TRIED = 4
_AS_WRITTEN = 0.02  # likeness that another key must gain
_TEMPI = (1.0, 0.55, 1.8)
_REACHES = (60, 25)  # frames, in each round of placing the chords
_SMOOTHED_CHORDS = 3.0
_SHORTEST_RUN = 3  # chords
_RUN_MARGIN = 2  # steps of the score at each end of a run
_CONFIDENT = 0.3  # how surely a note is heard, from which it counts as played
_HEARD_FRAMES = 20
_PART_SHIFTS = np.arange(-26, 27)
_PART_NOTES = 200  # the most that are checked
_FEWEST_NOTES = 5
_CLEAR_GAIN = 1.6
_GOOD_FIT = 0.4


class Run(NamedTuple):
    """A stretch that is played without a jump: rows of the score, and their chords' written times and frames."""

    rows: np.ndarray
    onsets: np.ndarray
    offsets: np.ndarray
    written: np.ndarray
    played: np.ndarray

    def frames_at(self, times: np.ndarray) -> np.ndarray:
        """Beyond the first and the last chord, the pace of the nearest few holds."""
        written = self.written
        played = self.played
        near = min(4, len(written) - 1)
        opening = (played[near] - played[0]) / (written[near] - written[0])
        closing = (played[-1] - played[-1 - near]) / (written[-1] - written[-1 - near])
        outside = (times - written[0]).clip(None, 0) * opening + (times - written[-1]).clip(0) * closing
        return np.interp(times, written, played) + outside


class Alignment(NamedTuple):
    runs: list[Run]
    shifts: np.ndarray
    """The semitones by which each note sounds above the written one."""
    fit: float
    """The share of the placed notes that are heard."""
    coverage: float
    """The share of the recording's pitched sound that is on the score."""
    likeness: float
    """Of the rough path, less what its jumps cost."""


def _pooled(maps: np.ndarray, step: int) -> np.ndarray:
    """`(steps, KEYS)`: how much each key sounds."""
    chunk = 1024 * step
    frames = -(-maps.shape[2] // step) * step
    parts = (probabilities(maps, 0, first, min(first + chunk, frames)) for first in range(0, frames, chunk))
    return np.concatenate([(part.reshape(KEYS, -1, step).mean(-1).T - 0.05).clip(0) for part in parts])


def _moved(notes: np.ndarray, shifts: np.ndarray | int) -> np.ndarray:
    return np.column_stack([notes[:, :2], (notes[:, 2] + shifts).round().clip(0, KEYS - 1)])


def _key_and_tempo(maps: np.ndarray, notes: np.ndarray, frame_seconds: float) -> tuple[int, float]:
    """The transposition of the whole, and the recording's seconds for one of the score's."""
    keys = _pooled(maps, _TRIAL_STEP_FRAMES)
    loudest = np.convolve(keys.max(1), np.ones(min(_TRIAL_STEPS, len(keys))), "valid").argmax()
    heard = features(keys[loudest : loudest + _TRIAL_STEPS])
    step = _TRIAL_STEP_FRAMES * frame_seconds

    def path(shift: int, tempo: float) -> Path:
        return follow_score(heard, features(piano_roll(_moved(notes, shift), step / tempo)), step, "free")

    def profile(shift: int) -> np.ndarray:
        lengths = np.bincount(_moved(notes, shift)[:, 2].astype(int), notes[:, 1] - notes[:, 0], KEYS)
        return features(np.sqrt(lengths / lengths.max())[None])[0]

    heard_profile = features(np.sqrt(keys.sum(0) / (keys.sum(0).max() + 1e-9))[None])[0]
    likeliest = sorted(_TRANSPOSITIONS.tolist(), key=lambda shift: -profile(shift) @ heard_profile)[:_TRIED]
    # The profile of a short excerpt may be unlike the whole score's, so the usual transpositions are always tried.
    shift = max({0, -1, 1, -2, 2, *likeliest}, key=lambda shift: path(shift, 1).likeness + _AS_WRITTEN * (shift == 0))
    tempo, best = max(((tempo, path(shift, tempo)) for tempo in _TEMPI), key=lambda tried: tried[1].likeness)
    passed = sum(best.place[run[-1]] - best.place[run[0]] + 1 for run in best.runs)
    return shift, tempo * float(np.clip(sum(map(len, best.runs)) / passed, 0.4, 2.5)) if passed else 1.0


def _how_heard(maps: np.ndarray, keys: np.ndarray, onsets: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """How surely each note sounds in its first moments. `keys` may have more axes before the notes'."""
    length = np.clip(offsets - onsets, 3, _HEARD_FRAMES)
    frames = (onsets[:, None] + np.linspace(0.1, 0.9, 5) * length[:, None]).astype(int).clip(0, maps.shape[2] - 1)
    heard = expit(maps[0, keys.clip(0, KEYS - 1)[..., None], frames] * MAP_STEPS[0])
    return np.sort(heard)[..., -2] * (keys >= 0) * (keys < KEYS)


def _run(maps: np.ndarray, notes: np.ndarray, frames: np.ndarray, times: np.ndarray, margin: float) -> Run | None:
    """`frames` and `times` are the rough path, in the recording and in the score."""
    rows = np.arange(*notes[:, 0].searchsorted([times[0] - margin, times[-1] + margin]))
    chords = chords_of(notes[rows, 0])
    if len(chords.times) < min(_SHORTEST_RUN, len(np.unique(notes[:, 0]))) or not len(rows):
        return None
    places, first = np.unique(times, return_index=True)
    pace = (frames[-1] - frames[0] + 1) / (times[-1] - times[0] + margin)
    beyond = chords.times - chords.times.clip(places[0], places[-1])
    played = np.interp(chords.times, places, frames[first]) + beyond * pace
    for reach in _REACHES:
        steady = chords.times * pace
        guess = steady + gaussian_filter1d(
            played - steady, _SMOOTHED_CHORDS if reach < _REACHES[0] else 1, mode="nearest"
        )
        # A long pause is no error of the rough path.
        guess = np.maximum.accumulate(guess.clip(played - reach / 2, played + reach / 2))
        played = place_chords(maps, notes[rows], chords, guess, reach)

    keys = notes[rows, 2].astype(int)
    gaps = np.diff(played, prepend=-np.inf, append=np.inf)
    room = np.minimum(gaps[:-1], gaps[1:]) / 2.5
    onsets = place_notes(maps, keys, played[chords.of_note], room[chords.of_note])
    written = chords.times if len(played) > 1 else chords.times + np.array([0, 1])
    run = Run(rows, onsets, onsets, written, played if len(played) > 1 else played + np.array([0, pace]))
    offsets = np.maximum(run.frames_at(notes[rows, 1]), onsets + 2)

    # The margins may hold chords that are not played.
    is_heard = (
        np.bincount(chords.of_note, _how_heard(maps, keys, onsets, offsets)) / np.bincount(chords.of_note) > _CONFIDENT
    )
    is_inside = (beyond == 0) & (played >= 0) & (played < maps.shape[2])
    sure = np.flatnonzero(
        is_inside | (is_heard & (played > frames[0] - _REACHES[1]) & (played < frames[-1] + _REACHES[1]))
    )
    if not len(sure):
        return None
    kept = (chords.of_note >= sure[0]) & (chords.of_note <= sure[-1])
    return run._replace(rows=rows[kept], onsets=onsets[kept], offsets=offsets[kept])


def _runs(maps: np.ndarray, notes: np.ndarray, tempo: float, frame_seconds: float) -> tuple[list[Run], float, float]:
    """The runs, the share of the pitched sound that they cover, and their path's likeness."""
    cells = maps.shape[2] * notes[:, 1].max() * tempo / frame_seconds
    step_frames = max(_STEP_FRAMES, int(np.ceil((cells / _MOST_CELLS) ** 0.5)))
    step = step_frames * frame_seconds
    keys = _pooled(maps, step_frames)
    path = follow_score(features(keys), features(piano_roll(notes, step / tempo)), step, "steady")
    runs: list[Run] = []
    for steps in path.runs:
        frames = np.array(steps) * step_frames
        run = _run(maps, notes, frames, path.place[steps] * step / tempo, _RUN_MARGIN * step / tempo)
        if run and runs:
            run = _after(runs[-1], run)
        if run and len(run.rows):
            runs.append(run)
    loudness = keys.max(1)
    return runs, float(loudness[path.place != OFF_SCORE].sum() / (loudness.sum() + 1e-9)), path.likeness


def _after(before: Run, run: Run) -> Run:
    """Without what the run before has placed already, where both reach over their jump."""
    is_new = run.onsets > before.onsets.max() + 3
    is_again = np.isin(run.rows, before.rows[before.onsets > run.onsets.min() - _REACHES[1]])
    kept = is_new & ~(is_again & (run.onsets < before.onsets.max() + _REACHES[1]))
    return run._replace(rows=run.rows[kept], onsets=run.onsets[kept], offsets=run.offsets[kept])


def _part_shifts(maps: np.ndarray, notes: np.ndarray, parts: np.ndarray, runs: list[Run]) -> np.ndarray:
    """For each note, the further semitones by which its part clearly sounds better."""
    rows, onsets, offsets = (np.concatenate([run[field] for run in runs]) for field in range(3))
    shifts = np.zeros(len(notes), int)
    for part in np.unique(parts[rows]):
        members = np.flatnonzero(parts[rows] == part)
        members = members[:: len(members) // _PART_NOTES + 1]
        keys = notes[rows[members], 2].astype(int) + _PART_SHIFTS[:, None]
        fit = _how_heard(maps, keys, onsets[members], offsets[members]).mean(-1)
        if len(members) >= _FEWEST_NOTES and fit.max() > max(_GOOD_FIT, _CLEAR_GAIN * fit[-_PART_SHIFTS[0]]):
            shifts[parts == part] = _PART_SHIFTS[fit.argmax()]
    return shifts


def align_notes(maps: np.ndarray, notes: np.ndarray, parts: np.ndarray, frame_seconds: float) -> Alignment:
    """`notes` are rows of written onset, offset and key, in order of onset. `maps` are the finder's, in its tuning."""
    whole, tempo = _key_and_tempo(maps, notes, frame_seconds)
    shifts = np.full(len(notes), whole)
    runs, coverage, likeness = _runs(maps, _moved(notes, shifts), tempo, frame_seconds)
    if runs and (further := _part_shifts(maps, _moved(notes, shifts), parts, runs)).any():
        shifts += further
        runs, coverage, likeness = _runs(maps, _moved(notes, shifts), tempo, frame_seconds)
    keys = _moved(notes, shifts)[:, 2].astype(int)
    heard = [_how_heard(maps, keys[run.rows], run.onsets, run.offsets) > _CONFIDENT for run in runs]
    fit = float(np.concatenate(heard).mean()) if runs else 0.0
    return Alignment(runs, shifts, fit, coverage, likeness)
