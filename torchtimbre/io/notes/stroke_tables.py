"""A drummer's strokes in delimited text."""

from torchtimbre.instruments import name_key
from torchtimbre.io.delimited import (
    find_columns,
    header_words,
    is_comment,
    is_number,
    located,
    parse_number,
    read_text,
    split_rows,
)
from torchtimbre.io.paths import PathLike
from torchtimbre.notes.stroke import DRUMS, KEYS_OF_DRUM, Stroke

_HEADERS = {"time": ("time", "times", "onset", "onsets", "seconds"), "drum": ("drum", "instrument", "label")}
_DRUM_OF = {"kd": "kick", "bassdrum": "kick", "sd": "snare", "hh": "hihat", "tt": "tom", "toms": "tom"}
_DRUM_OF |= dict.fromkeys(("cy", "cymbals", "crash", "ride"), "cymbal")
_DRUM_OF |= {str(key): drum for drum, keys in KEYS_OF_DRUM.items() for key in keys}


def read_strokes(path: PathLike) -> list[Stroke]:
    """From a column of seconds, and one of the drums' names or General MIDI keys."""
    rows = [row for row in split_rows(read_text(path), path) if not is_comment(row)]
    columns = {"time": 0, "drum": 1}
    strokes: list[Stroke] = []
    for row in rows:
        headings = find_columns(["".join(header_words(cell)) for cell in row.cells], _HEADERS)
        word = name_key(row.cell(columns["drum"]))
        drum = _DRUM_OF.get(word, word)
        if len(headings) == len(_HEADERS):
            columns = headings
        elif strokes or drum in DRUMS or any(map(is_number, row.cells)):  # and else it is a title
            with located(path, row):
                strokes.append(Stroke(parse_number(row.cell(columns["time"]), "time"), drum))
    return strokes
