"""How fast passages are planned and rendered, and notes learned, beside an earlier commit in the same run.

python benchmarks/training_rate.py --against COMMIT

Each side runs in a process of its own on one thread, and they take turns. It needs the banks of docs/training.md.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import torch

import torchtimbre as tt
from torchtimbre.training import ListeningModule

BATCH = 4
REPLAY = 3
NOTES_PER_PASSAGE = 20
STEPS = 12
WARM_UP_STEPS = 4
FILES = {"scores": "musicnet.csv.gz", "rooms": "rooms", "drum_strokes": "drums", "backdrops": "other"}


def per_second(count: int, job: Callable[[int], object], steps: int) -> float:
    for seed in range(WARM_UP_STEPS):
        job(seed)
    start = time.perf_counter()
    for seed in range(WARM_UP_STEPS, WARM_UP_STEPS + steps):
        job(seed)
    return count * steps / (time.perf_counter() - start)


def serve(banks: Path) -> None:
    """Measure this process's library once for each line that it reads."""
    torch.set_num_threads(1)
    bank = tt.load_bank(banks / "real.safetensors")
    mixer = tt.PassageMixer(bank, tt.PassageSettings(**{name: str(banks / file) for name, file in FILES.items()}))
    module = ListeningModule(tt.models.PartRecogniser(bank.instruments, 384), replay=REPLAY)
    module.log_loss = lambda loss: None
    optimizer = module.optimizer()

    def learn(seed: int) -> None:
        optimizer.zero_grad()
        module.training_step(mixer(BATCH, seed)).backward()
        optimizer.step()

    print(flush=True)
    for _ in sys.stdin:
        rates = {
            "passages planned and rendered": per_second(BATCH, lambda seed: mixer(BATCH, seed), 3 * STEPS),
            "notes learned": per_second(BATCH * NOTES_PER_PASSAGE * (REPLAY + 1), learn, STEPS),
        }
        if hasattr(mixer, "plan"):
            rates["passages planned"] = per_second(BATCH, lambda seed: mixer.plan(BATCH, seed, mixer.settings), 50)
        print(json.dumps(rates), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", default="badef37", metavar="COMMIT")
    parser.add_argument("--banks", type=Path, default=Path("banks"))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.serve:
        return serve(args.banks)
    root = Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", args.against, "torchtimbre"], cwd=root)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        command = [sys.executable, __file__, "--serve", "--banks", str(args.banks)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        sides = [subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(x)}, **pipes) for x in (root, earlier)]
        for side in sides:
            side.stdout.readline()
        rounds = [[], []]
        for _ in range(args.rounds):
            for side, measured in zip(sides, rounds):
                print(file=side.stdin, flush=True)
                measured.append(json.loads(side.stdout.readline()))
        for side in sides:
            side.communicate()
    print(f"| a second | ours | {args.against} | ratio |\n|---|---|---|---|")
    for name in rounds[0][0]:
        ours, theirs = (statistics.median(rates.get(name, 0) for rates in measured) for measured in rounds)
        print(f"| {name} | {ours:.0f} |", f"{theirs:.0f} | {ours / theirs:.2f}× |" if theirs else "| |")
    return None


if __name__ == "__main__":
    main()
