"""The seconds from a cold process to the notes of a 10 s clip, beside Basic Pitch's command.

python benchmarks/first_answer.py
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import soundfile
from harness import seconds

CLIP_SECONDS = 10


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--audio", type=Path, default=Path(__file__).parents[1] / "examples" / "round.flac")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    programs = Path(sys.executable).parent
    samples, rate = soundfile.read(args.audio)
    with tempfile.TemporaryDirectory() as folder:
        clip = Path(folder, "clip.flac")
        soundfile.write(clip, samples[: CLIP_SECONDS * rate], rate)

        def time_command(ours: bool, has_cache: bool) -> float:
            """Both write MIDI. Basic Pitch's librosa compiles with Numba too."""
            out = tempfile.mkdtemp(dir=folder)
            command = [programs / "basic-pitch", out, clip, "--model-serialization", "onnx"]
            if ours:
                command = [programs / "torchtimbre", "identify", clip, "-o", Path(out, "clip.mid")]
            environment = os.environ | {"NUMBA_CACHE_DIR": folder if has_cache else out}
            return seconds(lambda: subprocess.run(command, env=environment, check=True, capture_output=True))

        print("| Numba's cache | `torchtimbre identify` | `basic-pitch` | speed-up |\n|---|---|---|---|")
        for has_cache in (True, False):
            rounds = [[time_command(ours, has_cache) for ours in (True, False)] for _ in range(args.rounds + has_cache)]
            ours, theirs = map(statistics.median, zip(*rounds[has_cache:]))  # the first round fills the cache
            print(f"| {'filled' if has_cache else 'empty'} | {ours:.1f} s | {theirs:.1f} s | {theirs / ours:.2f}× |")


if __name__ == "__main__":
    main()
