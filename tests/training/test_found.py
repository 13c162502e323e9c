import numpy as np

from torchtimbre.training.data.found_labels import Labelled, label_found, sources_of

FALSE = 9


def test_a_found_note_is_the_played_one_that_it_is_most_like():
    played = np.array([[0, 4, 60], [1, 1.5, 60], [2, 3, 79]])
    found = {(0, 3.5, 60.2): 0, (1.02, 1.4, 60): 1, (2.5, 3, 79): 2, (2, 2.1, 67): -1, (3.2, 3.4, 79): -1}
    assert sources_of(np.array(list(found)), played).tolist() == list(found.values())
    assert sources_of(np.array(list(found)), played[:0]).tolist() == [-1] * len(found)


def test_found_notes_take_the_labels_of_played_ones_and_the_rest_are_false():
    played = Labelled(np.array([[0.3, 0.9, 60]]), np.array([3]), np.array([1]))
    found = label_found(np.array([[0.31, 0.85, 60.1], [1.2, 1.8, 67]]), played, FALSE)
    assert (found.label.tolist(), found.part.tolist()) == ([3, FALSE], [1, -1])
