"""The `torchtimbre` command."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from torchtimbre._errors import USER_ERRORS
from torchtimbre.cli.arguments import build_parser
from torchtimbre.cli.messages import report_error, show_warning

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    args = build_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            warnings.filterwarnings("always", module="torchtimbre")
            # Imported only now, so that --help does not wait for PyTorch.
            return importlib.import_module(f"torchtimbre.cli.commands.{args.command}").run(args)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except USER_ERRORS as error:
        report_error(error)
        return 1
    except KeyboardInterrupt:
        report_error("interrupted")
        return 130
