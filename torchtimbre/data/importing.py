"""From whatever holds the notes to a screened note bank."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

import soxr
import torch
from tqdm import tqdm

from torchtimbre._devices import host_by_default
from torchtimbre.data.bank import BANK_SAMPLE_RATE, NoteBank, Sample, Take
from torchtimbre.data.listing import Entry, list_folder, list_index
from torchtimbre.data.screening import sounding_pitch, split_run, trim
from torchtimbre.data.sfz import list_sfz, list_sfz_folder
from torchtimbre.data.soundfont import render_soundfont
from torchtimbre.data.synthetic import synthesize_instruments
from torchtimbre.io.audio.samples import read_audio
from torchtimbre.io.paths import PathLike

BUILTIN = "builtin"
Report = Callable[[str], object]


def _screen(sample: Sample, named: bool, name: object, sample_rate: int, report: Report) -> Iterator[Sample]:
    try:
        audio = trim(sample.audio, sample_rate)
        pitch = sounding_pitch(audio, sample.pitch if named else None, sample_rate)
    except ValueError as error:
        report(f"skipped {name}: {error}")
        return
    if named and abs(pitch - sample.pitch) > 6:
        report(f"corrected {name}: named {sample.pitch:g} but sounds {round(pitch)}")
    yield sample._replace(audio=audio, pitch=pitch)


def read_samples(entries: Iterable[Entry], sample_rate: int, report: Report) -> Iterator[tuple[Sample, Take]]:
    for entry in tqdm(list(entries), "reading notes", unit="file", disable=None, leave=False):
        try:
            audio = read_audio(entry.path, sample_rate, max_blocks=None if entry.scale > 1 or entry.skip else 1)
        except (ValueError, OSError) as error:
            report(f"skipped {error}")
            continue
        audio = audio[round(entry.skip * sample_rate) : entry.end and round(entry.end * sample_rate)]
        notes = split_run(audio, sample_rate, entry.scale) if entry.scale > 1 else [audio]
        if len(notes) != entry.scale:
            report(f"corrected {entry.path}: {len(notes)} notes, not {entry.scale}, so pitches are as heard")
        named = entry.pitch is not None and len(notes) == entry.scale
        for step, note in enumerate(notes):
            sample = Sample(note, (entry.pitch or 0) + step, entry.instrument, entry.collection)
            yield from ((kept, entry.take) for kept in _screen(sample, named, entry.path, sample_rate, report))


def list_samples(path: Path, report: Report = warnings.warn) -> Iterable[Entry]:
    if not path.is_dir():
        return list_sfz(path) if path.suffix.lower() == ".sfz" else list_index(path)
    if (path / "index.csv").is_file():
        return list_index(path / "index.csv")
    return list_sfz_folder(path) or list_folder(path, report)


def _resampled(bank: NoteBank, sample_rate: int) -> Iterator[Sample]:
    for row in range(len(bank)):
        audio = soxr.resample(bank[row].audio.numpy(), bank.sample_rate, sample_rate)
        yield bank[row]._replace(audio=torch.from_numpy(audio))


@host_by_default()
def load_bank(
    source: PathLike = BUILTIN,
    *,
    sample_rate: int = BANK_SAMPLE_RATE,
    programs: Mapping[str, Sequence[int]] | None = None,
    report: Report | None = None,
) -> NoteBank:
    """Load notes, trim them, and check each one's pitch against its name.

    Args:
        source: an index CSV, a folder of samples, an SFZ file, a SoundFont, a saved bank, or "builtin".
        sample_rate: to which the notes are resampled, in Hz.
        programs: for a SoundFont, each class's General MIDI programs, counted from 0. Add 128 for each later bank.
        report: called with a line for each note that is corrected or skipped. The default warns.

    Returns:
        The usable notes.

    Example:
        >>> tt.load_bank("builtin").instruments[:3]
        ('bassoon', 'cello', 'clarinet')
    """
    path = Path(source)
    report = report or partial(warnings.warn, stacklevel=2)
    samples: Iterable[tuple[Sample, Take]]
    if source == BUILTIN:
        samples = ((sample, Take()) for sample in synthesize_instruments(sample_rate))
    elif path.suffix.lower() == ".safetensors":
        bank = NoteBank.load(path)
        if bank.sample_rate == sample_rate:
            return bank
        samples = zip(_resampled(bank, sample_rate), bank.note_takes())
    elif path.suffix.lower() in (".sf2", ".sf3"):
        rendered = tqdm(render_soundfont(path, sample_rate, programs), "rendering notes", disable=None, leave=False)
        samples = (
            (kept, take)
            for note, take in rendered
            for kept in _screen(note, True, f"{path}, {note.instrument} {note.pitch}", sample_rate, report)
        )
    else:
        samples = read_samples(list_samples(path, report), sample_rate, report)
    notes = [(sample._replace(audio=sample.audio.half()), take) for sample, take in samples]
    if not notes:
        raise ValueError(f"{source}: no usable notes found")
    return NoteBank.from_samples((sample for sample, _ in notes), sample_rate, (take for _, take in notes))
