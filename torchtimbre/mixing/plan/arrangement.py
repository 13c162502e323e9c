"""The buses and labels of one passage, as its parts are added."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchtimbre.functional.units import DB_PER_NEPER
from torchtimbre.instruments import DRUM_KIT
from torchtimbre.mixing.music.lines import chroma, polyphony
from torchtimbre.mixing.note_columns import LABEL_COLUMNS, Table, empty_table, joined, rows_of
from torchtimbre.mixing.plan import mishearing, surroundings
from torchtimbre.mixing.plan.casting import Part
from torchtimbre.mixing.plan.performance import perform, with_ranks
from torchtimbre.mixing.plan.phrases import Cue
from torchtimbre.mixing.plan.production import Engineer, Master, Strip
from torchtimbre.mixing.plan.tones import OSCILLATOR, steady_tones
from torchtimbre.mixing.settings import PassageSettings

if TYPE_CHECKING:
    from torchtimbre.mixing.plan.planner import Planner

# Of buses that are no part.
DRUM_PART = -2
NO_PART = -1

_BAND_LEVELS_DB = {"lead": 2.0, "bass": 2.0, "chords": -1.0, "melody": -3.0, "section": -4.0}
_BAND_BALANCE = 0.8  # of `balance_db`: a mixing engineer evens the parts out
_DOUBLE_TRACKED = {"electric_guitar": 0.3, "guitar": 0.2, "voice": 0.15}
# Shares of the passages.
_FOUND = 0.5  # labelled as a note finder would, rather than as a score does


class Bus(NamedTuple):
    """One part on its way to the mix: notes for the sampler, or a real recording's samples."""

    source: Table | np.ndarray
    strip: Strip
    part: int = NO_PART


class Plan(NamedTuple):
    """One passage. `notes` are its labels, in order of onset."""

    buses: list[Bus]
    master: Master
    hum: np.ndarray | None
    notes: Table
    has_drums: bool
    strokes: np.ndarray
    """Rows of time, place among `DRUMS`, and level in dB."""


class Arrangement:
    """Gives its `Plan` when it is finished."""

    def __init__(self, planner: "Planner", rng: np.random.Generator, settings: PassageSettings, band: bool) -> None:
        self.planner = planner
        self.rng = rng
        self.settings = settings
        self.is_band = band
        self.engineer = Engineer(rng, settings, planner.sample_rate, studio=band)
        self.is_found = rng.random() < _FOUND
        self.tuning = settings.tuning_cents / 100 * rng.uniform(-1, 1) * rng.choice([0.3, 1])
        self.buses: list[Bus] = []
        self.labels = [empty_table(LABEL_COLUMNS)]
        self.cues: list[Cue] = []
        self.has_drums = False
        self.strokes = np.zeros((0, 3))

    def _next_part(self) -> int:
        return 1 + max(int(table["part"].max(initial=-1)) for table in self.labels)

    def _gain(self, part: Part) -> float:
        db = self.settings.balance_db * self.rng.triangular(-1, 0, 1)
        if self.is_band:
            db = _BAND_BALANCE * db + _BAND_LEVELS_DB[part.role]
        return 10 ** (db / 20)

    def add_sampled(self, part: Part) -> None:
        rng = self.rng
        instrument = part.player.instrument
        played = perform(rng, part, self.planner.samples, self.tuning)
        takes = [with_ranks(rng, played, instrument)]
        gain = self._gain(part)
        if self.is_band:
            if rng.random() < _DOUBLE_TRACKED.get(instrument, 0):
                takes.append(perform(rng, part, self.planner.samples, self.tuning + rng.normal(0, 0.05)))
            # A fader sets the level of the whole part, however many notes it has at once.
            gain /= (len(takes) * polyphony(part.notes)) ** 0.5
        sounds = joined(takes)
        sounds["gain"] *= gain
        strip = self.engineer.strip(instrument, float(np.median(played["pitch"])))
        self.buses.append(Bus(sounds, strip, self._next_part()))
        # Annotations mostly tell when a key is let go, and a note finder when the sound stops.
        offset = played["let_go"] if self.settings.timing_error and not self.is_found else played["audible"]
        label = np.full(len(offset), self.planner.classes.index(instrument))
        number = np.full(len(offset), self._next_part())
        self.labels.append(played | {"label": label, "part": number, "offset": offset})

    def add_excerpt(self, cue: Cue, gain: float) -> None:
        audio, notes = self.planner.phrases.read(cue, self.settings.seconds)
        if not len(notes):
            return
        instrument = "" if cue.track.is_mix else cue.track.instruments[0]
        self.cues.append(cue)
        strip = self.engineer.strip(instrument, np.median(notes["pitch"]))
        self.buses.append(Bus(audio * np.float32(gain), strip, self._next_part()))
        label = np.array([self.planner.classes.index(name) for name in notes["instrument"]])
        times = {name: notes[name] for name in ("pitch", "onset", "offset")}
        self.labels.append(times | {"label": label, "part": notes["part"] + self._next_part()})

    def add_parts(self, parts: list[Part]) -> None:
        rng = self.rng
        seconds = self.settings.seconds
        phrases = self.planner.phrases
        key = sum((chroma(part.notes) for part in parts), np.zeros(12)) / max(len(parts), 1)
        for number, part in enumerate(parts):
            if not len(part.player.rows):
                name = part.player.instrument
                cue = phrases.cue_along(name, self.cues) or phrases.cue(rng, name, seconds, key, self.tuning)
                self.add_excerpt(cue, self._gain(part))
                continue
            if number and rng.random() < self.settings.late_entries:
                entry = min(seconds * rng.uniform(0.3, 0.85), part.notes[-1, 0])
                part = part._replace(notes=part.notes[part.notes[:, 0] >= entry])
            self.add_sampled(part)

    def add_steady_tones(self) -> None:
        audio, notes = steady_tones(self.rng, self.settings.seconds, self.planner.sample_rate)
        self.buses.append(Bus(audio, self.engineer.strip(""), self._next_part()))
        label = np.full(len(notes["pitch"]), self.planner.classes.index(OSCILLATOR))
        self.labels.append(notes | {"label": label, "part": np.full_like(label, self._next_part())})

    def add_drums(self, sounds: Table, lowest_db: float, highest_db: float) -> None:
        sounds["gain"] *= 10 ** (self.rng.uniform(lowest_db, highest_db) / 20)
        self.buses.append(Bus(sounds, self.engineer.strip(DRUM_KIT), DRUM_PART))
        self.strokes = np.column_stack([sounds["onset"], sounds["drum"], DB_PER_NEPER * sounds["force"]])
        self.has_drums = bool(len(sounds["gain"]))

    def add_backdrop(self, gain: float) -> np.ndarray:
        """Gives its pitch track."""
        audio, pitch = self.planner.backdrops
        length = round(self.settings.seconds * self.planner.sample_rate)
        frame = self.rng.integers(len(pitch))
        excerpt = audio.take(frame * surroundings.PITCH_HOP + np.arange(length), mode="wrap")
        self.buses.append(Bus(excerpt * np.float32(gain), self.engineer.strip("")))
        return pitch.take(frame + np.arange(length // surroundings.PITCH_HOP), mode="wrap")

    def _heard_notes(self) -> Table:
        """The labels, with the faults that the settings ask for."""
        rng = self.rng
        settings = self.settings
        notes = joined(self.labels)
        if self.is_band and self._next_part() > 2 and rng.random() < settings.unlisted:
            notes = rows_of(notes, notes["part"] != rng.integers(self._next_part()))
        if self.is_found and settings.false_notes + settings.missing_notes:
            false_label = len(self.planner.classes)
            notes = mishearing.as_found(rng, notes, settings.false_notes, settings.missing_notes, false_label)
        elif self.is_band:  # few bands have a score, so their notes come from a transcriber too
            notes = mishearing.with_notes_missing(rng, notes, settings.missing_notes)
        if settings.timing_error:
            notes = mishearing.mistimed(rng, notes, settings.timing_error)
        notes = rows_of(notes, notes["onset"].argsort(kind="stable"))
        return rows_of(notes, (notes["offset"] > 0) & (notes["onset"] < settings.seconds))

    def finish(self) -> Plan:
        rng = self.rng
        rate = self.planner.sample_rate
        hum = None
        # With nothing else to hear, hum is what could be taken for a note.
        if rng.random() < self.settings.hum * (1 if self.buses else 6):
            gain = np.float32(10 ** (-rng.uniform(15, 50) / 20))
            wave, mains_hz = surroundings.hum(rng, round(self.settings.seconds * rate), rate)
            hum = gain * wave
            if self.settings.false_notes and not self.buses:
                false_label = len(self.planner.classes)
                self.labels.append(mishearing.hum_notes(rng, mains_hz, self.settings.seconds, false_label))
        return Plan(self.buses, self.engineer.master(), hum, self._heard_notes(), self.has_drums, self.strokes)
