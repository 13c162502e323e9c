"""Measure every figure of the model card.

python train/measure_recogniser.py --data DIR --twin runs/held-out.safetensors
"""

import argparse
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import torch
from scenes import SECONDS, Scene, scenes, unheard
from scipy.ndimage import gaussian_filter1d
from torchmetrics.functional.classification import binary_calibration_error

import torchtimbre as tt
from torchtimbre.cli.evaluate import tables
from torchtimbre.instruments import ORCHESTRAL
from torchtimbre.mixing.pieces import Part, play_piece, true_instruments

RATE = 16_000


def pitch_table(bank: tt.NoteBank) -> np.ndarray:
    """P(pitch | instrument), for a rule that never listens."""
    counts = np.zeros((len(bank.instruments), 128))
    np.add.at(counts, (bank.instrument.numpy(), bank.pitch.round().long().numpy()), 1)
    return gaussian_filter1d(counts / counts.sum(1, keepdims=True), 2)


def calibration_error(confidence: list[float], right: list[bool]) -> float:
    return float(binary_calibration_error(torch.tensor(confidence).float(), torch.tensor(right).long(), n_bins=10))


@torch.no_grad()
def chords(bank: tt.NoteBank, twin: tt.models.Recogniser) -> None:
    test = unheard(bank, twin).select(instruments=ORCHESTRAL)
    print(*tables(tt.evaluate(test, twin, chords=1000, instruments=ORCHESTRAL)), sep="\n")
    guesses = pitch_table(bank.select(instruments=ORCHESTRAL, without=test.collections)).argmax(0)
    print(f"pitch alone: {pitch_table(test)[guesses, np.arange(128)].sum() / len(ORCHESTRAL):.1%}")
    mixer = tt.ChordMixer(unheard(bank, twin), tt.MixerSettings.plain(), classes=twin.classes)
    confidence, right = [], []
    for batch in (mixer(24, seed) for seed in range(50)):
        best = twin(batch.audio, batch.f0(twin.hop_length)).softmax(-1)[batch.label >= 0].max(-1)
        confidence += best.values.tolist()
        right += (best.indices == batch.label[batch.label >= 0]).tolist()
    print(f"calibration error, polyphony 1 to 6: {calibration_error(confidence, right):.3f}")


def bach10(folder: Path, bank: tt.NoteBank) -> None:
    pieces = {path: tt.read_notes(path.with_name("notes.csv")) for path in sorted(folder.glob("*/mix.flac"))}
    truth = [note for notes in pieces.values() for note in notes]
    four = sorted({note.instrument for note in truth})
    players = Counter(pitch for pitch, _ in {(note.pitch, note.instrument) for note in truth})

    def report(title: str, names: list[str]) -> list[bool]:
        pairs, right = defaultdict(list), [name == note.instrument for name, note in zip(names, truth)]
        for note, is_right in zip(truth, right):
            if players[note.pitch] > 1:
                pairs[note.pitch, note.instrument].append(is_right)
        shared = np.mean([np.mean(own) for own in pairs.values()])
        print(f"Bach10, {title}: {np.mean(right):.1%}; on shared pitches {shared:.1%}")
        return right

    for title, instruments in (("four named", four), ("all classes", None)):
        for context in (False, True):
            said = [n for path, notes in pieces.items() for n in tt.identify(path, notes, instruments, context=context)]
            right = report(f"{title}, context {context}", [note.instrument for note in said])
            print(f"  calibration error {calibration_error([note.confidence for note in said], right):.3f}")
        print(
            "  errors:",
            Counter(
                (t.instrument, n.instrument) for n, t in zip(said, truth) if n.instrument != t.instrument
            ).most_common(4),
        )
    guesses = pitch_table(bank.select(instruments=four)).argmax(0)
    report("pitch alone, ranges from the training notes", [four[guesses[round(note.pitch)]] for note in truth])
    usual = {pitch: Counter(n.instrument for n in truth if n.pitch == pitch).most_common(1)[0][0] for pitch in players}
    report("pitch alone, fitted to the answers", [usual[note.pitch] for note in truth])


def plucked_bass(font: Path, rounds: int) -> list[Scene]:
    bass = Part(tt.load_bank(font, programs={"double_bass": [32]}, report=len))
    return [
        Scene("plucked bass", *piece, piece[1])
        for piece in (play_piece([bass], SECONDS, seed) for seed in range(rounds))
    ]


def pieces(every: list[Scene], twin: tt.models.Recogniser) -> None:
    """From audio alone, with all the classes open."""
    rights, confidence, right, found = defaultdict(list), [], [], defaultdict(list)
    for scene in every:
        notes = tt.find_notes(scene.audio, sample_rate=RATE)
        found[scene.kind] += [
            name is not None
            for name in true_instruments(scene.judged, [tt.Note(n.onset, n.offset, n.pitch, "") for n in notes])
        ]
        for context in (False, True):
            said = tt.identify(scene.audio, notes, sample_rate=RATE, model=twin, context=context)
            judged = [(note, name) for note, name in zip(said, true_instruments(notes, scene.judged)) if name]
            rights[scene.kind, context] += [note.instrument == name for note, name in judged]
        confidence += [note.confidence for note, _ in judged]
        right += [note.instrument == name for note, name in judged]
    for kind, shares in found.items():
        alone, together = (np.mean(rights[kind, context]) for context in (False, True))
        print(f"{kind}: found {np.mean(shares):.0%}, named {alone:.0%}, in context {together:.0%}")
    print(f"calibration error in context: {calibration_error(confidence, right):.3f}")


def phrases(folder: Path) -> None:
    for path in sorted(folder.glob("*.flac")):
        for context in (False, True):
            counts = Counter(note.instrument for note in tt.identify(path, context=context))
            print(f"{path.name}, context {context}: {dict(counts)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds bach10/ and phrases/")
    parser.add_argument("--twin", type=Path, required=True, help="the model of train/held-out.yaml")
    parser.add_argument("--notes", type=Path, default=Path("banks/notes.safetensors"))
    parser.add_argument("--font", type=Path, default=Path("/usr/share/sounds/sf2/MuseScore_General_Full.sf2"))
    args = parser.parse_args()
    bank, twin = tt.load_bank(args.notes), tt.load_model(args.twin)
    bach10(args.data / "bach10", bank)
    phrases(args.data / "phrases")
    chords(bank, twin)
    pieces([*scenes(unheard(bank, twin), rounds=30, seed=1), *plucked_bass(args.font, 10)], twin)


if __name__ == "__main__":
    main()
