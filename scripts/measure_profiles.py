"""Measure the harmonic profiles of the built-in instruments from FluidR3 (MIT licence, Frank Wen).

python scripts/measure_profiles.py /usr/share/sounds/sf2/FluidR3_GM.sf2
"""

import json
import sys

import numpy as np
import torch

import torchtimbre as tt
import torchtimbre.functional as F
from torchtimbre.data.bank import Sample
from torchtimbre.data.synthetic import PROFILES
from torchtimbre.instruments import FIRST_CLASSES, PROGRAMS
from torchtimbre.io.atomic import write_bytes

RATE, HOP, HARMONICS, EVERY = 16_000, 160, 40, 5


def measure(note: Sample) -> dict:
    magnitude = F.spectrogram(note.audio, torch.hann_window(2048), HOP)[:, 10:70]
    nominal = F.midi_to_hz(torch.full((1, magnitude.shape[-1]), note.pitch))
    f0 = F.refine_f0(magnitude, nominal, sample_rate=RATE)
    levels = F.harmonic_structure(magnitude, f0, sample_rate=RATE, harmonics=HARMONICS)[0].median(-1).values
    loudness = 20 * note.audio.unfold(0, 4 * HOP, HOP).std(-1).clamp_min(1e-5).log10()
    attack = int((loudness > loudness.max() - 4).nonzero()[0])
    decay = -np.polyfit(np.arange(len(loudness) - attack) * HOP / RATE, loudness[attack:].numpy(), 1)[0]
    return {
        "pitch": round(note.pitch),
        "levels_db": [round(level) for level in levels.tolist() if level > -100],
        "attack_s": round(max(attack * HOP / RATE, 0.005), 3),
        "decay_db_per_s": round(max(decay, 0), 1),
        "vibrato_cents": round(141 * float(F.hz_to_midi(f0).std())),
    }


def main(font: str) -> None:
    bank = tt.load_bank(font, programs={name: PROGRAMS[name][:1] for name in FIRST_CLASSES})
    instruments = {}
    for name in bank.instruments:
        own = bank.select(instruments=[name])
        instruments[name] = [measure(own[row]) for row in range(0, len(own), EVERY)]
    content = {"source": "measured from FluidR3_GM by Frank Wen (MIT licence)", "instruments": instruments}
    write_bytes(PROFILES, json.dumps(content, separators=(",", ":")).replace("},", "},\n").encode() + b"\n")


if __name__ == "__main__":
    main(sys.argv[1])
