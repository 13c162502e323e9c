"""Writing a recording's stems into a folder that may hold earlier ones, and the user's own files."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from itertools import count
from pathlib import Path

import torch
from torch import Tensor

from torchtimbre.cli import batch
from torchtimbre.cli.batch import Recording
from torchtimbre.cli.messages import report
from torchtimbre.instruments import INSTRUMENTS
from torchtimbre.io.audio.samples import Multichannel
from torchtimbre.io.audio.stem_files import StemTag, stem_tag, write_stem
from torchtimbre.notes.transcript import Transcript
from torchtimbre.recognition.stems import separate

REST = "rest"
_MOST_CHANNELS = 8  # that FLAC holds
_MOST_OVERSHOOT = 1.5  # of full scale; a lossy codec's stays under this, and the stems can take it up


def _stems_of(folder: Path, recording: Recording) -> dict[Path, StemTag]:
    tags = {path: stem_tag(path) for path in sorted(folder.glob("*.flac"))}
    return {path: tag for path, tag in tags.items() if tag and tag.recording == recording.source.fingerprint}


def has_stems(folder: Path, recording: Recording, with_rest: bool) -> bool:
    """Whether all that an earlier run wrote for the recording are still there."""
    ours = _stems_of(folder, recording)
    has_rest = any(path.stem.partition("-")[0] == REST for path in ours)
    return bool(ours) and has_rest == with_rest and all(tag.stems == len(ours) for tag in ours.values())


def _targets(folder: Path, names: list[str]) -> list[Path]:
    """A name that one of the user's files has gets a number."""
    targets: list[Path] = []
    for name in batch.distinct([batch.file_name(name) for name in names]):
        paths = (folder / (f"{name}-{number}.flac" if number > 1 else f"{name}.flac") for number in count(1))
        targets.append(next(path for path in paths if path not in targets and (not path.exists() or stem_tag(path))))
        if targets[-1].stem != name:
            report(f"{folder / name}.flac is not a stem of this release, and stays; wrote {targets[-1].name}")
    return targets


def _balanced(stems: list[Tensor], top: int) -> Iterator[Tensor]:
    """All are turned down alike if one would clip."""
    peak = max([top, *(float(stem.abs().max()) for stem in stems)])
    return ((stem * (top / peak)).round() for stem in stems)


def _adding_up(stems: Iterator[Tensor], whole: Tensor, top: int) -> Iterator[Tensor]:
    """The stems and then the rest. Where one would clip another takes up the excess, so that the sum is exact."""
    rest = whole.round()
    for stem in stems:
        fitted = stem.round().clamp(rest - top, rest + top + 1).clamp(-top - 1, top)
        rest = rest - fitted
        yield fitted
    yield rest.clamp(-top - 1, top)


def _clear_out(folder: Path, written: list[Path], recording: Recording) -> None:
    for path in _stems_of(folder, recording):
        if path not in written:
            path.unlink()
            report(f"removed {path}, a stem of an earlier run")
    names = {*INSTRUMENTS, REST}
    left = [path.name for path in sorted(folder.glob("*.flac")) if path.stem in names or stem_tag(path)]
    if stale := [name for name in left if folder / name not in written and folder / name != recording.path]:
        report(f"{folder} also holds {', '.join(stale)}, which are not of this run")


def write_stems(
    folder: Path,
    recording: Recording,
    sound: Multichannel,
    notes: Transcript,
    with_rest: bool,
    device: torch.device,
    protect: Callable[[Iterable[Path]], None],
) -> None:
    """One for each instrument, with the recording's channels, rate and depth, and perhaps one for all else.

    `protect` refuses the paths that are inputs of the run.
    """
    audio = sound.audio
    if len(audio) > _MOST_CHANNELS:
        warnings.warn(f"{recording.path}: FLAC cannot hold {len(audio)} channels, so the stems have one", stacklevel=2)
        audio = audio.mean(0, keepdim=True)
    if with_rest and (peak := float(audio.abs().max())) > _MOST_OVERSHOOT:
        warnings.warn(f"{recording.path}: it peaks at {peak:.3g} of full scale, so its stems are softer", stacklevel=2)
        audio = audio / peak
    top = 2 ** (sound.bits - 1) - 1
    audio = audio * (top + 1)
    instruments = sorted({note.instrument for note in notes if note.instrument})
    stems = (separate(audio, notes, name, sound.sample_rate, device, tonal_only=with_rest) for name in instruments)
    if with_rest:
        rest, *targets = _targets(folder, [REST, *instruments])
        targets.append(rest)
    else:
        targets = _targets(folder, instruments)
    protect([*targets, *_stems_of(folder, recording)])
    tag = StemTag(recording.source.fingerprint or "0", len(targets))
    for steps, target in zip(_adding_up(stems, audio, top) if with_rest else _balanced(list(stems), top), targets):
        write_stem(target, steps.numpy(), sound.sample_rate, sound.bits, tag)
    _clear_out(folder, targets, recording)
