"""Fast, repeated, wavering and retuned playing, and notes that do not fit."""

from dataclasses import replace

import pytest
import torch

import torchtimbre as tt
from tests.signals import RATE, hz, render, tone
from torchtimbre.evaluation.metrics import match_notes
from torchtimbre.io.audio.samples import read_audio


def line(pitches, per_second, gap=0.0):
    return [tt.Note(0.3 + k / per_second, 0.3 + (k + 1) / per_second - gap, p) for k, p in enumerate(pitches)]


@pytest.mark.parametrize(
    "notes",
    [line([60, 62, 64, 65, 67, 69, 71, 72, 74, 76, 77, 79], 16), line([72, 74] * 8, 10), line([67] * 12, 8, 0.03)],
    ids=["run", "trill", "repeats"],
)
def test_fast_notes_stay_apart(notes):
    found = tt.find_notes(render(notes, 2.4), sample_rate=RATE)
    assert 2 * len(match_notes(notes, found, 0.05)) / (len(notes) + len(found)) >= 0.9


def test_a_wide_vibrato_is_one_note_with_its_curve():
    (note,) = tt.find_notes(torch.nn.functional.pad(tone(hz(69), 1.5, vibrato=0.6), (4000, 4000)), sample_rate=RATE)
    assert (note.pitch, min(note.bends[5:-5]), max(note.bends[5:-5])) == pytest.approx((69, -0.55, 0.55), abs=0.2)


@pytest.mark.parametrize("mains", [50, 60])
def test_hum_is_no_note(mains):
    audio = render(line([69, 71], 2), 4)
    assert [n.pitch for n in tt.identify(audio + 1e-3 * tone(mains, 4, harmonics=5), sample_rate=RATE)] == [69, 71]


@pytest.mark.parametrize("mains", [50, 60])
def test_hum_alone_is_no_note(mains):
    assert tt.find_notes(tone(mains, 5, harmonics=7), sample_rate=RATE) == []


@pytest.mark.parametrize("mains", [50, 60])
@pytest.mark.parametrize(
    "amplitude",
    [lambda h: 10 ** ((-10, 0, -6, -7, -13, -20, -25)[h - 1] / 20), lambda h: h % 2 / h],
    ids=["transformer", "odd harmonics"],
)
def test_a_buzzing_hum_is_no_instrument(mains, amplitude):
    assert tt.identify(tone(mains, 3, amplitude=amplitude, harmonics=7), sample_rate=RATE) == []


@pytest.mark.parametrize("pitch", [31, 35])
def test_real_bass_notes_at_the_pitch_of_the_mains_stay(data, pitch):
    files = sorted((data / "more-notes").glob(f"*/*_bass/*_{pitch:03}_*.opus"))
    stays = [pitch in {note.pitch for note in notes} for notes in tt.identify_many(files)]
    assert len(stays) >= 5 and all(stays)


def test_velocity_follows_loudness():
    audio = render(line([60, 64], 1, 0.2), 2.5)
    audio[int(1.2 * RATE) :] /= 4
    assert [note.velocity for note in tt.find_notes(audio, sample_rate=RATE)] == pytest.approx([112, 56], abs=4)


@pytest.mark.parametrize("tuning", [432, 446])
def test_the_tuning_is_reported_and_keys_do_not_flicker(example, tuning):
    audio = read_audio(example[0], RATE)[: 6 * RATE]
    usual, retuned = (tt.find_notes(audio, sample_rate=RATE * a / 440) for a in (440, tuning))
    assert retuned.tuning - usual.tuning == pytest.approx(tuning - 440, abs=2.5)
    assert {note.pitch for note in retuned} == {note.pitch for note in usual}


@pytest.mark.parametrize(("shift", "words"), [(1, "a semitone lower .* A = 41"), (-12, "an octave higher")])
def test_transposed_notes_are_heard_where_they_sound(example, shift, words):
    written = [tt.Note(note.onset, note.offset, note.pitch + shift) for note in example[1]]
    with pytest.warns(UserWarning, match=words):
        notes = tt.identify(example[0], written)
    assert [(n.pitch, n.instrument) for n in notes] == [(n.pitch + shift, n.instrument) for n in tt.identify(*example)]


def test_one_transposing_part_is_found_among_the_rest(example):
    with pytest.warns(UserWarning, match="the clarinet notes sound 2 semitones lower"):
        tt.identify(example[0], [replace(n, pitch=n.pitch + 2 * (n.instrument == "clarinet")) for n in example[1]])


def test_notes_of_another_piece_get_a_warning(example):
    with pytest.warns(UserWarning, match="do not fit the audio"):
        tt.identify(example[0], line([55 + k * 5 % 23 for k in range(40)], 4))


@pytest.mark.parametrize("found", [False, True])
def test_examples_name_the_rest_by_any_names(example, found):
    names, (path, truth) = {"flute": "dizi", "clarinet": "first clarinet", "cello": "erhu"}, example
    shown = [replace(n, instrument=names[own]) for own in names for n in [n for n in truth if n.instrument == own][:3]]
    notes = tt.identify(path, None if found else truth, examples=shown)
    right = [notes[own].instrument == names[truth[true].instrument] for true, own in match_notes(truth, notes, 0.1)]
    assert set(notes.line_up) == set(names.values())
    assert sum(right) > 0.85 * len(truth)
