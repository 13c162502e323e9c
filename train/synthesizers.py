"""Random patches of a subtractive synthesizer and a drawbar organ. Neither has one sound that samples could cover."""

import numpy as np
import torch

from torchtimbre.data.bank import BANK_SAMPLE_RATE, NOTE_SECONDS, Sample, Take

SYNTH_PATCHES = 54
ORGAN_PATCHES = 16
PITCH_STEP = 5
TOP_HZ = 7600.0
TIME = np.arange(int(NOTE_SECONDS * BANK_SAMPLE_RATE)) / BANK_SAMPLE_RATE
DRAWBAR_HARMONICS = np.array([1, 2, 3, 4, 5, 6, 8, 10, 12, 16])


def partials(hz: np.ndarray, levels: np.ndarray, phases: np.ndarray | float = 0.0) -> np.ndarray:
    """The sum of sines. `levels` is `(partials, 1)` or `(partials, time)`."""
    turns = (hz[:, None] * TIME + phases) % 1
    return (levels * (hz[:, None] < TOP_HZ) * np.sin(2 * np.pi * turns.astype(np.float32))).sum(0)


def synth_note(rng: np.random.Generator, wave: str, f0: float) -> np.ndarray:
    """Detuned oscillators through a resonant low-pass filter that closes, and an amplifier's envelope."""
    number = np.arange(1, min(int(TOP_HZ / f0), 80) + 1)
    waves = {
        "sine": number == 1,
        "saw": 1 / number,
        "square": number % 2 / number,
        "triangle": number % 2 / number**2,
        "pulse": np.sin(np.pi * number * rng.uniform(0.08, 0.4)) / number,
    }
    sweep = 1 + rng.choice([0, 0, 3, 10]) * np.exp(-TIME / rng.uniform(0.04, 0.4))
    ratio = number[:, None] / (rng.choice([2, 4, 8, 16, 200]) * sweep)
    response = 1 / np.hypot(1 - ratio**2, ratio / rng.choice([0.7, 0.7, 1.5, 4])) ** rng.choice([1, 1, 2])
    levels = waves[wave][:, None] * response
    detunings = [[0], [0], [-0.06, 0.06], [-0.16, 0, 0.13]][0 if wave == "sine" else rng.integers(4)]
    audio = sum(partials(number * f0 * 2 ** (d / 12), levels, number[:, None] * rng.random()) for d in detunings)
    attack = (TIME / rng.choice([0.003, 0.003, 0.02, 0.15])).clip(0, 1)
    return audio * attack * np.exp(-TIME * rng.choice([0, 0, 0, 1, 4]))


def organ_note(rng: np.random.Generator, f0: float) -> np.ndarray:
    """Equal-tempered drawbars with a percussive partial and a key click, through a rotating loudspeaker."""
    count = len(DRAWBAR_HARMONICS)
    drawbars = rng.random(count) ** 2 * (rng.random(count) < 0.75) / DRAWBAR_HARMONICS ** rng.uniform(0, 0.8)
    drawbars[0] = rng.uniform(0.5, 1)
    hz = f0 * 2 ** (np.round(12 * np.log2(DRAWBAR_HARMONICS)) / 12)
    rotor = np.sin(2 * np.pi * (rng.choice([0.8, 6.5]) * TIME + rng.random((count, 1))))
    levels = drawbars[:, None] * (1 + rng.uniform(0.1, 0.5) * rotor)
    levels[rng.integers(1, 3)] += rng.choice([0, 1]) * np.exp(-TIME / 0.15)
    audio = partials(hz, levels, hz[:, None] * rng.uniform(0, 2e-4) * rotor)
    return audio * (TIME / 0.003).clip(0, 1) + rng.normal(0, 0.2, len(TIME)) * np.exp(-TIME / 0.004)


def synthesizer_notes() -> list[tuple[Sample, Take]]:
    """Every patch over its range. A generator that starts anew for each note draws the same patch."""
    waves = ("saw", "saw", "saw", "saw", "square", "square", "pulse", "triangle", "sine")
    notes = []
    for patch in range(SYNTH_PATCHES + ORGAN_PATCHES):
        instrument = "synth" if patch < SYNTH_PATCHES else "organ"
        for pitch in range(29 if instrument == "synth" else 41, 92, PITCH_STEP):
            rng = np.random.default_rng(patch)
            f0 = 440 * 2 ** ((pitch - 69) / 12)
            audio = synth_note(rng, waves[patch % len(waves)], f0) if instrument == "synth" else organ_note(rng, f0)
            sample = Sample(torch.from_numpy(audio).float(), pitch, instrument, "oscillators")
            notes.append((sample, Take(f"{instrument}-{patch}")))
    return notes
