import numpy as np
import pytest
import torch
import torchaudio
from numpy.testing import assert_allclose
from torch.testing import assert_close

import torchtimbre as tt
import torchtimbre.functional as F
from tests import reference
from tests.signals import RATE, magnitude_of, steady, tone

MASKS = {"none": lambda n: None, "hard": lambda n: torch.rand(n) > 0.3, "soft": lambda n: torch.rand(n).double()}


def points(count):
    return (torch.arange(count) + torch.rand(count)).double() * 8000 / count, 20 * torch.randn(count).double()


def as_arrays(freqs, amps, mask):
    return freqs.numpy(), amps.numpy(), np.ones(len(amps)) if mask is None else mask.double().numpy()


@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize("mel", [False, True])
def test_udc_is_the_papers_equation(mask, mel):
    inputs = *points(30), MASKS[mask](30)
    result = F.uniform_discrete_cepstrum(*inputs, sample_rate=RATE, order=20, mel=mel)
    assert_allclose(result, reference.udc(*as_arrays(*inputs), RATE, 20, mel), atol=1e-9)


@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize("regularization", [0, 5e-4])
@pytest.mark.parametrize("count", [5, 50])
def test_dc_is_the_papers_equation(mask, regularization, count):
    inputs = *points(count), MASKS[mask](count)
    result = F.discrete_cepstrum(*inputs, sample_rate=RATE, order=12, regularization=regularization)
    assert_allclose(result, reference.dc(*as_arrays(*inputs), RATE, 12, regularization), atol=1e-7)


@pytest.mark.parametrize("settings", [{"mel": True}, {"regularization": 0}, {"regularization": 5e-4}])
@pytest.mark.parametrize("seen", [0, 3, 9])
def test_what_is_masked_out_reaches_nothing(settings, seen):
    function = F.uniform_discrete_cepstrum if "mel" in settings else F.discrete_cepstrum
    mask, clean, results = torch.arange(12) < seen, points(12), []
    for filler in (1.0, torch.nan):
        inputs = [torch.where(mask, x, filler).requires_grad_() for x in clean]
        value = function(*inputs, mask, sample_rate=RATE, order=6, **settings)
        results.append((value, *torch.autograd.grad(value.sum(), inputs)))
    assert_close(*results)


@pytest.mark.parametrize(("order", "f0"), [(30, 234.72576904296875), (40, 120.40108489990234)])
def test_dc_is_finite_where_a_float32_svd_fails(order, f0):
    freqs = torch.full((16, 1), f0) * torch.arange(1, 51)
    assert F.discrete_cepstrum(freqs, torch.ones(50), sample_rate=44100, order=order).isfinite().all()


def test_the_envelope_of_a_dc_passes_through_its_points():
    freqs, amps = points(8)
    cepstrum = F.discrete_cepstrum(freqs, amps, sample_rate=RATE, order=12)
    assert_close(F.cepstral_envelope(cepstrum, freqs, sample_rate=RATE), amps)


def test_the_ordinary_cepstrum_is_the_inverse_transform_of_the_db_spectrum():
    magnitude = torch.rand(129, 3).double() + 0.1
    expected = np.fft.irfft(20 * np.log10(magnitude.numpy()), axis=0)[:10] * np.sqrt([[1]] + [[2]] * 9)
    assert_allclose(F.ordinary_cepstrum(magnitude, order=10), expected, atol=1e-10)


def test_mfcc_agrees_with_torchaudio():
    audio = torch.randn(8000)
    magnitude = torchaudio.transforms.Spectrogram(1024, power=1)(audio)
    expected = torchaudio.transforms.MFCC(RATE, 20, melkwargs={"n_fft": 1024, "n_mels": 40})(audio)
    assert_close(tt.MFCC(RATE, 1024)(magnitude), expected, atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize("layer", [tt.UDC, tt.MUDC, tt.RDC])
def test_a_layer_gives_each_sources_own_cepstrum_at_any_gain(layer):
    f0s, slopes = (200.0, 1130.0), (1, 2)
    audio = sum(tone(f0, amplitude=lambda h, s=slope: h**-s, harmonics=5) for f0, slope in zip(f0s, slopes))
    magnitude, number = magnitude_of(audio.double(), n_fft=8192), np.arange(1.0, 6)
    result = layer(RATE, 4, harmonics=5)(1e-3 * magnitude, steady(*f0s, frames=32))
    for source, (f0, slope) in enumerate(zip(f0s, slopes)):
        levels = 20 * np.log10(number**-slope / np.linalg.norm(number**-slope)) + 50
        arguments = f0 * number, levels, np.ones(5), RATE, 4
        expected = reference.dc(*arguments, 5e-4) if layer is tt.RDC else reference.udc(*arguments, layer is tt.MUDC)
        assert_allclose(result[source, :, 16], expected, atol=0.05)


def test_overlapping_harmonics_can_be_left_out():
    magnitude, f0 = torch.rand(1025, 2), steady(200.0, 300.0, frames=2)
    free = torch.stack([torch.arange(1, 51) % 3 > 0, torch.arange(1, 51) % 2 > 0])[..., None]
    assert_close(tt.MUDC(RATE, overlap_hz=20)(magnitude, f0), tt.MUDC(RATE)(magnitude, f0, free))
