import pytest
import torch
from torch.testing import assert_close

import torchtimbre.functional as F
from tests.signals import RATE, magnitude_of, steady, tone

NUMBER = torch.arange(1.0, 11)


@pytest.mark.parametrize(("cents", "found"), [(0, True), (-40, True), (40, True), (90, False)])
def test_peaks_are_found_within_a_quarter_tone(cents, found):
    magnitude = magnitude_of(tone(613.7), n_fft=8192)
    peaks = F.harmonic_peaks(magnitude, steady(613.7 * 2 ** (cents / 1200), frames=32), sample_rate=RATE, harmonics=10)
    assert torch.allclose(peaks.freqs_hz[0, :, 16], 613.7 * NUMBER, atol=0.1) == found
    assert torch.allclose(peaks.amps_db[0, :, 16], -20 * NUMBER.log10(), atol=0.02) == found


def test_harmonics_past_nyquist_and_of_silent_sources_are_masked():
    peaks = F.harmonic_peaks(torch.rand(513, 1), steady(1100.0, 0.0, frames=1), sample_rate=RATE)
    assert peaks.mask.sum(1).flatten().tolist() == [7, 0]


def test_harmonic_structure_is_relative_to_the_total_energy():
    magnitude = magnitude_of(5 * tone(300, harmonics=10), n_fft=8192)
    levels = F.harmonic_structure(magnitude, steady(300.0, frames=32), sample_rate=RATE, harmonics=10)
    assert_close(levels[0, :, 16], -20 * (NUMBER * (1 / NUMBER).norm()).log10(), atol=0.02, rtol=0)


def test_a_fifth_shares_every_third_and_every_second_harmonic():
    overlap = F.harmonic_overlap(steady(200.0, 300.0, 0.0, frames=1), harmonics=10)[..., 0]
    assert overlap.tolist() == [(NUMBER % 3 == 0).tolist(), (NUMBER % 2 == 0).tolist(), [False] * 10]


def test_reliability_is_a_sources_share_of_the_energy():
    magnitude = torch.full((801, 1), 1e-6)
    magnitude[20], magnitude[30] = 3**0.5, 1
    reliability = F.overlap_reliability(magnitude, steady(200.0, 300.0, frames=1), sample_rate=RATE, harmonics=3)
    assert_close(reliability[..., 0], torch.tensor([[1, 1, 0.75], [1, 0.25, 1]]), atol=0.01, rtol=0)


def test_nominal_pitches_are_refined_to_those_played():
    played = torch.tensor([220 * 1.02, 330 / 1.02])
    magnitude = magnitude_of(sum(tone(float(f0)) for f0 in played))
    refined = F.refine_f0(magnitude, steady(220.0, 330.0, 0.0, frames=32), sample_rate=RATE)[:, 16]
    assert_close(refined, torch.tensor([*played, 0]), atol=0.4, rtol=0)
