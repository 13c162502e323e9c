"""What the mixers draw."""

from dataclasses import dataclass, field
from typing import Any

from torchtimbre._numbers import check_count, check_range
from torchtimbre.limits import MAX_SOURCES

EXACT_LABELS: dict[str, Any] = {"false_notes": 0, "missing_notes": 0, "timing_error": 0, "unlisted": 0}
_NO_NOISE_DB = 1000.0  # so faint a noise rounds to 0


@dataclass(frozen=True)
class MixerSettings:
    """Settings of a `ChordMixer`. The defaults are for training; a share is a probability.

    Args:
        seconds: the length of a mixture.
        polyphony: the fewest and the most voices; a batch holds each count equally often.
        notes_per_voice: above 1, each voice is a melody with repeats, overlaps and rests.
        stagger: the share of voices with their own timing. The rest start with the clip.
        legato: the share of notes that enter without their attack.
        consonance: the share of mixtures built on triads, whose harmonics coincide the most.
        doubling: the share of voices that repeat the first voice's instrument. The rest all differ while they can.
        balance: 0 draws an instrument's notes alike, and 1 draws its collections alike.
        collection_weights: how often each collection is drawn, beside the usual 1.
        gain_db: the most by which a voice is louder or softer.
        shift_semitones: the most by which a note is transposed.
        detune_cents: the most by which a note is detuned.
        tuning_cents: the same for the detuning that all the voices of a mixture share.
        vibrato: the share of voices that get one.
        eq_db: the deviation of each voice's random equaliser.
        reverb: the share of voices in a room.
        lowpass: the share of mixtures that are cut off between 3.4 and 7.5 kHz.
        noise: the share with steady noise.
        snr_db: the least and the most by which that noise lies under the music.
        drums: the share with synthetic drums.
    """

    seconds: float = 1.0
    polyphony: tuple[int, int] = (1, 6)
    notes_per_voice: int = 1
    stagger: float = 0.7
    legato: float = 0.25
    consonance: float = 0.5
    doubling: float = 0.15
    balance: float = 0.5
    collection_weights: dict[str, float] = field(default_factory=dict)
    gain_db: float = 6.0
    shift_semitones: int = 2
    detune_cents: float = 15.0
    tuning_cents: float = 30.0
    vibrato: float = 0.1
    eq_db: float = 3.0
    reverb: float = 0.5
    lowpass: float = 0.12
    noise: float = 0.8
    snr_db: tuple[float, float] = (15.0, 60.0)
    drums: float = 0.1

    def __post_init__(self) -> None:
        check_range("seconds", self.seconds, 0.01, 600)
        for name in ("polyphony", "snr_db"):
            if not isinstance(getattr(self, name), tuple | list) or len(getattr(self, name)) != 2:
                raise ValueError(f"{name} must be a pair (least, most), got {getattr(self, name)!r}")
        check_count("polyphony's least", self.polyphony[0], 0, MAX_SOURCES)
        check_count("polyphony's most", self.polyphony[1], max(self.polyphony[0], 1), MAX_SOURCES)
        check_count("notes_per_voice", self.notes_per_voice)
        check_count("shift_semitones", self.shift_semitones, 0, 12)
        for name in ("stagger", "legato", "consonance", "doubling", "balance", "vibrato", "reverb", "lowpass"):
            check_range(name, getattr(self, name), 0, 1)
        for name, most in {"noise": 1, "drums": 1, "gain_db": 60, "eq_db": 30, "detune_cents": 100}.items():
            check_range(name, getattr(self, name), 0, most)
        check_range("tuning_cents", self.tuning_cents, 0, 100)

    @classmethod
    def plain(cls, **changes: Any) -> "MixerSettings":
        """Untouched notes of distinct instruments, started together at equal RMS, but for the `changes`."""
        random = "stagger legato consonance doubling balance gain_db shift_semitones detune_cents tuning_cents"
        effects = "vibrato eq_db reverb lowpass noise drums"
        off: dict[str, Any] = dict.fromkeys([*random.split(), *effects.split()], 0)
        return cls(**(off | changes))


@dataclass(frozen=True)
class PassageSettings:
    """Settings of a `PassageMixer`. A share is a probability.

    The defaults are for training a recogniser on notes as they reach it, so **the labels are wrong on purpose**: some
    notes are false, some are missing, their times and pitches are a little off, and a band may have a part with none.
    `PassageSettings.plain()` gives the truth.

    Args:
        seconds: the length of a passage.
        scores: MIDI files, note tables or folders of them. Without any, all chamber music is composed.
        rooms: measured room responses, as files or folders, besides the made ones.
        drum_strokes: single strokes. A name with kick, snare, tom, hihat, ride or crash in it tells the drum.
        backdrops: recordings of what is not music, such as speech.
        collection_weights: how often each collection's players are drawn, beside the usual 1.
        composed: the share of passages that are composed even though there are scores.
        no_music: the share with only drums, a backdrop or noise.
        late_entries: the share of parts that enter late.
        balance_db: the most by which a part is louder or softer than usual.
        tuning_cents: the most by which a passage is off A = 440 Hz.
        eq_db: the deviation of each part's random equaliser.
        reverb: the share of passages in a room.
        lowpass: the share that are cut off between 3.4 and 7.6 kHz.
        codec: the share with the noise of a lossy codec.
        drums: the share of the passages meant for a drummer that get one.
        hum: the share with mains hum.
        snr_db: the least and the most by which steady noise lies under the music.
        false_notes: the share of extra notes, in the passages that are labelled as a note finder would.
        missing_notes: the share of notes that such labels lack.
        timing_error: the deviation of the labels' times, in seconds.
        band_scores: like `scores`, for bands: each track is a part, and drum tracks are played.
        bands: the share of passages that a band plays, with a studio's effects.
        lone_notes: the share that are one note, or a few.
        unlisted: the share of a band's passages in which one part has no labels.
        phrases: how readily real phrases stand in for sampled notes, where there are both. With 1, a class that
            has five minutes of them uses them half the time.
        solos: the share of the chamber music of which only one part is played.
        self_accompanied: the share of passages in which one player has the chords, and often the bass or the tune too.
    """

    seconds: float = 4.0
    scores: tuple[str, ...] = ()
    rooms: tuple[str, ...] = ()
    drum_strokes: tuple[str, ...] = ()
    backdrops: tuple[str, ...] = ()
    collection_weights: dict[str, float] = field(default_factory=dict)
    composed: float = 0.4
    no_music: float = 0.05
    late_entries: float = 0.05
    balance_db: float = 9.0
    tuning_cents: float = 45.0
    eq_db: float = 3.0
    reverb: float = 0.85
    lowpass: float = 0.12
    codec: float = 0.3
    drums: float = 0.9
    hum: float = 0.08
    snr_db: tuple[float, float] = (22.0, 70.0)
    false_notes: float = 0.08
    missing_notes: float = 0.15
    timing_error: float = 0.016
    band_scores: tuple[str, ...] = ()
    bands: float = 0.0
    lone_notes: float = 0.0
    unlisted: float = 0.25
    phrases: float = 1.0
    solos: float = 0.15
    self_accompanied: float = 0.0

    def __post_init__(self) -> None:
        check_range("seconds", self.seconds, 0.1, 600)
        for name in ("scores", "band_scores", "rooms", "drum_strokes", "backdrops"):
            paths = getattr(self, name)
            object.__setattr__(self, name, tuple(map(str, paths if isinstance(paths, list | tuple) else [paths])))
        shares = ("composed", "no_music", "late_entries", "reverb", "lowpass", "codec", "drums", "hum")
        for name in (*shares, "bands", "lone_notes", "unlisted", "phrases", "solos", "self_accompanied"):
            check_range(name, getattr(self, name), 0, 1)
        limits = {"balance_db": 60, "tuning_cents": 100, "eq_db": 30, "timing_error": 1}
        for name, most in (limits | {"false_notes": 0.5, "missing_notes": 0.5}).items():
            check_range(name, getattr(self, name), 0, most)
        if not isinstance(self.snr_db, tuple | list) or len(self.snr_db) != 2:
            raise ValueError(f"snr_db must be a pair (least, most), got {self.snr_db!r}")

    @classmethod
    def plain(cls, **changes: Any) -> "PassageSettings":
        """Exact labels, and nothing sounds but the parts in their room, but for the `changes`."""
        nothing_else: dict[str, Any] = dict.fromkeys(("no_music", "drums", "hum", "codec"), 0)
        nothing_else["snr_db"] = (_NO_NOISE_DB, _NO_NOISE_DB)
        return cls(**(EXACT_LABELS | nothing_else | changes))
