"""The model card's table of note finding, beside Basic Pitch.

python benchmarks/measure_notes.py --data DIR
"""

import argparse
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import soundfile
from peers import basic_pitch
from scipy.signal import resample

import torchtimbre as tt
from torchtimbre.data.recorded.annotated import Annotated
from torchtimbre.data.recorded.layouts import list_annotated
from torchtimbre.evaluation import metrics
from torchtimbre.evaluation.report import RecordingScore
from torchtimbre.evaluation.scoring import score_found
from torchtimbre.mixing.plan.players import STRUCK

RATE = 16_000
# The recordings whose paths hold each text, and the seconds by which an onset may be off.
SETS = {
    "bands/": 0.05,
    "mozart/": 0.05,
    "lussier": 0.05,
    "trout": 0.05,
    "urmp": 0.05,
    "bach10": 0.05,
}
SETS |= {"solos/piano": 0.1, "solos/violin": 0.1, "solos/guitar": 0.05, "solos/voice": 0.05, "ensembles": 0.1}
FIGURES = {
    "runs, 16 notes a second": ([0, 2, 4, 5, 7, 9, 11, 12, 11, 9, 7, 5, 4, 2, 0], 16),
    "trills, 10 a second": ([0, 1] * 5 + [0, 2] * 5, 10),
    "repeats, 8 a second": ([0] * 12, 8),
}


def played(bank: tt.NoteBank, steps: list[int], per_second: float) -> tuple[np.ndarray, list[tt.Note]]:
    """A figure in the middle of a player's range. It uses none of the renderer that the finder trained on."""
    first, length, is_struck = (
        round(float(bank.pitch.median())) - 5,
        int(RATE / per_second),
        bank.instruments[0] in STRUCK,
    )
    audio, notes, fade = np.zeros(RATE + len(steps) * length), [], RATE // 100
    for number, step in enumerate(steps):
        sample = bank[int((bank.pitch - first - step).abs().argmin())]
        sound = resample(sample.audio.numpy(), int(len(sample.audio) * 2 ** ((sample.pitch - first - step) / 12)))
        size = length + fade if any(steps) else length - 2 * fade
        sound = sound[0 if is_struck else min(RATE // 5, len(sound) // 3) :][:size]
        ramp = np.minimum(np.arange(len(sound)) + is_struck * fade, np.arange(len(sound))[::-1]).clip(0, fade) / fade
        start = RATE // 4 + number * length
        audio[start : start + len(sound)] += 0.1 * ramp * sound / sound.std()
        notes.append(tt.Note(start / RATE, (start + length) / RATE, first + step))
    return audio, notes


def wavering(bank: tt.NoteBank, cents: float, hertz: float) -> np.ndarray:
    sound = bank[int((bank.pitch - bank.pitch.median()).abs().argmin())].audio.numpy()
    position = np.cumsum(2 ** (cents / 1200 * np.sin(2 * np.pi * hertz * np.arange(len(sound)) / RATE)))
    return np.pad(np.interp(4 * position, np.arange(4 * len(sound)), resample(sound, 4 * len(sound))), RATE // 4) / 2


def noises(data: Path) -> Iterator[np.ndarray | Path]:
    time = np.arange(5 * RATE) / RATE
    yield from (0 * time, np.random.default_rng(0).normal(0, 0.1, len(time)))
    yield from (sum(0.2 / k * np.sin(2 * np.pi * k * mains * time) for k in range(1, 8)) for mains in (50, 60))
    yield from (
        path for path in sorted((data / "other").glob("*.opus")) if "drums" in path.name or "applause" in path.name
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--pitch-model", type=Path, help="a note finder in place of the bundled one")
    parser.add_argument("--quick", action="store_true", help="without Basic Pitch")
    args = parser.parse_args()
    data = args.data
    finders = [partial(tt.find_notes, pitch_model=args.pitch_model), *([] if args.quick else [basic_pitch()])]
    print("| test | ours | Basic Pitch |\n|---|---|---|")
    recordings = [
        own for name in ("bands", "chamber", "bach10", "solos", "ensembles") for own in list_annotated(data / name)
    ]

    def scored(recording: Annotated, find, tolerance: float) -> RecordingScore:
        score = RecordingScore("", soundfile.info(recording.audio).duration, None)
        score_found(score, recording, tt.read_notes(recording.notes), find(recording.audio), tolerance)
        return score

    for text, tolerance in SETS.items():
        chosen = [own for own in recordings if own.notes and text in own.audio.as_posix()]
        scores = [[scored(own, find, tolerance) for own in chosen] for find in finders]
        cells = (
            "; ".join(f"{metrics.total([getattr(s, k) for s in own]).f1:.3f}" for k in ("notes", "frames"))
            for own in scores
        )
        print(
            f"| {text.rstrip('/')}, {1000 * tolerance:.0f} ms: note F1; frame F1 |", " | ".join(cells), "|", flush=True
        )
    bank = tt.load_bank(data / "more-notes", report=lambda line: None).select(licences=["sharealike", "measure"])
    players = [own.select(players=own.players[:1]) for own in (bank.select(instruments=[n]) for n in bank.instruments)]
    with tempfile.TemporaryDirectory() as folder:

        def found(audio: np.ndarray | Path) -> list[list[tt.Note]]:
            if not isinstance(audio, Path):
                soundfile.write(Path(folder, "a.wav"), audio, RATE, "FLOAT")
            return [find(audio if isinstance(audio, Path) else Path(folder, "a.wav")) for find in finders]

        for name, figure in FIGURES.items():
            f1 = np.array(
                [
                    [
                        2 * len(metrics.match_notes(true, notes, 0.05)) / (len(true) + len(notes))
                        for notes in found(audio)
                    ]
                    for audio, true in (played(player, *figure) for player in players)
                ]
            )
            cells = (f"{own.mean():.2f}; {own.min():.2f}" for own in f1.T)
            print(f"| {name}: mean note F1 of {len(f1)} classes; the worst |", " | ".join(cells), "|")
        held = [player for player in players if player.instruments[0] not in (*STRUCK, "mandolin")]
        counts = np.array(
            [list(map(len, found(wavering(p, *sway)))) for p in held for sway in ((60, 4.5), (100, 4), (100, 7))]
        )
        cells = (f"{np.mean(own == 1):.0%}; {own.max()}" for own in counts.T)
        print("| vibrato to ±100 cents: share that stay one note; the most notes |", " | ".join(cells), "|")
        counts = np.array([list(map(len, found(noise))) for noise in noises(data)])
        cells = (f"{own[:4].sum()}; {own[4:].sum()}" for own in counts.T)
        print("| notes in silence, hiss and hum; in drums and applause |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
