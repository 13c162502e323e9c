"""Sung words, of which few open recordings exist: speech, held and retuned to melodies by the WORLD vocoder.

Plain speech and real phrases of one-line instruments go through it too, so that its sound does not stand for singing.
It needs `pip install pyworld "setuptools<81" piper-tts huggingface_hub`, and the phrases that make_banks.py gathers.

python train/make_singing.py --data DIR
"""

import argparse
import csv
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyworld
import soxr
import torch
from huggingface_hub import hf_hub_download
from make_banks import HELD_OUT
from piper import PiperVoice, SynthesisConfig
from singing import Vocoded, sing

import torchtimbre as tt
from torchtimbre.io.audio.samples import read_audio, write_flac

RATE = 16_000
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
BELTING_SEMITONES = 8  # rock singers go so far above their usual pitch


def analyse(audio: np.ndarray) -> Vocoded:
    audio = audio.astype(float)
    f0, times = pyworld.dio(audio, RATE, f0_floor=65, f0_ceil=1400)
    f0 = pyworld.stonemask(audio, f0, times, RATE)
    return Vocoded(f0, pyworld.cheaptrick(audio, f0, times, RATE), pyworld.d4c(audio, f0, times, RATE))


def synthesise(sound: Vocoded) -> torch.Tensor:
    audio = pyworld.synthesize(*map(np.ascontiguousarray, sound), RATE)
    return torch.from_numpy(0.9 * audio / np.abs(audio).max()).float()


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
