"""Basic Pitch, with its own defaults, on ONNX Runtime with PyTorch's thread count."""

import contextlib
import io
import logging
from collections.abc import Callable
from pathlib import Path

import torch

import torchtimbre as tt


def basic_pitch() -> Callable[[Path], list[tt.Note]]:
    logging.disable(logging.WARNING)
    import onnxruntime
    from basic_pitch import FilenameSuffix, build_icassp_2022_model_path, inference

    options, weights = onnxruntime.SessionOptions(), build_icassp_2022_model_path(FilenameSuffix.onnx)
    options.intra_op_num_threads = torch.get_num_threads()
    model = inference.Model(weights)
    model.model = onnxruntime.InferenceSession(weights, options, providers=["CPUExecutionProvider"])

    def find(path: Path) -> list[tt.Note]:
        with contextlib.redirect_stdout(io.StringIO()):
            return [tt.Note(start, end, pitch, "any") for start, end, pitch, *_ in inference.predict(path, model)[2]]

    return find
