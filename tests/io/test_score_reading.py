"""Scores as notation programs write them."""

import zipfile

import mido
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtimbre as tt
from tests.caps import capped
from tests.io.musicxml import BACKWARD_REPEAT, FORWARD_REPEAT, ending, moved, note, notes, score
from tests.signals import RATE, render
from torchtimbre.io.scores.score_files import read_score

BAR = notes(72, 74, 76, 77)
LATE_WORD = "<direction><direction-type><words>rit.</words></direction-type><offset>20</offset></direction>"
LATE_CHORD = "<harmony><root><root-step>C</root-step></root><kind>major</kind><offset>20</offset></harmony>"
LABEL = "<harmony><function>T</function><kind>major</kind></harmony>"
GRACE = "<note><grace/><pitch><step>C</step><octave>3</octave></pitch></note>"
TIE_END = '<tie type="stop"/>'


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("scores") / "a.musicxml"

    def read(*parts, **labels):
        path.write_text(score(*parts, **labels))
        return read_score(path)

    return read


def onsets(written, voice=None):
    return [(note.pitch, note.onset) for note in written.notes if voice in (None, note.voice)]


def instruments(written):
    return list({note.voice: note.instrument for note in sorted(written.notes, key=lambda x: x.voice)}.values())


def test_a_whole_bars_rest_in_an_upbeat_lasts_its_duration(read):
    rest = '<note><rest measure="yes"/><duration>4</duration></note>'
    written = read([note(67), BAR, note(79, 4)], [rest, note(48, 4), note(43, 4)])
    assert onsets(written, 1) == [(48, 1), (43, 5)]
    assert written.downbeats.tolist() == [1, 5]


@pytest.mark.parametrize("bar", [note(48, 2), note(48, 2) + moved("forward", 2), "", note(48, 4) + LATE_WORD])
def test_bars_start_together(read, bar):
    assert onsets(read([BAR, note(79, 4)], [bar, note(43, 4)]))[-2:] == [(43, 4), (79, 4)]


@pytest.mark.parametrize("mark", [LATE_WORD, LATE_CHORD, LABEL])
def test_words_and_chord_symbols_take_no_time_and_are_no_notes(read, mark):
    written = read([BAR + mark, note(79, 4)])
    assert (len(written.notes), written.notes[-1].onset, written.downbeats.tolist()) == (5, 4, [0, 4])


PIECES = [note(50), note(52, 0.5), note(55, 1, "<staff>2</staff>"), note(57, 1, "<cue/>"), note(50, 1, TIE_END)]
PIECES += [moved("forward", 1), moved("backup", 3), LATE_WORD, LATE_CHORD, LABEL, GRACE, note(60, 1, "<chord/>")]


@given(st.lists(st.lists(st.sampled_from(PIECES), max_size=4).map("".join), max_size=4))
def test_whatever_fits_into_one_parts_bars_leaves_the_others_where_they_were(read, bars):
    assert onsets(read([BAR] * 4, bars), 0) == onsets(read([BAR] * 4))


def test_an_overfull_bar_delays_all_parts_alike(read):
    assert onsets(read([BAR, note(79, 4)], [note(48, 5), note(43, 4)]))[-2:] == [(43, 5), (79, 5)]


def test_a_voice_that_crosses_staves_keeps_its_downbeats(read):
    crossing = notes(72, 74) + note(55, 2, "<staff>2</staff>")
    assert read([crossing, BAR]).downbeats.tolist() == [0, 4]


def test_a_bar_that_a_repeat_sign_splits_has_one_downbeat(read):
    bars = [note(67), BAR, notes(72, 74, 76) + BACKWARD_REPEAT, FORWARD_REPEAT + note(67), BAR, BAR]
    assert read(bars).downbeats.tolist() == [1, 5, 9, 13]


def test_a_tie_joins_only_notes_that_touch(read):
    written = read([BAR, note(72, 2, TIE_END) + note(72, 1, TIE_END)])
    assert [(note.onset, note.offset) for note in written.notes if note.pitch == 72] == [(0, 1), (4, 7)]


def test_a_note_is_tied_into_both_endings(read):
    first = ending(1, note(77, 1, TIE_END) + notes(76, 74, 72)) + BACKWARD_REPEAT
    taken, skipped = read([BAR, first, ending(2, note(77, 2, TIE_END) + note(84, 2))]).readings
    assert [(note.onset, note.offset) for note in taken.notes if note.pitch == 77] == [(3, 5), (11, 14)]
    assert (len(taken.notes), len(skipped.notes)) == (12, 5)


TUNES = [(60, 62, 64, 65), (67, 72, 71, 69), (74, 77, 76, 79), (57, 59, 55, 53), (66, 70, 73, 78)]


@pytest.mark.parametrize(
    ("marks", "order"),
    [
        (["{}", "{}", ending(1, "{}") + BACKWARD_REPEAT, ending(2, "{}"), "{}"], [0, 1, 2, 0, 1, 3, 4]),
        (["{}", FORWARD_REPEAT + "{}" + BACKWARD_REPEAT, "{}"], [0, 1, 1, 2]),
    ],
    ids=["endings", "one bar"],
)
def test_short_repeats_are_followed(read, marks, order):
    written = read([mark.format(notes(*tune)) for mark, tune in zip(marks, TUNES)])
    pitches = [pitch for bar in order for pitch in TUNES[bar]]
    played = [tt.Note(0.2 + k / 2, 0.65 + k / 2, pitch) for k, pitch in enumerate(pitches)]
    aligned = tt.align(render(played, len(played) / 2 + 1), written, sample_rate=RATE)
    assert tt.score_notes(played, aligned, onset_tolerance=0.1)["onset_f1"] == 1


def test_cues_take_time_and_are_silent(read):
    assert onsets(read([note(72, 4, "<cue/>"), note(71)])) == [(71, 4)]


def test_tablature_does_not_double_the_notes(read):
    staff = '<attributes><staff-details number="2"><staff-type>alternate</staff-type></staff-details></attributes>'
    assert onsets(read([staff + note(52, 4) + moved("backup", 4) + note(52, 4, "<staff>2</staff>")])) == [(52, 0)]


def test_tremolos_are_played_out(read):
    def shaken(pitch, beats, kind):
        return note(pitch, beats, f'<notations><ornaments><tremolo type="{kind}">1</tremolo></ornaments></notations>')

    written = read([shaken(69, 2, "single") + shaken(72, 1, "start") + shaken(76, 1, "stop")])
    assert onsets(written) == [(pitch, k / 2) for k, pitch in enumerate([69, 69, 69, 69, 72, 76, 72, 76])]


def test_notes_sound_as_written_until_a_transposition(read):
    def transposed(inner):
        return f"<attributes><transpose>{inner}</transpose></attributes>" + note(72, 4)

    octave = "<chromatic>0</chromatic><octave-change>-1</octave-change>"
    written = read([note(72, 4), transposed("<chromatic>-3</chromatic>"), transposed(octave)], names=["Clarinet"])
    assert [note.pitch for note in written.notes] == [72, 69, 60]


def test_an_archives_score_is_its_first_root_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.mxl", "w") as archive:
        archive.writestr("cello.xml", score([note(48)]))
        archive.writestr("whole.xml", score([BAR], [note(48)]))
        archive.writestr("META-INF/container.xml", '<container><rootfile full-path="whole.xml"/></container>')
    assert len(read_score(tmp_path / "a.mxl").notes) == 5


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["Soprano", "Alto", "Tenor", "Bass"], ["voice"] * 4),
        (["Violin", "Bass"], ["violin", "double_bass"]),
        (["English Horn", "Horn in F"], ["oboe", "horn"]),
    ],
)
def test_a_part_is_known_by_its_name_and_its_company(read, names, expected):
    assert instruments(read(*[[BAR]] * len(names), names=names)) == expected


def test_a_parts_sound_outranks_its_name(read):
    sounds = ["strings.viola", "wind.reed.saxophone.baritone", "voice.bass", "pluck.bass.electric", "brass.trumpet"]
    written = read(*[[BAR]] * 5, names=["Alto", "Baritone", "Bass", "Bass", "Player 6"], sounds=sounds)
    assert instruments(written) == ["viola", "saxophone", "voice", "electric_bass", "trumpet"]


def midi_part(channel, program, key=60, ticks=480):
    return [
        mido.Message("program_change", channel=channel, program=program),
        mido.Message("note_on", channel=channel, note=key),
        mido.Message("note_off", channel=channel, note=key, time=ticks),
    ]


def saved(path, *tracks, kind=1):
    mido.MidiFile(type=kind, tracks=list(map(mido.MidiTrack, tracks))).save(path)
    return path


def titled(name):
    return mido.MetaMessage("track_name", name=name)


def test_a_program_outranks_a_name_that_could_mean_several_things(tmp_path):
    parts = [("Soprano", 52), ("Bass", 52), ("English Horn", 69), ("Bass", 33)]
    tracks = ([titled(name), *midi_part(channel, program)] for channel, (name, program) in enumerate(parts))
    assert instruments(read_score(saved(tmp_path / "a.mid", *tracks))) == ["voice", "voice", "oboe", "electric_bass"]


def test_the_one_track_of_type_0_is_named_for_the_piece(tmp_path):
    track = [titled("Little Piano Trio"), *midi_part(0, 40), *midi_part(1, 42), *midi_part(2, 0)]
    assert instruments(read_score(saved(tmp_path / "a.mid", track, kind=0))) == ["violin", "cello", "piano"]


def test_a_system_message_moves_the_drums_to_another_channel(tmp_path):
    def rhythm(block, is_on):
        return mido.Message("sysex", data=[0x41, 0x10, 0x42, 0x12, 0x40, 0x10 + block, 0x15, is_on, 0])

    path = saved(tmp_path / "a.mid", [rhythm(10, 1), rhythm(0, 0), *midi_part(9, 42, 48), *midi_part(10, 0, 36)])
    assert [(note.pitch, note.instrument) for note in tt.read_notes(path)] == [(48, "cello")]


def test_the_user_outranks_the_score(read):
    written = read([BAR, BAR], [notes(48, 50, 52, 53), notes(55, 53, 52, 50)], names=["Soprano", "Bass"])
    heard = tt.identify(render(written.notes, 8.5), None, ["flute", "trombone"], score=written, sample_rate=RATE)
    assert len(heard) == 16 and {note.instrument for note in heard} <= {"flute", "trombone"}


def zipped(path, content):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.xml", content)


@pytest.mark.parametrize(
    ("write", "limit"),
    [
        (lambda path: saved(path, midi_part(0, 0, ticks=25 * 3600 * 960)), "24 hours"),
        (lambda path: path.write_text(score([note(60, 90_000)])), "24 hours"),
        (lambda path: zipped(path, score([BAR + " " * 30_000_000])), "25 MB"),
        (lambda path: path.write_text("onset,offset,pitch\n" + "0,1,60\n" * 1_000_001), "1,000,000"),
    ],
    ids=["late note", "long note", "archive", "table"],
)
def test_input_past_a_limit_is_refused_before_it_is_read(write, limit, tmp_path):
    write(tmp_path / "big")
    with capped(), pytest.raises(ValueError, match=f"big.*limit of {limit}"):
        tt.align(torch.zeros(RATE), tmp_path / "big", sample_rate=RATE)


@pytest.mark.parametrize("work", ["haydn/opus1no1/movement3", "mozart/k80/movement4", "bach/bwv66.6"])
def test_real_scores_have_the_notes_that_music21_reads(work):
    from music21 import corpus

    theirs = corpus.parse(work).stripTies().recurse().notes
    pitches = {pitch.midi for chord in theirs for pitch in chord.pitches}
    written = read_score(corpus.getWork(work))
    assert {note.pitch for note in written.notes} == pitches
    assert len(written.notes) == pytest.approx(sum(len(chord.pitches) for chord in theirs), rel=0.02)
    assert work != "bach/bwv66.6" or instruments(written) == ["voice"] * 4
