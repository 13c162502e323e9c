"""The samples that an SFZ instrument maps."""

import re
from collections.abc import Iterator
from pathlib import Path

from torchtimbre.data.listing import Entry, locate
from torchtimbre.instruments import canonical_name
from torchtimbre.io.pitches import parse_pitch
from torchtimbre.io.tables import read_text

_LEVELS = ("control", "global", "master", "group", "region")
_DIRECTIVE = re.compile(r'#include\s+"([^"]+)"|#define\s+(\$\w+)\s+(\S+)')
_TOKEN = re.compile(r"<(\w+)>|(?<!\w)(\w+)=(.*?)(?=\s+\w+=|<\w+>|$)")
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
        return re.sub(r"\$\w+", lambda name: defines.get(name[0], name[0]), part)

    for number, line in enumerate(text.splitlines(), 1):
        place, done = f"{path}, line {number}", 0
        for match in _DIRECTIVE.finditer(line):
            yield place, expand(line[done : match.start()])
            done = match.end()
            if match[1]:
                yield from _lines(locate(root, expand(match[1])), root, defines, opened, depth + 1)
            else:
                defines[match[2]] = match[3]
        yield place, expand(line[done:])


def _regions(path: Path) -> Iterator[dict[str, tuple[str, str]]]:
    """Each region's opcodes, inherited ones included, as (value, place)."""
    scopes: dict[str, dict[str, tuple[str, str]]] = {level: {} for level in _LEVELS}
    level = ""
    for place, line in [*_lines(path, path.parent, {}, [], 0), ("", "<end>")]:
        for header, opcode, value in _TOKEN.findall(line):
            if not header:
                scopes.get(level, {})[opcode.lower()] = value.strip(), place
                continue
            if level == "region":
                yield {name: found for scope in scopes.values() for name, found in scope.items()}
            level = header.lower()
            if level in _LEVELS:
                scopes.update({inner: {} for inner in _LEVELS[_LEVELS.index(level) :]})


def list_sfz(path: Path) -> list[Entry]:
    """One entry a sample, release noises left out. The file's name is the instrument."""
    entries = {}
    for region in _regions(path):
        values = {name: value for name, (value, _) in region.items()}
        if values.get("sample", "*").startswith("*") or values.get("trigger", "").startswith("release"):
            continue
        key, place = region.get("pitch_keycenter") or region.get("key") or ("60", "")
        try:
            pitch = None if key == "sample" else parse_pitch(key)
        except ValueError as error:
            raise ValueError(f"{place}: {error}") from None
        file = locate(path.parent, values.get("default_path", "") + values["sample"])
        entries[file] = Entry(file, canonical_name(path.stem), pitch, path.resolve().parent.name)
    return list(entries.values())
