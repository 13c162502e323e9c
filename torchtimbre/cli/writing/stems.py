"""Writing a recording's stems into a folder that may hold earlier ones, and the user's own files."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from itertools import count
from pathlib import Path

import soxr
import torch
from torch import Tensor

from torchtimbre.cli import batch
from torchtimbre.cli.batch import Recording
from torchtimbre.cli.messages import report
from torchtimbre.instruments import DRUM_KIT, INSTRUMENTS, bundled_class, name_key
from torchtimbre.io.audio.samples import Multichannel
from torchtimbre.io.audio.stem_files import StemTag, flac_holds, stem_tag, stem_writer
from torchtimbre.notes.transcript import Transcript
from torchtimbre.recognition.separation import REST, stem_names, stems_in_blocks

SOUND_SUFFIXES = (".flac", ".wav")
Mixes = dict[Path, tuple[Sequence[str], StemTag]]
"""For each file, the stems that add up to it, and its tag."""
NO_RECORDING = "0"
"""The fingerprint in a file that belongs to no folder of stems, or that came from a pipe."""

_MOST_CHANNELS = 8  # that FLAC holds
_MOST_OVERSHOOT = 1.5  # of full scale; a lossy codec's stays under this, and the stems can take it up
_FALLBACK_RATE = 192_000


def without_name(parts: Sequence[str]) -> str:
    return batch.file_name("-".join(["without", *parts]))


def _stems_of(folder: Path, recording: Recording) -> dict[Path, StemTag]:
    tags = {path: stem_tag(path) for path in sorted(folder.glob("*.flac"))}
    return {path: tag for path, tag in tags.items() if tag and tag.recording == recording.source.fingerprint}


def has_stems(folder: Path, recording: Recording, with_rest: bool, without: Sequence[str]) -> bool:
    """Whether all that an earlier run wrote for the recording are still there, and are what is wanted now."""
    ours = _stems_of(folder, recording)
    has_rest = any(path.stem.partition("-")[0] == REST for path in ours)
    has_backing = not without or any(path.stem == without_name(without) for path in ours)
    return bool(ours) and has_rest == with_rest and has_backing and all(tag.stems == len(ours) for tag in ours.values())


def _targets(folder: Path, names: list[str]) -> list[Path]:
    """A name that one of the user's files has gets a number."""
    targets: list[Path] = []
    for name in batch.distinct([batch.file_name(name) for name in names]):
        paths = (folder / (f"{name}-{number}.flac" if number > 1 else f"{name}.flac") for number in count(1))
        targets.append(next(path for path in paths if path not in targets and (not path.exists() or stem_tag(path))))
        if targets[-1].stem != name:
            report(f"{folder / name}.flac is not a stem of this release, and stays; wrote {targets[-1].name}")
    return targets


def _adding_up(stems: Tensor, whole: Tensor, top: int) -> list[Tensor]:
    """In whole steps. Where one would clip another takes up the excess, so that the sum is exact."""
    rest = whole.round()
    fitted = []
    for stem in stems[:-1]:
        fitted.append(stem.round().clamp(rest - top, rest + top + 1).clamp(-top - 1, top))
        rest = rest - fitted[-1]
    return [*fitted, rest]


def clear_out(folder: Path, written: list[Path], recording: Recording) -> None:
    for path in _stems_of(folder, recording):
        if path not in written:
            path.unlink()
            report(f"removed {path}, a stem of an earlier run")
    names = {*INSTRUMENTS, REST}
    left = [path.name for path in sorted(folder.glob("*.flac")) if path.stem in names or stem_tag(path)]
    if stale := [name for name in left if folder / name not in written and folder / name != recording.path]:
        report(f"{folder} also holds {', '.join(stale)}, which are not of this run")


def all_but(parts: Sequence[str], notes: Transcript, recording: Recording) -> list[str]:
    """The stems that are left when those `parts` are taken out."""
    left = stem_names(notes)
    for part in parts:
        spellings = name_key(part), name_key(bundled_class(part) or part)
        if not any(name_key(name) in spellings for name in left):
            warnings.warn(f"{recording.path}: no {part} was heard, so none is taken out", stacklevel=2)
        left = [name for name in left if name_key(name) not in spellings]
    return left


def folder_mixes(
    folder: Path,
    recording: Recording,
    notes: Transcript,
    with_rest: bool,
    without: Sequence[str],
    protect: Callable[[Iterable[Path]], None],
) -> Mixes:
    """A file for each instrument and for any drums. `protect` refuses the paths that are inputs of the run."""
    names = [REST] * with_rest + stem_names(notes)[:-2] + [DRUM_KIT] * bool(notes.drums)
    mixes = [[name] for name in names]
    if without:
        names.append(without_name(without))
        mixes.append(all_but(without, notes, recording))
    targets = _targets(folder, names)
    protect([*targets, *_stems_of(folder, recording)])
    tag = StemTag(recording.source.fingerprint or NO_RECORDING, len(mixes))
    return {target: (mix, tag) for target, mix in zip(targets, mixes)}


def _as_flac_holds(sound: Multichannel) -> Multichannel:
    audio, rate, _, name = sound
    if len(audio) > _MOST_CHANNELS:
        warnings.warn(f"{name}: FLAC cannot hold {len(audio)} channels, so the stems have one", stacklevel=2)
        audio = audio.mean(0, keepdim=True)
    if not flac_holds(rate):
        warnings.warn(f"{name}: FLAC cannot hold {rate} Hz, so the stems have {_FALLBACK_RATE}", stacklevel=2)
        audio = torch.from_numpy(soxr.resample(audio.T.numpy(), rate, _FALLBACK_RATE).T)
        rate = _FALLBACK_RATE
    if (peak := max(float(audio.max()), -float(audio.min()))) > _MOST_OVERSHOOT:
        warnings.warn(f"{name}: it peaks at {peak:.3g} of full scale, so its stems are softer", stacklevel=2)
        audio = audio / peak
    return sound._replace(audio=audio, sample_rate=rate)


def write_mixes(mixes: Mixes, sound: Multichannel, notes: Transcript, device: torch.device) -> None:
    """With the recording's channels, rate and depth, a stretch at a time."""
    sound = _as_flac_holds(sound)
    top = 2 ** (sound.bits - 1) - 1
    layout = len(sound.audio), sound.sample_rate, sound.bits
    in_order = stem_names(notes)
    with ExitStack() as stack:
        writers = {path: stack.enter_context(stem_writer(path, *layout, tag)) for path, (_, tag) in mixes.items()}
        done = 0
        for block in stems_in_blocks(sound, notes, device):
            whole = sound.audio[:, done : done + block.shape[-1]] * (top + 1)
            done += block.shape[-1]
            stems = dict(zip(in_order, _adding_up(block * (top + 1), whole, top)))
            for path, (names, _) in mixes.items():
                mix = sum((stems[name] for name in names), torch.zeros_like(whole))
                writers[path](mix.clamp(-top - 1, top).numpy())
