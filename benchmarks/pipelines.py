"""The rows of `identify` and of the chord mixer."""

import contextlib
import io
import logging
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
import soundfile
import torch
from harness import Peer, Row

import torchtimbre as tt
from torchtimbre.mixing.pieces import true_instruments
from torchtimbre.models import TimbreNetwork
from torchtimbre.training import ClassifierModule


def identification(path: Path, device: str) -> Iterator[Row]:
    """From the file to the notes, with the models already loaded."""
    logging.disable(logging.WARNING)
    import onnxruntime
    from basic_pitch import FilenameSuffix, build_icassp_2022_model_path, inference

    options, weights = onnxruntime.SessionOptions(), build_icassp_2022_model_path(FilenameSuffix.onnx)
    options.intra_op_num_threads = torch.get_num_threads()
    model = inference.Model(weights)
    model.model = onnxruntime.InferenceSession(weights, options, providers=["CPUExecutionProvider"])

    def by_basic_pitch() -> list[tt.Note]:
        with contextlib.redirect_stdout(io.StringIO()):
            return [tt.Note(start, end, pitch, "any") for start, end, pitch, *_ in inference.predict(path, model)[2]]

    with tempfile.TemporaryDirectory() as folder:
        samples, rate = soundfile.read(path)
        soundfile.write(long := Path(folder, "long.flac"), np.concatenate([samples] * 10), rate)
        files = {1: path, 10: long}
        notes = {scale: tt.find_notes(file, device=device) for scale, file in files.items()}
        shared = np.mean([name is not None for name in true_instruments(notes[1], by_basic_pitch())])
        peer = partial(Peer, "Basic Pitch on ONNX Runtime", by_basic_pitch)
        check = f"it finds {shared:.0%} of our notes too"
        yield Row(
            "`identify` from audio alone", lambda k: partial(tt.identify, files[k], device=device), [peer(1)], check
        )
        yield Row(
            "`identify` with notes given",
            lambda k: partial(tt.identify, files[k], notes[k], device=device),
            [peer(3)],
            "different work",
        )


def mixing(bank: tt.NoteBank, device: str, batch: int = 24) -> Row:
    mixer, seeds = tt.ChordMixer(bank).to(device), count()
    module, chords = ClassifierModule(TimbreNetwork(bank.instruments)).to(device), mixer(batch, 0)
    module.log_loss = lambda loss: None
    optimizer = torch.optim.AdamW(module.parameters(), foreach=True)

    def step() -> None:
        optimizer.zero_grad()
        module.training_step(chords).backward()
        optimizer.step()

    peer = Peer("the training step that consumes it", step, 3)
    return Row(
        f"mixing {batch} chords", lambda scale: lambda: mixer(batch * scale, next(seeds)), [peer], "different work"
    )


def rows(bank: tt.NoteBank, audio_path: Path, device: str) -> Iterator[Row]:
    yield from identification(audio_path, device)
    yield mixing(bank, device)
