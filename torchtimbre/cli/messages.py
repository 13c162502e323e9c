"""One line for each thing that goes wrong."""

import sys


def printable(text: object) -> str:
    """Users' text without what would break a line or steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def report(line: object) -> None:
    from tqdm import tqdm

    tqdm.write(f"torchtimbre: {printable(line)}", file=sys.stderr)


def report_error(error: object) -> None:
    if isinstance(error, OSError) and error.filename:
        error = f"{error.filename}: {error.strerror}"
    report(f"error: {(str(error) or 'out of memory') if isinstance(error, MemoryError) else error}")


def show_warning(message: object, *details: object, **more: object) -> None:
    report(f"warning: {message}")
