"""Who is playing what, drawn in place on a terminal."""

import os
from collections import defaultdict
from typing import TextIO

from torchtimbre.cli.messages import printable
from torchtimbre.io.notes.pitches import pitch_name
from torchtimbre.recognition.classifiers.prediction import PLAYS
from torchtimbre.recognition.live.stream import Stream

_JUST_ENDED = 0.5  # seconds; the stream's offsets lag by up to a step and a block
_BAR = 10
_UP_AND_ERASE = "\x1b[{}F\x1b[J"


def _lines(title: str, stream: Stream, seconds: float) -> list[str]:
    playing = defaultdict(list)
    for note in sorted(stream.sounding, key=lambda note: note.pitch):
        if note.offset > seconds - _JUST_ENDED:
            playing[note.instrument].append(pitch_name(note.pitch))
    line_up = stream.line_up
    # In the order of their names, so that rows stay where they are.
    names = sorted({*map(str, playing), *(name for name, probability in line_up.items() if probability >= PLAYS)})
    width = max((len(printable(name)) for name in names), default=0)
    clock = f"{int(seconds // 60)}:{int(seconds % 60):02}"
    lines = [f"{clock}  {printable(title)}{', with drums' * bool(stream.drums)}  (Ctrl-C ends)"]
    for name in names:
        plays = f"{'#' * round(_BAR * line_up[name]):.<{_BAR}} {line_up[name]:4.0%}" if name in line_up else ""
        lines.append(f"  {printable(name):<{width}}  {plays:<{_BAR + 5}}  {' '.join(playing[name])}".rstrip())
    return lines


class Display:
    """It shows nothing unless `out` is a terminal."""

    def __init__(self, title: str, out: TextIO) -> None:
        self.title = title
        self.out = out
        self._shown: list[str] = []

    def _replace(self, lines: list[str]) -> None:
        if lines != self._shown:
            erase = _UP_AND_ERASE.format(len(self._shown)) if self._shown else ""
            self.out.write(erase + "".join(f"{line}\n" for line in lines))
            self.out.flush()
            self._shown = lines

    def clear(self) -> None:
        """Make room for a line that is to stay."""
        self._replace([])

    def show(self, stream: Stream, seconds: float) -> None:
        if self.out.isatty():
            # A line that wraps or scrolls away could not be erased.
            columns, rows = os.get_terminal_size(self.out.fileno())
            lines = _lines(self.title, stream, seconds)[: (rows or 24) - 1]
            self._replace([line[: (columns or 80) - 1] for line in lines])
