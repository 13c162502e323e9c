"""What users hand in, in the form that the models take."""

import functools
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

import torch

from torchtimbre.instruments import bundled_class, name_key
from torchtimbre.io.notes.note_files import read_notes
from torchtimbre.io.paths import PathLike
from torchtimbre.limits import MAX_NOTES
from torchtimbre.notes.note import Note

Device = torch.device | str | None
Notes = PathLike | Iterable[Note]
_ODD_NAME = re.compile(r"^[-_]|[-_]$")  # which `name_key` would pass over
_subject = ContextVar("subject", default="")


def _try_a_kernel(device: torch.device | str) -> torch.device:
    """A card that is too old for this build of PyTorch counts as available, and fails only when it computes."""
    try:
        result = torch.ones(1, device=device) + 1
        if not result.is_meta:
            result.cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"device {str(device)!r} cannot be used: {str(error).splitlines()[0]:.150}") from None
    return result.device


@functools.cache
def _gpu_works() -> bool:
    try:
        _try_a_kernel("cuda")
    except ValueError as error:
        warnings.warn(f"{error}; using the CPU", stacklevel=2)
        return False
    return True


def choose_device(device: Device) -> torch.device:
    """CUDA where there is one that works, unless another is named."""
    if device is None or device == "auto":
        return torch.device("cuda" if torch.cuda.is_available() and _gpu_works() else "cpu")
    return _try_a_kernel(device)


def class_indices(instruments: str | Iterable[str] | None, classes: tuple[str, ...]) -> list[int]:
    """Where the named instruments lie among a model's classes."""
    if instruments is None:
        return list(range(len(classes)))
    names = [name for name in (instruments.split(",") if isinstance(instruments, str) else instruments) if name.strip()]
    if not names:
        raise ValueError("instruments must name at least one instrument, got none")
    known = {name_key(name): index for index, name in enumerate(classes)}
    indices = set()
    for name in names:
        index = known.get(name_key(name), known.get(name_key(bundled_class(name) or name)))
        if name.strip() not in classes and _ODD_NAME.search(name.strip()):
            index = None
        if index is None and name.strip().startswith(("-", "!", "^")):
            raise ValueError(f"unknown instrument {name.strip()!r}; to rule one out, use exclude")
        if index is None:
            raise ValueError(f"unknown instrument {name.strip()!r}; the model knows {', '.join(classes)}")
        indices.add(index)
    return sorted(indices)


def excluded_classes(
    exclude: str | Iterable[str] | None, instruments: str | Iterable[str] | None, classes: tuple[str, ...]
) -> list[str]:
    names = exclude if isinstance(exclude, str) else list(exclude or ())
    excluded = class_indices(names, classes) if names else []
    if set(class_indices(instruments, classes)) <= set(excluded):
        raise ValueError("exclude leaves no instrument to choose")
    return [classes[index] for index in excluded]


def new_names(rename: Mapping[str, str] | None, classes: tuple[str, ...]) -> dict[str, str]:
    """From the model's classes. A new name may be any, but one that spells a class becomes that class."""
    if rename is not None and not isinstance(rename, Mapping):
        raise ValueError(f"rename must map old names to new ones, such as {{'viola': 'violin'}}, got {rename!r:.80}")
    spellings = {name_key(name): name for name in classes}
    names = {}
    for old, new in (rename or {}).items():
        if not isinstance(new, str) or not new.strip() or _ODD_NAME.search(new.strip()):
            raise ValueError(f"rename must give {old} a name, got {new!r:.80}")
        names[classes[class_indices([old], classes)[0]]] = spellings.get(name_key(new), new.strip())
    return names


def as_notes(notes: Notes) -> list[Note]:
    """A `Transcript` stays one."""
    notes = read_notes(notes) if isinstance(notes, str | os.PathLike) else notes
    notes = notes if isinstance(notes, list) else list(notes)
    if len(notes) > MAX_NOTES:
        raise ValueError(f"notes must number at most {MAX_NOTES:,}, got {len(notes):,}")
    for note in notes:
        if not isinstance(note, Note):
            raise ValueError(f"notes must be a path or a list of Note, got a list with {type(note).__name__}")
    return notes


@contextmanager
def about(name: str) -> Iterator[None]:
    """Put a recording's name, if it has one, in front of the warnings that `warn` gives."""
    token = _subject.set(f"{name}: " if name else "")
    try:
        yield
    finally:
        _subject.reset(token)


def warn(message: str) -> None:
    warnings.warn(_subject.get() + message, stacklevel=2)


def audible(notes: list[Note], seconds: float) -> list[int]:
    """The notes that start before the audio ends, with a warning if any reach past it."""
    heard = [index for index, note in enumerate(notes) if note.onset < seconds]
    if late := sum(note.onset >= seconds or note.offset > seconds + 0.1 for note in notes):
        message = f"{late} of {len(notes)} notes reach past the end of the audio ({seconds:.2f} s)"
        if 2 * late > len(notes) and max(note.offset for note in notes) > 10 * seconds + 10:
            message += ", far past it: if their times are not seconds, say what they are with --columns"
        warn(f"{message}; the {len(notes) - len(heard)} that start there get no instrument")
    return heard
