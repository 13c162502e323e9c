"""What the four recipes share: arguments, notes, tables and figures."""

import argparse
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from torchtimbre import NoteBank
from torchtimbre._errors import USER_ERRORS
from torchtimbre._extras import require
from torchtimbre.cli.messages import report, report_error
from torchtimbre.data.importing import list_samples, read_samples
from torchtimbre.io.delimited import write_csv
from torchtimbre.plot import plain_text, save_figure

QUICK_NOTES = 16


def arguments(description: str, needs_notes: bool = True) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--notes", type=Path, required=needs_notes, help="index CSV with several collections")
    parser.add_argument("--out", type=Path, required=True, help="folder for the tables and figures")
    parser.add_argument("--quick", action="store_true", help="a small run that only shows that everything works")
    return parser


def run(main: Callable[[argparse.Namespace], None], parser: argparse.ArgumentParser) -> None:
    args = parser.parse_args()
    try:
        require("matplotlib", "papers")
        main(args)
    except USER_ERRORS as error:
        report_error(error)
        sys.exit(1)


def load_notes(args: argparse.Namespace, instruments: Iterable[str], sample_rate: int, thin: bool = True) -> NoteBank:
    """With --quick, only a few notes of each instrument in each collection."""
    groups, wanted = defaultdict(list), set(instruments)
    for entry in list_samples(args.notes):
        if entry.instrument in wanted:
            groups[entry.instrument, entry.collection].append(entry)
    if missing := wanted - {instrument for instrument, _ in groups}:
        raise ValueError(f"{args.notes}: no notes of {', '.join(sorted(missing))}")
    entries = [e for own in groups.values() for e in own[:: -(-len(own) // QUICK_NOTES) if args.quick and thin else 1]]
    bank = NoteBank.from_samples((sample for sample, _ in read_samples(entries, sample_rate, report)), sample_rate)
    if len(bank.collections) < 2:
        raise ValueError(
            f"{args.notes}: testing across collections needs at least two, got {bank.collections[0]} alone"
        )
    return bank


def largest_collection(bank: NoteBank) -> str:
    return bank.collections[int(bank.collection.bincount().argmax())]


def write_table(path: Path, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Write CSV, and show it."""
    table = [list(header), *([float(f"{x:.3g}") if isinstance(x, float) else x for x in row] for row in rows)]
    write_csv(path, table)
    widths = [max(len(str(cell)) for cell in column) for column in zip(*table)]
    print(
        f"\n{path}",
        *("  ".join(f"{cell!s:<{w}}" for cell, w in zip(row, widths)) for row in table),
        sep="\n",
        flush=True,
    )


def new_figure(columns: int = 1) -> tuple:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3 + 4.5 * columns, 4.5), layout="constrained")
    return figure, figure.subplots(1, columns)


def write_curves(path: Path, x_label: str, x: Sequence, y_label: str, curves: Mapping[str, Sequence[float]]) -> None:
    """The same numbers as `path`.csv and `path`.png."""
    rows = [[name, *map(float, curve)] for name, curve in curves.items()]
    write_table(path.with_suffix(".csv"), [f"{y_label} by {x_label}", *x], rows)
    figure, axes = new_figure()
    for (name, curve), marker in zip(curves.items(), "osv^D<>p*x+" * len(curves)):
        axes.plot(x, curve, marker=marker, label=plain_text(name))
    axes.set(xlabel=x_label, ylabel=y_label, xticks=x, ylim=(0, None))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    save_figure(figure, path.with_suffix(".png"))


def write_confusions(path: Path, classes: Sequence[str], matrices: Mapping[str, np.ndarray]) -> None:
    """Rows are the true classes, in % of their notes."""
    shares = {name: 100 * matrix / matrix.sum(1, keepdims=True).clip(1) for name, matrix in matrices.items()}
    rows = [[name, true, *map(float, row)] for name, matrix in shares.items() for true, row in zip(classes, matrix)]
    write_table(path.with_suffix(".csv"), ["condition", "true", *classes], rows)
    figure, panels = new_figure(len(shares))
    for axes, (name, matrix) in zip(np.atleast_1d(panels), shares.items()):
        axes.imshow(matrix, cmap="Blues", vmin=0, vmax=140)
        for (row, column), share in np.ndenumerate(matrix):
            axes.text(column, row, f"{share:.0f}", ha="center", va="center")
        axes.set_xticks(range(len(classes)), classes)
        axes.set_yticks(range(len(classes)), classes)
        axes.set(title=name, xlabel="named", ylabel="true")
    save_figure(figure, path.with_suffix(".png"))
