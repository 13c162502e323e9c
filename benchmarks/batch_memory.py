"""The memory that a batch of 256 passages takes, in the layers on `f0_lanes` and in a training step.

python benchmarks/batch_memory.py

The layers run on the whole batch. The step's memory is measured at two smaller sizes, and extended in a line.
"""

import argparse
from functools import partial

import torch
from harness import peak_megabytes

import torchtimbre as tt
from torchtimbre.training import NoteTransformerModule

BATCH = 256
RATE = 16_000
N_FFT = 2048
HOP = 256
STEP_SIZES = (16, 48)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--notes", default="builtin")
    args = parser.parse_args()
    device = "cuda" if torch.cuda.is_available() else "cpu"
    mixer = tt.PassageMixer(tt.load_bank(args.notes), tt.PassageSettings(bands=0.5)).to(device)
    batch = mixer(BATCH, 0)
    f0, _ = batch.f0_lanes(HOP)
    magnitude = tt.functional.spectrogram(batch.audio, torch.hann_window(N_FFT, device=device), HOP)
    print(f"{batch.label.shape[1]} rows by note, {f0.shape[1]} lanes\n\n| at batch {BATCH} | GB |\n|---|---|")
    layers = {
        "`PitchMask`": partial(tt.PitchMask(), f0),
        "`HarmonicMask`": partial(tt.HarmonicMask(RATE, N_FFT), f0),
        "`MUDC` with `overlap_hz`": partial(tt.MUDC(RATE, overlap_hz=20), magnitude, f0),
    }
    for name, job in layers.items():
        print(f"| {name} | {peak_megabytes(job, device) / 1024:.1f} |", flush=True)

    module = NoteTransformerModule(tt.models.NoteTransformer(mixer.classes)).to(device)
    module.log_loss = lambda loss: None

    def step(size: int) -> None:
        # These are padded as the whole batch is.
        some = tt.Passages(*(tensor[:size] for tensor in batch[:-1]), batch.sample_rate)
        module.training_step(some).backward()

    step(1)
    small, large = (peak_megabytes(partial(step, size), device) for size in STEP_SIZES)
    slope = (large - small) / (STEP_SIZES[1] - STEP_SIZES[0])
    print(f"| a training step | {(large + slope * (BATCH - STEP_SIZES[1])) / 1024:.1f} |")


if __name__ == "__main__":
    main()
