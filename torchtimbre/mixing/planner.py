"""Deciding everything about a passage on the host: the music, who plays it and how, and its labels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchtimbre.instruments import DRUM_KIT
from torchtimbre.mixing import mishearing, surroundings
from torchtimbre.mixing.band_composer import compose_band, compose_lead
from torchtimbre.mixing.casting import Casting, Part
from torchtimbre.mixing.composer import compose, compose_lone_notes
from torchtimbre.mixing.drumming import Drummer, rock_beat
from torchtimbre.mixing.generator import weighted_index
from torchtimbre.mixing.harmony import Harmony
from torchtimbre.mixing.lines import Sketch, chroma, polyphony
from torchtimbre.mixing.performance import perform, with_ranks
from torchtimbre.mixing.phrases import Cue, Phrases
from torchtimbre.mixing.players import Player, Samples
from torchtimbre.mixing.production import Engineer, Master, Strip
from torchtimbre.mixing.scores import Scores
from torchtimbre.mixing.settings import PassageSettings
from torchtimbre.mixing.styles import STYLES, Style
from torchtimbre.mixing.tables import LABEL_COLUMNS, Table, empty_table, joined, rows_of
from torchtimbre.mixing.tones import OSCILLATOR, steady_tones

_BAND_LEVELS_DB = {"lead": 2.0, "bass": 2.0, "chords": -1.0, "melody": -3.0, "section": -4.0}
_SLOWEST_BAND_BEAT = 0.8  # seconds
_BAND_BALANCE = 0.8  # of `balance_db`: a mixing engineer evens the parts out
_DOUBLE_TRACKED = {"electric_guitar": 0.3, "guitar": 0.2, "voice": 0.15}
_NO_MUSIC = {"drums": 0.22, "backdrop": 0.5, "noise": 0.28}
# Shares of the passages.
_FOUND = 0.5  # labelled as a note finder would, rather than as a score does
_ADDED_LEAD = 0.7  # of those from a band's score that have none
_REAL_DRUMMER = 0.4  # of those with no drum part
_STRAY_DRUMS = 0.03
_FAINT_BACKDROP = 0.1
_STEADY_TONES = 0.15  # of the lone notes


class Bus(NamedTuple):
    """One part on its way to the mix: notes for the sampler, or a real recording's samples."""

    source: Table | np.ndarray
    strip: Strip


class Plan(NamedTuple):
    """One passage. `notes` are its labels, in order of onset."""

    buses: list[Bus]
    master: Master
    hum: np.ndarray | None
    notes: Table
    has_drums: bool


class _Passage:
    """The buses and labels of a passage, as its parts are added."""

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
        self.buses.append(Bus(sounds, self.engineer.strip(instrument, float(np.median(played["pitch"])))))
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
        self.buses.append(Bus(audio * np.float32(gain), self.engineer.strip(instrument, np.median(notes["pitch"]))))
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
        self.buses.append(Bus(audio, self.engineer.strip("")))
        label = np.full(len(notes["pitch"]), self.planner.classes.index(OSCILLATOR))
        self.labels.append(notes | {"label": label, "part": np.full_like(label, self._next_part())})

    def add_drums(self, sounds: Table, lowest_db: float, highest_db: float) -> None:
        sounds["gain"] *= 10 ** (self.rng.uniform(lowest_db, highest_db) / 20)
        self.buses.append(Bus(sounds, self.engineer.strip(DRUM_KIT)))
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
                self.labels.append(mishearing.hum_notes(rng, mains_hz, self.settings.seconds, len(self.planner.classes)))
        return Plan(self.buses, self.engineer.master(), hum, self._heard_notes(), self.has_drums)


class Planner:
    """Holds no sampled sound and nothing on a device, so `DataLoader` workers can each have a copy."""

    def __init__(
        self,
        classes: Sequence[str],
        sample_rate: int,
        sampled: list[Player],
        samples: Samples,
        drummer: Drummer,
        phrases: Phrases,
        settings: PassageSettings,
    ) -> None:
        self.classes = tuple(classes)
        self.sample_rate = sample_rate
        self.samples = samples
        self.drummer = drummer
        self.phrases = phrases
        players = sampled + phrases.players(sampled, settings.phrases)
        self.casting = Casting(players) if players else None
        self.sampled_casting = Casting(sampled) if sampled else None
        self.mix_share = phrases.mix_share(has_players=bool(players))
        self.scores = Scores(settings.scores) if settings.scores else None
        self.band_scores = Scores(settings.band_scores, bands=True) if settings.band_scores else None
        backdrops = surroundings.read_sounds(settings.backdrops, sample_rate)
        self.backdrops = surroundings.backdrops(backdrops.values(), sample_rate)

    def _drum_solo(self, rng: np.random.Generator, seconds: float) -> np.ndarray | None:
        if self.band_scores and rng.random() < _REAL_DRUMMER:
            return self.band_scores.drum_solo(rng, seconds)
        return None

    def _no_music(self, rng: np.random.Generator, settings: PassageSettings) -> Plan:
        passage = _Passage(self, rng, settings, band=False)
        kind = rng.choice(list(_NO_MUSIC), p=list(_NO_MUSIC.values()))
        if kind == "drums":
            strokes = self._drum_solo(rng, settings.seconds)
            free = self.drummer.improvise(rng, rng.uniform(0.3, 0.8), settings.seconds)
            passage.add_drums(free if strokes is None else self.drummer.play(rng, strokes), 0, 0)
        if kind == "backdrop":
            pitch = passage.add_backdrop(1.0)
            if settings.false_notes:
                passage.labels.append(mishearing.false_notes(rng, pitch, self.sample_rate, len(self.classes)))
        return passage.finish()

    def _lone_notes(self, rng: np.random.Generator, settings: PassageSettings, casting: Casting) -> Plan:
        """As samples and test tones are: often dry, and free of noise."""
        snr_db = (settings.snr_db[0], settings.snr_db[1] + 30)
        if OSCILLATOR in self.classes and rng.random() < _STEADY_TONES:
            untouched = replace(settings, reverb=0, eq_db=0, hum=0, snr_db=(snr_db[0] + 20, snr_db[1] + 20))
            passage = _Passage(self, rng, untouched, band=False)
            passage.add_steady_tones()
            return passage.finish()
        passage = _Passage(self, rng, replace(settings, reverb=settings.reverb / 2, snr_db=snr_db), band=False)
        passage.add_parts(casting(rng, compose_lone_notes(rng, settings.seconds).lines, may_double=False))
        return passage.finish()

    def _whole_mix(self, rng: np.random.Generator, settings: PassageSettings) -> Plan:
        """It has a room of its own already."""
        passage = _Passage(self, rng, replace(settings, reverb=settings.reverb / 3), band=False)
        passage.add_excerpt(self.phrases.cue(rng, None, settings.seconds, np.zeros(12), passage.tuning), 1.0)
        return passage.finish()

    def _band_score(self, rng: np.random.Generator, seconds: float, scores: Scores) -> Sketch:
        """Most of these scores are instrumental, so a tune for a singer is added, in the key that fits best."""
        sketch = scores.band_window(rng, seconds)
        if any(line.role == "lead" for line in sketch.lines) or rng.random() >= _ADDED_LEAD:
            return sketch
        harmony = Harmony(rng, seconds, slowest_beat=0.7)
        key = sum((chroma(line.notes) for line in sketch.lines), np.zeros(12))
        for lead in harmony.lines([(compose_lead(harmony), "lead")]):
            shift = max(range(-5, 7), key=lambda shift: np.roll(chroma(lead.notes), shift) @ key)
            sketch.lines.append(lead._replace(notes=lead.notes + np.array([0, 0, shift])))
        return sketch

    def band_music(self, rng: np.random.Generator, settings: PassageSettings) -> tuple[Sketch, Style]:
        seconds = settings.seconds
        style = STYLES[weighted_index(rng, np.array([style.weight for style in STYLES]))]
        # The scores are of rock and pop, and have no walking basses or horn sections.
        if self.band_scores and self.band_scores.pieces and rng.random() > settings.composed + style.walking / 2:
            sketch = self._band_score(rng, seconds, self.band_scores)
        else:
            sketch = compose_band(Harmony(rng, seconds, _SLOWEST_BAND_BEAT), style)
        return sketch, style

    def play_band(self, rng: np.random.Generator, settings: PassageSettings, sketch: Sketch, style: Style) -> Plan:
        assert self.casting is not None
        seconds = settings.seconds
        passage = _Passage(self, rng, settings, band=True)
        passage.add_parts(self.casting.band(rng, sketch.lines, style))
        if settings.drums and rng.random() < style.drums:
            strokes = sketch.strokes if sketch.strokes is not None else self._drum_solo(rng, seconds)
            if strokes is None:
                first = min((line.notes[0, 0] for line in sketch.lines), default=0)
                strokes = rock_beat(rng, sketch.beat, first, seconds)
            passage.add_drums(self.drummer.play(rng, strokes), -6, 9)
        return passage.finish()

    def _chamber(self, rng: np.random.Generator, settings: PassageSettings) -> Plan:
        if self.scores and rng.random() >= settings.composed:
            sketch = self.scores.window(rng, settings.seconds)
        else:
            sketch = compose(rng, settings.seconds)
        return self.play_chamber(rng, settings, sketch)

    def play_chamber(self, rng: np.random.Generator, settings: PassageSettings, sketch: Sketch) -> Plan:
        assert self.casting is not None
        passage = _Passage(self, rng, settings, band=False)
        passage.add_parts(self.casting(rng, sketch.lines, settings.solos))
        if rng.random() < settings.drums * (1 if sketch.drums else _STRAY_DRUMS):
            passage.add_drums(self.drummer.improvise(rng, sketch.beat, settings.seconds), -10, 6)
        if rng.random() < _FAINT_BACKDROP:
            passage.add_backdrop(10 ** (rng.uniform(-30, -8) / 20))
        return passage.finish()

    def __call__(self, rng: np.random.Generator, settings: PassageSettings) -> Plan:
        """One passage. The files that `settings` name are not read again."""
        if rng.random() < settings.no_music:
            return self._no_music(rng, settings)
        if self.casting is None or rng.random() < self.mix_share:
            return self._whole_mix(rng, settings)
        if self.sampled_casting and rng.random() < settings.lone_notes:
            return self._lone_notes(rng, settings, self.sampled_casting)
        if rng.random() < settings.bands:
            return self.play_band(rng, settings, *self.band_music(rng, settings))
        return self._chamber(rng, settings)
