"""How a player plays a part: which sample for each note, and with what touch."""

import numpy as np

from torchtimbre.mixing.note_columns import Table, joined
from torchtimbre.mixing.plan.casting import Part
from torchtimbre.mixing.plan.players import Samples

SOUND_COLUMNS = (
    "onset",
    "end",  # when the release begins
    "rise",  # seconds of fading in; 0 keeps the sample's own attack
    "release",  # seconds in which the level falls to a twentieth
    "skip",  # seconds of the sample that are left out
    "speed",
    "gain",
    "swell",  # nepers by which the middle of the note is louder than its ends
    "fade",  # nepers a second
    "darkness",  # 0 to 1
    "vibrato",  # semitones
    "tremolo",  # nepers by which the force follows the vibrato
    "vibrato_hz",
    "glide",  # semitones from which the pitch slides in
)
_VIBRATO = {"voice": 0.75, "violin": 0.5, "viola": 0.5, "cello": 0.5, "double_bass": 0.25, "flute": 0.3, "oboe": 0.25}
_VIBRATO |= {"saxophone": 0.55, "bassoon": 0.3, "clarinet": 0.08, "horn": 0.08, "organ": 0.03, "accordion": 0.02}
_VIBRATO |= {"trumpet": 0.35, "trombone": 0.25, "other": 0.3, "synth": 0.25}
# The least and the most of a part's notes that slide into their pitch. Jazz horns scoop nearly as singers do.
_GLIDING = dict.fromkeys(("violin", "viola", "cello", "other"), (0.0, 0.3)) | {"voice": (0.6, 1.0)}
_GLIDING |= {"saxophone": (0.0, 0.8), "trombone": (0.0, 0.5), "trumpet": (0.0, 0.3), "clarinet": (0.0, 0.15)}
_BENDING = {"electric_guitar": 0.4, "electric_bass": 0.15, "guitar": 0.15}
# How often a key sounds several reeds, pipes or oscillators, or a part has several singers.
_RANKS = {"accordion": 0.6, "organ": 0.4, "synth": 0.3, "voice": 0.12}
_RINGING = ("piano", "guitar", "electric_guitar", "harp", "mallets", "banjo")
_FIXED_PITCH = (*_RINGING, "organ", "harpsichord", "accordion", "synth")
_STEADY = ("organ", "synth")  # a key gives them no swell
_RESIZING = 1.0  # semitones
_STACCATO = 0.15  # share of the parts
_LEFT_TO_RING = 0.5
_JOINED_SECONDS = 0.06
_AUDIBLE_DB = 32.0
_NEPERS_PER_DB = np.log(10) / 20


def _wander(rng: np.random.Generator, time: np.ndarray, period: float) -> np.ndarray:
    """A slow random curve with a deviation near 1."""
    knots = np.arange(time.min(), time.max() + period, period)
    return np.interp(time, knots, rng.normal(size=len(knots)))


def _choose_samples(rng: np.random.Generator, part: Part, pitch: np.ndarray) -> np.ndarray:
    """Samples from a little above or below make the whole instrument seem larger or smaller."""
    distance = np.abs(part.player.pitches - (pitch + rng.normal(0, _RESIZING))[:, None])
    return part.player.rows[(distance + 1.8 * rng.random(distance.shape)).argmin(1)]


def _next_strike(onset: np.ndarray, key: np.ndarray) -> np.ndarray:
    """When each note's key is played again."""
    order = np.lexsort((onset, key))
    earlier = order[:-1]
    later = order[1:]
    again = np.full(len(onset), np.inf)
    again[earlier] = np.where(key[later] == key[earlier], onset[later], np.inf)
    return again


def _strike(rng: np.random.Generator, part: Part, samples: Samples, notes: Table) -> None:
    """Shape notes that die away by themselves."""
    onset = notes["onset"]
    count = len(onset)
    if part.player.instrument in _RINGING and rng.random() < _LEFT_TO_RING:
        # The pedal, or open strings: notes last until the next change.
        bar = rng.uniform(0.4, 1.8)
        notes["end"] = np.maximum(notes["end"], np.ceil(notes["end"] / bar) * bar)
    silent = onset + samples.ringing(notes["row"], 1.5 * _AUDIBLE_DB) / notes["speed"]
    notes["end"] = np.minimum(notes["end"], silent)
    notes["audible"] = onset + samples.ringing(notes["row"], _AUDIBLE_DB) / notes["speed"]
    notes["release"] = np.full(count, rng.uniform(0.06, 0.3))
    notes["fade"] = np.full(count, rng.uniform(-0.3, 0.8))
    notes["gain"] /= samples.rms(notes["row"], np.zeros(count), np.full(count, 0.15))
    if rng.random() < _BENDING.get(part.player.instrument, 0):
        notes["vibrato"] = rng.uniform(0.05, 0.45, count) * (rng.random(count) < 0.4)
        notes["glide"] = -rng.uniform(0.3, 2, count) * (rng.random(count) < 0.2)


def _articulate(rng: np.random.Generator, samples: Samples, notes: Table) -> np.ndarray:
    """Join some notes and part the rest. Gives which notes are slurred to the one before."""
    onset = notes["onset"]
    count = len(onset)
    length = notes["end"] - onset
    moves = np.abs(np.diff(notes["pitch"], prepend=notes["pitch"][0])) > 0.6
    follows = np.abs(onset - np.roll(notes["end"], 1)) < _JOINED_SECONDS
    legato = rng.uniform(0, 1.2) + 0.3 * (length < 0.12)
    slurred = follows & moves & (rng.random(count) < legato)
    leads_on = np.roll(slurred, -1)
    is_repeated = np.roll(follows & ~moves, -1)
    gap = rng.uniform(0, 0.08) * rng.uniform(0.3, 1.5, count) + 0.015 * is_repeated
    notes["end"] = np.where(leads_on, np.roll(onset, -1), notes["end"] - np.minimum(gap, 0.4 * length))
    notes["release"] = np.where(leads_on, rng.uniform(0.03, 0.09), rng.uniform(0.04, 0.2))

    # A short note has no time for a slow attack, so it starts later in the sample.
    attack = samples.attack[notes["row"]]
    hurried = (attack - np.minimum(0.25 * length, rng.uniform(0.03, 0.15))).clip(0)
    skip = np.where(slurred, attack + rng.uniform(0.03, 0.2, count), hurried)
    notes["skip"] = np.minimum(skip, samples.loop_start[notes["row"]])
    notes["rise"] = (notes["skip"] > 0) * np.minimum(rng.uniform(0.015, 0.07, count), 0.5 * length)
    return slurred


def _sustain(rng: np.random.Generator, part: Part, samples: Samples, notes: Table) -> None:
    """Shape notes that are bowed, blown or sung."""
    name = part.player.instrument
    count = len(notes["onset"])
    length = notes["end"] - notes["onset"]
    slurred = _articulate(rng, samples, notes)
    notes["gain"] /= samples.rms(notes["row"], notes["skip"], notes["skip"] + length.clip(0.04, 0.6))
    notes["swell"] = rng.normal(0.25, 0.3, count) * length.clip(0, 1)
    notes["fade"] = rng.normal(0.1, 0.4, count) / length.clip(0.7)
    if name in _STEADY and rng.random() < 0.7:
        notes["swell"] *= 0
        notes["fade"] *= 0
    if rng.random() < _VIBRATO.get(name, 0.12):
        widest = 1.1 if name == "voice" or rng.random() < 0.15 else 0.35
        is_long = length > 0.2
        notes["vibrato"] = rng.uniform(0.1, widest) * rng.uniform(0.7, 1.1, count) * is_long
        notes["tremolo"] = rng.uniform(-0.15, 0.25) * is_long
    elif name not in _FIXED_PITCH:  # no breath or bow is quite steady
        unsteadiness = rng.uniform(0, 1)
        notes["vibrato_hz"] = rng.uniform(0.6, 3, count)
        notes["vibrato"] = unsteadiness * rng.normal(0, 0.06, count)
        notes["tremolo"] = unsteadiness * rng.normal(0, 0.12, count)
    if name in _GLIDING:
        slides = rng.random(count) < rng.uniform(*_GLIDING[name])
        interval = np.diff(notes["pitch"], prepend=notes["pitch"][0])
        notes["glide"] = slides * np.where(slurred, -0.5 * interval.clip(-5, 5), rng.normal(-0.3, 0.4, count))


def perform(rng: np.random.Generator, part: Part, samples: Samples, tuning: float) -> Table:
    """`SOUND_COLUMNS`, each note's `row` of the samples, its `pitch` and when it is let go and last `audible`."""
    name = part.player.instrument
    count = len(part.notes)
    lag = 0.008 * _wander(rng, part.notes[:, 0], 0.1) + rng.normal(0, 0.008)
    onset = part.notes[:, 0] + lag
    length = part.notes[:, 1] - part.notes[:, 0]
    if rng.random() < _STACCATO:
        length = np.minimum(length, (length * rng.uniform(0.35, 0.7)).clip(0.07))
    intonation = 0.03 if name in _FIXED_PITCH else 0.16 if name == "voice" else 0.07  # semitones
    pitch = part.notes[:, 2] + tuning + rng.normal(0, intonation / 2) + rng.normal(0, intonation, count)
    rows = _choose_samples(rng, part, pitch)
    phrasing_db = rng.uniform(0.5, 3.5) * _wander(rng, onset, 1.5)
    force_db = phrasing_db + rng.normal(0, 3 if part.player.is_struck else 1.5, count)
    notes = {column: np.zeros(count) for column in SOUND_COLUMNS} | {
        "onset": onset,
        "end": onset + length,
        "let_go": onset + length,
        "audible": np.full(count, np.inf),
        "pitch": pitch,
        "row": rows,
        "speed": 2 ** ((pitch - samples.pitch[rows]) / 12),
        "gain": np.exp(force_db * _NEPERS_PER_DB),
        "darkness": (rng.uniform(-0.3, 0.9) - force_db / 15).clip(0, 1),
        "vibrato_hz": rng.uniform(4.2, 6.8) + rng.normal(0, 0.25, count),
    }
    if part.player.is_struck:
        _strike(rng, part, samples, notes)
    else:
        _sustain(rng, part, samples, notes)
    notes["end"] = np.minimum(notes["end"], _next_strike(onset, part.notes[:, 2])).clip(onset + 0.03)
    notes["audible"] = np.minimum(notes["audible"], notes["end"]).clip(onset + 0.04)
    return notes


def with_ranks(rng: np.random.Generator, notes: Table, instrument: str) -> Table:
    """The notes, perhaps with others that beat against them, in unison or an octave above."""
    if rng.random() >= _RANKS.get(instrument, 0):
        return notes
    ranks = [notes]
    for _ in range(rng.integers(1, 3)):
        octave = 12 if instrument != "voice" and rng.random() < 0.35 else 0
        detuning = rng.normal(0, 0.02 if instrument == "organ" else 0.1) + rng.normal(0, 0.02, len(notes["onset"]))
        factors = {
            "speed": 2 ** ((octave + detuning) / 12),
            "gain": rng.uniform(0.4, 1),
            "vibrato_hz": rng.uniform(0.85, 1.15),
        }
        ranks.append(notes | {name: notes[name] * factor for name, factor in factors.items()})
    return joined(ranks)
