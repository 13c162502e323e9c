"""Public data sets as they are published, read by their own metadata."""

import importlib.util
import json
import os
import re
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml

from torchtimbre.data.recorded.annotated import Annotated, PartNotes, Stem, is_drums, words_of
from torchtimbre.instruments import CLASS_OF_PROGRAM, DRUM_KIT, OTHER
from torchtimbre.io.delimited import located, parse_number, read_text, split_rows
from torchtimbre.io.paths import AUDIO_SUFFIXES
from torchtimbre.io.scores.part_names import class_in_name

_SLAKH_UNTRANSPOSED_BASS = "scarbee_jay_bass_slap_both.nkm"  # every other bass sounds an octave under its MIDI
_MEDLEYDB_PERCUSSION = {"tabla", "timpani", "tambourine", "shaker", "claps", "snaps", "bongo", "conga", "cowbell"}
_MEDLEYDB_PERCUSSION |= {"darbuka", "doumbek", "gong", "gu", "cabasa", "castanet", "guiro", "hat", "maracas"}
_MEDLEYDB_NO_ONE_INSTRUMENT = re.compile(
    r"(brass|horn|string) section|main system|fx|unlabeled|crowd|sampler|scratches|.*(speaker|rapper|screamer)"
)
# How MoisesDB's types of track begin. The rest, such as "brass" and "reeds", hold any of several instruments.
_MOISESDB = {
    "lead male singer": "voice",
    "lead female singer": "voice",
    "human choir": "voice",
    "background vocals": "voice",
    "bass guitar": "electric_bass",
    "bass synthesizer": "synth",
    "contrabass": "double_bass",
    "tuba": "tuba",
    "bassoon": "bassoon",
    "clean electric guitar": "electric_guitar",
    "distorted electric guitar": "electric_guitar",
    "acoustic guitar": "guitar",
    "pitched percussion": "mallets",
    "a-tonal percussion": DRUM_KIT,
    "grand piano": "piano",
    "electric piano": OTHER,
    "organ": "organ",
    "synth": "synth",
    "violin": "violin",
    "viola": "viola",
    "cello": "cello",
}
_MUSDB = {"vocals.wav": "voice", "bass.wav": "electric_bass", "drums.wav": DRUM_KIT, "other.wav": ""}
_IRMAS = {
    "cel": "cello",
    "cla": "clarinet",
    "flu": "flute",
    "gac": "guitar",
    "gel": "electric_guitar",
    "org": "organ",
    "pia": "piano",
    "sax": "saxophone",
    "tru": "trumpet",
    "vio": "violin",
    "voi": "voice",
}
_LONGEST_IRMAS_LABELS = 100  # bytes
_OPENMIC_LABELS = "openmic-2018-aggregated-labels.csv"
_OPENMIC = {"bass": "electric_bass", "mallet_percussion": "mallets", "synthesizer": "synth", "cymbals": DRUM_KIT}
_OPENMIC_SAME_LABEL = (("electric_guitar", "guitar"), ("double_bass", "electric_bass"))
_RELEVANT = 0.5


def _yaml(path: Path) -> Any:
    return yaml.load(read_text(path), getattr(yaml, "CSafeLoader", yaml.SafeLoader))


def _multitrack(mix: Path, stems: list[Stem], **more: Any) -> Annotated:
    instruments = tuple(dict.fromkeys(stem.instrument for stem in stems if stem.instrument))
    absent = None if all(stem.instrument for stem in stems) else ()
    return Annotated(mix, instruments=instruments, stems=tuple(stems), absent=absent, **more)


def _slakh(folder: Path, files: list[str]) -> list[Annotated]:
    mix = next((folder / name for name in ("mix.flac", "mix.wav") if name in files), None)
    if "metadata.yaml" not in files or mix is None or not (folder / "MIDI").is_dir():
        return []
    stems = []
    parts = []
    for name, stem in _yaml(folder / "metadata.yaml")["stems"].items():
        sound = folder / "stems" / f"{name}{mix.suffix}"
        notes = folder / "MIDI" / f"{name}.mid"
        if not (stem["audio_rendered"] or sound.is_file()):
            continue
        stems.append(Stem(sound, DRUM_KIT if stem["is_drum"] else CLASS_OF_PROGRAM.get(stem["program_num"], OTHER)))
        is_transposed = stem["inst_class"] == "Bass" and stem.get("plugin_name") != _SLAKH_UNTRANSPOSED_BASS
        if notes.is_file() and not stem["is_drum"]:
            parts.append(PartNotes(notes, stems[-1].instrument, -12 if is_transposed else 0))
    return [_multitrack(mix, stems, notes=parts[0].path if parts else None, parts=tuple(parts))]


def _medleydb_instrument(names: str | list[str]) -> str:
    classes = set()
    for name in [names] if isinstance(names, str) else names:
        if is_drums(name) or _MEDLEYDB_PERCUSSION.intersection(words_of(name)):
            classes.add(DRUM_KIT)
        else:
            classes.add("" if _MEDLEYDB_NO_ONE_INSTRUMENT.match(name.lower()) else class_in_name(name) or name)
    return classes.pop() if len(classes) == 1 else ""


def _medleydb_metadata(folder: Path, song: str) -> Path:
    """It may come apart from the audio, as in the medleydb package."""
    package = importlib.util.find_spec("medleydb")
    installed = [Path(package.origin).parent / "data"] if package and package.origin else []
    places = [folder, *(base / "Metadata" for base in (folder.parent, folder.parent.parent, *installed))]
    for path in (place / f"{song}_METADATA.yaml" for place in places):
        if path.is_file():
            return path
    raise ValueError(f"{song}_METADATA.yaml is missing; put MedleyDB's folder Metadata beside the songs")


def _medleydb(folder: Path, files: list[str]) -> list[Annotated]:
    song = next((name.removesuffix("_MIX.wav") for name in files if name.endswith("_MIX.wav")), None)
    if song is None or not (f"{song}_METADATA.yaml" in files or (folder / f"{song}_STEMS").is_dir()):
        return []
    stems = [
        Stem(folder / f"{song}_STEMS" / stem["filename"], _medleydb_instrument(stem["instrument"]))
        for stem in _yaml(_medleydb_metadata(folder, song))["stems"].values()
    ]
    return [_multitrack(folder / f"{song}_MIX.wav", stems)]


def _moisesdb(folder: Path, files: list[str]) -> list[Annotated]:
    if "data.json" not in files or '"stemName"' not in (text := read_text(folder / "data.json")):
        return []
    stems = []
    for stem in json.loads(text)["stems"]:
        for track in stem["tracks"]:
            known = (name for start, name in _MOISESDB.items() if track["trackType"].lower().startswith(start))
            instrument = DRUM_KIT if stem["stemName"] == "drums" else next(known, "")
            stems.append(Stem(folder / stem["stemName"] / f"{track['id']}.{track['extension']}", instrument))
    return [_multitrack(folder / "mix", stems, has_mix=False)] if stems else []


def _musdb(folder: Path, files: list[str]) -> list[Annotated]:
    if not {"mixture.wav", *_MUSDB} <= set(files):
        return []
    return [_multitrack(folder / "mixture.wav", [Stem(folder / file, name) for file, name in _MUSDB.items()])]


def _irmas_codes(clip: Path) -> list[str]:
    """A training clip's code is its folder's, and a testing clip's are in a file beside it."""
    if clip.parent.name in _IRMAS and f"[{clip.parent.name}]" in clip.name:
        return [clip.parent.name]
    labels = clip.with_suffix(".txt")
    if not labels.is_file() or labels.stat().st_size > _LONGEST_IRMAS_LABELS:
        return []
    codes = labels.read_bytes().decode("utf-8-sig", "replace").split()
    return codes if set(codes) <= _IRMAS.keys() else []


def _irmas(folder: Path, files: list[str]) -> list[Annotated]:
    clips = []
    for clip in (folder / name for name in files if name.endswith(".wav")):
        if leading := tuple(_IRMAS[code] for code in _irmas_codes(clip)):
            absent = tuple(name for name in _IRMAS.values() if name not in leading)
            clips.append(Annotated(clip, instruments=leading, absent=absent))
    return clips


def _openmic(folder: Path, files: list[str]) -> list[Annotated]:
    if _OPENMIC_LABELS not in files:
        return []
    path = folder / _OPENMIC_LABELS
    header, *rows = split_rows(read_text(path), path)
    key, instrument, relevance = map(header.cells.index, ("sample_key", "instrument", "relevance"))
    labels = defaultdict[str, dict[str, bool]](dict)
    for row in rows:
        with located(path, row):
            name = _OPENMIC.get(row.cell(instrument), row.cell(instrument))
            plays = parse_number(row.cell(relevance), "relevance") > _RELEVANT
            labels[row.cell(key)][name] = plays or labels[row.cell(key)].get(name, False)
    clips = []
    for clip in sorted((folder / "audio").glob("*/*")):
        if clip.suffix in AUDIO_SUFFIXES and (known := labels.get(clip.stem)):
            present = tuple(name for name, plays in known.items() if plays)
            absent = tuple(name for name, plays in known.items() if not plays)
            clips.append(Annotated(clip, instruments=present, absent=absent, same_label=_OPENMIC_SAME_LABEL))
    return clips


_READERS: dict[str, Callable[[Path, list[str]], list[Annotated]]] = {
    "Slakh": _slakh,
    "MedleyDB": _medleydb,
    "MoisesDB": _moisesdb,
    "MUSDB18-HQ": _musdb,
    "OpenMIC": _openmic,
    "IRMAS": _irmas,
}


def list_published(root: Path) -> dict[Path, list[Annotated]]:
    """Each folder under `root` that belongs to a data set, with the recordings in and under it."""
    found = {}
    for parent, folders, files in os.walk(root):
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        visible = sorted(name for name in files if not name.startswith("."))
        for name, reader in _READERS.items():
            try:
                recordings = reader(Path(parent), visible)
            except (KeyError, TypeError, AttributeError, ValueError, yaml.YAMLError) as error:
                cause = f"no {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
                raise ValueError(f"{parent}: not readable as {name} ({cause:.200})") from None
            if recordings:
                found[Path(parent)] = recordings
                folders.clear()
                break
    return found
