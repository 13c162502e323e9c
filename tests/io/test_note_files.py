import csv
import warnings

import mido
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchtimbre as tt
from tests.caps import capped
from torchtimbre.notes.note import note_array

NOTES = [(0.5, 1.0, 61), (1.25, 2.0, 69)]
PLAIN = "onset,offset,pitch\n0.5,1.0,61\n1.25,2.0,69\n"
SPELLINGS = {
    "plain": PLAIN,
    "order, case and extras": "Velocity,PITCH,End,Start\n9,61,1.0,0.5\n9,69,2.0,1.25\n",
    "tabs and names": "start\tduration\tnote\r\n0.5\t0.5\tC#4\r\n1.25\t0.75\ta4\r\n",
    "decimal commas": "Onset (s);Offset (s);Pitch\n0,5;1,0;Db4\n1,25;2;69\n",
    "title and empty rows": "My piece\n\n,,\nonset,offset,pitch\n0.5,1.0,Cs4\n,,\n1.25,2.0,69\n\n",
    "hertz and milliseconds": "start_ms,end_ms,f0 (Hz)\n500,1000,277.183\n1250,2000,440\n",
    "no header": "0.5 1.0 61\n1.25 2.0 69\n",
    "audacity": "0.500000\t1.000000\tC#4\n\\\t100.0\t900.0\n1.250000\t2.000000\tviolin 69\n",
    "quoted labels": '"0.5"\t"1.0"\t"C#4"\n"1.25"\t"2"\t"A4"\n',
    "Tony, URMP": "0.5,277.183,0.5\n1.25,440,0.75\n",
    "Tony with a header": "TIME,VALUE,DURATION,LEVEL,LABEL\n0.5,277.183,0.5,0.8,\n1.25,440,0.75,0.8,\n",
    "MIREX": "0.5\t1.0\t277.183\n1.25\t2.0\t440.0\n",
    "pYIN": '"a.wav",0.5,0.5,277.183\n,1.25,0.75,440\n',
    "MusicNet": "start_time,end_time,instrument,note,start_beat,end_beat,note_value\n"
    "22050,44100,72,61,0,1,Quarter\n55125,88200,72,69,1,1,Quarter\n",
    "MusicNet from a spreadsheet": "start_time;end_time;instrument;note;start_beat;end_beat;note_value\n"
    "22.050;44.100;72;61;0;1;Quarter\n55.125;88.200;72;69;1;1;Quarter\n",
    "Basic Pitch": "start_time_s,end_time_s,pitch_midi,velocity,pitch_bend\n0.5,1,61,71,0,1,1\n1.25,2,69,64,1\n",
    "JAMS": '{"annotations": [{"namespace": "note_hz", "data": [{"time": 0.5, "duration": 0.5, "value": 277.183},'
    '{"time": 1.25, "duration": 0.75, "value": 440}]}]}',
    "json": '[{"onset": 0.5, "offset": 1, "pitch": 61}, {"onset": 1.25, "offset": 2, "pitch": 69}]',
}


def read(folder, content):
    (folder / "notes.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return tt.read_notes(folder / "notes.csv")


def timing(notes):
    return [(note.onset, note.offset, note.pitch) for note in notes]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_notes(tmp_path, name, encoding):
    assert timing(read(tmp_path, SPELLINGS[name].encode(encoding))) == NOTES


def test_a_legacy_code_page_or_a_stray_byte_is_read_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="damaged characters"):
        assert read(tmp_path, "0,1,60,Флейта\n1,2,60,".encode() + b"\xe9")[0].instrument == "Флейта"
    with pytest.warns(UserWarning, match="line 2: not UTF-8"):
        assert read(tmp_path, "onset,offset,pitch,instrument\n0,1,60,flûte\n".encode("cp1252"))[0].instrument == "flûte"


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1,2,H4", "pitch must be a MIDI number or a name"),
        ("1,2,440", "name the column 'hz'"),
        ("2,1,60", "offset must be a time after"),
        ("-1,1,60", "onset must be"),
        ("1,,60", "offset must be a number"),
        ("1,5,2,5,60", "decimal commas"),
    ],
)
def test_errors_give_the_file_and_line(tmp_path, row, cause):
    with pytest.raises(ValueError, match=rf"notes\.csv, line 4: .*{cause}"):
        read(tmp_path, PLAIN + row)


def test_an_f0_track_becomes_notes(tmp_path):
    rows = [f"{frame / 100},{277.2 * (50 <= frame < 100)},{440 * (125 <= frame < 200)},ok" for frame in range(220)]
    notes = read(tmp_path, "\n".join(["time,violin,flute,remark", *rows]))
    assert (timing(notes), [note.instrument for note in notes]) == (NOTES, ["violin", "flute"])


@pytest.mark.parametrize("kind", [0, 1])
def test_midi_follows_the_tempo_and_skips_drums(tmp_path, kind):
    tempo = [mido.MetaMessage("set_tempo", tempo=250_000, time=200)]
    keys = [("note_on", 61, 9, 100), ("note_off", 61, 9, 100), ("note_on", 69, 9, 100), ("note_on", 69, 0, 300)]
    melody = [mido.Message(event, note=note, velocity=velocity, time=time) for event, note, velocity, time in keys]
    tracks = [mido.MidiTrack(track) for track in (tempo, melody, [mido.Message("note_on", channel=9, note=36)])]
    mido.MidiFile(type=kind, ticks_per_beat=100, tracks=tracks if kind else [mido.merge_tracks(tracks)]).save(
        tmp_path / "a.mid"
    )
    assert timing(tt.read_notes(tmp_path / "a.mid")) == NOTES


def test_midi_has_a_named_track_and_program_for_each_instrument(tmp_path):
    tt.write_notes(tmp_path / "a.mid", [tt.Note(0, 1, 60, "violin"), tt.Note(0, 1, 40, "bassoon")])
    tracks = mido.MidiFile(tmp_path / "a.mid").tracks
    programs = {track.name: [m.program for m in track if m.type == "program_change"] for track in tracks}
    assert programs == {"bassoon": [70], "violin": [40]}


@pytest.mark.parametrize("suffix", [".csv", ".json", ".mid", ".jams", ".txt"])
@given(st.dictionaries(st.integers(0, 127), st.tuples(st.integers(0, 10**6), st.integers(1, 9999)), max_size=6))
def test_notes_survive_a_round_trip(tmp_path_factory, suffix, spans):
    notes = [tt.Note(start / 1000, (start + length) / 1000, pitch, "oboe") for pitch, (start, length) in spans.items()]
    notes.sort(key=lambda note: (note.onset, note.pitch))
    tt.write_notes(path := tmp_path_factory.getbasetemp() / f"trip{suffix}", notes)
    read = tt.read_notes(path)
    if suffix == ".mid":  # whose ticks follow the beat, and are about a millisecond long
        read, notes = (sorted(side, key=lambda note: note.pitch) for side in (read, notes))
        assert note_array(read) == pytest.approx(note_array(notes), abs=1e-3)
        assert all(note.instrument == "oboe" for note in read)
    else:
        assert read == notes


def test_low_pitches_in_hz_are_told_from_midi_numbers(tmp_path):
    assert [round(note.pitch) for note in read(tmp_path, "0.2 0.6 65.41\n0.7 1.1 98.00\n1.2 1.6 110.00")] == [
        36,
        43,
        45,
    ]
    with pytest.warns(UserWarning, match=r"MIDI numbers or Hz.*--columns"):
        read(tmp_path, "0.2 0.6 66.4\n0.7 1.1 96.3\n")


def test_stated_columns_settle_what_is_unclear(tmp_path):
    with pytest.raises(ValueError, match=r"most notes last .* --columns"):
        read(tmp_path, "4000,8000,61\n10000,16000,69\n")
    assert (
        timing(tt.read_notes(tmp_path / "notes.csv", columns="onset:samples@8000,offset:samples@8000,pitch")) == NOTES
    )
    with pytest.raises(ValueError, match="unknown column 'loudness'"):
        tt.read_notes(tmp_path / "notes.csv", columns="onset,loudness,pitch")


@pytest.mark.parametrize("header", ["time,frequency,confidence\n", ""])
def test_unsure_frames_are_no_notes(tmp_path, header):
    rows = (f"{k / 100},220,0.9" if 20 <= k < 60 else f"{k / 100},931.3,0.04" for k in range(80))
    assert timing(read(tmp_path, header + "\n".join(rows))) == [(0.2, 0.6, 57)]


def test_a_score_must_be_aligned_first(tmp_path):
    with pytest.raises(ValueError, match="must be aligned to the audio"):
        read(tmp_path, '<?xml version="1.0"?>\n<score-partwise version="4.0">')


def test_a_class_name_is_never_a_formula(tmp_path):
    tt.write_notes(tmp_path / "a.csv", notes := [tt.Note(0, 1, 60, "=1+1", 0.5)])
    header, row = csv.reader((tmp_path / "a.csv").read_text().splitlines())
    assert (header[:5], row[3]) == (["onset", "offset", "pitch", "instrument", "confidence"], "'=1+1")
    assert tt.read_notes(tmp_path / "a.csv") == notes


SEEDS = [text.encode() for text in SPELLINGS.values()] + [b"time,a\n0,440\n0.01,440\n0.02,0\n"]
SEEDS += [b"MThd\0\0\0\6\0\0\0\1\0\x60MTrk\0\0\0\x0c\0\x90\x3c\x40\x60\x80\x3c\0\0\xff\x2f\0"]
SCRAPS = st.binary(max_size=3) | st.sampled_from(
    [b"1e999", b"nan", b'"', b"\n", b";", b"-", b"9" * 400, b"null", b"[]"]
)


@pytest.mark.parametrize("seed", SEEDS, ids=range(len(SEEDS)))
@given(st.lists(st.tuples(st.integers(0, 99), st.integers(0, 4), SCRAPS), min_size=1, max_size=3))
def test_a_mutated_file_gives_notes_or_an_error_that_names_it(tmp_path_factory, seed, edits):
    content = bytearray(seed)
    for place, length, scrap in edits:
        content[place % len(seed) : place % len(seed) + length] = scrap
    with warnings.catch_warnings(action="ignore"), capped():
        try:
            assert all(isinstance(note, tt.Note) for note in read(tmp_path_factory.getbasetemp(), bytes(content)))
        except ValueError as error:
            assert "notes.csv" in str(error) and "\n" not in str(error)


def test_tabs_that_line_up_a_table_with_no_header_are_one(tmp_path):
    (tmp_path / "a.txt").write_text("0.200\t\t261.626\t\t0.400\n10.700\t293.665\t\t0.400\n")
    assert [(n.onset, n.offset, round(n.pitch)) for n in tt.read_notes(tmp_path / "a.txt")] == [
        (0.2, 0.6, 60),
        (10.7, 11.1, 62),
    ]


def test_an_empty_cell_under_a_header_stays_empty(tmp_path):
    (tmp_path / "a.txt").write_text("onset\toffset\tinstrument\tpitch\n0\t1\t\t60\n")
    assert tt.read_notes(tmp_path / "a.txt") == [tt.Note(0, 1, 60)]


def test_json_numbers_may_be_text(tmp_path):
    (tmp_path / "a.json").write_text(
        '[{"onset": "0.5", "offset": " 1,5", "pitch": "C4", "velocity": "90", "voice": ""}]'
    )
    [note] = tt.read_notes(tmp_path / "a.json")
    assert (note, note.velocity) == (tt.Note(0.5, 1.5, 60), 90)


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ('{"onset": 1, "offset": 2}', "it has no pitch"),
        ('{"onset": "soon", "offset": 2, "pitch": 60}', "onset"),
        ('{"onset": 3, "offset": 2, "pitch": 60}', "offset must be"),
        ('{"onset": 1, "offset": 2, "pitch": 60, "confidence": [1]}', "confidence must be a number"),
        ("7", "expected an object"),
    ],
)
def test_a_json_error_says_which_note(tmp_path, second, cause):
    (tmp_path / "a.json").write_text(f'{{"notes": [{{"onset": 0, "offset": 1, "pitch": 60}}, {second}]}}')
    with pytest.raises(ValueError, match=rf"a\.json: note 2: .*{cause}"):
        tt.read_notes(tmp_path / "a.json")


@pytest.mark.parametrize("in_rows", [False, True])
def test_an_f0_track_that_starts_with_nan_needs_no_header(in_rows, tmp_path):
    table = np.array([np.arange(65) / 100, [np.nan] * 5 + [220] * 25 + [329.6] * 30 + [np.nan] * 5])
    np.savetxt(tmp_path / "a.csv", table if in_rows else table.T, delimiter=",")
    notes = [(note.onset, note.offset, round(note.pitch)) for note in tt.read_notes(tmp_path / "a.csv")]
    assert notes == [(0.05, 0.3, 57), (0.3, 0.6, 64)]
