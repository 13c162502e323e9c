"""Is the same instrument, from another collection and a few semitones away, nearer than another at the same pitch?

python benchmarks/measure_loss.py --data DIR

The anchor of each triple is by a player that the model never trained on.
"""

import argparse
from pathlib import Path

import numpy as np
import torch

import torchtimbre as tt
import torchtimbre.functional as F

RATE, HOP, TRIPLES = 16_000, 256, 1000


def descriptions(bank: tt.NoteBank, model: Path | None) -> dict[str, torch.Tensor]:
    audio = bank.audio[:, :RATE].float()
    sounding = torch.arange(RATE // HOP + 1) * HOP < bank.length[:, None]
    f0 = (F.midi_to_hz(bank.pitch)[:, None] * sounding)[:, None]
    layers = {
        f"TimbreLoss, {kind}": tt.TimbreEmbedding(RATE, HOP, features=kind, model=model) for kind in ("learned", "mudc")
    }
    results = {name: torch.cat(list(map(layer, audio.split(16), f0.split(16))))[:, 0] for name, layer in layers.items()}
    audio = audio / audio.std(-1, keepdim=True)
    mfcc = tt.MFCC(RATE, 1024)(F.spectrogram(audio, torch.hann_window(1024), HOP))[:, 1:]
    return results | {
        "MFCC distance": (mfcc * sounding[:, None]).sum(-1) / sounding.sum(-1, keepdim=True),
        "audio": audio,
    }


def stft_loss(audio: torch.Tensor, target: torch.Tensor) -> float:
    """Spectral convergence plus log magnitude, at three resolutions."""
    spectra = (
        F.spectrogram(torch.stack([audio, target]), torch.hann_window(n), n // 4) + 1e-3 for n in (256, 1024, 2048)
    )
    return float(sum((a - b).norm() / b.norm() + (a.log() - b.log()).abs().mean() for a, b in spectra))


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--model", type=Path, help="a recogniser in place of the bundled one")
    args = parser.parse_args()
    bank = tt.load_bank(args.data / "more-notes", report=lambda line: None)
    bank = bank.select(instruments=set(bank.instruments) & set(tt.INSTRUMENTS))
    pitch, instrument, collection = bank.pitch.round().numpy(), bank.instrument.numpy(), bank.collection.numpy()
    is_new, rng, triples = (
        np.array([take.licence != "open" for take in bank.note_takes()]),
        np.random.default_rng(0),
        [],
    )
    while len(triples) < TRIPLES:
        anchor = rng.choice(np.flatnonzero(is_new))
        is_same, apart = instrument == instrument[anchor], np.abs(pitch - pitch[anchor])
        near, far = is_same & (collection != collection[anchor]) & (apart >= 2) & (apart <= 5), ~is_same & (apart == 0)
        if near.any() and far.any():
            triples.append((anchor, rng.choice(np.flatnonzero(near)), rng.choice(np.flatnonzero(far))))
    used, rows = np.unique(triples, return_inverse=True)
    described, rows = (
        descriptions(bank.subset(torch.isin(torch.arange(len(bank)), torch.from_numpy(used))), args.model),
        rows.reshape(-1, 3),
    )
    audio = described.pop("audio")
    for name, x in described.items():
        anchor, near, far = x[rows].unbind(1)
        print(f"{name}: {((anchor - near).norm(dim=-1) < (anchor - far).norm(dim=-1)).float().mean():.1%}")
    right = [stft_loss(audio[near], audio[anchor]) < stft_loss(audio[far], audio[anchor]) for anchor, near, far in rows]
    print(f"multi-resolution STFT loss: {np.mean(right):.1%}")


if __name__ == "__main__":
    main()
