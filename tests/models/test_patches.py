"""What the recogniser is shown of a note."""

import pytest
import torch

from tests.signals import RATE, hz, tone
from torchtimbre.models.patches import FRAMES, HARMONICS, PER_HARMONIC, HarmonicPatches, NoteTable

HELD = slice(FRAMES.index(8), None)


def channel(name, audio, *pitches):
    """`(frames, harmonics)` of the first note, once it is under way."""
    pitch, first = torch.tensor([pitches], dtype=torch.float32), torch.zeros(1, dtype=torch.long)
    patch = HarmonicPatches().of_notes(audio[None], NoteTable(pitch, pitch * 0, pitch * 0 + 1), first, first)
    return patch[0, HELD].split(len(HARMONICS), -1)[PER_HARMONIC.index(name)]


def test_a_loud_rival_shows_on_the_harmonics_that_it_shares():
    loud, soft = (channel("rival", tone(hz(57)) + gain * tone(hz(64)), 57, 64).mean(0) for gain in (1, 0.1))
    shared, free = [2, 5], [0, 1, 3, 4]  # a fifth meets every third harmonic
    assert (loud - soft)[shared].min() > 0.5
    assert loud[free].abs().max() < 0.01


def test_the_noise_between_harmonics_is_measured_in_units_of_20_db():
    hiss = torch.randn(RATE)
    faint, strong = (channel("noise", tone(hz(69)) + gain * hiss, 69)[:, 4:12].mean() for gain in (0.02, 0.2))
    assert float(strong - faint) == pytest.approx(1, abs=0.1)


def test_vibrato_widens_the_high_harmonics():
    steady, wavering = (channel("width", tone(hz(69), vibrato=depth), 69)[:, 6:12].mean() for depth in (0, 0.4))
    assert wavering > steady + 1


def test_the_cpu_kernels_read_what_pytorch_does(monkeypatch):
    onset = torch.rand(2, 12)
    notes = NoteTable(30 + 70 * torch.rand(2, 12), onset, onset + torch.rand(2, 12))
    audio, results = torch.randn(2, 20000), []
    for choice in ("numba", "torch"):
        monkeypatch.setenv("TORCHTIMBRE_KERNELS", choice)
        results.append(HarmonicPatches().of_notes(audio, notes, torch.arange(24) // 12, torch.arange(24) % 12))
    assert not torch.equal(*results), "the kernels did not run"
    # Rounding may tip a point into the next bin.
    assert ((results[0] - results[1]).abs() > 1e-2).float().mean() < 1e-3
