import numpy as np
import pytest
import torch

import torchtimbre as tt
from tests.signals import RATE, hz, magnitude_of, render
from torchtimbre.notes.segmentation import notes_of_tracks
from torchtimbre.notes.tracking import Track
from torchtimbre.recognition.classifiers.voice_rules import in_context


def track(*pitches, **more):
    f0 = torch.stack([torch.where(pitch > 0, hz(pitch), 0) for pitch in map(torch.as_tensor, pitches)])
    return [(note.onset, note.offset, note.pitch) for note in tt.track_notes(f0, sample_rate=100, hop_length=1, **more)]


def test_agents_follow_a_note_from_one_source_to_another():
    assert track([60.0] * 20 + [67] * 20, [67.0] * 20 + [60] * 20) == [(0, 0.395, 60), (0, 0.395, 67)]


def test_vibrato_is_one_note_and_a_semitone_step_is_two():
    assert track(60 + 0.7 * torch.sin(torch.arange(100) * 0.35)) == [(0, 0.995, 60)]
    assert track([60.0] * 30 + [60.4, 60.7] + [61] * 30) == [(0, 0.305, 60), (0.305, 0.615, 61)]


@pytest.mark.parametrize(("onset", "pitches"), [(0.0, [48]), (0.9, [48, 60])])
def test_a_faint_octave_is_a_ghost_unless_it_is_struck(onset, pitches):
    tracks = [Track(0, [(48, 0.99, 0)] * 30), Track(5, [(60, 0.7, onset)] + [(60, 0.7, 0)] * 20)]
    assert [note.pitch for note in notes_of_tracks(tracks, 0.032)] == pitches


def test_a_slurred_octave_leap_is_no_ghost():
    assert [pitch for *_, pitch in track([48.0] * 20 + [60] * 9 + [0] + [60] * 9)] == [48, 60]


def test_short_blips_are_dropped():
    assert track([0.0] * 5 + [72] * 4 + [0] * 5) == []


def test_a_note_is_extended_to_its_true_start_and_end():
    magnitude, f0 = magnitude_of(render([tt.Note(0.5, 1.0, 60)], 1.5), 512, 160), torch.zeros(1, 151)
    f0[0, 62:88] = hz(60)
    (note,) = tt.track_notes(f0, sample_rate=RATE, hop_length=160, magnitude=magnitude)
    assert (note.onset, note.offset) == pytest.approx((0.5, 1.0), abs=0.02)


def test_notes_become_f0_in_as_few_sources_as_they_need():
    notes = [tt.Note(0, 0.2, 69), tt.Note(0.1, 0.4, 57), tt.Note(0.2, 0.3, 81)]
    f0, sources = tt.notes_to_f0(notes, 5, sample_rate=10, hop_length=1)
    assert (f0.tolist(), sources) == ([[440, 440, 880, 0, 0], [0, 220, 220, 220, 0]], [0, 1, 0])


def test_voices_follow_pitch_and_cross_by_timbre():
    notes = [
        tt.Note(t, t + 1, pitch) for t, pair in enumerate([(60, 64), (61, 63), (61, 63), (60, 64)]) for pitch in pair
    ]
    assert tt.link_voices(notes) == [0, 1] * 4
    assert tt.link_voices(notes, np.eye(2)[[0, 1, 0, 1, 1, 0, 1, 0]]) == [0, 1, 0, 1, 1, 0, 1, 0]


def test_context_mends_a_doubtful_note_and_spares_a_late_instrument():
    notes = [tt.Note(t, t + 1, 60 + t % 3) for t in range(201)]
    logits, timbres = np.tile([2.0, 0], (201, 1)), np.tile([1.0, 0], (201, 1))
    logits[100], logits[197:], timbres[197:] = [0, 0.5], [0, 2.5], [0, 1]
    result = in_context(notes, [0] * 201, logits, timbres, ["oboe", "flute"], named=False)
    assert result.argmax(1).nonzero()[0].tolist() == [197, 198, 199, 200]


@pytest.mark.parametrize("fields", [(-1, 1, 60), (2, 1, 60), (0, 1, 128), (0, float("nan"), 60)])
def test_an_impossible_note_is_refused(fields):
    with pytest.raises(ValueError, match="must be"):
        tt.Note(*fields)
