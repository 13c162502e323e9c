import pytest
import torch
from torch.testing import assert_close

import torchtimbre as tt
from tests.signals import steady, tone
from torchtimbre.legacy.two_encoders.part_recogniser import PartRecogniser
from torchtimbre.models.storage import save_model


def test_the_recogniser_gives_the_mean_of_its_encoders(tmp_path):
    both, audio, f0, apart = tt.load_model(), tone(220, 0.5), steady(220.0, frames=32), []
    for name, listener in both.listeners.items():
        alone = PartRecogniser(both.classes, both.config["width"], encoders=[name])
        alone.listeners[name].load_state_dict(listener.state_dict())
        save_model(alone, tmp_path / name)
        apart.append(tt.load_model(tmp_path / name)(audio, f0))
    assert not torch.allclose(*apart, atol=0.1)
    assert_close(both(audio, f0), sum(apart) / 2)


def test_one_encoder_is_enough_to_identify(example):
    model = PartRecogniser(["flute", "cello"], listeners=["attention"]).eval()
    notes = tt.identify(*example, model=model)
    assert sum(note.instrument in model.classes for note in notes) == len(example[1])


@pytest.mark.parametrize("listeners", [[], "attention", ["lstm"], [["attention"]], 2])
def test_unknown_listeners_are_refused(listeners):
    with pytest.raises(ValueError, match="listeners must be a list of attention or convolution"):
        PartRecogniser(["flute"], listeners=listeners)
