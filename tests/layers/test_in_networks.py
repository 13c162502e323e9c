"""The layers that hold trained models, inside other people's networks."""

import copy

import pytest
import torch
from torch.testing import assert_close

import torchtimbre as tt
from tests.signals import RATE, TIMBRES, steady, tone
from torchtimbre.models import PartRecogniser


@pytest.mark.parametrize("odd", ["target", "f0", "target_f0"])
def test_a_channel_axis_does_not_pair_every_clip_with_every_target(odd):
    inputs = dict.fromkeys(["audio", "target"], torch.randn(3, 2048))
    inputs |= dict.fromkeys(["f0", "target_f0"], torch.full((3, 1, 9), 220.0))
    with pytest.raises(ValueError, match="would pair each clip with every other"):
        tt.TimbreLoss(RATE, 256, features="mudc")(**inputs | {odd: inputs[odd][:, None]})


@pytest.mark.parametrize("layer", [tt.TimbreLoss, tt.TimbreEmbedding, tt.MultiF0])
def test_initialising_a_network_leaves_the_bundled_weights(layer):
    def initialise(module):
        for weight in module.parameters(recurse=False):
            torch.nn.init.zeros_(weight)

    network = torch.nn.ModuleList([torch.nn.Linear(2, 2), layer()])
    before = copy.deepcopy(network[1].state_dict())
    network.apply(initialise)
    assert not network[0].weight.any()
    assert_close(network[1].state_dict(), before)


@pytest.mark.parametrize("features", ["learned", "mudc"])
@pytest.mark.parametrize("db_per_second", [60, 120, 400])
def test_a_note_that_dies_away_has_a_gradient_like_a_held_ones(features, db_per_second):
    def gradient(decay):
        audio = tone(220, 1) * 10 ** (-decay * torch.arange(RATE) / RATE / 20)
        audio = (audio / audio.abs().max()).requires_grad_()
        target = tone(220, 1, amplitude=TIMBRES["hollow"])
        tt.TimbreLoss(RATE, 256, features=features)(audio, target, steady(220.0, frames=63)).backward()
        return audio.grad.norm()

    assert gradient(db_per_second) < 30 * gradient(0)


def test_weights_saved_before_the_recogniser_had_parts_still_load():
    bundled = tt.load_model()
    earlier = PartRecogniser(bundled.classes, bundled.config["width"])
    bundled.load_state_dict(earlier.state_dict())
    assert bundled.config == earlier.config | {"temperature": bundled.config["temperature"]}
    tt.TimbreLoss().load_state_dict(earlier.state_dict(prefix="embedding.recogniser."))
