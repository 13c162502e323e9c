import numpy as np
import torch

import torchtimbre as tt
from tests.signals import RATE, render
from torchtimbre.mixing.passages import Passages
from torchtimbre.models.storage import load_pitch_model
from torchtimbre.training.found import sources_of, with_found_notes

FALSE = 9


def test_a_found_note_is_the_played_one_that_it_is_most_like():
    played = np.array([[0, 4, 60], [1, 1.5, 60], [2, 3, 79]])
    found = {(0, 3.5, 60.2): 0, (1.02, 1.4, 60): 1, (2.5, 3, 79): 2, (2, 2.1, 67): -1, (3.2, 3.4, 79): -1}
    assert sources_of(np.array(list(found)), played).tolist() == list(found.values())
    assert sources_of(np.array(list(found)), played[:0]).tolist() == [-1] * len(found)


def test_found_notes_take_the_labels_of_played_ones_and_the_rest_are_false():
    audio = render([tt.Note(0.3, 0.9, 60), tt.Note(1.2, 1.8, 67)], 2)[None]
    only_the_first = (torch.tensor([[value]]) for value in (3, 1, 60.0, 0.3, 0.9))
    found = with_found_notes(Passages(audio, *only_the_first, RATE), load_pitch_model(), FALSE)
    assert found.pitch.round().tolist() == [[60, 67]]
    assert (found.label.tolist(), found.part.tolist()) == ([[3, FALSE]], [[1, -1]])
