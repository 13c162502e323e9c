"""Trimming a sample and checking its pitch against its name."""

import math

import torch
from torch import Tensor

from torchtimbre.data.bank import NOTE_SECONDS
from torchtimbre.functional.pitch.refinement import refine_f0
from torchtimbre.functional.pitch.yin import yin
from torchtimbre.functional.spectra import spectrogram
from torchtimbre.functional.units import bin_width, hz_to_midi, midi_to_hz, peak_normalize
from torchtimbre.notes.segmentation import track_notes

_MIN_SECONDS = 0.1
_ONSET_DB = -30
_END_DB = -40
_SHORTEST_RUN_FRAMES = 15  # of 10 ms
_IN_TUNE = 0.7  # semitones
_MOST_OCTAVES = 2  # that names are off by, through transposing instruments and other numberings


def trim(audio: Tensor, sample_rate: int) -> Tensor:
    """From the onset until the note dies away, for at most `NOTE_SECONDS`."""
    hop = sample_rate // 200
    if len(audio) < _MIN_SECONDS * sample_rate:
        raise ValueError(f"shorter than {_MIN_SECONDS} s")
    level = audio.unfold(0, 4 * hop, hop).std(-1)
    if level.max() < 1e-9:
        raise ValueError("silent")
    first = int((level >= level.max() * 10 ** (_ONSET_DB / 20)).nonzero()[0])
    last = int((level >= level.max() * 10 ** (_END_DB / 20)).nonzero()[-1])
    note = audio[(first + 2) * hop if first else 0 : (last + 4) * hop][: int(NOTE_SECONDS * sample_rate)]
    if len(note) < _MIN_SECONDS * sample_rate:
        raise ValueError(f"sounds for less than {_MIN_SECONDS} s")
    return peak_normalize(note)


def _sounds(level: Tensor, threshold: Tensor, gap: int) -> list[list[int]]:
    """The first and last frames of each stretch over `threshold`; a dip of under `gap` frames does not part two."""
    stretches: list[list[int]] = []
    for start, stop in torch.nn.functional.pad((level > threshold).int(), (1, 1)).diff().nonzero().view(-1, 2).tolist():
        if stretches and start - stretches[-1][1] < gap:
            stretches[-1][1] = stop
        else:
            stretches.append([start, stop])
    return [stretch for stretch in stretches if stretch[1] - stretch[0] >= _SHORTEST_RUN_FRAMES]


def split_run(audio: Tensor, sample_rate: int, count: int) -> list[Tensor]:
    """The notes of a chromatic run that should have `count`. Its gaps may be short, noisy or filled with ringing."""
    hop = sample_rate // 100
    level = torch.nn.functional.pad(audio, (0, -len(audio) % hop)).view(-1, hop).std(-1)
    cuts = [
        _sounds(level, level.max() * 10 ** (-drop / 20), gap) for gap in (12, 5, 2) for drop in (34, 42, 26, 20, 14, 9)
    ]
    best = min(cuts, key=lambda stretches: abs(len(stretches) - count))
    if len(best) != count:  # no gaps at all, so the pitch has to tell
        best = min(best, _by_pitch(audio, sample_rate, hop), key=lambda stretches: abs(len(stretches) - count))
    ends = [0, *(stop for _, stop in best)]
    return [audio[max(start - 3, end) * hop : stop * hop] for (start, stop), end in zip(best, ends)]


def _by_pitch(audio: Tensor, sample_rate: int, hop: int) -> list[list[int]]:
    f0 = yin(audio, sample_rate=sample_rate, fmin=30, fmax=sample_rate / 3.5, frame_length=8 * hop, hop_length=hop)
    notes = track_notes(f0, sample_rate=sample_rate, hop_length=hop, min_duration=_SHORTEST_RUN_FRAMES / 100)
    return [[round(100 * note.onset), round(100 * note.offset)] for note in notes]


def _harmonic_numbers(power: Tensor, pitch: float, sample_rate: int) -> Tensor:
    return torch.arange(len(power)) * bin_width(len(power), sample_rate) / midi_to_hz(torch.tensor(pitch))


def _harmonic_share(power: Tensor, pitch: float, sample_rate: int) -> float:
    """The part of the energy above 20 Hz that lies on the harmonics of `pitch`."""
    number = _harmonic_numbers(power, pitch, sample_rate)
    on_harmonic = ((number - number.round()).abs() < (0.035 * number).clamp(0.08, 0.2)) & (number > 0.5)
    return float(power[on_harmonic].sum() / power[math.ceil(20 / bin_width(len(power), sample_rate)) :].sum())


def _lacks_odd_harmonics(power: Tensor, pitch: float, sample_rate: int) -> bool:
    """Whether they hold next to no energy, or no more than the gaps between the harmonics do."""
    number = _harmonic_numbers(power, pitch, sample_rate)
    odd = power[(number % 2 - 1).abs() < 0.15].sum()
    gaps = power[((number % 1 - 0.5).abs() < 0.075) & (number > 1)].sum()
    return bool(odd < 0.002 * power[number > 0.5].sum() or odd < 2 * gaps)


def sounding_pitch(audio: Tensor, named: float | None, sample_rate: int) -> float:
    """The pitch that is played: `named`, fine-tuned, and moved by whole octaves if it must be.

    YIN alone makes octave errors, so the spectrum has to confirm a correction.
    """
    window = 2 ** (sample_rate // 8).bit_length()
    f0 = yin(
        audio,
        sample_rate=sample_rate,
        fmin=25,
        fmax=sample_rate / 3.5,
        frame_length=window,
        threshold=0.15,
        max_aperiodicity=0.5,
    )
    heard = float(hz_to_midi(f0[f0 > 0].median()))  # NaN if nothing is voiced
    magnitude = spectrogram(audio, torch.hann_window(2 * window), window // 2)
    power = magnitude.square().sum(-1)
    if named is None and math.isnan(heard):
        raise ValueError("no pitch in its name, and none can be heard")
    pitch = heard if named is None else named
    share = _harmonic_share(power, pitch, sample_rate)
    octaves = 0 if math.isnan(heard) else round((heard - pitch) / 12)
    if abs(heard - pitch - 12 * octaves) < _IN_TUNE:
        moved = _harmonic_share(power, pitch + 12 * octaves, sample_rate)
        if (octaves > 0 and _lacks_odd_harmonics(power, pitch, sample_rate)) or (octaves < 0 and moved > share + 0.2):
            if abs(octaves) > _MOST_OCTAVES:
                raise ValueError(
                    f"named {pitch:g} but sounds {heard:.1f}, which is too far off to be a misnamed octave"
                )
            pitch += 12 * octaves
    elif share < 0.6:
        raise ValueError(f"named {pitch:g} but " + ("has no pitch" if math.isnan(heard) else f"sounds {heard:.1f}"))
    nominal = midi_to_hz(torch.full((1, magnitude.shape[-1]), float(pitch)))
    return float(hz_to_midi(refine_f0(magnitude, nominal, sample_rate=sample_rate).median()))
