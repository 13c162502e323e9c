"""Scores and MIDI files that a musician can use."""

import mido
import music21
import pytest

import torchtimbre as tt
from torchtimbre.io.scores.score_files import read_score

D_MAJOR = [62, 64, 66, 67, 69, 71, 73, 74]


def line(pitches, instrument, seconds=0.5):
    return [tt.Note(k * seconds, (k + 1) * seconds, pitch, instrument) for k, pitch in enumerate(pitches)]


@pytest.fixture
def engraved(tmp_path):
    def engraved(notes, **options):
        tt.write_notes(tmp_path / "a.musicxml", notes, tempo=120, metre="4/4", **options)
        return music21.converter.parse(tmp_path / "a.musicxml", forceSource=True)

    return engraved


@pytest.mark.parametrize(("start", "step"), [(0.075, 0.6), (0.3, 0.5), (0.01, 0.5)])
def test_an_early_start_needs_no_absurd_tempo(start, step, tmp_path):
    beats = [start + step * k for k in range(12)]
    notes = tt.Transcript([tt.Note(time, time + 0.4, 60) for time in beats], beats=beats, downbeats=beats[::4])
    tt.write_notes(tmp_path / "a.mid", notes)
    assert max(mido.tempo2bpm(x.tempo) for x in mido.MidiFile(tmp_path / "a.mid") if x.type == "set_tempo") <= 500
    assert [note.onset for note in tt.read_notes(tmp_path / "a.mid")] == pytest.approx(beats, abs=0.002)


@pytest.mark.parametrize(("name", "written"), [("tenor saxophone", 74), ("alto sax", 69), ("baritone saxophone", 81)])
def test_each_saxophone_has_its_own_transposition(engraved, name, written, tmp_path):
    assert engraved(line([60, 62, 64, 65], name)).recurse().notes[0].pitch.midi == written
    assert read_score(tmp_path / "a.musicxml").notes[0].pitch == 60


def test_parts_get_their_usual_abbreviations(engraved):
    names = ["violin", "viola", "electric_guitar", "electric_bass"]
    score = engraved([note for name in names for note in line([55, 57], name)])
    assert [part.partAbbreviation for part in score.parts] == ["Vln.", "Vla.", "E. Gtr.", "E. Bass"]


@pytest.mark.parametrize(("key", "sharps"), [(None, 2), ("Bb", -2), ("F# minor", 3)])
def test_the_key_is_estimated_unless_it_is_given(engraved, key, sharps):
    assert engraved(line(D_MAJOR, "violin"), key=key).recurse().getElementsByClass("KeySignature")[0].sharps == sharps


def test_an_odd_key_is_refused(tmp_path):
    with pytest.raises(ValueError, match="key must be"):
        tt.write_notes(tmp_path / "a.mid", [], key="H dorian")


@pytest.mark.parametrize(("others", "count"), [([tt.Note(1, 1.2, 78, "voice")], 8), (line(range(50, 58), "voice"), 16)])
def test_a_singer_gets_no_chords_and_each_of_two_gets_a_voice(engraved, others, count):
    written = list(engraved(line(D_MAJOR, "voice") + others).recurse().notes)
    assert len(written) == count and not any(note.isChord for note in written)


def test_strokes_go_to_every_format_but_are_never_notes(engraved, tmp_path):
    strokes = [tt.Stroke(0, "kick", 100), tt.Stroke(0, "hihat", 50), tt.Stroke(0.5, "snare")]
    notes = tt.Transcript(line(D_MAJOR, "flute"), drums=True, strokes=strokes)
    drums = engraved(notes).parts[-1]
    assert drums.recurse().getElementsByClass("Clef")[0].sign == "percussion" and len(drums.recurse().notes) == 2
    for suffix in ("json", "mid"):
        tt.write_notes(tmp_path / f"a.{suffix}", notes)
    assert tt.read_notes(tmp_path / "a.json").strokes == strokes
    struck = [(x.note, x.velocity) for x in mido.MidiFile(tmp_path / "a.mid") if x.type == "note_on" and x.channel == 9]
    assert struck == [(36, 100), (42, 50), (38, 80)]
    assert {len(read_score(tmp_path / f"a.{suffix}").notes) for suffix in ("json", "mid", "musicxml")} == {8}
