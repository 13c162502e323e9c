import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchtimbre.functional as F
from tests import reference
from tests.signals import RATE, magnitude_of, steady, tone


@given(st.lists(st.floats(30, 3000).map(lambda f0: f0 + np.pi / 1000), min_size=3, max_size=3))
def test_a_pitch_mask_drops_what_the_other_sources_spoil(f0):
    mask = F.pitch_mask(torch.tensor([*f0, 0], dtype=torch.float64)[:, None])
    assert mask[0, :, 0].tolist() == (~(reference.spoiled_bands(f0[1]) | reference.spoiled_bands(f0[2]))).tolist()


def test_soft_masks_round_to_the_hard_ones():
    f0 = steady(263.0, 417.0, frames=1)
    assert torch.equal(F.pitch_mask(f0, soft=True) > 0.5, F.pitch_mask(f0))


def test_a_harmonic_mask_holds_the_sources_own_bins():
    mask = F.harmonic_mask(steady(1000.0, frames=1), sample_rate=RATE, n_fft=800, harmonics=2)
    assert mask.flatten().nonzero().flatten().tolist() == [49, 50, 51, 98, 99, 100, 101, 102]


def test_a_partial_mask_drops_only_the_bands_of_partials_found():
    mask = F.partial_mask(torch.tensor([[[0.0], [0.0]], [[1030.0], [torch.nan]]]), tolerance_hz=5)
    assert (~mask).nonzero().tolist() == [[0, 19, 0]]


def test_an_a_priori_mask_allows_three_db():
    assert F.a_priori_mask(torch.zeros(4), torch.tensor([-3.1, -2.9, 2.9, 3.1])).tolist() == [False, True, True, False]


def test_subbands_are_60_hz_wide_and_50_apart():
    magnitude = torch.zeros(8001, 1)
    magnitude[1055], magnitude[2030] = 1, 0.1
    energies = F.subband_energies(magnitude, sample_rate=RATE)[:, 0]
    assert (energies > -100).nonzero().flatten().tolist() == [19, 20, 39]
    assert_close(energies[[19, 20, 39]], torch.tensor([0.0, 0, -20]))


def test_soft_masks_recover_each_source_and_add_up():
    sources = torch.stack([tone(220, harmonics=4), tone(505, harmonics=4)])
    mixture, clean = magnitude_of(sources.sum(0)), magnitude_of(sources)
    parts = F.soft_mask_separation(mixture, steady(220.0, 505.0, frames=32), sample_rate=RATE)
    assert_close(parts.sum(0), mixture)
    assert (parts - clean)[..., 4:-4].norm() < 0.05 * clean.norm()


def test_the_residual_keeps_the_noise_and_loses_the_harmonics():
    noise, f0 = 0.003 * torch.randn(RATE), steady(311.0, frames=63)
    parts = F.harmonic_residual(tone(311) + noise, f0, sample_rate=RATE, harmonics=20)
    noise_alone = F.harmonic_residual(noise, 0 * f0, sample_rate=RATE).magnitude
    assert_close(parts.harmonics_db[0, :3, 30], -20 * torch.tensor([1.0, 2, 3]).log10(), atol=0.05, rtol=0)
    assert 0.8 < parts.residual[:, 8:-8].norm() / noise_alone[:, 8:-8].norm() < 1.2
