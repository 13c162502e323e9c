"""Remembering which recording an output is of, however its path is spelled, so that `--skip-existing` can tell."""

import hashlib
import json
import os
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

from torchtimbre.io.atomic import write_bytes

_FOLDER = ".torchtimbre"
_VERSION = 1
_PROBE_BYTES = 2**16


class Source(NamedTuple):
    """A recording's real path, and a fingerprint of its content, which is empty for a pipe."""

    path: str
    fingerprint: str

    @classmethod
    def of(cls, path: Path) -> "Source":
        real = os.path.realpath(path)
        if not path.is_file():
            return cls(real, "")
        size = path.stat().st_size
        digest = hashlib.sha256(str(size).encode())
        try:
            with path.open("rb") as stream:
                for place in (0, size // 2, max(size - _PROBE_BYTES, 0)):
                    stream.seek(place)
                    digest.update(stream.read(_PROBE_BYTES))
        except OSError:  # reading it as audio will say why
            return cls(real, "")
        return cls(real, digest.hexdigest()[:32])

    def is_now(self, other: "Source") -> bool:
        """Whether `other` is this recording: in the same place, or moved away from it."""
        has_moved = bool(self.fingerprint) and self.fingerprint == other.fingerprint and not os.path.exists(self.path)
        return self.path == other.path or has_moved


def _record_path(output: Path) -> Path:
    return output.parent / _FOLDER / output.name


def lock_of(output: Path) -> FileLock:
    """Whoever holds it may read the output and its record, and replace them."""
    record = _record_path(Path(os.path.realpath(output)))
    record.parent.mkdir(parents=True, exist_ok=True)
    return FileLock(record.with_name(f"{record.name}.lock"))


def read_sources(output: Path) -> dict[str, Source]:
    """By each recording's name in the output. An output of an earlier release, or of a single run, has none."""
    try:
        content = json.loads(_record_path(output).read_bytes())
        return {name: Source(*source) for name, source in content["recordings"].items()} if output.exists() else {}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}


def write_sources(output: Path, sources: dict[str, Source]) -> None:
    if output.is_file():
        write_bytes(_record_path(output), json.dumps({"version": _VERSION, "recordings": sources}).encode())


def forget_sources(output: Path) -> None:
    _record_path(output).unlink(missing_ok=True)


def holds(output: Path, source: Source, recording: Path) -> bool:
    """Whether an output for one recording is there and up to date. If it is another recording's, that is an error."""
    for earlier in read_sources(output).values():
        if not earlier.is_now(source):
            raise ValueError(
                f"{output}: is the output of {earlier.path}, and {recording} would get the same name; "
                "write to another folder, or name both recordings in one run"
            )
        return earlier.fingerprint == source.fingerprint
    return output.exists()
