"""The notes of a standard MIDI file, as they sound."""

import contextlib
import io
import re
import warnings
from bisect import bisect_right
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import NamedTuple, TypeVar

import mido

from torchtimbre.instruments import CLASS_OF_PROGRAM, DRUM_KIT, UNCLEAR_NAMES, bundled_class, canonical_name, name_key
from torchtimbre.io.paths import PathLike, existing_file
from torchtimbre.notes.note import Note

DRUMS = 9
DEFAULT_TEMPO = 500_000  # microseconds a beat
OWN_MARK = "torchtimbre"
"""A text event that says that a track's name is its instrument, whatever the program."""
UNKNOWN = "unknown"
_MAX_BYTES = 32 * 2**20
FULL_WHEEL = 8192
# Controllers.
_BANK = 0
_DATA = 6
_FINE_DATA = 38
_PEDAL = 64
_UNREGISTERED = (98, 99)
_REGISTERED = (100, 101)  # both are 0 while the data is the wheel's range
_SOUND_OFF = 120
_RESET = 121
_NOTES_OFF = (123, 124, 125, 126, 127)
# Banks, and makers' numbers in system-exclusive messages.
_GM2_DRUMS = 120
_GM2_PITCHED = 121
_XG_DRUMS = (126, 127)
_ROLAND = (0x41,)
_YAMAHA = (0x43,)
_GS_CHANNELS = (DRUMS, *range(DRUMS), *range(DRUMS + 1, 16))  # of each block of addresses
_USUAL_WHEEL_RANGE = 2  # semitones
_STEADY = 0.05
_BEND_SECONDS = 0.016
_MOST_BENDS = 4096
T = TypeVar("T")
# Key and time signatures, SMPTE offsets and the like, which no note depends on.
_IDLE_META = re.compile(rb"\xff[\x00\x20\x54\x58\x59](?=[\x00-\x05])")


class _Channel(NamedTuple):
    """The ticks of what all the tracks do to one channel, in order."""

    programs: list[tuple[int, int]]
    pedal: list[tuple[int, bool]]
    notes_off: list[int]
    sound_off: list[int]
    drum_kit: list[tuple[int, bool]]
    """Whether each program is one."""
    wheel: list[tuple[int, float]]
    """In semitones."""


def is_midi(head: bytes) -> bool:
    return head.startswith(b"MThd") or (head.startswith(b"RIFF") and head[8:12] == b"RMID")


def _known_chunks(content: bytes) -> bytes:
    """The header and the tracks, without an RMID wrapper or anyone's private chunks."""
    place = max(content.find(b"MThd"), 0)
    chunks = list[bytes]()
    while place + 8 <= len(content):
        stop = place + 8 + int.from_bytes(content[place + 4 : place + 8])
        chunks += [content[place:stop]] * content.startswith(b"MTrk" if chunks else b"MThd", place)
        place = stop
    return b"".join(chunks)


def _parse(path: PathLike) -> mido.MidiFile:
    content = _known_chunks(existing_file(path, _MAX_BYTES).read_bytes())
    for attempt in (content, _IDLE_META.sub(b"\xff\x7f", content)):
        try:
            return mido.MidiFile(file=io.BytesIO(attempt), clip=True)
        except Exception as error:  # mido lets its parser's own errors through
            reason = f"{error!r:.100}"
    raise ValueError(f"{path}: truncated or damaged, not readable as MIDI ({reason})")


def _timed(track: mido.MidiTrack) -> Iterator[tuple[int, mido.Message]]:
    return zip(accumulate(message.time for message in track), track)


def _port(track: mido.MidiTrack) -> int:
    return next((message.port for message in track if message.type == "midi_port"), 0)


def _clock(midi: mido.MidiFile) -> Callable[[int], float]:
    """Seconds at a tick, through every change of tempo."""
    division = midi.ticks_per_beat
    if division < 0:  # SMPTE: frames a second in the high byte, ticks a frame in the low one
        return lambda tick: tick / ((29.97 if division >> 8 == -29 else -(division >> 8)) * (division & 255))
    tempi = {0: DEFAULT_TEMPO} | {tick: m.tempo for t in midi.tracks for tick, m in _timed(t) if m.type == "set_tempo"}
    ticks = sorted(tempi)
    starts = [0, *accumulate((later - tick) * tempi[tick] for tick, later in pairwise(ticks))]

    def seconds(tick: int) -> float:
        index = bisect_right(ticks, tick) - 1
        return (starts[index] + (tick - ticks[index]) * tempi[ticks[index]]) / (division * 1e6)

    return seconds


def _rhythm_part(data: tuple[int, ...]) -> tuple[int, bool] | None:
    """The channel that a system-exclusive message gives to the drums, or takes from them."""
    match data:
        case (0x41, _, 0x42, 0x12, 0x40, block, 0x15, drum_map, *_) if block >> 4 == 1:  # GS: use for rhythm part
            return _GS_CHANNELS[block & 15], drum_map > 0
        case (0x43, _, 0x4C, 0x08, channel, 0x07, mode, *_) if channel < 16:  # XG: part mode
            return channel, mode > 0
    return None


def _is_drum_kit(is_rhythm_part: bool, bank: int | None, is_xg: bool) -> bool:
    """General MIDI 2 and XG choose by the bank's first byte. In GS, bank 127 is pitched."""
    if bank in (_GM2_DRUMS, _GM2_PITCHED):
        return bank == _GM2_DRUMS
    return (is_xg and bank in _XG_DRUMS) or is_rhythm_part


def _follow(number: int, events: list[tuple[int, mido.Message]], is_xg: bool) -> _Channel:
    channel = _Channel([], [], [], [], [(-1, number == DRUMS)], [(-1, 0.0)])
    controls: dict[int, int] = {}
    wheel_range = {_DATA: _USUAL_WHEEL_RANGE, _FINE_DATA: 0}  # semitones and cents
    is_rhythm_part = number == DRUMS
    for tick, message in events:
        if message.type == "sysex":
            _, is_rhythm_part = _rhythm_part(message.data) or (number, is_rhythm_part)
            channel.drum_kit.append((tick, is_rhythm_part))
            continue
        if message.type == "program_change":
            channel.programs.append((tick, message.program))
            channel.drum_kit.append((tick, _is_drum_kit(is_rhythm_part, controls.get(_BANK), is_xg)))
            continue
        if message.type == "pitchwheel":
            semitones = wheel_range[_DATA] + wheel_range[_FINE_DATA] / 100
            channel.wheel.append((tick, message.pitch / FULL_WHEEL * semitones))
            continue
        control = message.control
        controls[control] = message.value
        if control in wheel_range and all(controls.get(byte) == 0 for byte in _REGISTERED):
            wheel_range[control] = message.value
        if control in (*_UNREGISTERED, _RESET):  # data now means something else
            controls |= dict.fromkeys(_REGISTERED, 127)
        if control == _RESET:
            channel.wheel.append((tick, 0.0))
        if control in (_PEDAL, _RESET):
            is_down = control == _PEDAL and message.value >= 64
            if is_down != (bool(channel.pedal) and channel.pedal[-1][1]):
                channel.pedal.append((tick, is_down))
        elif control in (_SOUND_OFF, *_NOTES_OFF):
            (channel.sound_off if control == _SOUND_OFF else channel.notes_off).append(tick)
    return channel


def _channels(midi: mido.MidiFile) -> dict[tuple[int, int], _Channel]:
    """By port and number, for each that a track uses."""
    events: dict[tuple[int, int], list[tuple[int, mido.Message]]] = {}
    systems = set()
    for track in midi.tracks:
        port = _port(track)
        for tick, message in _timed(track):
            if message.type == "sysex":
                systems.add(tuple(message.data[:1]))
                if part := _rhythm_part(message.data):
                    events.setdefault((port, part[0]), []).append((tick, message))
            elif not message.is_meta and hasattr(message, "channel"):
                changes = events.setdefault((port, message.channel), [])
                if message.type in ("program_change", "control_change", "pitchwheel"):
                    changes.append((tick, message))
    # Roland's GS files say so. XG files often do not, and nothing else uses those banks.
    is_xg = _YAMAHA in systems or _ROLAND not in systems
    return {key: _follow(key[1], sorted(changes, key=lambda x: x[0]), is_xg) for key, changes in events.items()}


def _at(changes: list[tuple[int, T]], tick: float) -> T:
    return changes[bisect_right(changes, tick, key=lambda change: change[0]) - 1][1]


def _bent(note: Note, wheel: list[tuple[int, float]], start: int, stop: int) -> Note:
    """A steady wheel moves the pitch, and a moving one gives bends."""
    if len(wheel) == 1:
        return note
    count = min(max(round(note.duration / _BEND_SECONDS), 1), _MOST_BENDS)
    curve = [round(_at(wheel, start + (stop - start) * (step + 0.5) / count), 2) for step in range(count)]
    if max(curve) - min(curve) > _STEADY:
        return replace(note, bends=tuple(curve))
    shift = round(sum(curve) / count, 2)
    return replace(note, pitch=min(max(note.pitch + shift, 0), 127)) if shift else note


def _next(ticks: list[int], after: int, otherwise: int) -> int:
    index = bisect_right(ticks, after)
    return ticks[index] if index < len(ticks) else otherwise


def _presses(events: list[tuple[int, int]], cuts: list[int], end: int) -> tuple[list[tuple[int, int, int]], int]:
    """One key's (tick, velocity) events as (start, stop, velocity), and how many notes were never let go."""
    unmatched = 0
    for _, velocity in events:
        unmatched = unmatched + 1 if velocity else max(unmatched - 1, 0)
    presses = []
    held = deque[tuple[int, int]]()
    lost = 0
    for tick, velocity in [*events, (end + 1, -1)]:
        while held and (cut := _next(cuts, held[0][0], tick)) < tick:
            presses.append((held[0][0], cut, held.popleft()[1]))
        # With a note-off missing, first in and first out would hand each later note the next one's end.
        while held and (velocity < 0 or (velocity and unmatched)):
            presses.append((held[0][0], min(tick, end), held.popleft()[1]))
            lost += 1
        if velocity > 0:
            held.append((tick, velocity))
        elif held:
            presses.append((held[0][0], tick, held.popleft()[1]))
    return presses, lost


def _sounding_until(start: int, stop: int, channel: _Channel, strikes: list[int], end: int) -> int:
    """The pedal holds a note until it rises or the key is struck again."""
    index = bisect_right(channel.pedal, stop, key=lambda event: event[0])
    if not index or not channel.pedal[index - 1][1] or channel.pedal[index - 1][0] == stop:
        return stop
    lifted = channel.pedal[index][0] if index < len(channel.pedal) else end
    return max(stop, min(lifted, _next(strikes, start, end), _next(channel.sound_off, start, end)))


def _is_ours(track: mido.MidiTrack) -> bool:
    return any(message.type == "text" and message.text == OWN_MARK for message in track)


def _part_name(track: mido.MidiTrack, midi_type: int) -> str:
    """Empty where the track's name is the piece's: in type 0, and wherever one track has several programs."""
    name = track.name
    with contextlib.suppress(UnicodeError):
        name = name.encode("latin-1").decode()
    channels = {message.channel for message in track if message.type == "note_on"}
    if _is_ours(track) or (len(channels) <= 1 and bundled_class(name)):
        return name
    has_programs = len({message.program for message in track if message.type == "program_change"})
    return "" if has_programs > 1 or (midi_type == 0 and (has_programs or len(channels) > 1)) else name


def _instrument(track: mido.MidiTrack, midi_type: int) -> Callable[[int | None], str | None]:
    """A track's instrument for each program."""
    name = _part_name(track, midi_type)
    if _is_ours(track):
        return lambda _: None if name == UNKNOWN else name
    if name_key(name) in UNCLEAR_NAMES:
        # Program 0 is also that of a track that was given none.
        return lambda program: CLASS_OF_PROGRAM.get(program or None) or bundled_class(name)
    return lambda program: bundled_class(name) or CLASS_OF_PROGRAM.get(program) or canonical_name(name) or None


def _checked(path: PathLike) -> mido.MidiFile:
    midi = _parse(path)
    if midi.type not in (0, 1):
        raise ValueError(f"{path}: MIDI type {midi.type} has no single timeline; save it as type 0 or 1")
    if midi.ticks_per_beat <= 0 and not midi.ticks_per_beat & 255:
        raise ValueError(f"{path}: damaged, the MIDI header has no time base")
    return midi


def _parts(midi: mido.MidiFile, path: PathLike, drums: bool) -> dict[tuple[int, int, bool], list[Note]]:
    """By track, channel, and whether they are drums."""
    seconds = _clock(midi)
    channels = _channels(midi)
    end = max((sum(message.time for message in track) for track in midi.tracks), default=0)
    parts = defaultdict(list)
    lost = 0
    for place, track in enumerate(midi.tracks):
        instrument = _instrument(track, midi.type)
        port = _port(track)
        keys = defaultdict(list)
        programs = defaultdict(list)
        for tick, message in _timed(track):
            if message.type in ("note_on", "note_off"):
                keys[message.channel, message.note].append((tick, message.velocity * (message.type == "note_on")))
            elif message.type == "program_change":
                programs[message.channel].append((tick, message.program))
        for (number, pitch), events in keys.items():
            channel = channels[port, number]
            strikes = [tick for tick, velocity in events if velocity]
            presses, missing = _presses(events, sorted(channel.notes_off + channel.sound_off), end)
            changes = programs[number] or channel.programs
            lost += 0 if _at(channel.drum_kit, end) else missing
            for start, let_go, velocity in presses:
                index = bisect_right(changes, start, key=lambda change: change[0])
                name = instrument(changes[index - 1][1] if index else None)
                stop = _sounding_until(start, let_go, channel, strikes, end)
                note = Note(seconds(start), seconds(stop), pitch, name, velocity=velocity)
                if not _at(channel.drum_kit, start):
                    parts[place, number, False].append(_bent(note, channel.wheel, start, let_go))
                elif drums:
                    parts[place, number, True].append(replace(note, instrument=DRUM_KIT))
    if lost:
        warnings.warn(f"{path}: {lost} notes have no note-off, so each ends when its key is next struck", stacklevel=3)
    return parts


def read_midi_parts(path: PathLike, *, drums: bool) -> list[list[Note]]:
    """The notes of each channel of each track. With `drums`, a drum kit's keys are notes of `DRUM_KIT`."""
    return list(_parts(_checked(path), path, drums).values())


class MidiPart(NamedTuple):
    notes: list[Note]
    name: str
    program: int | None
    is_ours: bool
    """Then its notes' instrument is exactly what was written."""


class MidiScore(NamedTuple):
    """Positions are in quarters, which `seconds` turns into times."""

    parts: list[MidiPart]
    signatures: list[tuple[float, tuple[int, int]]]
    quarters: float
    seconds: Callable[[float], float]


def read_midi_score(path: PathLike, with_parts: bool = True) -> MidiScore:
    """The pitched parts, and what tells the beats and bars."""
    midi = _checked(path)
    channels = _channels(midi)
    parts = []
    for (place, number, _), notes in (_parts(midi, path, drums=False) if with_parts else {}).items():
        track = midi.tracks[place]
        in_track = [
            message.program for message in track if message.type == "program_change" and message.channel == number
        ]
        programs = in_track or [program for _, program in channels[_port(track), number].programs]
        program = programs[-1] if programs else None
        parts.append(MidiPart(notes, _part_name(track, midi.type), program, _is_ours(track)))
    division = midi.ticks_per_beat
    clock = _clock(midi)
    if division < 0:  # SMPTE time has no beats
        return MidiScore(parts, [], 0, float)
    events = [event for track in midi.tracks for event in _timed(track)]
    signatures = [(t / division, (m.numerator, m.denominator)) for t, m in events if m.type == "time_signature"]
    end = max((tick for tick, message in events if message.type.startswith("note")), default=0)
    return MidiScore(parts, signatures, end / division, lambda quarters: clock(round(quarters * division)))


def read_midi(path: PathLike) -> list[Note]:
    """The notes of a type 0 or 1 file in order of onset, without the drums."""
    notes = (note for part in read_midi_parts(path, drums=False) for note in part)
    return sorted(notes, key=lambda note: (note.onset, note.pitch, note.offset))
