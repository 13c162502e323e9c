"""Notes on the host, as named columns."""

import numpy as np

Table = dict[str, np.ndarray]
"""Named columns, with a row for each note."""

LABEL_COLUMNS = ("label", "part", "pitch", "onset", "offset")
FALSE_PART = -1


def empty_table(columns: tuple[str, ...]) -> Table:
    return {name: np.zeros(0, int) for name in columns}


def joined(tables: list[Table]) -> Table:
    """The rows of all the tables, in the columns of the first."""
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def rows_of(table: Table, rows: np.ndarray) -> Table:
    return {name: column[rows] for name, column in table.items()}
