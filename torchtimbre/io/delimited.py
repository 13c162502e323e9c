"""Delimited text as people and spreadsheets save it."""

import codecs
import csv
import io
import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from torchtimbre.io.atomic import write_bytes
from torchtimbre.io.paths import PathLike, existing_file
from torchtimbre.limits import MAX_TEXT_BYTES

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gbk", "latin-1")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_PLAIN_HEADER = re.compile(r"[a-z_]+(,[a-z_]+){2,}")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""


def read_text(path: PathLike, plausibility: Callable[[str], int] = lambda text: 0) -> str:
    """Decode a text file, with Unix line ends. Of the legacy code pages, `plausibility` picks one."""
    raw = existing_file(path, MAX_TEXT_BYTES).read_bytes()
    if raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path}: this is a workbook or an archive; save the sheet as CSV")
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:200].count(0) > len(raw[:200]) / 3:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8" or 0 in raw:
            raise ValueError(f"{path}: not a text file, or a damaged one") from None
        readings = {page: raw.decode(page, "replace") for page in _CODE_PAGES}
        mended = raw.decode(errors="replace")
        if sum(not c.isascii() for c in mended) > 4 * mended.count("\ufffd"):
            readings = {"UTF-8 with damaged characters": mended}
        page = max(readings, key=lambda page: ("\ufffd" not in readings[page], plausibility(readings[page])))
        line = raw.count(b"\n", 0, error.start) + 1
        warnings.warn(f"{path}, line {line}: not UTF-8, so read as {page}; save as UTF-8 to be sure", stacklevel=2)
        text = readings[page]
    text = re.sub(r"\r\n?", "\n", text)
    return text.replace("\ufeff", "").rstrip("\x1a\0")


def _clean(cell: str) -> str:
    cell = cell.replace("\u200b", "").strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    is_guarded = cell.startswith("'") and (cell[1:].startswith(_FORMULA_STARTS) or is_number(cell[1:]))
    return cell[1:] if is_guarded else cell


def _delimiter(lines: list[str]) -> str:
    """The separator that most lines hold. Commas come last, since they may be decimal marks."""
    sample = [re.sub(r'"[^"]*"', "x", line) for line in lines[:200] if line.strip() and line.lstrip()[0] != "#"]
    if sample and _PLAIN_HEADER.fullmatch(sample[0].strip()):  # whatever its cells hold
        return ","
    counts = {mark: sum(mark in line.strip() for line in sample) for mark in "\t;|,"}
    best = max(counts, key=lambda mark: counts[mark] * (1 if mark == "," else 1.3))
    return best if counts[best] * 4 > len(sample) else " "


def split_rows(text: str, path: PathLike) -> list[Row]:
    """The rows that hold anything, with trimmed cells and their line numbers."""
    lines = io.StringIO(text, newline=None).readlines()
    delimiter = _delimiter(lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = []
    line = 1
    try:
        for cells in reader:
            if any(cell.count("\n") > 1 and cell.count(delimiter) > 3 for cell in cells):
                raise csv.Error("a quotation mark is never closed")
            cells = [_clean(cell) for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: {error}") from None
    return _without_spacers(rows) if delimiter == "\t" else rows


def _without_spacers(rows: list[Row]) -> list[Row]:
    """With no header, several tabs only line the columns up, as in URMP's files. Under one, an empty cell is meant."""
    data = [row for row in rows if not is_comment(row)]
    if not data or not is_number(next(filter(None, data[0].cells))):
        return rows
    filled = {column for row in data for column, cell in enumerate(row.cells) if cell}
    is_ragged_only = len({sum(map(bool, row.cells)) for row in data}) == 1 and all(row.cells[0] for row in data)
    # Rows that all have as many values may use more or fewer tabs. Otherwise only wholly empty columns go.
    return [
        Row(row.line, [cell for k, cell in enumerate(row.cells) if cell or (k in filled and not is_ragged_only)])
        for row in rows
    ]


def header_words(cell: str) -> list[str]:
    """`"Start time (s)"` and `"startTime_s"` both give `["start", "time", "s"]`."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", cell))
    return re.findall(r"[^\W_]+", spaced.lower())


def find_columns(keys: list[str], headers: Mapping[str, Sequence[str]]) -> dict[str, int]:
    """For each role, the column of the first of its names that is among `keys`."""
    found = {role: [keys.index(name) for name in names if name in keys] for role, names in headers.items()}
    return {role: columns[0] for role, columns in found.items() if columns}


def is_comment(row: Row) -> bool:
    return row.cells[0].startswith(("# ", "//")) or (len(row.cells) == 1 and row.cells[0].startswith("#"))


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.replace("\u2212", "-")) is not None


def parse_number(cell: str, name: str) -> float:
    """A finite number with a decimal point or comma."""
    value = float(cell.replace("\u2212", "-").replace(",", ".")) if is_number(cell) else math.nan
    if not math.isfinite(value):
        raise ValueError(f"{name} must be a number, got {cell[:40]!r}")
    return value


@contextmanager
def located(path: PathLike, row: Row) -> Iterator[None]:
    """Put the file and line in front of any `ValueError`."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}, line {row.line}: {error}") from None


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """CSV in which no text can be taken for a formula by a spreadsheet."""
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(
        [f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell for cell in row]
        for row in rows
    )
    return stream.getvalue()


def write_csv(path: PathLike, rows: Iterable[Sequence[object]]) -> None:
    text = csv_text(rows)
    # Without a byte-order mark, Excel reads accents in the local code page.
    write_bytes(path, text.encode("ascii" if text.isascii() else "utf-8-sig", "replace"))
