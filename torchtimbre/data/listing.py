"""Finding the samples of a collection and what their names say."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from torchtimbre.data.bank import Take
from torchtimbre.instruments import FIRST_CLASSES, canonical_name, name_key, suggested_class
from torchtimbre.io.audio.folders import audio_files
from torchtimbre.io.delimited import Row, find_columns, header_words, is_comment, located, read_text, split_rows
from torchtimbre.io.notes.pitches import PITCH_NAME, parse_pitch, pitch_from_name


class Entry(NamedTuple):
    """A sample file. `pitch` is None if only listening can tell; `scale` counts the notes of a chromatic run."""

    path: Path
    instrument: str
    pitch: float | None
    collection: str
    scale: int = 1
    take: Take = Take()
    skip: float = 0.0
    """Seconds before the note."""
    end: float | None = None
    """The time in the file at which it stops, if another follows."""


_HEADERS = {
    "path": ("path", "file", "filename", "filepath", "sample", "audio"),
    "instrument": ("instrumentinfull", "instrument", "instrumentname", "class", "label"),
    "pitch": ("pitchid", "midi", "pitch", "midipitch", "pitchmidi", "midinote", "note", "notename"),
    "hz": ("hz", "f0", "frequency", "freq", "pitchhz", "f0hz", "frequencyhz", "freqhz"),
    "collection": ("collection", "dataset", "source"),
    "player": ("player", "performer"),
    "technique": ("technique", "techniqueinfull", "articulation"),
    "licence": ("licence", "license"),
}
_NSYNTH = re.compile(r"([a-z_]+)_(acoustic|electronic|synthetic)_\d{3}-(\d{3})-\d{3}")
_PHILHARMONIA = re.compile(
    rf"[a-z-]+_(?P<pitch>{PITCH_NAME})?_(?P<length>025|05|1|15|long|very-long|phrase)_[a-z-]+_(?P<technique>[a-z-]+)"
)
_NOT_ONE_NOTE = re.compile("phrase|trill|gliss|rhythm|arpeggio")
_IOWA_NAMES = {"bbclar": "clarinet", "ebclar": "clarinet", "bassclar": "BassClarinet", "sopsax": "saxophone"}
_FAMILIES = ("woodwinds", "woodwind", "winds", "brass", "strings", "percussion", "pianoother", "mis", "allsamples")
_PITCHES = re.compile(rf"(?<![A-Za-z0-9])({PITCH_NAME})({PITCH_NAME})?(?![A-Za-z0-9])")


class Spellings:
    """Gives each name as it was first spelled. Or a capital, or an accent as macOS stores it, would make two of one."""

    def __init__(self) -> None:
        self._first: dict[str, str] = {}

    def __call__(self, name: str) -> str:
        return self._first.setdefault(unicodedata.normalize("NFKC", name).casefold(), name)


def _columns(row: Row) -> dict[str, int]:
    return find_columns(["".join(header_words(cell)) for cell in row.cells], _HEADERS)


def _in_any_case(folder: Path, written: str) -> Path | None:
    """Collections that were made on Windows or macOS often spell their own files' names loosely."""
    path = folder
    for part in Path(written).parts:
        if not (path / part).exists():
            wanted = unicodedata.normalize("NFC", part).casefold()
            siblings = sorted(path.iterdir()) if path.is_dir() else []
            part = next((x.name for x in siblings if unicodedata.normalize("NFC", x.name).casefold() == wanted), part)
        path = path / part
    return path if path.is_file() else None


def locate(folder: Path, written: str) -> Path:
    """The file meant by a path that may use backslashes, another case or another Unicode form."""
    forms = [written, *(unicodedata.normalize(form, written.replace("\\", "/")) for form in ("NFC", "NFD"))]
    # TinySOL keeps its index in `annotation/`, beside `audio/`.
    candidates = [base / form for base in (folder, folder.parent / "audio") for form in forms]
    try:
        return next(filter(Path.is_file, candidates), None) or _in_any_case(folder, forms[1]) or candidates[0]
    except (OSError, ValueError):
        return candidates[0]


def list_index(path: Path) -> list[Entry]:
    """The rows of an index with columns for path, instrument, pitch and, optionally, collection and take."""

    def files_found(text: str) -> int:
        cells = {cell for row in split_rows(text, path) for cell in row.cells if not cell.isascii()}
        return sum(locate(path.parent, cell).is_file() for cell in cells if len(cell) < 200)

    rows = split_rows(read_text(path, files_found), path)
    header = next((row for row in rows[:50] if {"path", "instrument"} <= _columns(row).keys()), None)
    if header is None:
        raise ValueError(f"{path}, line 1: no header with the columns path, instrument and pitch")
    columns = _columns(header)
    entries = []
    instruments = Spellings()
    collections = Spellings()
    players = Spellings()
    for row in rows[rows.index(header) + 1 :]:
        if is_comment(row) or row.cells == header.cells:
            continue
        cell = {role: row.cell(columns.get(role)) for role in _HEADERS}
        with located(path, row):
            if not cell["path"] or not cell["instrument"]:
                raise ValueError("both a path and an instrument are needed")
            file = locate(path.parent, cell["path"])
            written = cell["pitch"] or cell["hz"]
            pitch = parse_pitch(written, in_hz=not cell["pitch"]) if written else _named_pitches(file.stem)[0]
        instrument = instruments(canonical_name(cell["instrument"]))
        collection = collections(cell["collection"] or path.resolve().parent.name)
        take = Take(player=players(cell["player"]), technique=cell["technique"], licence=cell["licence"])
        entries.append(Entry(file, instrument, pitch, collection, take=take))
    return entries


def _named_pitches(stem: str) -> tuple[int | None, int]:
    """The first pitch in a file name, and how many notes follow it if it names a run like `C4B4`."""
    if match := _PITCHES.search(stem):
        first = pitch_from_name(match[1])
        last = pitch_from_name(match[5] or match[1])
        if first is not None and last is not None:
            return first, max(last - first + 1, 1)
    return None, 1


def _is_iowa(file: Path) -> bool:
    return re.search(r"\.(pp|mf|ff)\.", file.name) is not None


def _instrument_of(file: Path, root: Path, depth: int) -> str:
    """The folder `depth` levels under `root`, unless the collection's own naming says better."""
    folders = file.relative_to(root).parts[:-1]
    if len(folders) >= 2 and re.match(rf"[A-Za-z]+-[a-z_]+-{PITCH_NAME}-[pmf]+", file.stem):
        return canonical_name(folders[-2])  # TinySOL: family/instrument/technique
    prefix = re.split(r"[._]", file.stem)[0]
    name = _IOWA_NAMES.get(name_key(prefix)) or canonical_name(prefix)
    is_published = _is_iowa(file) or _PHILHARMONIA.fullmatch(file.stem)
    # A user's own folder for such files still names their class, unless it only groups instruments.
    folder = canonical_name(folders[depth]) if len(folders) > depth else ""
    if is_published and (name in FIRST_CLASSES or not folder or name_key(folder) in _FAMILIES):
        return name if _is_iowa(file) or not folder or name_key(folder) in _FAMILIES else folder
    is_pitch = pitch_from_name(prefix) is not None or prefix.isdigit()
    return folder or canonical_name(root.resolve().name if is_pitch else prefix)


def _wrapper_depth(files: list[Path], root: Path) -> int:
    """How many folders an archive has put around the instruments' own: lone ones that name no instrument."""
    paths = [file.relative_to(root).parts[:-1] for file in files]
    depth = 0
    while len({path[: depth + 1] for path in paths}) == 1 and all(len(path) > depth + 1 for path in paths):
        below = {path[depth + 1] for path in paths}
        holds_instruments = any(map(suggested_class, below)) or all(_PHILHARMONIA.fullmatch(f.stem) for f in files)
        if suggested_class(paths[0][depth]) or not (holds_instruments or len(below) == 1):
            break
        depth += 1
    return depth


def _is_one_note(file: Path) -> bool:
    """The Philharmonia's folders also hold phrases, trills, glissandi and percussion."""
    named = _PHILHARMONIA.fullmatch(file.stem)
    return not named or (bool(named["pitch"]) and not _NOT_ONE_NOTE.search(f"{named['length']} {named['technique']}"))


def list_folder(root: Path, report: Callable[[str], object]) -> Iterator[Entry]:
    """A folder per instrument, or Iowa, Philharmonia, TinySOL or NSynth as they unpack."""
    collection = root.resolve().name
    files = audio_files(root)
    depth = _wrapper_depth(files, root)
    notes = [file for file in files if _is_one_note(file)]
    if len(notes) < len(files):
        report(f"skipped {len(files) - len(notes)} files in {root} that are phrases, trills, glissandi or unpitched")
    for file in notes:
        if nsynth := _NSYNTH.fullmatch(file.stem):
            # NSynth's "bass" is mostly synthesisers, which must not pass for double basses.
            family = nsynth[1] if nsynth[2] == "acoustic" else f"{nsynth[1]}_{nsynth[2]}"
            yield Entry(file, family, int(nsynth[3]), collection)
        else:
            (pitch, scale) = _named_pitches(file.stem)
            take = Take(technique="pizzicato" * ("pizz" in file.stem))
            yield Entry(file, _instrument_of(file, root, depth), pitch, collection, scale, take)
