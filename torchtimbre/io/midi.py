"""Notes in standard MIDI files."""

import contextlib
import io
from bisect import bisect_right
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, pairwise

import mido

from torchtimbre.instruments import PROGRAMS, canonical_name
from torchtimbre.io.atomic import PathLike, existing_file, write_bytes
from torchtimbre.notes.note import Note

_DRUMS = 9
_CHANNELS = [channel for channel in range(16) if channel != _DRUMS]
_DEFAULT_TEMPO = 500_000  # microseconds a beat
_TICKS_PER_BEAT = 500  # a tick is then a millisecond
_MAX_BYTES = 32 * 2**20
_INSTRUMENTS = {program: name for name, programs in PROGRAMS.items() for program in programs}


def _timed(track: mido.MidiTrack) -> Iterator[tuple[int, mido.Message]]:
    return zip(accumulate(message.time for message in track), track)


def _clock(midi: mido.MidiFile) -> Callable[[int], float]:
    """Seconds at a tick, through every change of tempo."""
    division = midi.ticks_per_beat
    if division < 0:  # SMPTE: frames a second in the high byte, ticks a frame in the low one
        return lambda tick: tick / ((29.97 if division >> 8 == -29 else -(division >> 8)) * (division & 255))
    tempi = {0: _DEFAULT_TEMPO} | {tick: m.tempo for t in midi.tracks for tick, m in _timed(t) if m.type == "set_tempo"}
    ticks = sorted(tempi)
    starts = [0, *accumulate((later - tick) * tempi[tick] for tick, later in pairwise(ticks))]

    def seconds(tick: int) -> float:
        index = bisect_right(ticks, tick) - 1
        return (starts[index] + (tick - ticks[index]) * tempi[ticks[index]]) / (division * 1e6)

    return seconds


def _track_notes(track: mido.MidiTrack, seconds: Callable[[int], float], name: str | None) -> Iterator[Note]:
    held: dict[tuple[int, int], deque[tuple[int, str | None]]] = defaultdict(deque)
    instruments: dict[int, str | None] = {}
    tick = 0
    for tick, message in _timed(track):
        if message.type == "program_change":
            instruments[message.channel] = _INSTRUMENTS.get(message.program)
        elif message.type in ("note_on", "note_off") and message.channel != _DRUMS:
            presses = held[message.channel, message.note]
            if message.type == "note_on" and message.velocity:
                presses.append((tick, name if name in PROGRAMS else instruments.get(message.channel) or name))
            elif presses:
                start, instrument = presses.popleft()
                yield Note(seconds(start), seconds(tick), message.note, instrument)
    for (_, pitch), presses in held.items():
        yield from (Note(seconds(start), seconds(tick), pitch, instrument) for start, instrument in presses)


def _track_name(track: mido.MidiTrack) -> str | None:
    name = track.name
    with contextlib.suppress(UnicodeError):
        name = name.encode("latin-1").decode()
    return canonical_name(name) or None


def read_midi(path: PathLike) -> list[Note]:
    """The notes of a type 0 or 1 file in order of onset, without the drums."""
    content = existing_file(path, _MAX_BYTES).read_bytes()
    try:
        midi = mido.MidiFile(file=io.BytesIO(content), clip=True)
    except Exception as error:  # mido lets its parser's own errors through
        raise ValueError(f"{path}: truncated or damaged, not readable as MIDI ({error!r:.100})") from None
    if midi.type not in (0, 1):
        raise ValueError(f"{path}: MIDI type {midi.type} has no single timeline; save it as type 0 or 1")
    if midi.ticks_per_beat <= 0 and not midi.ticks_per_beat & 255:
        raise ValueError(f"{path}: damaged, the MIDI header has no time base")
    seconds = _clock(midi)
    notes = (note for track in midi.tracks for note in _track_notes(track, seconds, _track_name(track)))
    return sorted(notes, key=lambda note: (note.onset, note.pitch))


def _track(name: str, notes: list[Note], channel: int) -> mido.MidiTrack:
    track = mido.MidiTrack([mido.MetaMessage("track_name", name=name.encode(errors="replace").decode())])
    track.append(mido.Message("program_change", channel=channel, program=PROGRAMS.get(canonical_name(name), [0])[0]))
    events, now = [], 0
    for note in notes:
        start = round(note.onset * 1000)
        events += [(start, "note_on", note.pitch), (max(round(note.offset * 1000), start + 1), "note_off", note.pitch)]
    for tick, kind, pitch in sorted(events):  # at one tick, note_off sorts first
        track.append(mido.Message(kind, channel=channel, note=round(pitch), velocity=80, time=tick - now))
        now = tick
    return track


def write_midi(path: PathLike, notes: Sequence[Note]) -> None:
    """One named track an instrument, with its General MIDI program."""
    parts = defaultdict(list)
    for note in notes:
        parts[note.instrument or "unknown"].append(note)
    midi = mido.MidiFile(ticks_per_beat=_TICKS_PER_BEAT, charset="utf-8")
    midi.tracks += [_track(name, parts[name], _CHANNELS[i % len(_CHANNELS)]) for i, name in enumerate(sorted(parts))]
    midi.tracks = midi.tracks or [mido.MidiTrack()]
    midi.tracks[0].insert(0, mido.MetaMessage("set_tempo", tempo=_DEFAULT_TEMPO))
    stream = io.BytesIO()
    midi.save(file=stream)
    write_bytes(path, stream.getvalue())
