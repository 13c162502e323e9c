"""The model card's figures for stems and strokes.

python benchmarks/measure_stems.py --data DIR
"""

import argparse
import time
import warnings
from pathlib import Path

import torch
from measure_recogniser import recording_sets

import torchtimbre as tt


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    sets = recording_sets(args.data)
    for names in (("bands", "rock"), ("mozart", "lussier", "bach10")):
        figures = tt.evaluate_recordings([recording for name in names for recording in sets[name]]).figures
        for kind in ("stems", "stems_given", "strokes"):
            print(*names, f"{kind}:", figures.get(kind), flush=True)
    for name in (name for name in sets if "solos" in name or name in ("bands", "chamber", "bach10", "ensembles")):
        heard = tt.identify_many([recording.audio for recording in sets[name]], [])
        pairs = [(notes.drums, "drums" in (recording.instruments or ())) for notes, recording in zip(heard, sets[name])]
        print(f"{name}: of {len(pairs)}, drums are wrongly heard in {pairs.count((True, False))},", end=" ")
        print(f"and missed in {pairs.count((False, True))}")

    torch.set_num_threads(1)
    recordings = sets["bands"][:3]
    started = time.process_time()
    stems = [tt.separate(recording.audio)["rest"] for recording in recordings]
    spent = time.process_time() - started
    seconds = sum(stem.shape[-1] / recording.read_mix().sample_rate for stem, recording in zip(stems, recordings))
    print(f"naming and separating on one core: {seconds / spent:.1f} times faster than the music")


if __name__ == "__main__":
    main()
