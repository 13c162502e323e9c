"""Holding and retuning speech, as the WORLD vocoder describes it, until it sings a melody."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks

import torchtimbre as tt

FRAME = 0.005  # seconds, WORLD's default
VOWEL_FRAMES = 6  # to each side of a syllable's loudest frame; these are held
SHORTEST_SYLLABLE_FRAMES = 22
MELISMA_SHARE = 0.2
BREATH_SHARE = 0.12
SPOKEN_INFLECTION = (-0.4, 0.8)  # the share of the speech's own rises and falls that a song keeps; none if negative
RETUNING_SECONDS = 0.01  # over which one note's correction gives way to the next's


class Vocoded(NamedTuple):
    """WORLD's description of a sound, with a row for each frame."""

    f0: np.ndarray
    envelope: np.ndarray
    aperiodicity: np.ndarray


def syllables(speech: Vocoded) -> np.ndarray:
    """`(syllables, 3)`: the first, the loudest and the last frame of each."""
    level = gaussian_filter1d(10 * np.log10(speech.envelope[:, 20:200].sum(1)), 3)  # 300 Hz to 3 kHz
    peaks, _ = find_peaks(level, height=np.percentile(level, 95) - 14, distance=SHORTEST_SYLLABLE_FRAMES, prominence=3)
    peaks = peaks[speech.f0[peaks] > 0]
    dips = np.array([first + level[first:last].argmin() for first, last in pairwise(peaks)])
    centres = peaks[1:-1]
    reach = 2 * SHORTEST_SYLLABLE_FRAMES
    return np.column_stack([dips[:-1].clip(centres - reach), centres, dips[1:].clip(max=centres + reach)])


def held(syllable: np.ndarray, frames: int) -> np.ndarray:
    """The frames of speech to read, so that a syllable lasts so long: its consonants keep their pace."""
    first, centre, last = syllable
    vowel = [max(centre - VOWEL_FRAMES, first + 1), min(centre + VOWEL_FRAMES, last - 1)]
    before = min(vowel[0] - first, 0.25 * frames)
    after = min(last - vowel[1], 0.3 * frames)
    return np.interp(np.arange(frames), [0, before, frames - after, frames], [first, *vowel, last])


def wander(rng: np.random.Generator, frames: int, seconds: float) -> np.ndarray:
    curve = gaussian_filter1d(rng.normal(size=frames), seconds / FRAME)
    return curve / curve.std()


def latest_note(notes: list[tt.Note], frames: int) -> np.ndarray:
    """For each frame, the number of the note that began last."""
    return (np.searchsorted([note.onset for note in notes], np.arange(frames) * FRAME, "right") - 1).clip(0)


def sung_pitch(rng: np.random.Generator, notes: list[tt.Note], frames: int) -> np.ndarray:
    """The pitch of each frame, with scoops, falls, glides, drift and a vibrato that sets in late."""
    time = np.arange(frames) * FRAME
    index = latest_note(notes, frames)
    onset, offset, pitch = np.array([(note.onset, note.offset, note.pitch) for note in notes])[index].T
    age = (time - onset).clip(0)
    looseness = rng.uniform(0.3, 1.3)
    scoop = -rng.exponential(0.8 * looseness, len(notes))[index] * np.exp(-age / rng.uniform(0.03, 0.08))
    fall = -rng.exponential(0.5 * looseness, len(notes))[index] * np.exp(-(offset - time).clip(0) / 0.04)
    line = gaussian_filter1d(pitch + scoop + fall, rng.uniform(0.01, 0.03) / FRAME)
    turns = np.cumsum(rng.uniform(4.8, 6.4) + 0.3 * wander(rng, frames, 0.3)) * FRAME
    vibrato = rng.uniform(0, 0.75) ** 2 * np.sin(2 * np.pi * turns) * (age / 0.25 - 0.6).clip(0, 1)
    return line + vibrato + looseness * (0.13 * wander(rng, frames, 0.06) + 0.05 * wander(rng, frames, 0.008))


def inflection(f0: np.ndarray) -> np.ndarray:
    """Semitones by which speech rises and falls within its syllables."""
    voiced = np.flatnonzero(f0)
    pitch = np.interp(np.arange(len(f0)), voiced, 12 * np.log2(f0[voiced]))
    return (pitch - gaussian_filter1d(pitch, 0.1 / FRAME)).clip(-2, 2)


def in_tune(bends: np.ndarray, notes: list[tt.Note], is_voiced: np.ndarray) -> np.ndarray:
    """Each note's bends, about their own median. Or a held vowel would keep the whole note off its labelled pitch."""
    index = latest_note(notes, len(bends))
    medians = np.zeros(len(notes))
    for number in np.unique(index[is_voiced]):
        medians[number] = np.median(bends[is_voiced & (index == number)])
    return bends - gaussian_filter1d(medians[index], RETUNING_SECONDS / FRAME)


def revoiced(rng: np.random.Generator, sound: Vocoded) -> Vocoded:
    """As if from a throat of another size, with more or less force and breath."""
    bins = np.arange(sound.envelope.shape[1])
    source = (bins * np.exp(rng.normal(-0.01, 0.08))).round().astype(int).clip(0, bins[-1])
    tilt = (1 + bins / 40) ** rng.uniform(-0.3, 1.8)
    return Vocoded(sound.f0, sound.envelope[:, source] * tilt, sound.aperiodicity ** rng.uniform(0.5, 1.6))


def sing(rng: np.random.Generator, speech: Vocoded, melody: list[tt.Note]) -> tuple[Vocoded, list[tt.Note]]:
    """A syllable for each note, or for two. Rests become short breaths."""
    spoken = syllables(speech)
    syllable = rng.integers(len(spoken))
    reading, sounding, notes = [], [], []
    time = 0.0
    while melody:
        count = 2 if rng.random() < MELISMA_SHARE else 1
        slur, melody = melody[:count], melody[count:]
        lengths = [round(np.clip(note.duration, 0.12, 1.8) / FRAME) for note in slur]
        frames = held(spoken[syllable % len(spoken)], sum(lengths))
        syllable += 1
        consonant = min(np.argmax(speech.f0[frames.round().astype(int)] > 0), lengths[0] // 3) * FRAME
        for note, length in zip(slur, lengths):
            notes.append(tt.Note(time + consonant, time + length * FRAME - 0.02, note.pitch))
            time += length * FRAME
            consonant = 0
        breath = round(rng.uniform(0.15, 0.6) / FRAME) if rng.random() < BREATH_SHARE else 0
        time += breath * FRAME
        reading += [frames, np.full(breath, frames[-1])]
        sounding += [np.ones(len(frames)), np.zeros(breath)]
    place = np.concatenate(reading)
    is_sounding = np.concatenate(sounding) > 0
    before = place.astype(int)
    blend = (place - before)[:, None]
    envelope = speech.envelope[before] ** (1 - blend) * speech.envelope[before + 1] ** blend
    # Singers hold their level better than speakers do.
    level = gaussian_filter1d(envelope.sum(1), 0.08 / FRAME) ** -0.5 * np.exp(0.3 * wander(rng, len(place), 0.1))
    envelope *= (level * (gaussian_filter1d(is_sounding.astype(float), 3) ** 2 + 1e-6))[:, None]
    spoken_share = max(rng.uniform(*SPOKEN_INFLECTION), 0)
    is_voiced = speech.f0[before] > 0
    bends = in_tune(spoken_share * inflection(speech.f0)[before], notes, is_voiced & is_sounding)
    pitch = sung_pitch(rng, notes, len(place)) + bends
    f0 = 440 * 2 ** ((pitch - 69) / 12) * is_voiced
    return revoiced(rng, Vocoded(f0, envelope, speech.aperiodicity[before])), notes
