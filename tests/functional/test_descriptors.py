import torch
from torch.testing import assert_close

import torchtimbre.functional as F
from tests.signals import RATE, magnitude_of, steady, tone


def test_a_tone_lies_on_its_own_envelope_and_off_another():
    magnitude = magnitude_of(tone(400, amplitude=lambda h: 10 ** (-0.1 * h)), n_fft=8192)
    envelopes, ratios = torch.tensor([[7.0, -33], [0, 0]]), torch.tensor([[-2.0, -4, -6, -8], [0, 0, 0, 0]])
    features = F.envelope_distances(
        magnitude, steady(400.0, frames=32), envelopes, ratios, sample_rate=RATE, harmonics=5
    )
    assert_close(features[0, :, 16], torch.tensor([0, 8, 0, 30, 8.644, 1]), atol=0.02, rtol=0)


def test_temporal_features_of_a_known_note():
    magnitude, f0 = torch.full((801, 7), 1e-9), torch.tensor([[0, 400.0, 400, 400, 400, 0, 0], [0] * 7])
    magnitude[40, 1:5] = torch.tensor([2.0, 4, 3, 1])
    features = F.temporal_features(magnitude, f0, sample_rate=RATE, hop_length=1600)
    assert_close(features, torch.tensor([[0, 0.4, -0.25, 1.6, 0.5, -0.5], [0] * 6]), atol=1e-3, rtol=0)
