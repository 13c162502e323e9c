"""A table with one row for each recording."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from torchtimbre.evaluation.metrics import time_shares
from torchtimbre.io.delimited import read_text, split_rows, write_csv
from torchtimbre.notes.transcript import Transcript

Row = dict[str, str]
_COLUMNS = ("seconds", "line_up", "drums", "tempo", "notes")


def catalogue_row(seconds: float, notes: Transcript) -> Row:
    return {
        "seconds": f"{seconds:.2f}",
        "line_up": "; ".join(f"{name} {share:.0%}" for name, share in time_shares(notes).items()),
        "drums": "yes" if notes.drums else "no",
        "tempo": f"{60 / np.median(np.diff(notes.beats)):.0f}" if len(notes.beats) > 1 else "",
        "notes": str(len(notes)),
    }


class Catalogue:
    """As a `TableFormat`. Columns that the user has added are kept."""

    part_suffix = ".csv"

    def read(self, path: Path) -> dict[str, Row]:
        header, *rows = split_rows(read_text(path), path)
        if not {"file", "line_up"} <= set(header.cells):
            raise ValueError(f"{path}: is no catalogue, whose first row has the titles file and line_up")
        by_file: dict[str, Row] = {}
        for row in rows:
            cells = {title: row.cell(column) for column, title in enumerate(header.cells)}
            name = cells.pop("file")
            if name in by_file:
                raise ValueError(f"{path}: has two rows for the file {name!r}, and adding to it would lose one")
            by_file[name] = cells
        return by_file

    def write(self, path: Path, rows: Mapping[str, Row]) -> None:
        titles = list(dict.fromkeys([*_COLUMNS, *(title for row in rows.values() for title in row)]))
        lines = ([name, *(row.get(title, "") for title in titles)] for name, row in rows.items())
        write_csv(path, [["file", *titles], *lines])

    def read_part(self, path: Path) -> Row:
        return self.read(path)["-"]

    def write_part(self, path: Path, row: Row) -> None:
        self.write(path, {"-": row})
