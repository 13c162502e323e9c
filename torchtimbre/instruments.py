"""The bundled classes, their other names and their General MIDI programs."""

import re
import unicodedata
from collections.abc import Sequence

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
    "double_bass": (43, 32),
    "piano": (0, 1, 3),
    "guitar": (24, 25),
    "voice": (52, 53),
    "electric_guitar": (27, 26, 28, 29, 30),
    "electric_bass": (33, 34, 35, 36, 37),
    "organ": (19, 16, 17, 18, 20),
    "harp": (46,),
    "harpsichord": (6,),
    "mallets": (11, 9, 12, 13),
    "accordion": (21, 23),
    "banjo": (105,),
    "synth": (80, 81, 38, 39, 62, 87, 90),
    "other": (0,),
}
OTHER = "other"
DRUM_KIT = "drums"
"""No class: drums are reported, but get no notes."""
UNPITCHED = (DRUM_KIT, "drum", "percussion", "none")
INSTRUMENTS = tuple(PROGRAMS)
FIRST_CLASSES = INSTRUMENTS[:15]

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


_CLASSES = {name_key(name): name for name in FIRST_CLASSES} | {
    alias: name for name, aliases in _ALIASES.items() for alias in aliases.split()
}


def canonical_name(name: str) -> str:
    """The class among the first 15 that `name` spells, such as `double_bass` for "Contrabass", or else `name`.

    It names the classes of users' own models, so it cannot learn more spellings without renaming those.
    """
    return _CLASSES.get(name_key(name), unicodedata.normalize("NFC", name.strip()))


_LATER_ALIASES = {
    "voice": "vocal vocals singer singing choir femalesinger malesinger vocalists",
    "guitar": "acousticguitar classicalguitar",
    "piano": "acousticgrandpiano grandpiano pianoforte",
    "electric_guitar": "cleanelectricguitar distortedelectricguitar guitarelectronic",
    "electric_bass": "bassguitar basselectronic",
    "organ": "pipeorgan churchorgan harmonium organelectronic",
    "mallets": "mallet vibraphone marimba xylophone glockenspiel",
    "synth": "synthesizer synthesiser basssynthetic synthleadsynthetic",
}
_ALL_CLASSES = _CLASSES | {name_key(name): name for name in INSTRUMENTS}
_ALL_CLASSES |= {alias: name for name, aliases in _LATER_ALIASES.items() for alias in aliases.split()}


UNCLEAR_NAMES = ("bass", "guitar", "horn")
"""These spell a class, but in a MIDI file or a score they may mean another, which the program then tells."""


def bundled_class(name: str) -> str | None:
    """The bundled class that `name` spells, if any."""
    return _ALL_CLASSES.get(name_key(name))


def name_spellings(name: str) -> list[str]:
    """`name`, and then the runs of its words, the longest and the last first: an "alto flute" is a flute."""
    words = re.findall(r"[^\W\d_]+", name)[:8]
    sizes = range(len(words), 0, -1)
    return [name, *("".join(words[k : k + size]) for size in sizes for k in range(len(words) - size, -1, -1))]


def suggested_class(name: str) -> str | None:
    """The bundled class that a name such as "first violin" suggests, if any."""
    return next(filter(None, map(bundled_class, name_spellings(name))), None)


CLASS_OF_PROGRAM: dict[int | None, str] = {
    program: name for name, programs in PROGRAMS.items() if name != OTHER for program in programs
}
# General MIDI's other instruments, and the nearest of them for a few that it lacks.
_MORE_PROGRAMS = {"electricpiano": 4, "rhodes": 4, "clavinet": 7, "celesta": 8, "glockenspiel": 9, "musicbox": 10}
_MORE_PROGRAMS |= {"marimba": 12, "xylophone": 13, "bells": 14, "dulcimer": 15, "harmonica": 22, "bandoneon": 23}
_MORE_PROGRAMS |= {"lute": 24, "ukulele": 24, "oud": 24, "mandolin": 25, "timpani": 47, "strings": 48, "brass": 61}
_MORE_PROGRAMS |= {"cornet": 56, "flugelhorn": 56, "euphonium": 58, "sopranosax": 64, "tenorsax": 66, "baritonesax": 67}
_MORE_PROGRAMS |= {"sopranosaxophone": 64, "tenorsaxophone": 66, "baritonesaxophone": 67, "englishhorn": 69}
_MORE_PROGRAMS |= {"coranglais": 69, "piccolo": 72, "recorder": 74, "panflute": 75, "shakuhachi": 77, "whistle": 78}
_MORE_PROGRAMS |= {"ocarina": 79, "sitar": 104, "shamisen": 106, "koto": 107, "guzheng": 107, "kalimba": 108}
_MORE_PROGRAMS |= {"bagpipe": 109, "bagpipes": 109, "fiddle": 110, "erhu": 110, "shanai": 111, "steeldrums": 114}
_MORE_PROGRAMS |= {"soprano": 52, "alto": 52, "tenor": 52, "baritone": 52}


def program_for(name: str) -> int:
    """The General MIDI program that a name suggests, or else the piano's."""
    for spelling in name_spellings(name):
        if name_key(spelling) in _MORE_PROGRAMS:
            return _MORE_PROGRAMS[name_key(spelling)]
        if known := bundled_class(spelling):
            return PROGRAMS[known][0]
    return 0


def class_of(name: str, classes: Sequence[str]) -> int:
    """The place among `classes` of the one that a name suggests, or -1."""
    known = {name_key(own): index for index, own in enumerate(classes)}
    for spelling in name_spellings(name):
        for key in (name_key(spelling), name_key(bundled_class(spelling) or "")):
            if key in known:
                return known[key]
    return -1
