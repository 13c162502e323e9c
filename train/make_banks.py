"""Gather what the recipes in this folder train on: only sources whose terms allow an MIT release.

python train/make_banks.py --data DIR
"""

import argparse
import csv
import shutil
from pathlib import Path

import soxr
import torch

from torchtimbre.data.bank import BANK_SAMPLE_RATE, NoteBank, Sample, Take
from torchtimbre.data.importing import load_bank
from torchtimbre.data.solos import cut_solo
from torchtimbre.instruments import INSTRUMENTS, OTHER, PROGRAMS
from torchtimbre.io.audio import read_audio

FONTS = {"fluid": "FluidR3_GM.sf2", "muse": "MuseScore_General_Full.sf2"}
FONT_PROGRAMS = PROGRAMS | {
    "violin": (40, 110),
    "trumpet": (56, 59),
    "oboe": (68, 69),
    "electric_bass": (33, 34, 35),
    "synth": (80, 81, 38, 62, 90),
    # Electric piano, dulcimer, harmonica, whistle, sitar, koto, kalimba, bagpipe and steel drums.
    OTHER: (4, 15, 22, 78, 104, 107, 108, 109, 114),
    "section": (48,),
}
SECTIONS = {"violin": (62, 96), "viola": (53, 61), "cello": (36, 52)}
BASS_PITCHES = (28, 62)
# Open violas are scarce. A violin played this much slower has a viola's resonances.
VIOLA_SEMITONES = -4
# Left for measuring, though their terms would allow training.
UNHEARD = ("sms-tools",)


def open_rows(index: Path) -> list[dict[str, str]]:
    with index.open() as stream:
        return [row for row in csv.DictReader(stream) if row["licence"] == "open" and row["collection"] not in UNHEARD]


def rebuilt(notes: list[tuple[Sample, Take]]) -> NoteBank:
    return NoteBank.from_samples((sample for sample, _ in notes), takes=(take for _, take in notes))


def notes_of(bank: NoteBank) -> list[tuple[Sample, Take]]:
    return [(bank[row], take) for row, take in enumerate(bank.note_takes())]


def real_notes(data: Path) -> NoteBank:
    notes = []
    for sample, _ in notes_of(load_bank(data / "notes", report=print).select(without=["vpo", "quartertone"])):
        if (sample.instrument, sample.collection) == ("guitar", "karoryfer"):
            sample = sample._replace(instrument="electric_guitar")
        notes.append((sample, Take(f"{sample.collection}_{sample.instrument}")))
    for sample, take in notes_of(load_bank(data / "more-notes", report=print).select(licences=["open"])):
        notes.append((sample if sample.instrument in INSTRUMENTS else sample._replace(instrument=OTHER), take))
    return rebuilt(notes)


def solo_notes(data: Path) -> NoteBank:
    notes = []
    for row in open_rows(data / "solos" / "index.csv"):
        if row["instrument"] in ("violin", "voice"):
            for audio, pitch in cut_solo(read_audio(data / "solos" / row["path"], BANK_SAMPLE_RATE), BANK_SAMPLE_RATE):
                player = row["player"].rpartition("-")[0] if row["collection"] == "choral-singing" else row["player"]
                notes.append((Sample(audio, pitch, row["instrument"], row["collection"]), Take(player)))
    return rebuilt(notes)


def as_violas(bank: NoteBank) -> NoteBank:
    notes = []
    for sample, take in notes_of(bank.select(instruments=["violin"], pitches=(0, 88), without=["philharmonia"])):
        slower = torch.from_numpy(soxr.resample(sample.audio.numpy(), 2 ** (VIOLA_SEMITONES / 12), 1))
        viola = Sample(slower[: bank.audio.shape[1]], sample.pitch + VIOLA_SEMITONES, "viola", "slowed-violins")
        notes.append((viola, take))
    return rebuilt(notes)


def font_notes(path: Path) -> NoteBank:
    notes = []
    for sample, take in notes_of(load_bank(path, programs=FONT_PROGRAMS, report=print)):
        pitch = round(sample.pitch)
        if sample.instrument == "section":
            names = [name for name, (low, high) in SECTIONS.items() if low <= pitch <= high]
            notes += [(sample._replace(instrument=name), take) for name in names]
        elif sample.instrument != "electric_bass" or BASS_PITCHES[0] <= pitch <= BASS_PITCHES[1]:
            notes.append((sample, take))
    return rebuilt(notes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="the folder that docs/model-card.md describes")
    parser.add_argument("--fonts", type=Path, default=Path("/usr/share/sounds/sf2"))
    parser.add_argument("--out", type=Path, default=Path("banks"))
    parser.add_argument("--only", choices=["recordings", "fonts"])
    args = parser.parse_args()
    if args.only != "fonts":
        for kind in ("rooms", "drums", "other"):
            (args.out / kind).mkdir(parents=True, exist_ok=True)
            for row in open_rows(args.data / kind / "index.csv"):
                shutil.copyfile(args.data / kind / row["path"], args.out / kind / row["path"])
        shutil.copyfile(args.data / "scores" / "musicnet.csv.gz", args.out / "musicnet.csv.gz")
        real = NoteBank.merge([solo_notes(args.data), real_notes(args.data)])
        NoteBank.merge([real, as_violas(real)]).save(args.out / "real.safetensors")
    if args.only != "recordings":
        for name, file in FONTS.items():
            font_notes(args.fonts / file).save(args.out / f"{name}.safetensors")


if __name__ == "__main__":
    main()
