"""`torchtimbre evaluate --recordings`"""

import argparse
import json
import os
from collections.abc import Iterator
from typing import Any

from torchtimbre.cli.messages import printable
from torchtimbre.cli.ranks import own_device, rank
from torchtimbre.evaluation.recordings import evaluate_recordings
from torchtimbre.evaluation.report import RecordingsReport
from torchtimbre.io.atomic import write_bytes

_COLUMNS = {
    "recall given": ("given", "mean_recall"),
    "recall found": ("found", "mean_recall"),
    "note F1": ("notes", "f1"),
    "frame F1": ("frames", "f1"),
    "line-up F1": ("line_up", "f1"),
    "stroke F1": ("strokes", "f1"),
    "stem SDR": ("stems", "pitched_sdr"),
}


def _each(report: RecordingsReport) -> Iterator[str]:
    figures = report.figures
    columns = {title: keys for title, keys in _COLUMNS.items() if keys[0] in figures}
    folder = os.sep.join(os.path.commonprefix([score.name.split(os.sep)[:-1] for score in report.recordings]))  # noqa: RUF071
    names = [printable(score.name.removeprefix(folder).lstrip(os.sep)) for score in report.recordings]
    width = max(map(len, ["recording", *names]))
    yield "  ".join([f"{'recording':<{width}}", *columns, "heard"])
    for name, score in zip(names, report.recordings):
        own = RecordingsReport([score]).figures
        cells = [
            (f"{own[a][b]:.2f}" if b in own.get(a, ()) else "").rjust(len(title)) for title, (a, b) in columns.items()
        ]
        heard = ", ".join(
            f"{printable(name)} {score.shares[name]:.0%}" for name in score.shares if name in score.main_instruments
        )
        yield "  ".join([f"{name:<{width}}", *cells, heard])


def _naming(title: str, naming: dict[str, Any]) -> Iterator[str]:
    yield (
        f"\n{title}: {naming['accuracy']:.1%} of {naming['notes']} notes; mean recall {naming['mean_recall']:.3f}; "
        f"calibration error {naming['calibration_error']:.3f}"
    )
    confusion = naming["confusion"]
    names = [*confusion, *sorted({name for row in confusion.values() for name in row} - set(confusion))]
    width = max(len(printable(name)) for name in ["% named as", *confusion])
    yield f"{'% named as':<{width}}  recall" + "".join(
        f"{printable(name).replace('electric_', 'e_')[:7]:>8}" for name in names
    )
    for true, row in confusion.items():
        shares = "".join(f"{100 * row.get(name, 0) / sum(row.values()):8.0f}" for name in names)
        yield f"{printable(true):<{width}}  {naming['recall'][true]:6.2f}{shares}"


def _title(key: str) -> str:
    words = key.replace("line_up", "line-up").replace("stems_given", "stems, notes given").split("_")
    return " ".join({"f1": "F1", "sdr": "SDR", "map": "mAP"}.get(word, word) for word in words)


def _listed(figures: dict[str, Any]) -> str:
    return ", ".join(f"{_title(name)} {value:.3g}" for name, value in figures.items() if name != "by_class")


def tables(report: RecordingsReport) -> Iterator[str]:
    figures = report.figures
    yield from _each(report)
    for kind, title in (("given", "notes given"), ("found", "from audio alone, the notes that were found")):
        if kind in figures:
            yield from _naming(title, figures[kind])
    yield "\nfrom audio alone"
    for kind, own in figures.items():
        if kind not in ("given", "found"):
            yield f"  {_title(kind)}: {_listed(own)}"
            for name, value in own.get("by_class", {}).items():
                yield f"    {printable(name)}: {_listed(value) if isinstance(value, dict) else f'{value:.3g}'}"


def run(args: argparse.Namespace) -> int:
    options = (
        "instruments",
        "named",
        "context",
        "onset_tolerance",
        "collections",
        "columns",
        "pitch_model",
        "predictions",
        "stems",
    )
    settings = {name: getattr(args, name) for name in options}
    report = evaluate_recordings(args.recordings, args.model, device=own_device(args.device), **settings)
    if not report.recordings:
        raise ValueError("no recording could be scored")
    if rank()[0] == 0:
        print(*tables(report), sep="\n")
        if args.output:
            write_bytes(args.output, json.dumps(report.as_json(), indent=1).encode())
    return int(bool(report.failures))
