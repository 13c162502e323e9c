"""Notes as a standard MIDI file."""

import io
from collections import defaultdict
from collections.abc import Iterator, Sequence

import mido

from torchtimbre.instruments import program_for
from torchtimbre.io.atomic import write_bytes
from torchtimbre.io.midi_reading import DEFAULT_TEMPO, DRUMS, OWN_MARK, UNKNOWN
from torchtimbre.io.paths import PathLike
from torchtimbre.notes.note import Note

_CHANNELS = [channel for channel in range(16) if channel != DRUMS]
_TICKS_PER_BEAT = 960
_MILLISECOND_TICKS = 500  # a beat, at the default tempo
_DEFAULT_VELOCITY = 80
_BEND_SEMITONES, _FULL_BEND = 2, 8192  # General MIDI's range


def _layers(notes: list[Note], bends: bool, ticks: float) -> list[list[Note]]:
    """As few channels as needed: one cannot sound a key twice at once, nor bend two notes apart."""
    layers: list[tuple[list[Note], dict[int, int]]] = []
    for note in sorted(notes, key=lambda note: note.onset):
        key, (start, stop) = 0 if bends else round(note.pitch), _span(note, ticks)
        layer = next((layer for layer in layers if layer[1].get(key, 0) <= start), None)
        if layer is None:
            layers.append(layer := ([], {}))
        layer[0].append(note)
        layer[1][key] = stop
    return [own for own, _ in layers]


def _span(note: Note, ticks: float) -> tuple[int, int]:
    start = round(note.onset * ticks)
    return start, max(round(note.offset * ticks), start + 1)


def _events(note: Note, bends: bool, ticks: float) -> Iterator[tuple[int, int, mido.Message]]:
    """(tick, order within the tick, message)."""
    (start, stop), key = _span(note, ticks), round(note.pitch)
    yield start, 2, mido.Message("note_on", note=key, velocity=round(note.velocity or _DEFAULT_VELOCITY))
    yield stop, 0, mido.Message("note_off", note=key)
    curve = (note.bends or (0.0,)) if bends else ()
    for step, bend in enumerate(curve):
        if not step or bend != curve[step - 1]:
            amount = round((bend + note.pitch - key) / _BEND_SEMITONES * _FULL_BEND)
            wheel = mido.Message("pitchwheel", pitch=min(max(amount, -_FULL_BEND), _FULL_BEND - 1))
            yield start + (stop - start) * step // len(curve), 1, wheel


def _track(name: str, notes: list[Note], number: int, bends: bool, ticks: float) -> mido.MidiTrack:
    """Past 15 channels, tracks go to further ports."""
    port, channel = number // len(_CHANNELS) % 128, _CHANNELS[number % len(_CHANNELS)]
    track = mido.MidiTrack([mido.MetaMessage("track_name", name=name.encode(errors="replace").decode())])
    track += [mido.MetaMessage("text", text=OWN_MARK), mido.MetaMessage("midi_port", port=port)]
    track.append(mido.Message("program_change", channel=channel, program=program_for(name)))
    now = 0
    for tick, _, message in sorted((e for note in notes for e in _events(note, bends, ticks)), key=lambda e: e[:2]):
        track.append(message.copy(channel=channel, time=tick - now))
        now = tick
    return track


def write_midi(path: PathLike, notes: Sequence[Note], tempo: float | None = None, bends: bool = False) -> None:
    """Named tracks with General MIDI programs. The notes keep their times, whatever the `tempo` in beats a minute."""
    beat, division = (round(60e6 / tempo), _TICKS_PER_BEAT) if tempo else (DEFAULT_TEMPO, _MILLISECOND_TICKS)
    parts, ticks = defaultdict(list), division * 1e6 / beat
    for note in notes:
        parts[note.instrument or UNKNOWN].append(note)
    # Every instrument's first layer comes first, for players that know only one port.
    layers = [(depth, name, own) for name in parts for depth, own in enumerate(_layers(parts[name], bends, ticks))]
    layers.sort(key=lambda layer: layer[:2])
    midi = mido.MidiFile(ticks_per_beat=division, charset="utf-8")
    midi.tracks += [_track(name, own, k, bends, ticks) for k, (_, name, own) in enumerate(layers)] or [mido.MidiTrack()]
    midi.tracks[0].insert(0, mido.MetaMessage("set_tempo", tempo=beat))
    stream = io.BytesIO()
    midi.save(file=stream)
    write_bytes(path, stream.getvalue())
