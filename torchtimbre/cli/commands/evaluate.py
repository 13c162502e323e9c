"""`torchtimbre evaluate`"""

import argparse
import json

from torchtimbre.cli.commands import evaluate_recordings
from torchtimbre.cli.messages import printable, report
from torchtimbre.cli.ranks import own_device, rank, together
from torchtimbre.data.importing import load_bank
from torchtimbre.evaluation.chords import Evaluation, evaluate
from torchtimbre.io.atomic import write_bytes
from torchtimbre.recognition.identification import as_recogniser
from torchtimbre.recognition.inputs import class_indices

_FORMAT_VERSION = 1


def tables(result: Evaluation) -> list[str]:
    lines = ["polyphony  accuracy   notes"]
    lines += [f"{n:9}  {result.accuracy[n]:8.1%}  {int(matrix.sum()):6}" for n, matrix in result.confusion.items()]
    names = [printable(name) for name in result.classes]
    width = max(map(len, names))
    lines += ["", "confusion, in % of each row's notes", " " * width + "".join(f"{name[:6]:>7}" for name in names)]
    for name, *rows in zip(names, *result.confusion.values()):
        if (counts := sum(rows[1:], rows[0])).any():
            lines.append(
                f"{name:<{width}}" + "".join(f"{share:7.0f}" for share in (100 * counts / counts.sum()).tolist())
            )
    return lines


def run(args: argparse.Namespace) -> int:
    if args.predictions and not args.recordings:
        raise ValueError("--predictions are scored against annotated recordings; add --recordings")
    with together():
        return evaluate_recordings.run(args) if args.recordings else _on_chords(args)


def _on_chords(args: argparse.Namespace) -> int:
    model = as_recogniser(args.model, own_device(args.device))
    class_indices(args.instruments, model.classes)
    bank = load_bank(args.notes, report=report)
    unheard = [name for name in bank.collections if name not in model.trained_on]
    bank = bank.select(collections=args.collections or unheard or None)
    settings = {name: getattr(args, name) for name in ("polyphony", "chords", "instruments", "seed", "batch_size")}
    result = evaluate(bank, model, **settings)
    if rank()[0]:
        return 0
    print(printable(f"collections: {', '.join(bank.collections)}"), *tables(result), sep="\n")
    if args.output:
        content = {
            "version": _FORMAT_VERSION,
            "collections": bank.collections,
            "classes": result.classes,
            "accuracy": result.accuracy,
            "confusion": {polyphony: matrix.tolist() for polyphony, matrix in result.confusion.items()},
        }
        write_bytes(args.output, json.dumps(content).encode())
    return 0
