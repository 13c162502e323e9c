"""Render the README's example: the round "Frère Jacques" (traditional), for three FluidR3 instruments.

python scripts/render_example.py /usr/share/sounds/sf2/FluidR3_GM.sf2
"""

import sys
from pathlib import Path

import torch

from torchtimbre.data.soundfont import RENDER_RATE, SoundFont
from torchtimbre.instruments import PROGRAMS
from torchtimbre.io.audio.samples import as_mono, write_flac
from torchtimbre.io.delimited import write_csv

RATE, BEAT, RELEASE = 22_050, 0.5, 0.2
# Each bar is played twice: (semitones above the tonic, beats).
BARS = [
    [(0, 1), (2, 1), (4, 1), (0, 1)],
    [(4, 1), (5, 1), (7, 2)],
    [(7, 0.5), (9, 0.5), (7, 0.5), (5, 0.5), (4, 1), (0, 1)],
    [(0, 1), (-5, 1), (0, 2)],
]
ENTRIES = {"flute": (77, 0), "clarinet": (65, 8), "cello": (53, 16)}  # tonic, first beat
BEATS = 32


def main(path: str) -> None:
    audio, rows = torch.zeros(int((BEATS * BEAT + 2 * RELEASE) * RATE)), []
    with SoundFont(path) as font:
        for instrument, (tonic, entry) in ENTRIES.items():
            beat: float = entry
            for step, beats in (note for bar in BARS for note in bar * 2):
                if beat < BEATS:
                    seconds = beats * BEAT - 0.06
                    played = font.play(PROGRAMS[instrument][0], tonic + step, 90, seconds, RELEASE)
                    sound = as_mono(played, RENDER_RATE, RATE)
                    audio[int(beat * BEAT * RATE) :][: len(sound)] += sound / sound.std()
                    rows.append((beat * BEAT, round(beat * BEAT + seconds, 3), tonic + step, instrument))
                beat += beats
    folder = Path(__file__).parent.parent / "examples"
    write_flac(folder / "round.flac", 0.5 * audio / audio.abs().max(), RATE)
    write_csv(folder / "round.csv", [("onset", "offset", "pitch", "instrument"), *sorted(rows)])


if __name__ == "__main__":
    main(sys.argv[1])
