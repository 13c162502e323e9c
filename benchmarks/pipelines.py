"""The rows of `identify`."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import soundfile
from harness import Job, Peer, Row
from peers import basic_pitch

import torchtimbre as tt

BANDS = 3


def identification(path: Path, device: str) -> Iterator[Row]:
    """From the file to the notes, with the models already loaded."""
    by_basic_pitch = partial(basic_pitch(), path)
    with tempfile.TemporaryDirectory() as folder:
        samples, rate = soundfile.read(path)
        soundfile.write(long := Path(folder, "long.flac"), np.concatenate([samples] * 10), rate)
        files = {1: path, 10: long}
        notes = {scale: tt.find_notes(file, device=device) for scale, file in files.items()}
        shared = tt.score_notes(notes[1], by_basic_pitch(), onset_tolerance=0.1)["onset_recall"]
        peer = Peer("Basic Pitch on ONNX Runtime", by_basic_pitch)
        check = f"it finds {shared:.0%} of our notes too"
        yield Row("`identify` from audio alone", lambda k: partial(tt.identify, files[k], device=device), [peer], check)
        yield Row(
            "`identify` with notes given",
            lambda k: partial(tt.identify, files[k], notes[k], device=device),
            [peer],
            "different work",
        )


def dense_music(data: Path, device: str) -> Iterator[Row]:
    """Real recordings, with many notes a second."""
    theirs = basic_pitch()
    with tempfile.TemporaryDirectory() as folder:
        parts = [soundfile.read(path) for path in sorted(data.glob("chamber/trout-*/mix.flac"))]
        soundfile.write(trout := Path(folder, "trout.flac"), np.concatenate([part for part, _ in parts]), parts[0][1])
        bands = sorted(data.glob("bands/*/mix.opus"))[:BANDS]
        for title, files in {"the Trout, 90 s": [trout], f"{BANDS} bands, from Opus": bands}.items():

            def ours(scale: int, files: list[Path] = files) -> Job:
                return lambda: [len(tt.identify(file, device=device)) for file in files * scale]

            peer = Peer("Basic Pitch on ONNX Runtime", lambda files=files: list(map(theirs, files)))
            yield Row(f"`identify`, {title}", ours, [peer], "it does not name its notes", 2)


def many_clips(path: Path, device: str, clips: int = 200, few: int = 20) -> Iterator[Row]:
    samples, rate = soundfile.read(path)
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{number}.flac") for number in range(clips)]
        for file, start in zip(files, np.linspace(0, len(samples) - 3 * rate, clips).astype(int)):
            soundfile.write(file, samples[start : start + 3 * rate], rate)
        theirs, some = basic_pitch(), files[:: clips // few]
        peer = Peer("Basic Pitch on ONNX Runtime", lambda: list(map(theirs, some)), few / clips)

        def ours(scale: int) -> Job:
            return lambda: sum(map(len, tt.identify_many(files * scale, device=device)))

        yield Row(f"`identify_many`, {clips} clips of 3 s", ours, [peer], "it does not name its notes", 2)


def rows(bank: tt.NoteBank, audio_path: Path, device: str) -> Iterator[Row]:
    yield from identification(audio_path, device)
    yield from many_clips(audio_path, device)
