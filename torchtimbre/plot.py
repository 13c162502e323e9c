"""Notes coloured by instrument over the spectrogram."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtimbre._extras import require
from torchtimbre.functional.spectra import spectrogram
from torchtimbre.functional.units import bin_width, midi_to_hz, to_db
from torchtimbre.io.atomic import atomic_write
from torchtimbre.io.audio.samples import Audio, as_mono
from torchtimbre.io.paths import PathLike
from torchtimbre.models.base import SAMPLE_RATE
from torchtimbre.notes.note import Note

PICTURE_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_COLUMNS = 2400
_RANGE_DB = 60
# The first six stay apart for colour-blind readers.
COLOURS = ["#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#7b2fbe", "#b5bd00"]
COLOURS += ["#8c564b", "#e6194b", "#00c2c7", "#1b2a80", "#ff9896", "#2d5a1b", "#f0e442"]


def check_plottable(path: PathLike) -> None:
    require("matplotlib", "plot")
    if Path(path).suffix.lower() not in PICTURE_SUFFIXES:
        raise ValueError(f"{path}: a picture's name must end in {', '.join(PICTURE_SUFFIXES)}")


def save_figure(figure: Any, path: PathLike) -> None:
    with atomic_write(path) as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(stream, format=Path(path).suffix[1:].lower(), dpi=110)


def plain_text(text: str) -> str:
    """Text that matplotlib will not read as a formula."""
    return "".join(c if c.isprintable() else "?" for c in text).replace("$", r"\$")


def _levels(audio: Tensor, low: float, high: float) -> np.ndarray:
    """dB on a pitch axis, in about `_COLUMNS` columns however long the audio is."""
    magnitude = spectrogram(audio, torch.hann_window(2048), max(len(audio) // _COLUMNS, 128), 4096)
    bins = midi_to_hz(torch.linspace(low, high, int(6 * (high - low)))) / bin_width(len(magnitude), SAMPLE_RATE)
    return to_db(magnitude[bins.round().long().clamp_max(len(magnitude) - 1)]).numpy()


def plot_notes(
    audio: Audio, notes: Sequence[Note], path: PathLike, *, sample_rate: float | None = None, title: str = ""
) -> None:
    """Draw the notes over the spectrogram, coloured by instrument. Paler notes are less sure.

    Args:
        audio: a path, a file object, a file's bytes, or `(samples,)` or `(channels, samples)` as a tensor or an array.
        notes: as `identify` gives them.
        path: the picture's file.
        sample_rate: in Hz, for audio that is given as samples.
        title: the heading.
    """
    check_plottable(path)
    from matplotlib.collections import PolyCollection
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    samples, pitches = as_mono(audio, sample_rate, SAMPLE_RATE), [note.pitch for note in notes] or [36, 84]
    low, high, seconds = min(pitches) - 5, max(pitches) + 14, len(samples) / SAMPLE_RATE
    levels, figure = _levels(samples, low, high), Figure(figsize=(12, 4.8), layout="constrained")
    axes, top = figure.subplots(), max(levels.max(), -200)
    shading: dict[str, Any] = {"cmap": "gray_r", "vmin": top - _RANGE_DB, "vmax": top + 25}
    axes.imshow(levels, origin="lower", aspect="auto", extent=(0, seconds, low, high), **shading)
    parts: dict[str, list[Note]] = {}
    for note in notes:
        parts.setdefault(note.instrument or "unknown", []).append(note)
    names, keys = sorted(parts, key=lambda name: -np.mean([note.pitch for note in parts[name]])), []
    for index, name in enumerate(names):
        colour = COLOURS[index % len(COLOURS)]
        corners = [
            [(t, n.pitch + d) for t, d in ((n.onset, -0.5), (n.offset, -0.5), (n.offset, 0.5), (n.onset, 0.5))]
            for n in parts[name]
        ]
        alpha = [
            0.45 + 0.55 * min(max(1 if note.confidence is None else note.confidence, 0), 1) for note in parts[name]
        ]
        edges: dict[str, Any] = {"edgecolors": "white", "linewidths": 0.5 if seconds < 120 else 0}
        axes.add_collection(PolyCollection(corners, facecolors=colour, alpha=alpha, **edges))  # type: ignore[arg-type]
        keys.append(Patch(color=colour))
    octaves = [pitch for pitch in range(0, 140, 12) if low <= pitch <= high]
    axes.set_yticks(octaves, [f"C{pitch // 12 - 1}" for pitch in octaves])
    axes.set(xlim=(0, seconds), ylim=(low, high), xlabel="time (s)", ylabel="pitch", title=plain_text(title))
    if names:
        # A label that starts with an underscore would be left out.
        figure.legend(keys, [f" {plain_text(name)}" for name in names], loc="outside right center", frameon=False)
    save_figure(figure, path)
