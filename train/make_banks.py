"""Gather what the recipes in this folder train on: only sources whose terms allow an MIT release.

python train/make_banks.py --data DIR
"""

import argparse
import csv
import gzip
import shutil
import subprocess
import warnings
from dataclasses import replace
from pathlib import Path

import soxr
import torch
from synthesizers import synthesizer_notes

import torchtimbre as tt
from torchtimbre.data.bank import BANK_SAMPLE_RATE, NoteBank, Sample, Take
from torchtimbre.data.importing import load_bank
from torchtimbre.data.solos import cut_solo
from torchtimbre.data.soundfont import PROGRAMS_PER_BANK
from torchtimbre.instruments import INSTRUMENTS, OTHER, PROGRAMS
from torchtimbre.io.audio import read_audio
from torchtimbre.io.midi_reading import read_midi_parts
from torchtimbre.models.storage import save_model
from torchtimbre.training.averaging import average_weights

FONTS = {"fluid": "FluidR3_GM.sf2", "muse": "MuseScore_General_Full.sf2"}


def in_bank(bank: int, *programs: int) -> tuple[int, ...]:
    return tuple(PROGRAMS_PER_BANK * bank + program for program in programs)


FONT_PROGRAMS = PROGRAMS | {
    "flute": (73, 72),
    "oboe": (68, 69),
    "trumpet": (56, 59),
    # MuseScore's later banks have each string section, bowed and plucked.
    "violin": (40, 110, *in_bank(20, 48, 45)),
    "viola": (41, *in_bank(30, 48, 49, 45)),
    "cello": (42, *in_bank(40, 48, 45)),
    "double_bass": (43, 32, *in_bank(50, 48)),
    "electric_guitar": (*PROGRAMS["electric_guitar"], *in_bank(8, 26, 28)),
    "accordion": (21, 23, *in_bank(8, 21)),
    "synth": (80, 81, 38, 62, 90),
    # Electric pianos, clavinet, dulcimer, harmonica, recorder, pan flute, whistle, sitar, koto, kalimba, bagpipe,
    # steel drums and mandolin.
    OTHER: (4, 5, 7, 15, 22, 74, 75, 78, 104, 107, 108, 109, 114, *in_bank(16, 25)),
}
# A SoundFont plays any key, but a violin that reaches the cello's lowest note teaches the wrong thing.
PLAYABLE = {
    "flute": (60, 100),
    "oboe": (52, 91),
    "trumpet": (52, 86),
    "violin": (55, 100),
    "viola": (48, 86),
    "cello": (36, 81),
    "double_bass": (28, 62),
    "voice": (40, 81),
    "electric_guitar": (40, 86),
    "electric_bass": (28, 62),
    "banjo": (48, 84),
    OTHER: (48, 91),
}
# Open violas and trumpets are scarce. Played faster or slower, a relative has their resonances.
# Each collection that is made so: (from, to, semitones, highest pitch taken, collections left out).
RESIZED = {
    "slowed-violins": ("violin", "viola", -4, 88, ["philharmonia"]),
    "quickened-cellos": ("cello", "viola", 12, 72, ["philharmonia"]),
    "quickened-trombones": ("trombone", "trumpet", 12, 73, []),
}
ONE_LINE = ("violin", "voice", "trumpet", "harmonica")  # solos that can be cut into notes
# Left for measuring, though their terms would allow training.
UNHEARD = ("sms-tools",)
UNHEARD_INSTRUMENTS = ("erhu", "sitar")  # for measuring how well a new instrument is learned
# Power chords and strummed ones.
CHORDS = {"ax_grinder": "electric_guitar", "bainter": "guitar"}
BAND_SCORES = ("freedoom", "freedoom_attic", "malandro", "easyrpg", "groove")
# The recipes tune the weights of these commits, which their own recipes made from the same sources.
CHAMBER_COMMIT = "badef37"
BANDS_COMMIT = "fbe4320"
STARTING_WEIGHTS = {
    "starting-pitch": (CHAMBER_COMMIT, "pitch"),
    "chamber-recogniser": (CHAMBER_COMMIT, "recogniser"),
    "band-recogniser": (BANDS_COMMIT, "recogniser"),
}


def open_rows(index: Path) -> list[dict[str, str]]:
    with index.open() as stream:
        return [row for row in csv.DictReader(stream) if row["licence"] == "open" and row["collection"] not in UNHEARD]


def class_of(instrument: str) -> str:
    return instrument if instrument in INSTRUMENTS else OTHER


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
        notes.append((sample._replace(instrument=class_of(sample.instrument)), take))
    return rebuilt(notes)


def solo_notes(data: Path) -> NoteBank:
    notes = []
    for row in open_rows(data / "solos" / "index.csv"):
        if row["instrument"] in ONE_LINE:
            for audio, pitch in cut_solo(read_audio(data / "solos" / row["path"], BANK_SAMPLE_RATE), BANK_SAMPLE_RATE):
                player = row["player"].rpartition("-")[0] if row["collection"] == "choral-singing" else row["player"]
                notes.append((Sample(audio, pitch, class_of(row["instrument"]), row["collection"]), Take(player)))
    return rebuilt(notes)


def resized(bank: NoteBank) -> NoteBank:
    notes = []
    for collection, (source, target, semitones, highest, without) in RESIZED.items():
        lowest = PLAYABLE[target][0] - semitones - 0.5
        for sample, take in notes_of(bank.select(instruments=[source], pitches=(lowest, highest), without=without)):
            audio = torch.from_numpy(soxr.resample(sample.audio.numpy(), 2 ** (semitones / 12), 1))
            notes.append((Sample(audio[: bank.audio.shape[1]], sample.pitch + semitones, target, collection), take))
    return rebuilt(notes)


def is_playable(sample: Sample) -> bool:
    low, high = PLAYABLE.get(sample.instrument, (0, 127))
    return low <= round(sample.pitch) <= high


def font_notes(path: Path) -> NoteBank:
    notes = notes_of(load_bank(path, programs=FONT_PROGRAMS, report=print))
    return rebuilt([(sample, take) for sample, take in notes if is_playable(sample)])


def band_notes(data: Path) -> NoteBank:
    notes = notes_of(load_bank(data / "band-notes", report=print))
    kept = [(sample, take) for sample, take in notes if sample.instrument not in UNHEARD_INSTRUMENTS]
    return rebuilt([(sample._replace(instrument=class_of(sample.instrument)), take) for sample, take in kept])


def copy_starting_weights(out: Path) -> None:
    for name, (commit, model) in STARTING_WEIGHTS.items():
        command = ["git", "show", f"{commit}:torchtimbre/models/weights/{model}.safetensors"]
        weights = subprocess.check_output(command, cwd=Path(__file__).parent)
        (out / f"{name}.safetensors").write_bytes(weights)


def average_starting_recognisers(out: Path) -> None:
    """One was tuned from the other, so their encoders can be averaged. The mean errs less than either."""
    model = tt.load_model(out / "band-recogniser.safetensors")
    chamber = tt.load_model(out / "chamber-recogniser.safetensors")
    average_weights(model.listeners, chamber.listeners.state_dict(), 0.5)
    model.exemplars = {}  # they are features of the encoders as they were
    save_model(model, out / "starting-recogniser.safetensors")


def gather_phrases(data: Path, out: Path) -> None:
    """Open playing of one instrument, with the notes that the starting note finder hears in it."""
    found = [
        (data / kind / row["path"], row["instrument"], row["collection"], row["player"])
        for kind in ("solos", "playing")
        for row in open_rows(data / kind / "index.csv")
        if " " not in row["instrument"]
    ]
    for name, instrument in CHORDS.items():
        found += [(path, instrument, name, name) for path in sorted((data / "band-notes/chords").glob(f"{name}_*"))]
    folder = out / "phrases"
    folder.mkdir(exist_ok=True)
    index = [("path", "instrument", "collection")]
    for number, (path, instrument, collection, player) in enumerate(found):
        copy = folder / f"{player}-{number}{path.suffix}"
        shutil.copyfile(path, copy)
        notes = tt.find_notes(copy, pitch_model=out / "starting-pitch.safetensors")
        tt.write_notes(copy.with_suffix(".csv"), [replace(note, bends=()) for note in notes])
        index.append((copy.name, class_of(instrument), collection))
    with (folder / "index.csv").open("w", newline="") as stream:
        csv.writer(stream).writerows(index)


def gather_band_scores(data: Path, out: Path) -> None:
    """One table, which loads in seconds where the MIDI files take minutes."""
    files = [path for name in BAND_SCORES for path in sorted((data / "scores" / "midi" / name).glob("*.mid"))]
    with gzip.open(out / "bands.csv.gz", "wt") as stream, warnings.catch_warnings(action="ignore"):
        stream.write("piece,onset,offset,pitch,instrument\n")
        for piece, path in enumerate(files):
            for number, part in enumerate(read_midi_parts(path, drums=True)):
                name = part[0].instrument if part[0].instrument in (*INSTRUMENTS, "drums") else ""
                stream.writelines(
                    f"{piece},{n.onset:.3f},{n.offset:.3f},{round(n.pitch)},{name}#{number}\n" for n in part
                )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="the folder that docs/model-card.md describes")
    parser.add_argument("--fonts", type=Path, default=Path("/usr/share/sounds/sf2"))
    parser.add_argument("--out", type=Path, default=Path("banks"))
    parser.add_argument("--only", choices=["recordings", "fonts", "bands"])
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    if args.only in (None, "recordings"):
        for kind in ("rooms", "drums", "other"):
            (args.out / kind).mkdir(exist_ok=True)
            for row in open_rows(args.data / kind / "index.csv"):
                shutil.copyfile(args.data / kind / row["path"], args.out / kind / row["path"])
        shutil.copyfile(args.data / "scores" / "musicnet.csv.gz", args.out / "musicnet.csv.gz")
        real = NoteBank.merge([solo_notes(args.data), real_notes(args.data)])
        NoteBank.merge([real, resized(real)]).save(args.out / "real.safetensors")
    if args.only in (None, "fonts"):
        for name, file in FONTS.items():
            font_notes(args.fonts / file).save(args.out / f"{name}.safetensors")
    if args.only in (None, "bands"):
        copy_starting_weights(args.out)
        average_starting_recognisers(args.out)
        gather_phrases(args.data, args.out)
        gather_band_scores(args.data, args.out)
        NoteBank.merge([band_notes(args.data), rebuilt(synthesizer_notes())]).save(args.out / "band.safetensors")


if __name__ == "__main__":
    main()
