"""Which instruments get notes, and which notes are dropped."""

import numpy as np
import pytest

from torchtimbre.legacy.two_encoders.decisions import choose
from torchtimbre.recognition.classifiers.prediction import FALSE_NOTE

FIRST = [0.99, 0.01]
SECOND = [0.01, 0.99]


@pytest.mark.parametrize(
    ("false", "is_sure", "expected"),
    [(0.4, False, FALSE_NOTE), (0.05, False, 1), (0.4, True, 1)],
    ids=["doubtful notes", "clear notes", "an instrument that surely plays"],
)
def test_a_few_doubtful_blips_bring_no_instrument_of_their_own(false, is_sure, expected):
    probabilities = np.array([FIRST] * 20 + [SECOND] * 4)
    seconds = np.array([0.5] * 20 + [0.12] * 4)
    choice = choose(probabilities, np.array([0.0] * 20 + [false] * 4), seconds, np.array([True, is_sure]))
    assert choice.tolist() == [0] * 20 + [expected] * 4


def test_a_doubtful_lone_note_keeps_its_name():
    assert choose(np.array([SECOND]), np.array([0.5]), np.array([0.1]), np.array([False, False])).tolist() == [1]
