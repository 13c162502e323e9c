"""Deciding everything about a passage on the host: the music, who plays it and how, and its labels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchtimbre.mixing.generator import weighted_index
from torchtimbre.mixing.music.band_composer import compose_band, compose_lead
from torchtimbre.mixing.music.composer import compose, compose_fast_figure, compose_lone_notes
from torchtimbre.mixing.music.harmony import Harmony
from torchtimbre.mixing.music.lines import Sketch, chroma, for_one_player
from torchtimbre.mixing.music.score_windows import Scores
from torchtimbre.mixing.music.styles import STYLES, Style
from torchtimbre.mixing.plan import mishearing, surroundings
from torchtimbre.mixing.plan.arrangement import Arrangement, Plan
from torchtimbre.mixing.plan.casting import Casting
from torchtimbre.mixing.plan.drumming import Drummer, rock_beat
from torchtimbre.mixing.plan.phrases import Phrases
from torchtimbre.mixing.plan.players import Player, Samples
from torchtimbre.mixing.plan.tones import OSCILLATOR
from torchtimbre.mixing.settings import PassageSettings

_SLOWEST_BAND_BEAT = 0.8  # seconds
_NO_MUSIC = {"drums": 0.18, "backdrop": 0.44, "noise": 0.14, "hum": 0.24}
# Shares of the passages.
_ADDED_LEAD = 0.7  # of those from a band's score that have none
_REAL_DRUMMER = 0.4  # of those with no drum part
_STRAY_DRUMS = 0.03
_FAINT_BACKDROP = 0.1
_STEADY_TONES = 0.2  # of the lone notes
_FAST_FIGURES = 0.3  # likewise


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
        kind = rng.choice(list(_NO_MUSIC), p=list(_NO_MUSIC.values()))
        if kind == "hum" and settings.hum:  # as on a line input, with little or no noise
            settings = replace(settings, hum=1, snr_db=(settings.snr_db[1] - 15, settings.snr_db[1] + 60))
        passage = Arrangement(self, rng, settings, band=False)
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
            passage = Arrangement(self, rng, untouched, band=False)
            passage.add_steady_tones()
            return passage.finish()
        passage = Arrangement(self, rng, replace(settings, reverb=settings.reverb / 2, snr_db=snr_db), band=False)
        composer = compose_fast_figure if rng.random() < _FAST_FIGURES else compose_lone_notes
        passage.add_parts(casting(rng, composer(rng, settings.seconds).lines, may_double=False))
        return passage.finish()

    def _self_accompanied(self, rng: np.random.Generator, settings: PassageSettings, casting: Casting) -> Plan:
        """Without these, the low notes of a lone guitar or organ would be taken for a bass player's."""
        if rng.random() < settings.bands:
            sketch, style = self.band_music(rng, settings)
            passage = Arrangement(self, rng, settings, band=True)
            passage.add_parts(casting.band(rng, for_one_player(rng, sketch.lines), style))
        else:
            sketch = compose(rng, settings.seconds)
            passage = Arrangement(self, rng, settings, band=False)
            passage.add_parts(casting(rng, for_one_player(rng, sketch.lines)))
        return passage.finish()

    def _whole_mix(self, rng: np.random.Generator, settings: PassageSettings) -> Plan:
        """It has a room of its own already."""
        passage = Arrangement(self, rng, replace(settings, reverb=settings.reverb / 3), band=False)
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
        passage = Arrangement(self, rng, settings, band=True)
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
        passage = Arrangement(self, rng, settings, band=False)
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
        if settings.self_accompanied and rng.random() < settings.self_accompanied:
            return self._self_accompanied(rng, settings, self.casting)
        if rng.random() < settings.bands:
            return self.play_band(rng, settings, *self.band_music(rng, settings))
        return self._chamber(rng, settings)
