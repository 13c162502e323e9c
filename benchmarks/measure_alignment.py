"""The model card's tables of alignment and of beats, beside synctoolbox and librosa.

python benchmarks/measure_alignment.py --data DIR
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import mir_eval
import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import maximum_bipartite_matching

import torchtimbre as tt
from torchtimbre.io.audio.samples import read_audio
from torchtimbre.io.scores.score_files import read_score
from torchtimbre.notes.note import note_array

RATE = 22_050
SYNC_FRAMES_PER_SECOND = 50
TOLERANCES = (0.05, 0.1)


def by_synctoolbox(path: Path, score_path: Path) -> np.ndarray:
    """Its audio-to-score recipe: chroma and onset features, the best chroma shift, and multiscale DTW."""
    import pandas
    from synctoolbox.dtw.mrmsdtw import sync_via_mrmsdtw
    from synctoolbox.dtw.utils import compute_optimal_chroma_shift, make_path_strictly_monotonic, shift_chroma_vectors
    from synctoolbox.feature import chroma, csv_tools, dlnco, pitch, pitch_onset, utils

    audio = read_audio(path, RATE).numpy()
    notes = note_array(read_score(score_path).notes)
    columns = {"start": notes[:, 0], "duration": notes[:, 1] - notes[:, 0], "pitch": notes[:, 2].round().astype(int)}
    table = pandas.DataFrame(columns | {"velocity": 80, "instrument": "piano"})
    rate = {"feature_rate": SYNC_FRAMES_PER_SECOND}
    tuned = {"Fs": RATE, "tuning_offset": utils.estimate_tuning(audio, RATE)}
    pitches = pitch.audio_to_pitch_features(audio, **tuned, **rate), csv_tools.df_to_pitch_features(table, **rate)
    peaks = pitch_onset.audio_to_pitch_onset_features(audio, **tuned), csv_tools.df_to_pitch_onset_features(table)
    heard, written = (chroma.quantize_chroma(chroma.pitch_to_chroma(x)) for x in pitches)
    onsets = [dlnco.pitch_onset_features_to_DLNCO(x, y.shape[1], **rate) for x, y in zip(peaks, (heard, written))]
    coarse = (chroma.quantized_chroma_to_CENS(x, 201, 50, SYNC_FRAMES_PER_SECOND)[0] for x in (heard, written))
    shift = compute_optimal_chroma_shift(*coarse)
    shifted = {"f_chroma2": shift_chroma_vectors(written, shift), "f_onset2": shift_chroma_vectors(onsets[1], shift)}
    path = sync_via_mrmsdtw(f_chroma1=heard, f_onset1=onsets[0], input_feature_rate=SYNC_FRAMES_PER_SECOND, **shifted)
    played, scored = make_path_strictly_monotonic(path) / SYNC_FRAMES_PER_SECOND
    return np.column_stack([np.interp(notes[:, :2], scored, played), notes[:, 2]])


def onsets_right(true: np.ndarray, aligned: np.ndarray, tolerance: float) -> int:
    """Each true note may match one aligned note of its pitch class, at the transposition that matches the most."""
    is_near = np.abs(true[:, 0, None] - aligned[:, 0]) <= tolerance
    interval = (true[:, 2, None] - aligned[:, 2]).round() % 12
    matchings = (maximum_bipartite_matching(csr_matrix(is_near & (interval == shift))) for shift in range(12))
    return max(int((matching >= 0).sum()) for matching in matchings)


def measure_alignment(data: Path, aligners: dict[str, Callable[[Path, Path], np.ndarray]], verbose: bool) -> None:
    sets = {"Bach10": ["bach10/*"], "with scores, and URMP": ["with-scores/*", "chamber/urmp-*"]}
    print("| onsets within 50 ms; within 100 ms; seconds taken |", " | ".join(aligners), "|")
    for title, patterns in sets.items():
        scores = [score for pattern in patterns for score in sorted(data.glob(f"{pattern}/score.*"))]
        cells = []
        for align in aligners.values():
            counts = np.zeros(1 + len(TOLERANCES))
            start = time.perf_counter()
            for score in scores:
                true = note_array(tt.read_notes(score.with_name("notes.csv")))
                aligned = align(next(score.parent.glob("mix.*")), score)
                right = [onsets_right(true, aligned, tolerance) for tolerance in TOLERANCES]
                counts += [len(true), *right]
                if verbose:
                    print(f"{score.parent.name}: {right} of {len(true)} notes; {len(aligned)} placed")
            cells.append(
                "; ".join([*(f"{x:.1%}" for x in counts[1:] / counts[0]), f"{time.perf_counter() - start:.0f}"])
            )
        print(f"| {title} ({len(scores)}) |", " | ".join(cells), "|", flush=True)


def measure_beats(data: Path, verbose: bool) -> None:
    import librosa

    rows = []
    for path in sorted((data / "beats").glob("*.opus")):
        times, is_downbeat = np.loadtxt(path.with_suffix(".csv"), delimiter=",", skiprows=1).T
        ours = tt.identify(path)
        _, theirs = librosa.beat.beat_track(y=read_audio(path, RATE).numpy(), sr=RATE, units="time")
        pairs = (times, ours.beats), (times[is_downbeat > 0], ours.downbeats), (times, theirs)
        rows.append([mir_eval.beat.f_measure(true, np.array(found)) for true, found in pairs])
        if verbose:
            print(path.stem, np.round(rows[-1], 2))
    print("F-measure at 70 ms: beats {:.2f}, downbeats {:.2f}; librosa's beats {:.2f}".format(*np.mean(rows, 0)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--only", choices=["alignment", "beats"])
    parser.add_argument("--quick", action="store_true", help="without synctoolbox, and with a line for each recording")
    args = parser.parse_args()
    if not args.quick:
        warnings.simplefilter("ignore")
    aligners = {"ours": lambda audio, score: note_array(tt.align(audio, score))}
    if args.only != "beats":
        measure_alignment(args.data, aligners | ({} if args.quick else {"synctoolbox": by_synctoolbox}), args.quick)
    if args.only != "alignment":
        measure_beats(args.data, args.quick)


if __name__ == "__main__":
    main()
