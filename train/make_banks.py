"""Gather what the recipes in this folder train on: only sources whose terms allow an MIT release.

What the folder lacks is named, with its address, and the recipes are copied beside the banks without it.

python train/make_banks.py --data DIR
"""

import argparse
import gzip
import shutil
import subprocess
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import debian_sounds
import manifest
import soxr
import torch
import yaml
from solos import cut_solo
from synthesizers import synthesizer_notes
from torch import Tensor

import torchtimbre as tt
from torchtimbre.data.bank import BANK_SAMPLE_RATE, NOTE_SECONDS, NoteBank, Sample, Take
from torchtimbre.data.importing import load_bank
from torchtimbre.data.soundfont import PROGRAMS_PER_BANK
from torchtimbre.functional.units import peak_normalize
from torchtimbre.instruments import INSTRUMENTS, OTHER, PROGRAMS
from torchtimbre.io.audio.samples import read_audio, write_flac
from torchtimbre.io.delimited import write_csv
from torchtimbre.io.notes.midi_reading import read_midi_parts
from torchtimbre.models.storage import NOTE_FINDER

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
    "synth": (80, 81, 38, 39, 50, 62, 87, 89, 90),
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
UNCLEAR_TERMS = ("vpo", "quartertone")
UNHEARD_INSTRUMENTS = ("erhu", "sitar")  # for measuring how well a new instrument is learned
# Power chords and strummed ones.
CHORDS = {"ax_grinder": "electric_guitar", "bainter": "guitar"}
WHOLE_IN_DEBIAN = ("sectoid", "belofilms")  # of which the data folder has only excerpts
PEAK = 0.9
BAND_SCORES = ("freedoom", "freedoom_attic", "malandro", "easyrpg", "groove")
RECIPES = ("recogniser.yaml", "strokes.yaml", "mask.yaml", "note-finder.yaml")
PASSAGE_FILES = ("scores", "band_scores", "rooms", "drum_strokes", "backdrops")
SINGING = "vocoded"
FINDER_COMMIT = "badef37"  # the note finder's recipe tunes the weights of this commit

# Designs and checkpoints are chosen on players whom no model learns from. Those whose terms forbid a release serve
# first. A class that has none gives up an open player, or else is played by a third SoundFont.
HELD_OUT = "held-out"
HELD_OUT_LICENCES = ["sharealike", "measure"]
HELD_OUT_PLAYERS = (
    "atonia_vibraphone",
    "nsynth_bass_synthetic_033",
    "nsynth_guitar_electronic_022",
    "tonejs_bass",
    "vcsl_saxophone",
    "vcsl_tenor",
    "berklee-riff",
    "placeboing",
    "teaboi",
    "vocalset-f5",
    "vocalset-m4",
)
HELD_OUT_FONT = "TimGM6mb.sf2"
HELD_OUT_PROGRAMS = {
    "accordion": (21,),
    "electric_bass": (33,),
    "electric_guitar": (27, 29),
    "saxophone": (65,),
    "synth": (81,),
    "viola": (41,),
}


Notes = list[tuple[Sample, Take]]


def open_rows(index: Path) -> list[dict[str, str]]:
    return [row for row in manifest.index_rows(index) if row["licence"] == "open" and row["collection"] not in UNHEARD]


def class_of(instrument: str) -> str:
    return instrument if instrument in INSTRUMENTS else OTHER


def save_bank(notes: Notes, path: Path) -> None:
    if notes:
        NoteBank.from_samples((sample for sample, _ in notes), takes=(take for _, take in notes)).save(path)


def notes_of(source: Path, programs: dict | None = None) -> Notes:
    if not (source.is_file() or manifest.index_rows(source / "index.csv")):
        return []
    bank = load_bank(source, programs=programs, report=print)
    return [(bank[row], take) for row, take in enumerate(bank.note_takes())]


def real_notes(data: Path) -> tuple[Notes, Notes]:
    """Those to train on, and those that are held out."""
    notes = []
    for sample, _ in notes_of(data / "notes"):
        if sample.collection in UNCLEAR_TERMS:
            continue
        if (sample.instrument, sample.collection) == ("guitar", "karoryfer"):
            sample = sample._replace(instrument="electric_guitar")
        notes.append((sample, Take(f"{sample.collection}_{sample.instrument}")))
    for sample, take in notes_of(data / "more-notes"):
        notes.append((sample._replace(instrument=class_of(sample.instrument)), take))
    training = []
    held_out = []
    for sample, take in notes:
        if take.player in HELD_OUT_PLAYERS or take.licence in HELD_OUT_LICENCES:
            held_out.append((sample._replace(collection=HELD_OUT), take))
        else:
            training.append((sample, take))
    return training, held_out


def solo_notes(data: Path) -> Notes:
    notes = []
    for row in open_rows(data / "solos" / "index.csv"):
        if row["instrument"] in ONE_LINE:
            for audio, pitch in cut_solo(read_audio(data / "solos" / row["path"], BANK_SAMPLE_RATE), BANK_SAMPLE_RATE):
                player = row["player"].rpartition("-")[0] if row["collection"] == "choral-singing" else row["player"]
                notes.append((Sample(audio, pitch, class_of(row["instrument"]), row["collection"]), Take(player)))
    return notes


def resized(real: Notes) -> Notes:
    notes = []
    length = int(NOTE_SECONDS * BANK_SAMPLE_RATE)
    for collection, (source, target, semitones, highest, without) in RESIZED.items():
        lowest = PLAYABLE[target][0] - semitones - 0.5
        for sample, take in real:
            if sample.instrument == source and lowest <= sample.pitch <= highest and sample.collection not in without:
                audio = torch.from_numpy(soxr.resample(sample.audio.numpy(), 2 ** (semitones / 12), 1))
                notes.append((Sample(audio[:length], sample.pitch + semitones, target, collection), take))
    return notes


def is_playable(sample: Sample) -> bool:
    low, high = PLAYABLE.get(sample.instrument, (0, 127))
    return low <= round(sample.pitch) <= high


def font_notes(path: Path, programs: dict, collection: str) -> Notes:
    notes = notes_of(path, programs)
    return [(sample._replace(collection=collection), take) for sample, take in notes if is_playable(sample)]


def synth_bass_notes(share: Path) -> Notes:
    length = int(NOTE_SECONDS * BANK_SAMPLE_RATE)
    basses = debian_sounds.synth_basses(share)
    return [(Sample(audio[:length], pitch, "synth", "sonic-pi"), Take("sonic-pi")) for audio, pitch in basses]


def band_notes(data: Path) -> Notes:
    notes = notes_of(data / "band-notes")
    kept = [(sample, take) for sample, take in notes if sample.instrument not in UNHEARD_INSTRUMENTS]
    return [(sample._replace(instrument=class_of(sample.instrument)), take) for sample, take in kept]


def copy_starting_finder(out: Path) -> None:
    command = ["git", "show", f"{FINDER_COMMIT}:torchtimbre/models/weights/pitch.safetensors"]
    result = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True)
    if result.returncode:
        print(f"this clone lacks commit {FINDER_COMMIT}, so the note finder will start from random weights")
    else:
        (out / "starting-pitch.safetensors").write_bytes(result.stdout)


def playing(data: Path, share: Path) -> Iterator[tuple[Tensor, str, str, str]]:
    """Open playing of one instrument: its sound, class, collection and player."""
    for kind in ("solos", "playing", "more-playing"):
        for row in open_rows(data / kind / "index.csv"):
            if " " not in row["instrument"] and row["collection"] not in WHOLE_IN_DEBIAN:
                audio = read_audio(data / kind / row["path"], BANK_SAMPLE_RATE)
                yield audio, class_of(row["instrument"]), row["collection"], row["player"]
    for name, instrument in CHORDS.items():
        for path in sorted((data / "band-notes/chords").glob(f"{name}_*")):
            yield read_audio(path, BANK_SAMPLE_RATE), instrument, name, name
    for audio in debian_sounds.metal_guitar(share):
        yield audio, "electric_guitar", "sectoid", "carlos-viola-iborra"
    for audio in debian_sounds.strummed_guitar(share):
        yield audio, "guitar", "belofilms", "gabriel-verdugo-soto"


def gather_phrases(data: Path, share: Path, out: Path) -> None:
    """That playing, with the notes that the bundled note finder hears in it."""
    folder = out / "phrases"
    index = [("path", "instrument", "collection")]
    for number, (audio, instrument, collection, player) in enumerate(playing(data, share)):
        if notes := tt.find_notes(audio, sample_rate=BANK_SAMPLE_RATE, pitch_model=NOTE_FINDER):
            path = folder / f"{player}-{number}.flac"
            write_flac(path, PEAK * peak_normalize(audio), BANK_SAMPLE_RATE)
            tt.write_notes(path.with_suffix(".csv"), [replace(note, bends=()) for note in notes])
            index.append((path.name, instrument, HELD_OUT if player in HELD_OUT_PLAYERS else collection))
    if len(index) > 1:
        write_csv(folder / "index.csv", index)


def gather_surroundings(data: Path, share: Path, fonts: Path, out: Path) -> None:
    """Rooms, drum strokes, and what is not music."""
    for kind in ("rooms", "drums", "other"):
        (out / kind).mkdir(exist_ok=True)
        for row in open_rows(data / kind / "index.csv"):
            shutil.copyfile(data / kind / row["path"], out / kind / row["path"])
    for kind in debian_sounds.SONIC_PI_BACKDROPS:
        (out / kind).mkdir(exist_ok=True)
        for path in debian_sounds.backdrops(share, kind):
            shutil.copyfile(path, out / kind / path.name)
    strokes = [*debian_sounds.sampled_strokes(share)]
    for name, file in FONTS.items():
        if (fonts / file).is_file():
            strokes += debian_sounds.font_strokes(name, fonts / file)
    for name, audio in strokes:
        write_flac(out / "drums" / f"{name}.flac", PEAK * peak_normalize(audio), BANK_SAMPLE_RATE)


def gather_band_scores(data: Path, out: Path) -> None:
    """One table, which loads in seconds where the MIDI files take minutes."""
    files = [path for name in BAND_SCORES for path in sorted((data / "scores" / "midi" / name).glob("*.mid"))]
    if not files:
        return
    with gzip.open(out / "bands.csv.gz", "wt") as stream, warnings.catch_warnings(action="ignore"):
        stream.write("piece,onset,offset,pitch,instrument\n")
        for piece, path in enumerate(files):
            for number, part in enumerate(read_midi_parts(path, drums=True)):
                name = part[0].instrument if part[0].instrument in (*INSTRUMENTS, "drums") else ""
                stream.writelines(
                    f"{piece},{n.onset:.3f},{n.offset:.3f},{round(n.pitch)},{name}#{number}\n" for n in part
                )


def recipe_for_what_is_there(recipe: dict, out: Path) -> dict:
    """With paths into `out`, and without the material, collections and players that it lacks."""

    def present(paths: str | list) -> list:
        entries = [x if isinstance(x, dict) else {"path": x} for x in ([paths] if isinstance(paths, str) else paths)]
        moved = (entry | {"path": out / Path(entry["path"]).relative_to("banks")} for entry in entries)
        # The singing is made later, of the phrases.
        there = (x for x in moved if x["path"].is_file() or any(x["path"].glob("*")) or x["path"].name == SINGING)
        return [entry | {"path": str(entry["path"])} for entry in there]

    recipe = recipe | {name: present(recipe[name]) for name in ("notes", "recordings")}
    if not (out / "phrases").is_dir():
        recipe["recordings"] = []
    known = {row["collection"] for row in manifest.index_rows(out / "phrases" / "index.csv")}
    for entry in recipe["notes"]:
        bank = NoteBank.load(entry["path"], mapped=True)
        own = {*bank.collections, *bank.players}
        known |= own
        if "without" in entry:
            entry["without"] = [name for name in entry["without"] if name in own]
    recipe["hold_out"] = [name for name in recipe.get("hold_out", ()) if name in known]
    if "init" in recipe:
        recipe["init"] = "".join(entry["path"] for entry in present(recipe["init"]))
    files = {name: [x["path"] for x in present(recipe["passages"].get(name, []))] for name in PASSAGE_FILES}
    return recipe | {"passages": recipe["passages"] | files}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    manifest.add_folders(parser)
    parser.add_argument("--fonts", type=Path, help="default: sounds/sf2 under --share")
    parser.add_argument("--out", type=Path, default=Path("banks"))
    parser.add_argument("--only", choices=["recordings", "fonts", "bands"])
    args = parser.parse_args()
    fonts = args.fonts or args.share / "sounds" / "sf2"
    for line in manifest.faults(args.data, args.share):
        print(line)
    args.out.mkdir(parents=True, exist_ok=True)
    if args.only in (None, "recordings"):
        for scores in args.data.glob("scores/musicnet.csv.gz"):
            shutil.copyfile(scores, args.out / scores.name)
        sampled, held_out = real_notes(args.data)
        real = solo_notes(args.data) + sampled
        save_bank(real + resized(real), args.out / "real.safetensors")
        stand_ins = font_notes(fonts / HELD_OUT_FONT, HELD_OUT_PROGRAMS, HELD_OUT)
        save_bank(held_out + stand_ins, args.out / f"{HELD_OUT}.safetensors")
    if args.only in (None, "fonts"):
        for name, file in FONTS.items():
            save_bank(font_notes(fonts / file, FONT_PROGRAMS, Path(file).stem), args.out / f"{name}.safetensors")
    if args.only in (None, "bands"):
        gather_phrases(args.data, args.share, args.out)
        gather_surroundings(args.data, args.share, fonts, args.out)
        gather_band_scores(args.data, args.out)
        band = band_notes(args.data) + synthesizer_notes() + synth_bass_notes(args.share)
        save_bank(band, args.out / "band.safetensors")
        copy_starting_finder(args.out)
    for name in RECIPES:
        recipe = recipe_for_what_is_there(yaml.safe_load(Path(__file__).with_name(name).read_text()), args.out)
        (args.out / name).write_text(yaml.safe_dump(recipe, sort_keys=False))


if __name__ == "__main__":
    main()
