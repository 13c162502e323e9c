import numpy as np
import pytest

from torchtimbre.mixing.music.lines import Line
from torchtimbre.mixing.plan.casting import Casting
from torchtimbre.mixing.plan.players import Player


@pytest.mark.parametrize(("instrument", "usual"), [("double_bass", 48), ("trumpet", 60), ("erhu", 60)])
def test_a_line_mostly_goes_to_the_octave_where_its_instrument_plays(instrument, usual):
    pitches, rng = np.arange(28, 85), np.random.default_rng(0)
    casting = Casting([Player(instrument, pitches - 28, pitches, False, 1.0)])
    line = Line(np.array([[0, 1, 60.0], [1, 2, 62.0]]), "melody")
    first = [casting(rng, [line])[0].notes[0, 2] for _ in range(300)]
    assert 0.5 < first.count(usual) / len(first) < 1
