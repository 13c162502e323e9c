"""The samples that an SFZ instrument maps."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import soundfile

from torchtimbre.data.bank import Take
from torchtimbre.data.listing import Entry, locate
from torchtimbre.instruments import canonical_name, suggested_class
from torchtimbre.io.delimited import parse_number, read_text
from torchtimbre.io.notes.pitches import parse_pitch

_LEVELS = ("control", "global", "master", "group", "region")
_DIRECTIVE = re.compile(r'#include\s+"([^"]+)"|#define\s+(\$\w+)\s+(\S+)')
_TOKEN = re.compile(r"<(\w+)>|(?<!\w)(\w+)=(.*?)(?=\s+\w+=|<\w+>|$)")
_PROGRAM_WORDS = re.compile(
    r"(?i)(?<![a-z])(sus(tain(ed)?)?|stacc?(ato)?|pizz(icato)?|(non?.?)?vib(rato)?|legato|spic(cato)?|trem(olo)?|"
    r"arco|marcato|muted?|ks|keyswitch(es)?|rr\d?|soft|loud|short|long|full|lite|main|map|[pmf]{1,3}|v?\d+)(?![a-z])"
)
_PLAIN_FOLDERS = ("programs", "presets", "patches", "sfz", "instruments")
_MAX_INCLUDES = 10_000


def _lines(
    path: Path, root: Path, defines: dict[str, str], opened: list[Path], depth: int
) -> Iterator[tuple[str, str]]:
    """Each line's place and its text, without comments and with includes and definitions expanded."""
    opened.append(path)
    if depth > 16 or len(opened) > _MAX_INCLUDES:
        raise ValueError(f"{path}: #include nests without end")
    text = re.sub(r"//[^\n]*|/\*.*?(?:\*/|\Z)", lambda c: "\n" * c[0].count("\n"), read_text(path), flags=re.DOTALL)

    def expand(part: str) -> str:
        # A variable may be followed by more letters, as in $NOTE_soft.wav. The longest name that fits is meant.
        def value(word: re.Match) -> str:
            name = max((name for name in defines if word[0].startswith(name)), key=len, default="")
            return defines.get(name, "") + word[0][len(name) :]

        return re.sub(r"\$\w+", value, part)

    for number, line in enumerate(text.splitlines(), 1):
        place = f"{path}, line {number}"
        done = 0
        for match in _DIRECTIVE.finditer(line):
            yield place, expand(line[done : match.start()])
            done = match.end()
            if match[1]:
                yield from _lines(locate(root, expand(match[1])), root, defines, opened, depth + 1)
            else:
                defines[match[2]] = match[3]
        yield place, expand(line[done:])


def _regions(path: Path, opened: list[Path]) -> Iterator[dict[str, tuple[str, str]]]:
    """Each region's opcodes, inherited ones included, as (value, place). `opened` collects the files that are read."""
    scopes: dict[str, dict[str, tuple[str, str]]] = {level: {} for level in _LEVELS}
    level = ""
    for place, line in [*_lines(path, path.parent, {}, opened, 0), ("", "<end>")]:
        for header, opcode, value in _TOKEN.findall(line):
            if not header:
                scopes.get(level, {})[opcode.lower()] = value.strip(), place
                continue
            if level == "region":
                yield {name: found for scope in scopes.values() for name, found in scope.items()}
            level = header.lower()
            if level == "control":  # a <global> lasts until the next
                scopes["control"] = {name: x for name, x in scopes["control"].items() if name != "default_path"}
            elif level in _LEVELS:
                scopes.update({inner: {} for inner in _LEVELS[_LEVELS.index(level) :]})


def _instrument(path: Path, folders: tuple[str, ...]) -> str:
    """The program's name without its articulation, or else its folder's, so that one instrument is one class."""
    name = re.sub(r"[\s_-]+", " ", _PROGRAM_WORDS.sub("", path.stem)).strip()
    if name == re.sub(r"[\s_-]+", " ", path.stem).strip() and (suggested_class(name) or not folders):
        return canonical_name(path.stem)
    names = [name, *(folder for folder in folders[::-1] if folder.lower() not in _PLAIN_FOLDERS)]
    return next(filter(None, map(suggested_class, names)), None) or next(
        filter(None, names[1:] + names[:1]), path.resolve().parent.name
    )


def _seconds(file: Path, samples: float) -> float:
    try:
        return samples / soundfile.info(file).samplerate if samples > 0 else 0.0
    except (soundfile.LibsndfileError, OSError):
        return 0.0  # reading the note will say what is wrong


def _is_note(values: dict[str, str]) -> bool:
    """Not a generator, a release noise, or a sound that no key plays, such as the pedal's."""
    is_keyless = "-1" in (values.get("key"), values.get("hikey"), values.get("end"))
    is_by_controller = any(re.fullmatch(r"(on|start)_(lo|hi)(hd)?cc\d+", name) for name in values)
    is_release = values.get("trigger", "").startswith("release")
    return not (values.get("sample", "*").startswith("*") or is_keyless or is_by_controller or is_release)


def _pitch(values: dict[str, str]) -> float | None:
    """Of the sample itself, or None if only listening can tell."""

    def number(*names: str) -> float:
        return next((parse_number(values[name], name) for name in names if name in values), 0.0)

    key = values.get("pitch_keycenter") or values.get("key") or "sample"
    if key == "sample" or ("pitch_keytrack" in values and number("pitch_keytrack") == 0):
        return None
    centre = parse_pitch(key) + number("note_offset") + 12 * number("octave_offset")
    # These move the sample to the key, so it lies that far on the other side.
    return centre - number("transpose") - round(number("tune", "pitch") / 100)


def _entry(region: dict[str, tuple[str, str]], path: Path, instrument: str, collection: str) -> Entry | None:
    values = {name: value for name, (value, _) in region.items()}
    if not _is_note(values):
        return None
    try:
        pitch = _pitch(values)
        first = parse_number(values.get("offset", "0"), "offset")
        last = parse_number(values.get("end", "0"), "end")
    except ValueError as error:
        _, place = region.get("pitch_keycenter") or region.get("key") or region["sample"]
        raise ValueError(f"{place}: {error}") from None
    file = locate(path.parent, values.get("default_path", "") + values["sample"])
    technique = next((name for name in ("pizzicato", "staccato") if name[:4] in path.stem.lower()), "")
    end = _seconds(file, last + 1) if last else 0.0
    return Entry(file, instrument, pitch, collection, 1, Take(technique=technique), _seconds(file, first), end or None)


def _distinct(entries: Iterable[Entry | None]) -> list[Entry]:
    """Programs share samples, and some start them a little later for a softer attack."""
    notes = {(os.path.normpath(x.path), x.pitch, int(x.skip), x.end if x.skip else None): x for x in entries if x}
    return list(notes.values())


def list_sfz(path: Path) -> list[Entry]:
    """One entry a sample, release noises left out. The file's name is the instrument."""
    instrument = canonical_name(path.stem)
    collection = path.resolve().parent.name
    return _distinct(_entry(region, path, instrument, collection) for region in _regions(path, []))


def list_sfz_folder(root: Path) -> list[Entry]:
    """The samples of every program under `root`. A file that another includes is no program of its own."""
    files = (file for file in root.rglob("*") if file.suffix.lower() == ".sfz" and not file.name.startswith("."))
    entries = list[Entry | None]()
    opened = list[Path]()
    collection = root.resolve().name
    # Those nearest the root first, since they include the others.
    for path in sorted(files, key=lambda file: (len(file.parts), "#include" not in file.read_text("latin-1"), file)):
        if path.resolve() not in opened and path.stat().st_size:
            instrument = _instrument(path, path.relative_to(root).parts[:-1])
            read = list[Path]()
            entries += [_entry(region, path, instrument, collection) for region in _regions(path, read)]
            opened += [file.resolve() for file in read]
    return _distinct(entries)
