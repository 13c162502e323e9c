"""One HTML file in which to see, hear and correct the notes of a recording."""

import base64
import hashlib
import html
import io
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from string import Template
from typing import Any

import soundfile

from torchtimbre.instruments import INSTRUMENTS, program_for
from torchtimbre.io.atomic import write_bytes
from torchtimbre.io.audio.samples import Audio, load_mono
from torchtimbre.io.notes.midi_reading import OWN_MARK
from torchtimbre.io.notes.tempo_maps import BeatClock, PlainClock
from torchtimbre.io.paths import PathLike
from torchtimbre.notes.note import Note
from torchtimbre.notes.stroke import DRUM_KEYS
from torchtimbre.notes.timing.beat_grid import grid_of
from torchtimbre.notes.transcript import CONCERT_A, runners_up
from torchtimbre.plot import COLOURS

PAGE_SUFFIXES = (".html", ".htm")
_FOLDER = Path(__file__).parent
_SCRIPTS = ("spectrum.js", "player.js", "roll.js", "edits.js", "files.js", "page.js")
_RATE = 32_000
_COMPRESSION = 0.6
_BLOCK = 2**18
_NOTEBOOK_PIXELS = 680


@dataclass(frozen=True)
class Page:
    """A page that needs no network. As the last value of a notebook's cell, it shows there."""

    html: str = field(repr=False)

    def save(self, path: PathLike) -> None:
        write_bytes(path, self.html.encode(errors="replace"))

    def _repr_html_(self) -> str:
        style = f"width:100%;height:{_NOTEBOOK_PIXELS}px;border:0"
        sandbox = "allow-scripts allow-downloads"
        return f'<iframe title="notes" sandbox="{sandbox}" style="{style}" srcdoc="{html.escape(self.html)}"></iframe>'


def _as_mp3(audio: Audio, sample_rate: float | None) -> tuple[bytes, float]:
    """MP3, which every browser decodes, and its seconds."""
    samples = load_mono(audio, sample_rate, _RATE)[0].numpy()
    gain = 0.9 / max(float(samples.max()), -float(samples.min()), 1e-9)
    encoded = io.BytesIO()
    settings = {"format": "MP3", "compression_level": _COMPRESSION, "bitrate_mode": "VARIABLE"}
    with soundfile.SoundFile(encoded, "w", _RATE, 1, **settings) as file:
        for start in range(0, len(samples), _BLOCK):
            file.write(samples[start : start + _BLOCK] * gain)
    return encoded.getvalue(), len(samples) / _RATE


def _row(note: Note) -> list:
    named = note.instrument, note.confidence, note.voice, note.alternatives
    return [note.onset, note.offset, note.pitch, *named, note.velocity]


def _for_midi(notes: Sequence[Note]) -> dict[str, Any]:
    """What the page needs to write a MIDI file as `write_notes` does."""
    clock = BeatClock(grid_of(notes)) if getattr(notes, "beats", ()) else PlainClock()
    names = {*INSTRUMENTS, *(note.instrument for note in notes if note.instrument)}
    return {
        "clock": {
            "ticksPerQuarter": clock.ticks_per_quarter,
            "beatTicks": clock.beat_ticks,
            "times": clock.times,
            "events": [(tick, message.bytes()) for tick, message in clock.messages()],
        },
        "programs": [(name, program_for(name)) for name in sorted(names)],
        "drumKeys": DRUM_KEYS,
        "mark": OWN_MARK,
    }


def listening_page(audio: Audio, notes: Sequence[Note], *, sample_rate: float | None = None, title: str = "") -> Page:
    """The recording with its notes over the spectrogram, to play, solo and correct.

    Args:
        audio: a path, a file object, a file's bytes, or `(samples,)` or `(channels, samples)` as a tensor or an array.
        notes: as `identify` gives them.
        sample_rate: in Hz, for audio that is given as samples.
        title: the heading.

    Returns:
        The page, which a notebook shows and which can be saved as one HTML file.
    """
    sound, seconds = _as_mp3(audio, sample_rate)
    title = title or (Path(audio).name if isinstance(audio, str | Path) else "recording")
    content = {
        "title": title,
        "seconds": seconds,
        "rate": _RATE,
        "tuning": getattr(notes, "tuning", CONCERT_A),
        "drums": getattr(notes, "drums", None),
        "downbeats": getattr(notes, "downbeats", []),
        "lineUp": list(getattr(notes, "line_up", {}).items()),
        "notes": [_row(note) for note in sorted(notes, key=lambda note: (note.onset, note.pitch))],
        "runnersUp": list(runners_up(notes).items()),
        "strokes": [(stroke.time, stroke.drum, stroke.velocity) for stroke in getattr(notes, "strokes", ())],
        "midi": _for_midi(notes),
        "classes": INSTRUMENTS,
        "colours": COLOURS,
    }
    # A browser keeps the edits under this, so another page's never meet these notes.
    content["key"] = hashlib.sha256(repr((title, content["notes"])).encode()).hexdigest()[:32]
    script = "".join((_FOLDER / name).read_text("utf-8") for name in _SCRIPTS)
    parts = {
        "title": html.escape(title),
        "style": (_FOLDER / "page.css").read_text("utf-8"),
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        # With no "<" in it, no name can end the element that holds it.
        "content": json.dumps(content, separators=(",", ":"), default=float).replace("<", "\\u003c"),
        "sound": base64.b64encode(sound).decode(),
    }
    return Page(Template((_FOLDER / "page.html").read_text("utf-8")).substitute(parts))
