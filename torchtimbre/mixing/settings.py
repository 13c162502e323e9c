"""What the mixers draw."""

from dataclasses import dataclass, field
from typing import Any

from torchtimbre._checks import check_count, check_range
from torchtimbre.limits import MAX_SOURCES


@dataclass(frozen=True)
class MixerSettings:
    """Settings of a `ChordMixer`. The defaults are for training; those marked "share" are probabilities."""

    seconds: float = 1.0
    polyphony: tuple[int, int] = (1, 6)
    """Fewest and most voices; a batch holds each count equally often."""
    notes_per_voice: int = 1
    """Above 1, each voice is a melody with repeats, overlaps and rests."""
    stagger: float = 0.7
    """Share of voices with their own timing. The rest start with the clip."""
    legato: float = 0.25
    """Share of notes that enter without their attack."""
    consonance: float = 0.5
    """Share of mixtures built on triads, whose harmonics coincide the most."""
    doubling: float = 0.15
    """Share of voices that repeat the first voice's instrument. The rest all differ while they can."""
    balance: float = 0.5
    """0 draws an instrument's notes alike, 1 draws its collections alike."""
    collection_weights: dict[str, float] = field(default_factory=dict)
    gain_db: float = 6.0
    shift_semitones: int = 2
    detune_cents: float = 15.0
    tuning_cents: float = 30.0
    """Detuning that all the voices of a mixture share."""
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
        """Untouched notes of distinct instruments, started together at equal RMS: the evaluation protocol."""
        random = "stagger legato consonance doubling balance gain_db shift_semitones detune_cents tuning_cents"
        effects = "vibrato eq_db reverb lowpass noise drums"
        off: dict[str, Any] = dict.fromkeys([*random.split(), *effects.split()], 0)
        return cls(**(off | changes))


@dataclass(frozen=True)
class PassageSettings:
    """Settings of a `PassageMixer`. The defaults are for training a recogniser; "share" means a probability."""

    seconds: float = 4.0
    scores: tuple[str, ...] = ()
    """MIDI files, note tables or folders of them. Without any, all the music is composed."""
    rooms: tuple[str, ...] = ()
    """Measured room responses, as files or folders, besides the made ones."""
    drum_strokes: tuple[str, ...] = ()
    backdrops: tuple[str, ...] = ()
    """Recordings of what is not music, such as speech."""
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

    def __post_init__(self) -> None:
        check_range("seconds", self.seconds, 0.1, 600)
        for name in ("scores", "rooms", "drum_strokes", "backdrops"):
            paths = getattr(self, name)
            object.__setattr__(self, name, tuple(map(str, paths if isinstance(paths, list | tuple) else [paths])))
        for name in ("composed", "no_music", "late_entries", "reverb", "lowpass", "codec", "drums", "hum"):
            check_range(name, getattr(self, name), 0, 1)
        limits = {"balance_db": 60, "tuning_cents": 100, "eq_db": 30, "timing_error": 1}
        for name, most in (limits | {"false_notes": 0.5, "missing_notes": 0.5}).items():
            check_range(name, getattr(self, name), 0, most)
        if not isinstance(self.snr_db, tuple | list) or len(self.snr_db) != 2:
            raise ValueError(f"snr_db must be a pair (least, most), got {self.snr_db!r}")
