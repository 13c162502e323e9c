"""`torchtimbre train`"""

import argparse
import logging
from dataclasses import replace

from torchtimbre.cli.messages import printable, report
from torchtimbre.recognition.inputs import choose_device
from torchtimbre.training.recipe import read_settings, recipe_of
from torchtimbre.training.run import train

_OVERRIDES = (
    "notes",
    "recordings",
    "extend",
    "task",
    "instruments",
    "hold_out",
    "init",
    "epochs",
    "steps_per_epoch",
    "batch_size",
    "seed",
)


def _trainer_options(args: argparse.Namespace) -> dict:
    options = {"devices": args.devices, "num_nodes": args.nodes, "precision": args.precision}
    if args.device:
        device = choose_device(args.device)
        options["accelerator"] = device.type
        if ":" in args.device and device.type != "cpu":
            options["devices"] = [device.index]
    return {name: value for name, value in options.items() if value is not None}


def run(args: argparse.Namespace) -> int:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    changes = {name: getattr(args, name) for name in _OVERRIDES if getattr(args, name) is not None}
    recipe = recipe_of((read_settings(args.recipe) if args.recipe else {}) | changes, args.recipe)
    # An option holds in every cycle.
    later_cycles = [{name: changes.get(name, value) for name, value in cycle.items()} for cycle in recipe.later_cycles]
    recipe = replace(recipe, later_cycles=later_cycles, trainer=recipe.trainer | _trainer_options(args))
    try:
        train(recipe, args.output, resume=args.resume, report=report)
    except SystemExit as stop:  # how Lightning ends after Ctrl-C or SIGTERM
        raise KeyboardInterrupt from stop
    print(printable(f"saved {args.output}"))
    return 0
