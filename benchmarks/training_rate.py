"""How fast one core renders and learns notes, beside the earlier two-encoder recogniser in the same run.

python benchmarks/training_rate.py

It needs the banks of docs/training.md.
"""

import argparse
from dataclasses import replace
from itertools import count
from pathlib import Path

import torch
from harness import race, seconds

import torchtimbre as tt
from torchtimbre.recognition import bundled
from torchtimbre.training import NoteTransformerModule, Recipe, RecogniserModule
from torchtimbre.training.data.note_rendering import NoteRenderer

ROWS = 3
EARLIER_BATCH = 4
EARLIER_REPLAY = 3
EARLIER_NOTES = 20 * EARLIER_BATCH * (EARLIER_REPLAY + 1)  # it takes 20 of each passage


def learning(module: NoteTransformerModule | RecogniserModule, batches: object, dtype: torch.dtype) -> object:
    module.log_loss = lambda loss: None
    optimizer = module.optimizer()
    optimizer.dtype = dtype

    def step() -> None:
        optimizer.zero_grad()
        with torch.autocast("cpu", enabled=dtype == torch.bfloat16):
            loss = module.training_step(next(batches))
        loss.backward()
        optimizer.step()

    return step


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--recipe", type=Path, default=Path("banks/recogniser.yaml"))
    parser.add_argument("--notes", default="banks/real.safetensors")
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--bf16", action="store_true", help="learn in bfloat16, if the CPU has it")
    args = parser.parse_args()
    torch.set_num_threads(1)
    mixer = tt.PassageMixer(tt.load_bank(args.notes), Recipe.from_yaml(args.recipe).passage_settings())
    renderer = NoteRenderer(mixer, bundled.note_finder(torch.device("cpu")))
    renderer(1, (0,))  # the kernels load
    cached = []
    rendering = sum(seconds(lambda k=k: cached.append(renderer(ROWS, (k,)))) for k in range(args.rounds + 1))
    notes = sum(int((batch.label >= 0).sum()) for batch in cached) / len(cached)

    dtype = torch.bfloat16 if args.bf16 else torch.float32
    ours = learning(NoteTransformerModule(tt.models.NoteTransformer(mixer.classes)), iter(cached), dtype)
    earlier = RecogniserModule(tt.models.PartRecogniser(mixer.classes, 384), replay=EARLIER_REPLAY)
    passages = (mixer.render(EARLIER_BATCH, seed, replace(mixer.settings, seconds=4)) for seed in count())
    theirs = learning(earlier, passages, torch.float32)
    for _ in range(EARLIER_REPLAY):
        theirs()
    learning_time, earlier_time = race(ours, theirs, args.rounds)
    rendering /= len(cached)
    passes = Recipe.from_yaml(args.recipe).passes
    rates = {
        "rendered into the cache": notes / rendering,
        "learned from the cache": notes / learning_time,
        f"both, with {passes} passes": notes / (learning_time + rendering / passes),
        "both, by the two-encoder recogniser": EARLIER_NOTES / earlier_time,
    }
    print("| notes | a second |\n|---|---|", *(f"| {name} | {rate:.0f} |" for name, rate in rates.items()), sep="\n")


if __name__ == "__main__":
    main()
