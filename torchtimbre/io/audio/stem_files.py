"""Stems as FLAC files that say whose they are, so that they are never taken for a user's own."""

import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from torchtimbre.io.atomic import atomic_write

_TAG = re.compile(rb"torchtimbre stem, format 1: of (\w+), one of (\d+), sound (\w{32})")
_SOUND_DIGEST = slice(26, 42)  # the MD5 of the samples, in FLAC's STREAMINFO
_BLANK_DIGEST = "x" * 32
_HEAD_BYTES = 1024


class StemTag(NamedTuple):
    recording: str
    """Its fingerprint."""
    stems: int
    """How many were written with it."""


def flac_holds(sample_rate: int) -> bool:
    try:
        soundfile.write(io.BytesIO(), np.zeros(1), sample_rate, format="FLAC")
    except soundfile.LibsndfileError:
        return False
    return True


@contextmanager
def stem_writer(
    path: Path, channels: int, sample_rate: int, bits: int, tag: StemTag
) -> Iterator[Callable[[np.ndarray], None]]:
    """Gives a function that appends `(channels, samples)`, in whole steps of that many bits. A .wav gets no tag."""
    is_flac = path.suffix.lower() != ".wav"
    with atomic_write(path) as stream:
        # By its descriptor, since libsndfile would not hear of a full disk through a Python file.
        layout = sample_rate, channels, f"PCM_{bits}", "FILE", "FLAC" if is_flac else "WAV"
        try:
            with soundfile.SoundFile(stream.fileno(), "w", *layout, closefd=False) as sound:
                if is_flac:
                    about = f"of {tag.recording}, one of {tag.stems}, sound {_BLANK_DIGEST}"
                    sound.comment = f"torchtimbre stem, format 1: {about}"
                yield lambda steps: sound.write(steps.T.astype(np.int32) << (32 - bits))
        except (soundfile.LibsndfileError, AssertionError):  # soundfile asserts that all was written
            raise OSError("the disk is full, or takes no file so large") from None
        if is_flac:
            stream.seek(0)
            head = stream.read(_HEAD_BYTES)
            stream.seek(0)
            stream.write(head.replace(_BLANK_DIGEST.encode(), head[_SOUND_DIGEST].hex().encode(), 1))


def stem_tag(path: Path) -> StemTag | None:
    """None unless `stem_writer` wrote the file. One that has been edited since is the user's, whatever its tags say."""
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
