"""How a drummer plays: a written part on a kit, a pattern of their own, or clapping."""

import numpy as np

from torchtimbre.mixing.note_columns import Table
from torchtimbre.mixing.plan.performance import SOUND_COLUMNS
from torchtimbre.mixing.plan.players import Samples
from torchtimbre.notes.stroke import DRUMS

# Each drum's General MIDI keys, and its level in a mix.
_DRUMS = {
    "kick": ((35, 36), 1.0),
    "snare": ((37, 38, 39, 40), 1.0),
    "tom": ((41, 43, 45, 47, 48, 50), 0.6),
    "hihat_closed": ((22, 42, 44, 54, 69, 70), 0.3),
    "hihat_open": ((26, 46), 0.3),
    "ride": ((51, 53, 59), 0.3),
    "crash": ((49, 52, 55, 57), 0.4),
}
# How often each drum is struck on each sixteenth of half a bar.
_BEAT = {
    36: (0.95, 0.03, 0.2, 0.15, 0.25, 0.03, 0.3, 0.05),
    38: (0.02, 0.03, 0.03, 0.05, 0.95, 0.03, 0.05, 0.1),
    42: (0.9, 0.15, 0.8, 0.15, 0.9, 0.15, 0.8, 0.15),
}
_GAIN = 3.0  # brings strokes that peak at 1 near to the level of a part
_LONGEST_STROKE = 0.8
_CLAPPING = 0.12  # share of the free patterns


def _drum_named(name: str) -> int:
    """The place among `DRUMS` of the one that a sample's name tells, or -1."""
    name = name.lower().replace("ride", "cymbal").replace("crash", "cymbal")
    return next((number for number, drum in enumerate(DRUMS) if drum in name), -1)


def rock_beat(rng: np.random.Generator, beat: float, start: float, seconds: float) -> np.ndarray:
    """Kick, backbeat and a hi-hat or ride, as notes on General MIDI's drum keys."""
    sixteenths = np.arange(start, seconds, beat / 4)
    strokes = []
    for key, probabilities in _BEAT.items():
        bar = rng.random(16) < np.tile(probabilities, 2)
        played = rng.choice([42, 42, 46, 51]) if key == 42 else key
        strokes += [(time, time, played) for time in sixteenths[np.resize(bar, len(sixteenths))]]
    return np.array(strokes).reshape(-1, 3)


class Drummer:
    """`names` are those of the files of `samples.stroke_rows`."""

    def __init__(self, samples: Samples, names: list[str]) -> None:
        self.samples = samples
        rows = {drum: samples.stroke_rows[[drum in name.lower() for name in names]] for drum in _DRUMS}
        hihats = samples.stroke_rows[["hihat" in name.lower() for name in names]]
        for drum in _DRUMS:
            if not len(rows[drum]):
                rows[drum] = hihats if "hihat" in drum and len(hihats) else samples.stroke_rows
        self._rows = rows
        self._drum_of_row = {int(row): _drum_named(name) for row, name in zip(samples.stroke_rows, names)}

    def _sounds(
        self, rng: np.random.Generator, onset: np.ndarray, row: np.ndarray, gain: np.ndarray, drum: np.ndarray
    ) -> Table:
        """With two columns for labels: the `drum` among `DRUMS`, or -1, and the `force` of the stroke in nepers."""
        count = len(onset)
        force = rng.normal(0, 0.3, count)
        distinct, stroke = np.unique(row, return_inverse=True)
        tuning = np.exp(rng.normal(0, 0.15, len(distinct)))
        return {column: np.zeros(count) for column in SOUND_COLUMNS} | {
            "onset": onset,
            "end": onset + self.samples.loop_start[row].clip(0, _LONGEST_STROKE),
            "release": np.full(count, 0.1),
            "row": row,
            "speed": tuning[stroke],
            "gain": _GAIN * gain * np.exp(force),
            "drum": drum,
            "force": force,
            "vibrato_hz": np.ones(count),
        }

    def play(self, rng: np.random.Generator, strokes: np.ndarray) -> Table:
        """Notes on General MIDI's drum keys, on a random kit. Keys of other percussion stay silent."""
        row = np.full(len(strokes), -1)
        gain = np.zeros(len(strokes))
        kind = np.full(len(strokes), -1)
        for drum, (keys, level) in _DRUMS.items():
            is_struck = np.isin(strokes[:, 2], keys)
            row[is_struck] = self._rows[drum][rng.integers(len(self._rows[drum]))]
            gain[is_struck] = level * np.exp(rng.normal(0, 0.35))
            kind[is_struck] = _drum_named(drum)
        return self._sounds(rng, *(column[row >= 0] for column in (strokes[:, 0], row, gain, kind)))

    def improvise(self, rng: np.random.Generator, beat: float, seconds: float) -> Table:
        """A few strokes, each on its own steps of the bar. Now and then they fall at random, as clapping does."""
        steps = np.arange(-beat * rng.random(), seconds, beat / 4)
        claps = rng.random() < _CLAPPING
        onsets = []
        rows = []
        for row in rng.choice(self.samples.stroke_rows, rng.integers(2, 6)):
            bar = rng.random(16) < np.tile([0.6, 0.08, 0.35, 0.08], 4) * rng.uniform(0.3, 1.6)
            if claps:
                onsets.append(rng.uniform(0, seconds, int(seconds * rng.uniform(3, 12))))
            else:
                onsets.append(steps[np.resize(bar, len(steps))])
            rows.append(np.full(len(onsets[-1]), row))
        onset = np.concatenate(onsets)
        struck = np.concatenate(rows)
        drum = np.array([-1 if claps else self._drum_of_row[row] for row in struck.tolist()], int)
        sounds = self._sounds(rng, onset, struck, np.ones(len(onset)), drum)
        return sounds | {"end": onset + 0.02} if claps else sounds
