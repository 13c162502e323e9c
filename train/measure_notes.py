"""Measure note finding on Bach10 with mir_eval.

python train/measure_notes.py --data DIR
"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

import mir_eval
import numpy as np
import torch

import torchtimbre as tt
from torchtimbre.data.listing import list_index
from torchtimbre.io.audio import read_audio
from torchtimbre.models.storage import load_pitch_model
from torchtimbre.notes.note import note_array

RATE, HOP = 16_000, 256


def frame_scores(notes: Sequence[tt.Note], piece: Path) -> np.ndarray:
    """Precision, recall and F1 of the notes, against the annotated F0s every 10 ms."""
    table = np.loadtxt(piece / "f0.csv", delimiter=",", skiprows=1)
    times, (onset, offset, pitch) = table[:, 0], note_array(notes).T
    found = [mir_eval.util.midi_to_hz(np.unique(pitch[(onset <= t) & (t < offset)])) for t in times]
    precision, recall = mir_eval.multipitch.metrics(times, [row[row > 0] for row in table[:, 1:]], times, found)[:2]
    return np.array([precision, recall, mir_eval.util.f_measure(precision, recall)])


def note_f1(notes: Sequence[tt.Note], truth: Sequence[tt.Note], by_instrument: bool, tolerance: float) -> float:
    """Onsets within `tolerance` seconds and pitches within 50 cents; offsets do not count."""

    def arrays(notes: Sequence[tt.Note], name: str | None) -> tuple[np.ndarray, np.ndarray]:
        rows = note_array(note for note in notes if name in (None, note.instrument))
        return rows[:, :2], mir_eval.util.midi_to_hz(rows[:, 2])

    names = {note.instrument for note in truth} if by_instrument else {None}
    pairs = ((*arrays(truth, name), *arrays(notes, name)) for name in names)
    matches = sum(
        len(mir_eval.transcription.match_notes(*x, onset_tolerance=tolerance, offset_ratio=None)) for x in pairs
    )
    return 2 * matches / (len(notes) + len(truth))


def classical(detector: Callable[[torch.Tensor], torch.Tensor]) -> Callable[[Path], list[tt.Note]]:
    def find(path: Path) -> list[tt.Note]:
        magnitude = tt.functional.spectrogram(read_audio(path, RATE), torch.hann_window(1536), HOP, 4096)
        return tt.track_notes(detector(magnitude), sample_rate=RATE, hop_length=HOP, magnitude=magnitude)

    return find


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds bach10/ and notes/")
    data = parser.parse_args().data
    pieces = sorted(path.parent for path in (data / "bach10").glob("*/mix.flac"))
    finders = {
        "multi-F0 model": tt.find_notes,
        "sieve": classical(lambda magnitude: tt.HarmonicSieve(RATE)(magnitude).f0),
        "CEACF": classical(tt.CEACF(RATE, fmin=60)),
    }
    print("detector: frame precision, recall, F1; note F1 at 50 and 100 ms; the same with the four instruments named")
    for name, find in finders.items():
        rows = []
        for piece in pieces:
            truth = tt.read_notes(piece / "notes.csv")
            notes = tt.identify(piece / "mix.flac", find(piece / "mix.flac"), {note.instrument for note in truth})
            f1 = [note_f1(notes, truth, named, tolerance) for named in (False, True) for tolerance in (0.05, 0.1)]
            rows.append([*frame_scores(notes, piece), *f1])
        print(f"{name}: {np.mean(rows, 0).round(3)}")
    heard = load_pitch_model().trained_on
    singles = [entry for entry in list_index(data / "notes" / "index.csv") if entry.collection not in heard]
    clean = sum({note.pitch for note in tt.find_notes(entry.path)} == {entry.pitch} for entry in singles)
    print(f"{clean} of {len(singles)} isolated notes that it never heard come back at their pitch and no other")


if __name__ == "__main__":
    main()
