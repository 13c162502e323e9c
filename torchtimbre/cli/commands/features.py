"""`torchtimbre features`"""

import argparse

import numpy as np
from tqdm import tqdm

from torchtimbre._numbers import check_settings
from torchtimbre.cli import batch
from torchtimbre.cli.arguments import FEATURE_KINDS
from torchtimbre.cli.batch import Recording
from torchtimbre.cli.messages import printable
from torchtimbre.cli.ranks import own_device
from torchtimbre.io.atomic import atomic_write
from torchtimbre.models.base import SAMPLE_RATE
from torchtimbre.notes.note import note_array
from torchtimbre.notes.transcript import Transcript
from torchtimbre.recognition.features import source_features
from torchtimbre.recognition.identification import make_job, make_pipeline
from torchtimbre.recognition.pipeline import PitchPipeline
from torchtimbre.recognition.stage_values import Job


def run(args: argparse.Namespace) -> int:
    if not args.kinds or not set(args.kinds) <= set(FEATURE_KINDS):
        raise ValueError(f"--kinds must be among {', '.join(FEATURE_KINDS)}, got {','.join(args.kinds)!r}")
    if not args.output.lower().endswith(".npz"):
        raise ValueError(f"{args.output}: the name must end in .npz")
    check_settings(order=args.order)
    pipeline = PitchPipeline(make_pipeline(None, args.pitch_model, device=own_device(args.device)).finder)
    inputs = batch.Inputs(args)
    inputs.output_patterns = [args.output]

    def prepare(recording: Recording) -> Job:
        name = str(recording.path) if inputs.several else ""
        known = {option: inputs.notes(option, recording) for option in ("notes", "score")}
        return make_job(recording.path, name=name, audio_track=args.audio_track, **known)

    def finish(recording: Recording, job: Job, notes: Transcript) -> None:
        settings = {"sample_rate": SAMPLE_RATE, "kinds": args.kinds, "order": args.order, "device": pipeline.device}
        arrays = source_features(job.audio, notes, **settings) | {"notes": note_array(job.notes or notes)}
        [output] = inputs.outputs(recording)
        with atomic_write(output) as stream:
            np.savez(stream, allow_pickle=False, **arrays)
        inputs.remember_outputs(recording)
        sources, frames = arrays["f0"].shape
        tqdm.write(printable(f"{output}: {len(notes)} notes in {sources} sources, {frames} frames"))

    return batch.for_each(pipeline, inputs.share(inputs.has_outputs), prepare, finish)
