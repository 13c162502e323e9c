import jams
import music21
import numpy as np
import pytest

import torchtimbre as tt
from torchtimbre.notes.timing.beat_grid import grid_of


def test_a_score_reads_back_with_clefs_and_transpositions(tmp_path):
    pitches = {
        "clarinet": [70, 72, 74, 75],
        "viola": [58, 57, 55, 53],
        "double_bass": [34, 29, 34, 39],
        "<erhu>": [77] * 4,
    }
    notes = [tt.Note(1 + k / 2, 1.47 + k / 2, pitch, name) for name in pitches for k, pitch in enumerate(pitches[name])]
    tt.write_notes(tmp_path / "a.musicxml", [*notes, tt.Note(1, 4, 46, "piano"), tt.Note(1, 2, 65, "piano")], tempo=120)
    score = music21.converter.parse(tmp_path / "a.musicxml")
    parts = {part.partName: part for part in score.parts}
    assert [note.pitch.midi for note in parts["clarinet"].flatten().notes] == [72, 74, 76, 77]
    assert parts["viola"].flatten().getElementsByClass("Clef")[0].sign == "C"
    assert score.flatten().getElementsByClass("MetronomeMark")[0].number == 120
    for name, own in pitches.items():
        sounding = parts[name.replace("_", " ")].toSoundingPitch().flatten().notes
        assert [(note.offset, note.quarterLength, note.pitch.midi) for note in sounding] == [
            (k, 1, own[k]) for k in range(4)
        ]


def test_no_notes_give_an_empty_score(tmp_path):
    tt.write_notes(tmp_path / "a.musicxml", [])
    assert len(music21.converter.parse(tmp_path / "a.musicxml").flatten().notes) == 0


@pytest.mark.parametrize("tempo", [76, 100, 132])
def test_the_beat_is_found_in_loose_playing(tempo):
    beats = np.cumsum([0, *[1, 0.5, 0.5, 1, 1] * 10]) * 60 / tempo + 1 + np.random.default_rng(0).normal(0, 0.012, 51)
    assert grid_of([tt.Note(a, b, 60) for a, b in zip(beats, beats[1:])]).tempo == pytest.approx(tempo, rel=0.02)  # noqa: RUF007


def test_jams_is_valid(tmp_path):
    tt.write_notes(tmp_path / "a.jams", [tt.Note(0.5, 1, 60, "oboe", 0.9)])
    (annotation,) = jams.load(str(tmp_path / "a.jams"), validate=True).annotations
    assert (annotation.sandbox.instrument, list(annotation.data[0])) == ("oboe", [0.5, 0.5, 60, 0.9])


def test_seventeen_parts_do_not_clash_on_a_channel(tmp_path, capfd):
    tt.write_notes(tmp_path / "a.musicxml", [tt.Note(0, 1, 60, name) for name in tt.INSTRUMENTS[:17]])
    assert capfd.readouterr() == ("", "")
    assert "<midi-channel>" not in (tmp_path / "a.musicxml").read_text()


def test_a_note_that_is_too_low_to_write_gets_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="1 notes lie under what MusicXML can hold"):
        tt.write_notes(tmp_path / "a.musicxml", [tt.Note(0, 1, 7), tt.Note(1, 2, 30)])
