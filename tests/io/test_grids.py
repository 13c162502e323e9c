"""MIDI that lies on a DAW's grid, and scores that can be read."""

from fractions import Fraction
from itertools import accumulate

import jams
import mido
import music21
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchtimbre as tt

TUNE = [60, 62, 64, 65, 67, 69, 71, 72, 71, 69, 67, 65, 64, 62, 60, 67]


def line(edges, instrument="flute"):
    return [tt.Note(a, a + 0.9 * (b - a), TUNE[k % 16], instrument) for k, (a, b) in enumerate(zip(edges, edges[1:]))]  # noqa: RUF007


def waltz(start=0.0):
    bars = start + 1.5 * np.arange(8)
    notes = [tt.Note(t, t + 1.4, (48, 43)[k % 2], "cello") for k, t in enumerate(bars)]
    return notes + [tt.Note(t + beat, t + beat + 0.3, 64, "violin") for t in bars for beat in (0.5, 1)]


@pytest.fixture
def in_midi(tmp_path):
    def in_midi(notes, **options):
        """Each onset in quarters, and the time signatures. The notes must keep their seconds."""
        tt.write_notes(tmp_path / "a.mid", notes, **options)
        times = sorted((note.onset, note.offset) for note in notes)
        read = sorted((note.onset, note.offset) for note in tt.read_notes(tmp_path / "a.mid"))
        assert np.abs(np.subtract(read, times)).max() < 0.002
        midi = mido.MidiFile(tmp_path / "a.mid")
        events = list(zip(accumulate(message.time for message in midi.merged_track), midi.merged_track))
        signatures = [f"{m.numerator}/{m.denominator}" for _, m in events if m.type == "time_signature"]
        return np.array([tick / midi.ticks_per_beat for tick, m in events if m.type == "note_on"]), signatures

    return in_midi


@pytest.fixture
def engraved(tmp_path):
    def engraved(notes, **options):
        tt.write_notes(tmp_path / "a.musicxml", notes, **options)
        return music21.converter.parse(tmp_path / "a.musicxml", forceSource=True)

    return engraved


def signature_of(score):
    return {signature.ratioString for signature in score.flatten().getElementsByClass("TimeSignature")}


@pytest.mark.parametrize(
    "edges",
    [0.57 + 0.6 * np.arange(17), np.cumsum([0, *np.linspace(0.5, 0.72, 48)]), 31 + 0.45 * np.arange(17)],
    ids=["late start", "slowing", "long silence"],
)
def test_midi_notes_lie_on_their_beats(edges, in_midi):
    quarters, signatures = in_midi(line(edges))
    assert np.diff(quarters) == pytest.approx(1, abs=0.01)
    assert (quarters[0] % 4, signatures) == (0, ["4/4"])


def test_a_waltz_is_in_three_with_the_cello_on_each_downbeat(in_midi, engraved):
    quarters, signatures = in_midi(waltz(0.8))
    assert signatures == ["3/4"] and not (quarters[::3] % 3).any()
    score = engraved(waltz())
    assert signature_of(score) == {"3/4"}
    assert [(note.beat, note.quarterLength) for note in score.parts[1].recurse().notes] == [(1, 3)] * 8


def test_an_upbeat_is_a_short_first_bar(engraved):
    bars = engraved([tt.Note(0, 0.3, 64, "violin"), *waltz(0.5)]).parts[0].getElementsByClass("Measure")
    assert [(bar.number, bar.duration.quarterLength) for bar in bars[:2]] == [(0, 1), (1, 3)]


def test_triplets_are_triplets(engraved):
    cello = [tt.Note(0.6 * k, 0.6 * k + 0.54, (48, 43)[k % 2], "cello") for k in range(16)]
    flute, cello = engraved(line(0.2 * np.arange(49)) + cello).parts
    assert {note.quarterLength for note in flute.recurse().notes} == {Fraction(1, 3)}
    assert {note.quarterLength for note in cello.recurse().notes} == {1}


def test_a_lilt_is_in_six_eight(engraved):
    bass = [tt.Note(1.2 * k, 1.2 * k + 1.1, 48, "cello") for k in range(8)]
    score = engraved(line(np.cumsum([0, *[0.4, 0.2] * 16])) + bass)
    assert signature_of(score) == {"6/8"}
    assert [note.quarterLength for note in score.parts[0].recurse().notes] == [1, 0.5] * 16


@pytest.mark.parametrize("metre", ["2/4", "3/4", "6/8", "5/4", "2/2"])
def test_a_given_metre_overrides_the_estimate(metre, engraved, in_midi):
    assert signature_of(engraved(waltz(), metre=metre)) == {metre}
    assert in_midi(waltz(), metre=metre)[1][-1] == metre


def test_a_metre_must_be_a_time_signature(tmp_path):
    with pytest.raises(ValueError, match="such as 3/4 or 6/8, got 'waltz'"):
        tt.write_notes(tmp_path / "a.mid", waltz(), metre="waltz")


def test_a_held_note_has_a_voice_of_its_own(engraved):
    notes = [
        tt.Note(0, 2.4, 60, "piano"),
        *(tt.Note(0.6 * k, 0.6 * k + 0.6, p, "piano") for k, p in enumerate((64, 67, 72), 1)),
    ]
    written = [(n.offset, n.quarterLength, n.pitch.midi) for n in engraved(notes).flatten().notes]
    assert written == [(0, 4, 60), (1, 1, 64), (2, 1, 67), (3, 1, 72)]


def test_no_part_has_more_than_seven_sharps(engraved):
    scale = [59, 61, 63, 64, 66, 68, 70, 71]
    score = engraved(
        [tt.Note(k / 2, k / 2 + 0.45, p, name) for name in ("viola", "saxophone") for k, p in enumerate(scale)]
    )
    assert [part.flatten().getElementsByClass("KeySignature")[0].sharps for part in score.parts] == [-4, 5]
    assert [[n.pitch.midi for n in part.toSoundingPitch().flatten().notes] for part in score.parts] == [scale] * 2


def test_a_transcripts_own_beats_are_kept_in_every_format(in_midi, tmp_path):
    beats = [round(1 + 0.7 * k + 0.01 * k * k, 3) for k in range(13)]
    notes = tt.Transcript(line(beats), beats=beats, downbeats=beats[1::3])
    quarters, signatures = in_midi(notes)
    assert signatures == ["3/4"] and (quarters % 3).tolist() == pytest.approx([2, 0, 1] * 4)
    for name in ("a.json", "a.jams"):
        tt.write_notes(tmp_path / name, notes)
    stored = tt.read_notes(tmp_path / "a.json")
    assert (stored.beats, stored.downbeats) == (beats, beats[1::3])
    [annotation] = jams.load(str(tmp_path / "a.jams"), validate=True).search(namespace="beat")
    assert [(row.time, row.value) for row in annotation.data][:3] == list(zip(beats, [None, 1, 2]))


@settings(max_examples=15)
@given(st.lists(st.tuples(st.floats(0, 8), st.floats(0.02, 3), st.integers(40, 90)), min_size=1, max_size=25))
def test_any_notes_make_a_score_with_every_pitch_and_full_bars(tmp_path_factory, rows):
    path = tmp_path_factory.mktemp("score") / "a.musicxml"
    tt.write_notes(path, [tt.Note(onset, onset + length, pitch, "piano") for onset, length, pitch in rows])
    score = music21.converter.parse(path, forceSource=True)
    assert {pitch.midi for pitch in score.pitches} == {pitch for _, _, pitch in rows}
    for bar in score.parts[0].getElementsByClass("Measure")[1:]:
        assert bar.duration.quarterLength == bar.barDuration.quarterLength


def test_a_first_note_that_comes_early_makes_no_empty_upbeat(tmp_path):
    notes = [tt.Note(0.94 if beat == 0 else 1 + beat / 2, 1.5 + beat / 2, 60 + beat, "flute") for beat in range(8)]
    tt.write_notes(tmp_path / "a.musicxml", tt.Transcript(notes, beats=np.arange(12) / 2, downbeats=[1, 3, 5]))
    bars = music21.converter.parse(tmp_path / "a.musicxml").parts[0].getElementsByClass("Measure")
    assert [len(bar.notes) for bar in bars] == [4, 4]
