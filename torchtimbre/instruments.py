"""The bundled classes, their other names and their General MIDI programs."""

import re
import unicodedata

# Programs count from 0. The first of each is the one written to MIDI files.
PROGRAMS = {
    "flute": (73,),
    "oboe": (68,),
    "clarinet": (71,),
    "bassoon": (70,),
    "saxophone": (65, 64, 66, 67),
    "trumpet": (56,),
    "horn": (60,),
    "trombone": (57,),
    "tuba": (58,),
    "violin": (40,),
    "viola": (41,),
    "cello": (42,),
    "double_bass": (43, 32, 33),
    "piano": (0, 1, 3),
    "guitar": (24, 25, 26, 27),
}
INSTRUMENTS = tuple(PROGRAMS)
ORCHESTRAL = INSTRUMENTS[:13]

_ALIASES = {
    "saxophone": "sax altosax tenorsax sopsax sopranosax baritonesax altosaxophone tenorsaxophone saxalto "
    "sopranosaxophone baritonesaxophone",
    "horn": "frenchhorn",
    "trombone": "tenortrombone",
    "tuba": "basstuba",
    "trumpet": "trumpetc trumpetinc",
    "clarinet": "bbclarinet ebclarinet clarinetbb clarinetinbb",
    "cello": "violoncello",
    "double_bass": "bass contrabass uprightbass stringbass",
}


def name_key(name: str) -> str:
    """A name without its case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFC", name).casefold())


_CLASSES = {name_key(name): name for name in INSTRUMENTS} | {
    alias: name for name, aliases in _ALIASES.items() for alias in aliases.split()
}


def canonical_name(name: str) -> str:
    """The bundled class that `name` spells, such as `double_bass` for "Contrabass", or else `name`."""
    return _CLASSES.get(name_key(name), unicodedata.normalize("NFC", name.strip()))
