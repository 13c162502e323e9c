"""`torchtimbre features`"""

import argparse
from pathlib import Path

import numpy as np
from tqdm import tqdm

from torchtimbre._checks import check_settings
from torchtimbre.cli import batch
from torchtimbre.cli.arguments import FEATURE_KINDS
from torchtimbre.cli.messages import printable
from torchtimbre.io.atomic import atomic_write
from torchtimbre.io.audio import read_audio
from torchtimbre.models.base import SAMPLE_RATE
from torchtimbre.recognition.features import source_features
from torchtimbre.recognition.identification import find_notes
from torchtimbre.recognition.inputs import audible, choose_device


def run(args: argparse.Namespace) -> int:
    if not args.kinds or not set(args.kinds) <= set(FEATURE_KINDS):
        raise ValueError(f"--kinds must be among {', '.join(FEATURE_KINDS)}, got {','.join(args.kinds)!r}")
    if not args.output.lower().endswith(".npz"):
        raise ValueError(f"{args.output}: the name must end in .npz")
    check_settings(order=args.order)
    device, given = choose_device(args.device), batch.given_notes(args)

    def work(path: Path, name: str) -> None:
        output = batch.output_path(args.output, name, len(args.audio) > 1)
        audio, notes = read_audio(path, SAMPLE_RATE), given
        if notes is None:
            notes = find_notes(audio, sample_rate=SAMPLE_RATE, pitch_model=args.pitch_model, device=device)
        audible(notes, len(audio) / SAMPLE_RATE)
        arrays = source_features(
            audio, notes, sample_rate=SAMPLE_RATE, kinds=args.kinds, order=args.order, device=device
        )
        with atomic_write(output) as stream:
            np.savez(stream, allow_pickle=False, **arrays)
        sources, frames = arrays["f0"].shape
        tqdm.write(printable(f"{output}: {len(notes)} notes in {sources} sources, {frames} frames"))

    return batch.for_each(args.audio, work)
