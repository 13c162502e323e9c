"""Notes rendered from a General MIDI SoundFont by FluidSynth."""

import contextlib
import io
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import torch
from torch import Tensor

from torchtimbre._extras import require
from torchtimbre.data.bank import NOTE_SECONDS, Sample, Take
from torchtimbre.instruments import FIRST_CLASSES, PROGRAMS
from torchtimbre.io.audio.samples import as_mono
from torchtimbre.io.paths import PathLike, existing_file

RENDER_RATE = 44_100
# Recipes that name a SoundFont and no programs count on just these classes and sounds.
DEFAULT_PROGRAMS = {name: PROGRAMS[name] for name in FIRST_CLASSES}
DEFAULT_PROGRAMS |= {"double_bass": (43, 32, 33), "guitar": (24, 25, 26, 27)}
PROGRAMS_PER_BANK = 128
_PIZZICATO = (32, 33, 45)
_VELOCITIES = (50, 85, 120)
_RANGES = {
    **dict.fromkeys((0, 1, 3), (21, 108)),
    **dict.fromkeys((24, 25, 26, 27), (40, 84)),
    **dict.fromkeys((32, 33), (28, 58)),
    40: (55, 100),
    41: (48, 86),
    42: (36, 81),
    43: (28, 62),
    56: (52, 86),
    57: (38, 74),
    58: (26, 62),
    60: (36, 77),
    64: (56, 87),
    65: (49, 81),
    66: (44, 76),
    67: (36, 69),
    68: (58, 91),
    70: (34, 74),
    71: (50, 92),
    73: (60, 97),
}
_DEFAULT_RANGE = (36, 96)


class SoundFont:
    """Plays single dry notes. Use it in a `with` block. Programs from 128 on lie in the later banks."""

    def __init__(self, path: PathLike) -> None:
        with contextlib.redirect_stdout(io.StringIO()):  # the binding prints where it found its library
            fluidsynth = require("fluidsynth", "soundfont", ", and install the FluidSynth library")
        with existing_file(path).open("rb") as stream:
            is_soundfont = stream.read(12)[8:] == b"sfbk"
        settings = {"synth.reverb.active": 0, "synth.chorus.active": 0}
        self._synth = fluidsynth.Synth(gain=1.0, samplerate=RENDER_RATE, **settings)
        self._font = self._synth.sfload(str(path)) if is_soundfont else -1
        if self._font < 0:
            self._synth.delete()
            raise ValueError(f"{path}: damaged, or not a SoundFont")

    def __enter__(self) -> "SoundFont":
        return self

    def __exit__(self, *error: object) -> None:
        self._synth.delete()

    def has(self, program: int) -> bool:
        return self._synth.sfpreset_name(self._font, *divmod(program, PROGRAMS_PER_BANK)) is not None

    def play(self, program: int, pitch: int, velocity: int, seconds: float, release: float = 0.0) -> Tensor:
        """`(2, samples)` at `RENDER_RATE`: the key held for `seconds`, and `release` seconds more."""
        self._synth.program_select(0, self._font, *divmod(program, PROGRAMS_PER_BANK))
        self._synth.noteon(0, pitch, velocity)
        parts = [self._synth.get_samples(int(seconds * RENDER_RATE))]
        self._synth.noteoff(0, pitch)
        if release:
            parts.append(self._synth.get_samples(int(release * RENDER_RATE)))
        self._synth.all_sounds_off(0)
        self._synth.get_samples(256)  # flushes what the synthesiser still buffers
        return torch.cat([torch.from_numpy(part.copy()) for part in parts]).view(-1, 2).T / 32768


def render_soundfont(
    path: PathLike, sample_rate: int, programs: Mapping[str, Sequence[int]] | None = None
) -> Iterator[tuple[Sample, Take]]:
    """Every semitone of each class's programs, at velocities that take turns. Each program is a player."""
    with SoundFont(path) as font:
        for instrument, numbers in (programs or DEFAULT_PROGRAMS).items():
            for program in filter(font.has, numbers):
                low, high = _RANGES.get(program, _DEFAULT_RANGE)
                technique = "pizzicato" if program % PROGRAMS_PER_BANK in _PIZZICATO else ""
                take = Take(f"{Path(path).stem}-{program}", technique)
                for pitch in range(low, high + 1):
                    stereo = font.play(program, pitch, _VELOCITIES[(pitch + program) % 3], NOTE_SECONDS)
                    yield Sample(as_mono(stereo, RENDER_RATE, sample_rate), pitch, instrument, Path(path).stem), take
