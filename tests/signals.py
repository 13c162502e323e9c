"""Sounds whose every property is known."""

import math

import torch

import torchtimbre as tt

RATE = 16_000
TIMBRES = {"bright": lambda h: h**-0.5, "dull": lambda h: h**-3.0, "hollow": lambda h: (h % 2 + 0.01) / h}


def hz(pitch):
    return 440 * 2 ** ((pitch - 69) / 12)


def tone(f0, seconds=1.0, rate=RATE, amplitude=lambda h: 1 / h, harmonics=20, vibrato=0.0):
    """Harmonic h has `amplitude(h)`; `vibrato` is in semitones."""
    time = torch.arange(round(seconds * rate), dtype=torch.float64) / rate
    turns = (f0 * 2 ** (vibrato / 12 * torch.sin(2 * math.pi * 5.5 * time))).cumsum(0) / rate - f0 / rate
    numbers = [h for h in range(1, harmonics + 1) if h * f0 < 0.47 * rate]
    return sum(amplitude(h) * torch.sin(2 * math.pi * h * turns + h * h) for h in numbers).float()


def render(notes, seconds, rate=RATE, **timbre):
    audio = torch.zeros(round(seconds * rate))
    for note in notes:
        sound = tone(hz(note.pitch), note.duration, rate, **timbre)
        ramp = (torch.arange(len(sound)) / (0.015 * rate)).clamp_max(1)
        audio[round(note.onset * rate) :][: len(sound)] += 0.1 * sound * ramp * ramp.flip(0)
    return audio


def magnitude_of(audio, size=2048, hop=512, n_fft=None):
    """Scaled so that a sinusoid of amplitude 1 peaks at 0 dB."""
    window = torch.hann_window(size, dtype=audio.dtype)
    return tt.functional.spectrogram(audio, 2 * window / window.sum(), hop, n_fft)


def steady(*f0, frames):
    return torch.tensor(f0)[:, None].repeat(1, frames)


def toy_bank():
    return tt.NoteBank.from_samples(
        (tone(hz(pitch), 0.7, amplitude=amplitude), pitch, name, collection)
        for name, amplitude in TIMBRES.items()
        for collection, first in (("one", 52), ("two", 53))
        for pitch in range(first, 73, 3)
    )
