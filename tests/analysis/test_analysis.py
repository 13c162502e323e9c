import numpy as np
import pytest
import torch
from sklearn.model_selection import LeaveOneOut, cross_val_score
from sklearn.neighbors import KNeighborsClassifier

import torchtimbre as tt
from tests.signals import RATE, TIMBRES, render, tone
from torchtimbre import analysis

LABELS, SEGMENTS = np.tile(np.arange(3), 20), np.repeat(np.arange(20), 3)


def noise(columns):
    return np.random.default_rng(0).normal(size=(60, columns))


def test_the_fisher_score_is_the_share_of_variance_between_classes():
    assert analysis.fisher_score(np.array([[0.0, 7], [2, 7], [4, 7], [6, 7]]), np.array([0, 0, 1, 1])) == pytest.approx(
        0.8
    )


def test_centring_removes_the_music_and_detrending_the_slope():
    style, music, slopes = np.eye(8)[LABELS], 9 * noise(8)[SEGMENTS], noise(1) * np.arange(8)
    np.testing.assert_allclose(analysis.centre(style + music, SEGMENTS), style - style.mean(0), atol=1e-12)
    np.testing.assert_allclose(
        *(analysis.centre(x, SEGMENTS, detrend=True) for x in (style + slopes, style)), atol=1e-12
    )


def test_one_neighbour_agrees_with_scikit_learn():
    expected = cross_val_score(KNeighborsClassifier(1, p=3), noise(4), LABELS, cv=LeaveOneOut()).mean()
    assert analysis.neighbour_accuracy(noise(4), LABELS, np.arange(60), "minkowski3")[0] == pytest.approx(expected)


@pytest.mark.parametrize("distance", analysis.DISTANCES)
def test_every_distance_works_on_singular_data(distance):
    features = analysis.centre(30 * np.eye(5)[LABELS] + noise(5), SEGMENTS, detrend=True)
    assert analysis.neighbour_accuracy(features, LABELS, SEGMENTS, distance).min() > 0.9


def test_selection_finds_the_signal_and_does_not_leak():
    assert (
        analysis.lda_accuracy(np.c_[noise(300), 9 * LABELS + noise(1)[:, 0], np.ones(60)], LABELS, SEGMENTS, select=2)
        == 1
    )
    assert analysis.lda_accuracy(noise(300), LABELS, SEGMENTS, select=13) < 0.55
    assert analysis.lda_accuracy(analysis.centre(noise(50), SEGMENTS), LABELS, SEGMENTS) < 0.55


def test_performer_features_of_a_long_tone():
    features = analysis.performer_features(tone(220, 9) + 1e-3 * torch.randn(9 * RATE), RATE)
    assert [len(x) for x in features.values()] == [50, 40, 40, 40, 40]
    assert features["harmonic"][0] - features["harmonic"][9] == pytest.approx(20, abs=0.1)
    assert features["mel"].max() - features["mel residual"].max() > 20


@pytest.mark.parametrize("classifier", ["gmm", "svm", "network"])
def test_the_target_detector_tells_two_timbres_apart(classifier):
    def hear(first):
        notes = [tt.Note(index * 0.7, index * 0.7 + 0.4, first + 2 * index) for index in range(6)]
        sounds = (render(notes, 4.3, amplitude=TIMBRES[name]) for name in ("bright", "dull"))
        bright, dull = (analysis.hear_notes(x + 1e-5 * torch.randn_like(x), RATE) for x in sounds)
        return bright + dull, np.array([True] * len(bright) + [False] * len(dull))

    notes, truth = hear(56)
    assert np.mean((analysis.TargetDetector(classifier).fit(*hear(55)).score(notes) > 0) == truth) > 0.8


def test_a_melody_takes_one_note_at_a_time():
    notes = [tt.Note(0, 1, 70), tt.Note(1, 2, 40), tt.Note(1, 2, 72), tt.Note(2, 3, 71), tt.Note(3, 4, 71)]
    assert analysis.follow_melody(notes, [2, 3, 1, 2, -1]).tolist() == [True, False, True, True, False]
