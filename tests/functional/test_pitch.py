import librosa
import numpy as np
import pytest
import soundfile
import torch
from torch.testing import assert_close

import torchtimbre as tt
from tests.signals import RATE, magnitude_of, tone


@pytest.mark.parametrize("f0", [55.0, 196.3, 987.0])
def test_yin_finds_a_tone(f0):
    assert_close(tt.YIN(RATE)(tone(f0, harmonics=4))[0, 4:-4], torch.full((24,), f0), rtol=5e-3, atol=0)


def test_yin_leaves_noise_and_silence_unvoiced():
    assert not tt.YIN(RATE)(torch.stack([torch.randn(RATE), torch.zeros(RATE)])).any()


@pytest.mark.parametrize("piece", ["01", "02", "03"])
def test_yin_agrees_with_librosa_on_bach10(data, piece):
    truth = np.genfromtxt(data / "bach10" / piece / "f0.csv", delimiter=",", names=True)
    for instrument in truth.dtype.names[1:]:
        audio, rate = soundfile.read(data / "bach10" / piece / f"{instrument}.flac", dtype="float32")
        ours, theirs = tt.YIN(rate)(torch.from_numpy(audio))[0].numpy(), librosa.yin(audio, fmin=50, fmax=2000, sr=rate)
        voiced = np.interp(np.arange(len(ours)) * 512 / rate, truth["time"], truth[instrument] > 0) == 1
        assert np.mean(np.abs(ours / theirs - 1)[voiced] < 2 ** (10 / 1200) - 1) >= 0.99


@pytest.mark.parametrize("detector", [lambda x: tt.HarmonicSieve(RATE)(x).f0, tt.CEACF(RATE)], ids=["sieve", "ceacf"])
def test_two_tones_are_found_loudest_first(detector):
    audio = tone(311.1, harmonics=10) + 0.7 * tone(220, harmonics=14) + 1e-3 * torch.randn(RATE)
    assert_close(detector(magnitude_of(audio))[:2, 16], torch.tensor([311.1, 220]), rtol=3e-3, atol=0)
    assert not detector(magnitude_of(torch.stack([0 * audio, torch.randn(RATE)])))[..., 2:-2].any()


def test_the_sieve_returns_the_partials_that_it_matched():
    partials = tt.HarmonicSieve(RATE, 1, harmonics=6)(magnitude_of(tone(250, harmonics=4))).partials_hz
    assert_close(partials[0, :, 16], torch.tensor([250.0, 500, 750, 1000, 0, 0]), atol=0.5, rtol=0)


def test_multi_f0_feeds_the_cepstra():
    audio = tone(220, rate=44100) + tone(277.2, rate=44100) + tone(659.3, rate=44100)
    f0 = tt.MultiF0(44100, 4)(audio)
    assert_close(f0[:, 40], torch.tensor([220, 277.2, 659.3, 0]), rtol=0.012, atol=0)
    assert tt.MUDC(44100)(magnitude_of(audio), f0).shape == (4, 20, 87)
