"""Notes as a standard MIDI file."""

import io
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import mido

from torchtimbre.instruments import DRUM_KIT, program_for
from torchtimbre.io.atomic import write_bytes
from torchtimbre.io.notes.midi_reading import DRUMS, FULL_WHEEL, OWN_MARK, UNKNOWN
from torchtimbre.io.notes.tempo_maps import BeatClock, PlainClock
from torchtimbre.io.paths import PathLike
from torchtimbre.notes.key_signatures import parse_key, tonic_name
from torchtimbre.notes.note import Note
from torchtimbre.notes.stroke import DRUM_KEYS, Stroke
from torchtimbre.notes.timing.beat_grid import Grid

_CHANNELS = [channel for channel in range(16) if channel != DRUMS]
_DEFAULT_VELOCITY = 80
_STROKE_SECONDS = 0.06
_BEND_SEMITONES = 2  # General MIDI's range
Clock = Callable[[float], int]
"""The tick at a time in seconds."""


def _layers(notes: list[Note], bends: bool, clock: Clock) -> list[list[Note]]:
    """As few channels as needed: one cannot sound a key twice at once, nor bend two notes apart."""
    layers: list[tuple[list[Note], dict[int, int]]] = []
    for note in sorted(notes, key=lambda note: note.onset):
        key = 0 if bends else round(note.pitch)
        (start, stop) = _span(note, clock)
        layer = next((layer for layer in layers if layer[1].get(key, 0) <= start), None)
        if layer is None:
            layers.append(layer := ([], {}))
        layer[0].append(note)
        layer[1][key] = stop
    return [own for own, _ in layers]


def _span(note: Note, clock: Clock) -> tuple[int, int]:
    start = clock(note.onset)
    return start, max(clock(note.offset), start + 1)


def _events(note: Note, bends: bool, clock: Clock) -> Iterator[tuple[int, int, mido.Message]]:
    """(tick, order within the tick, message)."""
    (start, stop) = _span(note, clock)
    key = round(note.pitch)
    yield start, 2, mido.Message("note_on", note=key, velocity=round(note.velocity or _DEFAULT_VELOCITY))
    yield stop, 0, mido.Message("note_off", note=key)
    curve = (note.bends or (0.0,)) if bends else ()
    for step, bend in enumerate(curve):
        if not step or bend != curve[step - 1]:
            amount = round((bend + note.pitch - key) / _BEND_SEMITONES * FULL_WHEEL)
            wheel = mido.Message("pitchwheel", pitch=min(max(amount, -FULL_WHEEL), FULL_WHEEL - 1))
            yield start + (stop - start) * step // len(curve), 1, wheel


class _Layer(NamedTuple):
    """Notes of one instrument that fit on one channel. An instrument's first layer has the `depth` 0."""

    depth: int
    name: str
    notes: list[Note]
    bends: bool


def _fitting_layers(parts: dict[str, list[Note]], bends: bool, clock: Clock, path: PathLike) -> list[_Layer]:
    """Bent notes each need a channel. Where they do not fit, the parts that need the most do without."""
    plain = {name: _layers(notes, False, clock) for name, notes in parts.items()}
    bent = {name: _layers(notes, True, clock) for name, notes in parts.items() if bends}
    dropped = []
    while bent and sum(map(len, (plain | bent).values())) > len(_CHANNELS):
        dropped.append(max(bent, key=lambda name: len(bent[name]) - len(plain[name])))
        del bent[dropped[-1]]
    if dropped:
        warnings.warn(f"{path}: MIDI has too few channels for the bends of {', '.join(dropped)}", stacklevel=4)
    layers = [
        _Layer(depth, name, notes, name in bent)
        for name, of_part in (plain | bent).items()
        for depth, notes in enumerate(of_part)
    ]
    return sorted(layers, key=lambda layer: layer[:2])


def _collisions(notes: list[Note], others: list[Note]) -> int:
    """How many notes would sound a key that is already down."""
    by_key = defaultdict(list)
    for other in others:
        by_key[round(other.pitch)].append(other)
    return sum(
        any(other.onset < note.offset and note.onset < other.offset for other in by_key[round(note.pitch)])
        for note in notes
    )


def _assign_channels(layers: list[_Layer], path: PathLike) -> list[int]:
    """Past 15, a layer shares the channel where it is least in the way. MIDI files have no ports that all obey."""
    channels = _CHANNELS[: len(layers)]
    sounding = {channel: list(layer.notes) for channel, layer in zip(channels, layers)}
    programs = {channel: program_for(layer.name) for channel, layer in zip(channels, layers)}
    collisions = 0
    for layer in layers[len(_CHANNELS) :]:
        costs = {channel: _collisions(layer.notes, notes) for channel, notes in sounding.items()}
        program = program_for(layer.name)
        best = min(costs, key=lambda channel: (costs[channel], programs[channel] != program, len(sounding[channel])))
        channels.append(best)
        sounding[best] += layer.notes
        collisions += costs[best]
    if collisions:
        warnings.warn(f"{path}: MIDI has too few channels, so a player may cut {collisions} notes short", stacklevel=4)
    return channels


def _track(layer: _Layer, channel: int, is_shared: bool, clock: Clock) -> mido.MidiTrack:
    """On a shared channel, each note first calls up its own program."""
    track = mido.MidiTrack([mido.MetaMessage("track_name", name=layer.name.encode(errors="replace").decode())])
    track.append(mido.MetaMessage("text", text=OWN_MARK))
    program = mido.Message("program_change", channel=channel, program=program_for(layer.name))
    track.append(program)
    now = 0
    events = (event for note in layer.notes for event in _events(note, layer.bends, clock))
    for tick, _, message in sorted(events, key=lambda event: event[:2]):
        if is_shared and message.type == "note_on":
            track.append(program.copy(time=tick - now))
            now = tick
        track.append(message.copy(channel=channel, time=tick - now))
        now = tick
    return track


def _timed_track(messages: list[tuple[int, mido.MetaMessage]]) -> mido.MidiTrack:
    ticks = [0, *(tick for tick, _ in messages)]
    return mido.MidiTrack(message.copy(time=tick - before) for before, (tick, message) in zip(ticks, messages))


def _drum_track(strokes: Sequence[Stroke], clock: Clock) -> mido.MidiTrack:
    events = [(0, 0, mido.MetaMessage("track_name", name=DRUM_KIT))]
    struck_again: dict[str, float] = {}
    for stroke in sorted(strokes, key=lambda stroke: -stroke.time):
        end = min(stroke.time + _STROKE_SECONDS, struck_again.get(stroke.drum, math.inf))
        struck_again[stroke.drum] = stroke.time
        start, stop = _span(Note(stroke.time, end, 0), clock)
        key = DRUM_KEYS[stroke.drum]
        events.append((start, 2, mido.Message("note_on", channel=DRUMS, note=key, velocity=stroke.velocity)))
        events.append((stop, 1, mido.Message("note_off", channel=DRUMS, note=key)))
    return _timed_track([(tick, message) for tick, _, message in sorted(events, key=lambda event: event[:2])])


def write_midi(
    path: PathLike, notes: Sequence[Note], grid: Grid | None = None, bends: bool = False, key: str | None = None
) -> None:
    """Named tracks with General MIDI programs, and a transcript's strokes on channel 10.

    The notes keep their times, and lie on the beats of the `grid`.
    """
    clock = BeatClock(grid) if grid else PlainClock()
    parts = defaultdict(list)
    for note in notes:
        parts[note.instrument or UNKNOWN].append(note)
    layers = _fitting_layers(parts, bends, clock, path)
    channels = _assign_channels(layers, path)
    midi = mido.MidiFile(ticks_per_beat=clock.ticks_per_quarter, charset="utf-8")
    for layer, channel in zip(layers, channels):
        midi.tracks.append(_track(layer, channel, channels.count(channel) > 1, clock))
    if strokes := getattr(notes, "strokes", ()):
        midi.tracks.append(_drum_track(strokes, clock))
    signature = [(0, mido.MetaMessage("key_signature", key=tonic_name(*parse_key(key))))] if key else []
    # DAWs look for the tempo in the first track.
    first = midi.tracks[0] if midi.tracks else midi.add_track()
    first[:] = mido.merge_tracks([_timed_track([*signature, *clock.messages()]), first])
    stream = io.BytesIO()
    midi.save(file=stream)
    write_bytes(path, stream.getvalue())
