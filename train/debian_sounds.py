"""Open sounds that Debian packages: guitars that are really played, and drum kits. What is absent gives none."""

import math
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from torchtimbre.data.bank import BANK_SAMPLE_RATE
from torchtimbre.data.soundfont import PROGRAMS_PER_BANK, RENDER_RATE, SoundFont
from torchtimbre.io.audio.samples import as_mono, read_audio

SECTOID = "games/fretsonfire/data/songs/sectoid"
STRUMS = "hydrogen/data/drumkits/belofilms_GuitarStrums"
AUDIOPHOB = "hydrogen/data/drumkits/Audiophob"
SONIC_PI = "sonic-pi/samples"

PHRASE_SECONDS = 40
STRUMS_PER_PHRASE = 50
STRUM_SECONDS = (0.25, 1.2)
FADE_SAMPLES = 160

# The files of each drum, by pattern.
SONIC_PI_DRUMS = {
    "kick": ("bd_*", "drum_bass_*", "drum_heavy_kick*", "elec_*_kick*"),
    "snare": ("sn_*", "drum_snare_*", "elec_*snare*"),
    "tom": ("drum_tom_*",),
    "hihat_closed": ("drum_cymbal_closed*", "drum_cymbal_pedal*"),
    "hihat_open": ("drum_cymbal_open*",),
    "ride": ("drum_cymbal_soft*", "drum_cymbal_hard*"),
    "crash": ("drum_splash_*",),
}
AUDIOPHOB_DRUMS = {
    "snare": ("*snare*",),
    "tom": ("*__tom*",),
    "hihat_closed": ("*hat-light*",),
    "hihat_open": ("*hhat*open*",),
    "crash": ("*crash*",),
}
# Percussion and noises that are no notes. `loop_amen` is left out, since it comes from a commercial record.
SONIC_PI_BACKDROPS = {
    "other": ("loop_3d_printer", "vinyl_hiss"),
    # Their strokes have no labels, so the stroke finder and the mask must not hear them.
    "drum-loops": ("loop_breakbeat", "loop_compus", "loop_industrial", "loop_perc1"),
}
SONIC_PI_BASSES = {"bass_dnb_f": 29, "bass_hard_c": 36, "bass_thick_c": 36, "bass_trance_c": 36, "bass_voxy_c": 36}

DRUM_BANK = 128
FONT_KITS = (0, 8, 16, 24, 25, 32, 40)  # standard, room, power, electronic, TR-808, jazz and brushes
FONT_DRUMS = {
    "kick": (35, 36),
    "snare": (38, 40),
    "tom": (41, 45, 48),
    "hihat_closed": (42, 44),
    "hihat_open": (46,),
    "ride": (51, 59),
    "crash": (49, 57),
}
STROKE_SECONDS = 0.9
STROKE_VELOCITY = 100
SILENT = 1e-3


def metal_guitar(share: Path) -> Iterator[Tensor]:
    """The guitar's own track of each song, in phrases."""
    for path in sorted((share / SECTOID).glob("*/guitar.ogg")):
        audio = read_audio(path, BANK_SAMPLE_RATE)
        yield from audio.tensor_split(math.ceil(len(audio) / BANK_SAMPLE_RATE / PHRASE_SECONDS))


def strummed_guitar(share: Path) -> Iterator[Tensor]:
    """Single strums, each cut short by the next, as in playing."""
    generator = torch.Generator().manual_seed(0)
    paths = sorted((share / STRUMS).glob("*.flac"))
    for first in range(0, len(paths), STRUMS_PER_PHRASE):
        strums = []
        for path in paths[first : first + STRUMS_PER_PHRASE]:
            seconds = torch.empty(()).uniform_(*STRUM_SECONDS, generator=generator)
            strum = read_audio(path, BANK_SAMPLE_RATE)[: int(seconds * BANK_SAMPLE_RATE)]
            strum[-FADE_SAMPLES:] *= torch.linspace(1, 0, FADE_SAMPLES)
            strums.append(strum)
        yield torch.cat(strums)


def synth_basses(share: Path) -> Iterator[tuple[Tensor, int]]:
    """Each one's sound and pitch."""
    for name, pitch in SONIC_PI_BASSES.items():
        for path in (share / SONIC_PI).glob(f"{name}.flac"):
            yield read_audio(path, BANK_SAMPLE_RATE), pitch


def backdrops(share: Path, kind: str) -> list[Path]:
    return [path for name in SONIC_PI_BACKDROPS[kind] for path in (share / SONIC_PI).glob(f"{name}.flac")]


def sampled_strokes(share: Path) -> Iterator[tuple[str, Tensor]]:
    """Each stroke, with a name that tells its drum."""
    kits = {
        "sonicpi": (share / SONIC_PI, SONIC_PI_DRUMS),
        "audiophob": (share / AUDIOPHOB, AUDIOPHOB_DRUMS),
    }
    for kit, (folder, drums) in kits.items():
        for drum, patterns in drums.items():
            paths = sorted({path for pattern in patterns for path in folder.glob(pattern)})
            for number, path in enumerate(paths):
                yield f"{kit}_{drum}_{number}", read_audio(path, BANK_SAMPLE_RATE)


def font_strokes(name: str, path: Path) -> Iterator[tuple[str, Tensor]]:
    """The same for the kits of a SoundFont."""
    with SoundFont(path) as font:
        for program in filter(font.has, (PROGRAMS_PER_BANK * DRUM_BANK + kit for kit in FONT_KITS)):
            for drum, keys in FONT_DRUMS.items():
                for key in keys:
                    stereo = font.play(program, key, STROKE_VELOCITY, STROKE_SECONDS)
                    if stereo.abs().max() > SILENT:
                        yield f"{name}{program}_{drum}_{key}", as_mono(stereo, RENDER_RATE, BANK_SAMPLE_RATE)
