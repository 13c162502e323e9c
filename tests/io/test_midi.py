import mido
import pytest

import torchtimbre as tt
from torchtimbre.instruments import program_for


def on(note, time=0):
    return mido.Message("note_on", note=note, velocity=80, time=time)


def off(note, time):
    return mido.Message("note_off", note=note, time=time)


def control(number, value, time=0):
    return mido.Message("control_change", control=number, value=value, time=time)


@pytest.fixture
def read(tmp_path):
    """A tick is 10 ms."""

    def read(*tracks, change=lambda content: content):
        mido.MidiFile(ticks_per_beat=50, tracks=list(map(mido.MidiTrack, tracks))).save(path := tmp_path / "a.mid")
        path.write_bytes(change(path.read_bytes()))
        return [(note.onset, note.offset, note.pitch) for note in tt.read_notes(path)]

    return read


def test_the_pedal_holds_a_note_until_it_rises_or_the_key_is_struck_again(read):
    keys = [on(60), off(60, 20), on(64, 30), off(64, 20), on(60, 30), off(60, 10)]
    assert read(keys, [control(64, 127), control(64, 0, 200)]) == [(0, 1, 60), (0.5, 2, 64), (1, 2, 60)]


def test_all_notes_off(read):
    assert read([on(60), on(64), control(123, 0, 50), on(60, 50), off(60, 50)]) == [
        (0, 0.5, 60),
        (0, 0.5, 64),
        (1, 1.5, 60),
    ]


def test_a_missing_note_off_shifts_nothing(read):
    with pytest.warns(UserWarning, match="1 notes have no note-off"):
        notes = read([on(60), on(60, 100), off(60, 50), on(60, 50), off(60, 50)])
    assert notes == [(0, 1, 60), (1, 1.5, 60), (2, 2.5, 60)]


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x.replace(b"\xff\x59\x02\0\0", b"\xff\x59\x02\x13\xff"),
        lambda x: x[:14] + b"XFIH\0\0\0\3abc" + x[14:],
        lambda x: b"RIFF\0\0\0\0RMIDdata\0\0\0\0" + x + b"LIST\4\0\0\0INFO",
    ],
    ids=["odd key", "unknown chunk", "RMID"],
)
def test_what_no_note_depends_on_is_passed_over(read, change):
    assert read([mido.MetaMessage("key_signature", key="C"), on(60), off(60, 50)], change=change) == [(0, 0.5, 60)]


@pytest.mark.parametrize(
    "notes",
    [
        [tt.Note(0, 3, 60, "oboe"), tt.Note(1, 2, 60, "oboe")],
        [tt.Note(k, k + 30, 60 + k % 2, f"kazoo {k}") for k in range(20)],
    ],
    ids=["one pitch twice", "twenty instruments"],
)
def test_notes_read_back_as_written(notes, tmp_path):
    tt.write_notes(tmp_path / "a.mid", notes)
    assert tt.read_notes(tmp_path / "a.mid") == notes


def test_programs_velocity_bends_and_tempo(tmp_path):
    tt.write_notes(
        tmp_path / "a.mid", [tt.Note(1, 2, 60, "Second Violin", velocity=33, bends=(0, 1))], tempo=75, bends=True
    )
    events = {message.type: message for message in mido.MidiFile(tmp_path / "a.mid")}
    assert (events["program_change"].program, events["note_on"].velocity) == (40, 33)
    assert (events["pitchwheel"].pitch, events["set_tempo"].tempo) == (4096, 800_000)
    assert tt.read_notes(tmp_path / "a.mid") == [tt.Note(1, 2, 60, "Second Violin")]


def program(number=0, channel=0):
    return mido.Message("program_change", program=number, channel=channel)


GS_RESET = mido.Message("sysex", data=(0x41, 0x10, 0x42, 0x12, 0x40, 0, 0x7F, 0, 0x41))


@pytest.mark.parametrize(
    ("channel", "bank", "before", "is_pitched"),
    [(0, 120, [], False), (9, 121, [], True), (3, 127, [], False), (3, 127, [GS_RESET], True), (9, 0, [], False)],
    ids=["GM2 drums", "GM2 pitched on 10", "XG kit", "GS bank 127", "plain"],
)
def test_the_bank_says_what_is_drums(read, channel, bank, before, is_pitched):
    events = [control(0, bank), program(), on(60), off(60, 50), control(0, 121), program(), on(62), off(62, 50)]
    notes = read([*before, *(event.copy(channel=channel) for event in events)])
    assert [pitch for _, _, pitch in notes] == [60] * is_pitched + [62]


def wheel(amount, time=0):
    return mido.Message("pitchwheel", pitch=amount, time=time)


def test_a_steady_wheel_moves_the_pitch_by_its_range(read):
    wide = [control(101, 0), control(100, 0), control(6, 12), control(99, 1), control(6, 64)]
    events = [
        wheel(-4096),
        on(60),
        off(60, 50),
        *wide,
        wheel(4096),
        on(60),
        off(60, 50),
        control(121, 0),
        on(60),
        off(60, 9),
    ]
    assert [pitch for _, _, pitch in read(events)] == [59, 66, 60]


def test_a_moving_wheel_gives_bends(tmp_path):
    tt.write_notes(tmp_path / "a.mid", [tt.Note(0, 0.064, 60, bends=(0, 0.5, 1, -1))], bends=True)
    [note] = tt.read_notes(tmp_path / "a.mid")
    assert (note.pitch, note.bends) == (60, (0, 0.5, 1, -1))


def test_bends_that_would_need_a_sixteenth_channel_are_dropped(tmp_path):
    chord = [tt.Note(0, 1, 40 + key, "piano", bends=(0, 0.5)) for key in range(20)]
    with pytest.warns(UserWarning, match="too few channels for the bends of piano$"):
        tt.write_notes(tmp_path / "a.mid", [*chord, tt.Note(0, 1, 70, "violin", bends=(0, 1))], bends=True)
    assert {note.instrument for note in tt.read_notes(tmp_path / "a.mid") if note.bends} == {"violin"}
    assert "midi_port" not in {message.type for message in mido.MidiFile(tmp_path / "a.mid")}


def test_on_shared_channels_every_note_sounds_with_its_own_program(tmp_path):
    names = tt.INSTRUMENTS[:20]
    tt.write_notes(
        tmp_path / "a.mid", [tt.Note(t, t + 1, 40 + k, name) for k, name in enumerate(names) for t in (0, 1)]
    )
    programs, heard = {}, set()
    for message in mido.MidiFile(tmp_path / "a.mid"):
        if message.type == "program_change":
            programs[message.channel] = message.program
        elif message.type == "note_on":
            heard.add((names[message.note - 40], programs[message.channel]))
    assert heard == {(name, program_for(name)) for name in names} and 9 not in programs
