"""The envelope of every stored format: safetensors, with a versioned JSON header and a checksum."""

import json
import warnings
import zlib
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchtimbre.io.atomic import write_bytes
from torchtimbre.io.paths import PathLike, existing_file

VERSIONS = {"model": 1, "bank": 2, "checkpoint": 1}
_KEY = "torchtimbre"


def _checksum(content: Any, tensors: dict[str, Tensor]) -> int:
    checksum = zlib.crc32(json.dumps(content, sort_keys=True).encode())
    for name in sorted(tensors):
        if tensors[name].numel():
            checksum = zlib.crc32(tensors[name].reshape(-1).view(torch.uint8).numpy().data, checksum)
    return checksum


def write_container(path: PathLike, kind: str, content: Any, tensors: dict[str, Tensor]) -> None:
    tensors = {
        name: tensor.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
        for name, tensor in tensors.items()
    }
    header = {"format": kind, "version": VERSIONS[kind], "content": content, "crc32": _checksum(content, tensors)}
    write_bytes(path, safetensors.torch.save(tensors, {_KEY: json.dumps(header)}))


def _mapped_halves(path: PathLike, name: str) -> Tensor:
    """A float16 tensor that stays on disk. safetensors' own mapping is writable, so it counts as memory."""
    with open(path, "rb") as stream:
        size = int.from_bytes(stream.read(8), "little")
        entry = json.loads(stream.read(size))[name]
    array = np.memmap(path, np.float16, "r", 8 + size + entry["data_offsets"][0], tuple(entry["shape"]))
    with warnings.catch_warnings(action="ignore"):  # that it may not be written to
        return torch.from_numpy(array)


def read_container(
    path: PathLike, kind: str, max_bytes: float = float("inf"), mapped: str = ""
) -> tuple[Any, dict[str, Tensor]]:
    """The content and tensors that `write_container` stored, one of them perhaps `mapped`. Nothing is executed."""
    path = existing_file(path, max_bytes)
    try:
        with torch.device("cpu"), safetensors.safe_open(path, "np" if mapped else "pt") as stored:
            header = json.loads((stored.metadata() or {})[_KEY])
            found = header["format"]
            version = int(header["version"])
            # Copied, or they would keep the file mapped, and Windows would refuse to replace it.
            tensors = {
                name: _mapped_halves(path, name)
                if name == mapped
                else torch.as_tensor(stored.get_tensor(name), device="cpu").clone()
                for name in stored.keys()  # noqa: SIM118
            }
    except (safetensors.SafetensorError, ValueError, KeyError, TypeError, RecursionError):
        raise ValueError(f"{path}: damaged, or not a torchtimbre {kind}") from None
    if found != kind:
        raise ValueError(f"{path}: this is a torchtimbre {found}, not a {kind}")
    if version > VERSIONS[kind]:
        raise ValueError(
            f"{path}: {kind} format {version} is newer than this release reads ({VERSIONS[kind]}); upgrade torchtimbre"
        )
    if header.get("crc32") != _checksum(header.get("content"), tensors):
        raise ValueError(f"{path}: the {kind} is damaged (its checksum does not match)")
    return header["content"], tensors
