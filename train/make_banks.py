"""Make the note banks that the recipes in this folder train on.

python train/make_banks.py --notes INDEX.csv
"""

import argparse
from pathlib import Path

from torchtimbre.data.importing import load_bank

FONTS = {"fluid": "FluidR3_GM.sf2", "tim": "TimGM6mb.sf2", "muse": "MuseScore_General_Full.sf2"}
# Electric piano, harpsichord, vibraphone, organ, accordion, harmonica, harp, strings and two choirs:
# the multi-F0 model should find notes that the recogniser has no name for.
OTHER_PROGRAMS = {"other": [4, 6, 11, 19, 21, 22, 46, 48, 52, 53]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--notes", type=Path, required=True, help="index CSV of real notes")
    parser.add_argument("--fonts", type=Path, default=Path("/usr/share/sounds/sf2"))
    parser.add_argument("--out", type=Path, default=Path("banks"))
    args = parser.parse_args()
    sources = {"notes": (args.notes, None), "other": (args.fonts / FONTS["fluid"], OTHER_PROGRAMS)}
    sources |= {name: (args.fonts / file, None) for name, file in FONTS.items()}
    for name, (source, programs) in sources.items():
        bank = load_bank(source, programs=programs, report=print)
        bank.save(args.out / f"{name}.safetensors")
        print(f"{name}: {bank}")


if __name__ == "__main__":
    main()
