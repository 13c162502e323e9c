"""Compiled kernels on disk, with a checksum. Numba's own files have none, and a damaged one can crash the process."""

import contextlib
import hashlib
import os
import pickle
import secrets
from pathlib import Path
from typing import Any

import numba
from numba.core.serialize import dumps

_DIGEST_BYTES = 32


class CheckedCacheFile:
    """Stands in for Numba's `IndexDataCacheFile`. What cannot be trusted is compiled again, and replaced."""

    def __init__(self, folder: str, name: str) -> None:
        self.folder = Path(folder)
        self.name = name

    def _path(self, key: Any) -> Path:
        """`key` has the signature, the processor and the function's bytecode."""
        digest = hashlib.sha256(repr((key, numba.__version__)).encode()).hexdigest()
        return self.folder / f"{self.name}.{digest[:16]}.nbc"

    def load(self, key: Any) -> Any:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        payload = content[_DIGEST_BYTES:]
        return pickle.loads(payload) if hashlib.sha256(payload).digest() == content[:_DIGEST_BYTES] else None

    def save(self, key: Any, data: Any) -> None:
        payload = dumps(data)
        scratch = self.folder / f".{secrets.token_hex(8)}.part"
        with contextlib.suppress(OSError):  # on a full disk, the next run compiles again
            try:
                scratch.write_bytes(hashlib.sha256(payload).digest() + payload)
                os.replace(scratch, self._path(key))
            finally:
                scratch.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self.folder.glob(f"{self.name}.*.nbc"):
            path.unlink(missing_ok=True)
