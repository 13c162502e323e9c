"""Sung words, of which few open recordings exist: speech, held and retuned to melodies by the WORLD vocoder.

Plain speech and real phrases of one-line instruments go through it too, so that its sound does not stand for singing.
It needs `pip install pyworld "setuptools<81" piper-tts huggingface_hub`, and the phrases that make_banks.py gathers.

python train/make_singing.py --data DIR
"""

import argparse
import csv
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyworld
import soxr
import torch
from huggingface_hub import hf_hub_download
from make_banks import HELD_OUT
from piper import PiperVoice, SynthesisConfig
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks

import torchtimbre as tt
from torchtimbre.io.audio.samples import read_audio, write_flac

RATE = 16_000
FRAME = 0.005  # seconds, WORLD's default
# Each was trained on public-domain recordings. The number is the pitch around which such a voice sings.
PIPER_VOICES = {
    "en/en_US/ljspeech/medium/en_US-ljspeech-medium": 65,
    "en/en_US/john/medium/en_US-john-medium": 56,
    "en/en_GB/cori/high/en_GB-cori-high": 65,
}
WORDS = (
    "I you we my your me all the and a on in to go know no oh yeah so love night light time day way away home "
    "alone down around now how rain again heart far star fall call hold cold feel see dream free true blue moon "
    "soon run sun one world girl boy walk talk never ever baby maybe over under morning river fire higher"
)
WORDS_PER_SENTENCE = 14
SENTENCES_PER_SPEAKER = 24
SONGS_PER_SPEAKER = {"piper": 40, "librosa": 32}
NOTES_PER_SONG = 44
SPOKEN_SAMPLES = 12 * RATE  # of each speaker
ONE_LINE = ("voice", "violin", "viola", "clarinet", "horn", "trumpet", "trombone", "flute", "harmonica")
VOWEL_FRAMES = 6  # to each side of a syllable's loudest frame; these are held
SHORTEST_SYLLABLE_FRAMES = 22
MELISMA_SHARE = 0.2
BREATH_SHARE = 0.12
SPOKEN_INFLECTION = (-0.4, 0.8)  # the share of the speech's own rises and falls that a song keeps; none if negative
BELTING_SEMITONES = 8  # rock singers go so far above their usual pitch


class Vocoded(NamedTuple):
    """WORLD's description of a sound, with a row for each frame."""

    f0: np.ndarray
    envelope: np.ndarray
    aperiodicity: np.ndarray


def analyse(audio: np.ndarray) -> Vocoded:
    audio = audio.astype(float)
    f0, times = pyworld.dio(audio, RATE, f0_floor=65, f0_ceil=1400)
    f0 = pyworld.stonemask(audio, f0, times, RATE)
    return Vocoded(f0, pyworld.cheaptrick(audio, f0, times, RATE), pyworld.d4c(audio, f0, times, RATE))


def synthesise(sound: Vocoded) -> torch.Tensor:
    audio = pyworld.synthesize(*map(np.ascontiguousarray, sound), RATE)
    return torch.from_numpy(0.9 * audio / np.abs(audio).max()).float()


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


def sung_pitch(rng: np.random.Generator, notes: list[tt.Note], frames: int) -> np.ndarray:
    """The pitch of each frame, with scoops, falls, glides, drift and a vibrato that sets in late."""
    time = np.arange(frames) * FRAME
    index = (np.searchsorted([note.onset for note in notes], time, "right") - 1).clip(0)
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
    before = place.astype(int)
    blend = (place - before)[:, None]
    envelope = speech.envelope[before] ** (1 - blend) * speech.envelope[before + 1] ** blend
    # Singers hold their level better than speakers do.
    level = gaussian_filter1d(envelope.sum(1), 0.08 / FRAME) ** -0.5 * np.exp(0.3 * wander(rng, len(place), 0.1))
    envelope *= (level * (gaussian_filter1d(np.concatenate(sounding), 3) ** 2 + 1e-6))[:, None]
    spoken_share = max(rng.uniform(*SPOKEN_INFLECTION), 0)
    pitch = sung_pitch(rng, notes, len(place)) + spoken_share * inflection(speech.f0)[before]
    f0 = 440 * 2 ** ((pitch - 69) / 12) * (speech.f0[before] > 0)
    return revoiced(rng, Vocoded(f0, envelope, speech.aperiodicity[before])), notes


def melody_near(rng: np.random.Generator, songs: list[Path], centre: float) -> list[tt.Note]:
    line: list[tt.Note] = []
    while len(line) < NOTES_PER_SONG:
        line = [note for note in tt.read_notes(songs[rng.integers(len(songs))]) if note.instrument == "voice"]
    line = line[rng.integers(len(line) - NOTES_PER_SONG + 1) :][:NOTES_PER_SONG]
    centre += rng.normal(0, 3.5) + max(rng.uniform(-1, 1), 0) * BELTING_SEMITONES * (centre < 60)
    shift = round(centre - np.median([note.pitch for note in line]))
    stretch = rng.uniform(0.18, 0.42) / np.median([note.duration for note in line])
    return [tt.Note(0, note.duration * stretch * rng.uniform(0.8, 1.25), note.pitch + shift) for note in line]


def speakers(rng: np.random.Generator, data: Path) -> Iterator[tuple[str, str, np.ndarray, float]]:
    """The collection, the name, the speech and the singing pitch of each."""
    for name, centre in PIPER_VOICES.items():
        hf_hub_download("rhasspy/piper-voices", f"{name}.onnx.json")
        voice = PiperVoice.load(hf_hub_download("rhasspy/piper-voices", f"{name}.onnx"))
        sentences = rng.choice(WORDS.split(), (SENTENCES_PER_SPEAKER, WORDS_PER_SENTENCE))
        chunks = voice.synthesize(". ".join(" ".join(words).capitalize() for words in sentences), SynthesisConfig())
        audio = np.concatenate([chunk.audio_float_array for chunk in chunks])
        yield "piper", Path(name).name, soxr.resample(audio, voice.config.sample_rate, RATE), centre
    for path in sorted((data / "other").glob("librispeech_*")):
        audio = read_audio(path, RATE).numpy()
        f0 = analyse(audio).f0
        yield "librosa", path.stem, audio, 65 if np.median(f0[f0 > 0]) > 165 else 56


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="the folder that docs/training.md describes")
    parser.add_argument("--out", type=Path, default=Path("banks"))
    args = parser.parse_args()
    rng = np.random.default_rng(0)
    songs = sorted((args.data / "scores" / "midi" / "lieder").glob("*.mid"))
    folder = args.out / "vocoded"
    index = [("path", "instrument", "collection")]

    def store(name: str, sound: Vocoded, notes: list[tt.Note], instrument: str, collection: str) -> None:
        write_flac(folder / f"{name}.flac", synthesise(sound), RATE)
        tt.write_notes(folder / f"{name}.csv", notes)
        index.append((f"{name}.flac", instrument, collection))

    for collection, name, audio, centre in speakers(rng, args.data):
        # The same voices, through the same vocoder, are no music when they only speak.
        write_flac(args.out / "other" / f"{name}-vocoded.flac", synthesise(analyse(audio[:SPOKEN_SAMPLES])), RATE)
        speech = analyse(audio)
        for number in range(SONGS_PER_SPEAKER[collection] if songs else 0):
            store(f"{name}-{number}", *sing(rng, speech, melody_near(rng, songs, centre)), "voice", collection)

    with (args.out / "phrases" / "index.csv").open() as stream:
        phrases = [row for row in csv.DictReader(stream) if row["instrument"] in ONE_LINE]
    for row in phrases:
        # Choirs are many already, and these violinists play chords, which WORLD cannot.
        if row["collection"] in ("choral-singing", "bach-violin", HELD_OUT):
            continue
        path = args.out / "phrases" / row["path"]
        sound = analyse(read_audio(path, RATE).numpy())
        for shift in (-3, 3):
            notes = [replace(note, pitch=note.pitch + shift) for note in tt.read_notes(path.with_suffix(".csv"))]
            shifted = sound._replace(f0=sound.f0 * 2 ** (shift / 12))
            store(f"{path.stem}{shift:+}", shifted, notes, row["instrument"], row["collection"])
    with (folder / "index.csv").open("w", newline="") as stream:
        csv.writer(stream).writerows(index)


if __name__ == "__main__":
    main()
