"""Stems as FLAC files that say whose they are, so that they are never taken for a user's own."""

import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from torchtimbre.io.atomic import write_bytes
from torchtimbre.io.paths import PathLike

_TAG = re.compile(rb"torchtimbre stem, format 1: of (\w+), one of (\d+), sound (\w{32})")
_SOUND_DIGEST = slice(26, 42)  # the MD5 of the samples, in FLAC's STREAMINFO
_BLANK_DIGEST = "x" * 32
_HEAD_BYTES = 1024


class StemTag(NamedTuple):
    recording: str
    """Its fingerprint."""
    stems: int
    """How many were written with it."""


def write_stem(path: PathLike, steps: np.ndarray, sample_rate: int, bits: int, tag: StemTag) -> None:
    """`steps` is `(channels, samples)`, in whole steps of that many bits."""
    encoded = io.BytesIO()
    with soundfile.SoundFile(encoded, "w", sample_rate, len(steps), f"PCM_{bits}", format="FLAC") as flac:
        flac.comment = f"torchtimbre stem, format 1: of {tag.recording}, one of {tag.stems}, sound {_BLANK_DIGEST}"
        flac.write(steps.T.astype(np.int32) << (32 - bits))
    content = encoded.getvalue()
    write_bytes(path, content.replace(_BLANK_DIGEST.encode(), content[_SOUND_DIGEST].hex().encode(), 1))


def stem_tag(path: Path) -> StemTag | None:
    """None unless `write_stem` wrote the file. One that has been edited since is the user's, whatever its tags say."""
    if path.suffix != ".flac" or not path.is_file():
        return None
    try:
        with path.open("rb") as stream:
            head = stream.read(_HEAD_BYTES)
    except OSError:
        return None
    match = _TAG.search(head)
    if not match or match[3].decode() != head[_SOUND_DIGEST].hex():
        return None
    return StemTag(match[1].decode(), int(match[2]))
