"""Measure each kind of work beside its peers, and print a Markdown table for the CPU and for CUDA if there is one."""

import argparse
import time
from pathlib import Path

import features
import mixtures
import pipelines
import torch
from harness import peak_megabytes, race
from threadpoolctl import threadpool_limits

import torchtimbre as tt

GROUPS = {"gmm": mixtures, "features": features, "pipelines": pipelines}
COLUMNS = ("work", "ours", "peer", "speed-up", "larger: time", "memory (MB)", "results")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--notes", default="builtin", help="the notes that frames and chords come from")
    parser.add_argument("--audio", type=Path, default=Path(__file__).parents[1] / "examples" / "round.flac")
    parser.add_argument("--data", type=Path, help="the real recordings of docs/model-card.md, for the group dense")
    parser.add_argument("--only", choices=[*GROUPS, "dense"], action="append")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    args = parser.parse_args()
    if "dense" in (args.only or ()) and not args.data:
        parser.error("the group dense needs --data")
    torch.manual_seed(0)
    torch.set_num_threads(args.threads)
    bank = tt.load_bank(args.notes)
    for device in ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]:
        name = torch.cuda.get_device_name() if device == "cuda" else "CPU"
        print(f"\n{name}, {args.threads} threads, PyTorch {torch.__version__}\n")
        print("|", " | ".join(COLUMNS), "|\n" + "|---" * len(COLUMNS) + "|")
        groups = {name: group.rows(bank, args.audio, device) for name, group in GROUPS.items()}
        if args.data:
            groups["dense"] = pipelines.dense_music(args.data, device)
        for row in (row for name in args.only or groups for row in groups[name]):
            with threadpool_limits(args.threads):
                small, large = row.ours(1), row.ours(row.larger)
                times = [race(small, peer.job, args.rounds) for peer in row.peers]
                before, started = peak_megabytes(small, device), time.perf_counter()
                memory = f"{before:.0f} → {peak_megabytes(large, device):.0f}"
                growth = f"{(time.perf_counter() - started) / times[0][0]:.1f}× at {row.larger}×"
            for peer, (ours, theirs) in zip(row.peers, times):
                ratio = theirs / peer.share / ours
                cells = [
                    row.work,
                    f"{1000 * ours:.0f} ms",
                    peer.name,
                    f"{ratio:.{0 if ratio >= 100 else 2}f}×",
                    growth,
                    memory,
                    row.check,
                ]
                print(
                    "|",
                    " | ".join(cells if peer is row.peers[0] else ["", "", *cells[2:4], "", "", ""]),
                    "|",
                    flush=True,
                )


if __name__ == "__main__":
    main()
