"""What the recogniser sees of a note: its harmonics in time, read through the library's layers."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchtimbre import functional as F
from torchtimbre._checks import broadcast_shapes
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.cepstra import frequency_angle, projected
from torchtimbre.functional.harmonics import total_level
from torchtimbre.functional.units import DB_PER_NEPER, bin_width, count_up, floored, split_silence, to_db
from torchtimbre.kernels.readings import bin_levels, cosine_sums, nearest_rivals
from torchtimbre.kernels.registry import dispatch_forward
from torchtimbre.layers.base import ExactConstants
from torchtimbre.models.base import SAMPLE_RATE

HOP_LENGTH = 256
FRAMES = (-4, -2, -1, 0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 18, 20, 22, 25, 28, 32, 37, 43, 50)
"""Counted from a note's onset: dense over the attack, and on to 0.8 s."""
HARMONICS = (*range(1, 17), 18, 20, 23, 26, 30, 35, 41, 48)
PER_HARMONIC = ("present", "level", "transient", "prominence", "mistuning", "overlap", "rival", "noise", "width")
PER_FRAME = ("exists", "sounding", "pitch", "bend", "loudness", "share")
ORDER = 16
CHANNELS = len(PER_HARMONIC) * len(HARMONICS) + len(PER_FRAME) + ORDER
LONG_WINDOW = 1536
LEVEL_UNIT_DB = 20.0

_N_FFT = 2048
_SHORT_WINDOW = 512
_TOP_HZ = 7500.0  # under the resampler's roll-off
_RIVALS = 10
_PEAK_CENTS = 25.0  # enough for the stretched partials of a piano
_OVERLAP_HZ = 16.0
_OVERLAP_PENALTY = 0.8
_FLOOR_DB = -70.0
_BETWEEN = (-0.5, 0.5, -0.62, -0.38, -0.26, 0.26, 0.38, 0.62)  # of the F0, from a harmonic; the valleys come first
_FLANK_HZ = 14.0
_STEADY_FLANK_DB = -11.0  # the long window's level so far from a steady partial
_RIVAL_SLACK_HZ = 6.0
_RIVAL_FALL_DB = 10.0


class NoteTable(NamedTuple):
    """The notes of a batch of clips, each `(batch, notes)`. Times are in seconds. Padding has a negative pitch."""

    pitch: Tensor
    onset: Tensor
    offset: Tensor


def _bin_levels(magnitude: Tensor, places: Tensor) -> Tensor:
    """dB of the nearest bin: `(..., freq)` and `(..., points, harmonics)`, in bins -> the latter."""
    return DB_PER_NEPER * dispatch_forward("readings", bin_levels, magnitude, places.flatten(-2)).view(places.shape)


def _in_bins(magnitude: Tensor, freqs_hz: Sequence[Tensor]) -> Tensor:
    return torch.stack(list(freqs_hz), -2) / bin_width(magnitude.shape[-1], SAMPLE_RATE)


def _levels_at(magnitude: Tensor, *freqs_hz: Tensor) -> Tensor:
    """dB at several `(..., harmonics)` frequencies, stacked as `(..., points, harmonics)`."""
    return _bin_levels(magnitude, _in_bins(magnitude, freqs_hz))


def _levels_between_bins(magnitude: Tensor, *freqs_hz: Tensor) -> Tensor:
    """As `_levels_at`, but interpolated."""
    place = _in_bins(magnitude, freqs_hz).nan_to_num(0).clamp(0, magnitude.shape[-1] - 2)
    below = place.detach().floor()
    return torch.lerp(_bin_levels(magnitude, below), _bin_levels(magnitude, below + 1), place - below)


def _rival_level(magnitude: Tensor, shared_hz: Tensor, rival_f0: Tensor) -> Tensor:
    """The dB that a rival probably adds at `shared_hz`, going by its harmonics to either side."""
    neighbours = shared_hz - rival_f0, shared_hz + rival_f0
    points = (hz + slack for hz in neighbours for slack in (-_RIVAL_SLACK_HZ, _RIVAL_SLACK_HZ))
    below, above = _levels_at(magnitude, *points).unflatten(-2, (2, 2)).amax(-2).unbind(-2)
    is_fundamental = shared_hz < 1.5 * rival_f0
    return (torch.where(is_fundamental, above + _RIVAL_FALL_DB, below) + above) / 2


def _mudc(series_hz: Tensor, level: Tensor, reliable: Tensor) -> Tensor:
    """As `uniform_discrete_cepstrum` gives it, scaled by the number of harmonics that count."""
    is_seen = reliable > 0
    angle = frequency_angle(torch.where(is_seen, series_hz, 0), SAMPLE_RATE, mel=True)
    weight = torch.where(is_seen, level - _FLOOR_DB, 0) * reliable
    mudc = projected(angle, weight, ORDER, partial(dispatch_forward, "readings", cosine_sums))
    return mudc / (20 * reliable.sum(-1, keepdim=True) + 20)


class HarmonicPatches(ExactConstants):
    """A long window resolves the harmonics of a chord, and a short one follows attacks."""

    long_window: Tensor
    short_window: Tensor
    numbers: Tensor
    frames: Tensor

    def __init__(self) -> None:
        super().__init__()
        self._constant("long_window", torch.hann_window(LONG_WINDOW) / LONG_WINDOW)
        self._constant("short_window", torch.hann_window(_SHORT_WINDOW) / _SHORT_WINDOW)
        self._constant("numbers", torch.tensor(HARMONICS))
        self._constant("frames", torch.tensor(FRAMES))

    def _spectra(self, audio: Tensor) -> tuple[Tensor, Tensor]:
        """Each `(..., time, freq)`."""
        long = F.spectrogram(audio, self.long_window.to(audio.dtype), HOP_LENGTH, _N_FFT)
        return long.mT, F.spectrogram(audio, self.short_window.to(audio.dtype), HOP_LENGTH).mT

    def _read(self, long: Tensor, short: Tensor, nominal: Tensor, rivals: Tensor, sounding: Tensor) -> Tensor:
        """Spectra `(n, time, freq)`, F0s `(n, time)` and `(n, time, rivals)` -> `(n, time, CHANNELS)`."""
        f0 = F.refine_f0(long.mT, nominal[:, None], sample_rate=SAMPLE_RATE, tolerance_cents=90)
        peaks = F.harmonic_peaks(
            long.mT, f0, sample_rate=SAMPLE_RATE, harmonics=HARMONICS[-1], tolerance_cents=_PEAK_CENTS
        )
        # From here on everything is (n, time, harmonics), or (n, time, 1).
        found_hz, amps_db, present = (x[:, 0].mT for x in peaks)
        f0 = f0.mT
        series_hz = f0 * count_up(HARMONICS[-1], f0, start=1)
        present = (present & (series_hz < _TOP_HZ)).to(f0.dtype)
        overlap, claimant = dispatch_forward("readings", nearest_rivals, series_hz, rivals, _OVERLAP_HZ)
        loudness = total_level(amps_db, present, -1)
        level = (amps_db - loudness).clamp_min(_FLOOR_DB)
        mudc = _mudc(series_hz, level, present * (1 - _OVERLAP_PENALTY * overlap))

        present, level, found_hz, overlap, claimant = (
            x.index_select(-1, self.numbers - 1) for x in (present, level, found_hz, overlap, claimant)
        )
        expected_hz = f0 * self.numbers
        rival = _rival_level(long, expected_hz, claimant) - loudness
        between = _levels_at(long, *(expected_hz + side * f0 for side in _BETWEEN))
        valley = between[..., :2, :].amin(-2) - loudness
        noise = between.mean(-2) - loudness
        flanks = _levels_between_bins(long, found_hz - _FLANK_HZ, found_hz + _FLANK_HZ).mean(-2)
        quick = (_levels_at(short, expected_hz).squeeze(-2) - loudness).clamp_min(_FLOOR_DB)
        mixture = to_db(torch.linalg.vector_norm(long, dim=-1, keepdim=True))
        per_harmonic = {
            "present": present,
            "level": level / LEVEL_UNIT_DB + 1.5,
            "transient": (quick - level).clamp(-24, 24) / 8,
            "prominence": (level - valley.clamp_min(_FLOOR_DB - 10)).clamp(-10, 50) / 15 - 1,
            "mistuning": ((found_hz - expected_hz) / 4).clamp(-30, 30).asinh(),
            "overlap": 2 * overlap,
            "rival": overlap * ((rival - level).clamp(-30, 15) / 15 + 1),
            "noise": noise.clamp_min(_FLOOR_DB - 20) / LEVEL_UNIT_DB + 2.3,
            "width": ((flanks - loudness - level - _STEADY_FLANK_DB) / 2).clamp(-10, 10).asinh(),
        }
        pitch = F.hz_to_midi(nominal[..., None])
        per_frame = {
            "exists": torch.ones_like(pitch),
            "sounding": sounding[..., None].to(pitch.dtype),
            "pitch": pitch,
            "bend": F.hz_to_midi(f0) - pitch,
            "loudness": loudness,
            "share": (loudness - mixture).clamp_min(-40) / 10 + 1,
        }
        columns = [per_harmonic[name] * present for name in PER_HARMONIC] + [per_frame[name] for name in PER_FRAME]
        return torch.cat([*columns, mudc], -1)

    @full_precision
    def of_notes(self, audio: Tensor, notes: NoteTable, item: Tensor, index: Tensor) -> Tensor:
        """`(n, len(FRAMES), CHANNELS)` for the notes `notes[item, index]` of `(batch, samples)` audio."""
        long, short = self._spectra(audio)
        count = long.shape[1]
        per_second = SAMPLE_RATE / HOP_LENGTH
        start = (notes.onset * per_second).round().long()
        stop = torch.maximum((notes.offset * per_second).round().long(), start + 1)
        frames = start[item, index, None].clamp(0, count - 1) + self.frames  # (n, time)
        is_playing = (frames[..., None] >= start[item, None]) & (frames[..., None] < stop[item, None])
        hz = F.midi_to_hz(notes.pitch.to(audio.dtype))
        is_rival = (notes.pitch[item] >= 0) & (count_up(hz.shape[1], index) != index[:, None])
        rivals = ((hz[item] * is_rival)[:, None] * is_playing).topk(min(_RIVALS, hz.shape[1])).values
        rows = (item[:, None] * count + frames.clamp(0, count - 1)).flatten()
        long, short = (x.flatten(0, 1).index_select(0, rows).unflatten(0, frames.shape) for x in (long, short))
        sounding = (self.frames >= 0) & (frames < torch.maximum(stop[item, index, None], frames[:, :1] - FRAMES[0] + 1))
        features = self._read(long, short, hz[item, index, None].expand(frames.shape), rivals, sounding)
        return features * ((frames >= 0) & (frames < count))[..., None]

    @full_precision
    def of_sources(self, audio: Tensor, f0: Tensor, floor: float = 0.0) -> Tensor:
        """audio `(..., samples)`, f0 `(..., sources, time)` -> `(..., sources, time, CHANNELS)`.

        While a source is silent, the spectrum is read at the pitch of its nearest note. `floor` lies under it.
        """
        long, short = (floored(magnitude, floor) for magnitude in self._spectra(audio))
        if f0.shape[-1] != long.shape[-2]:
            raise ValueError(f"f0 must have the {long.shape[-2]} frames of the audio, got {tuple(f0.shape)}")
        batch = broadcast_shapes(audio.shape[:-1], f0.shape[:-2])
        sources, count = f0.shape[-2:]
        f0, sounding = split_silence(f0.to(audio.dtype).expand(*batch, -1, -1))
        time = torch.arange(count, device=f0.device)
        before = torch.where(sounding, time, -2 * count).cummax(-1).values
        after = torch.where(sounding, time, 3 * count).flip(-1).cummin(-1).values.flip(-1)
        held = f0.gather(-1, torch.where(time - before <= after - time, before, after).clamp(0, count - 1))
        others = ~torch.eye(sources, dtype=torch.bool, device=f0.device)[:, None]
        rivals = ((f0 * sounding).mT[..., None, :, :] * others).topk(min(_RIVALS, sources)).values
        long, short = (x[..., None, :, :].expand(*batch, sources, -1, -1) for x in (long, short))
        flat = (x.flatten(0, len(batch)) for x in (long, short, held, rivals, sounding))
        return self._read(*flat).view(*batch, sources, count, CHANNELS)

    def cut_notes(self, features: Tensor, sounding: Tensor) -> Tensor:
        """`(n, time, CHANNELS)` and where each of several notes sounds, `(n, notes, time)` -> their patches."""
        frames = sounding.int().argmax(-1, keepdim=True) + self.frames  # (n, notes, len(FRAMES))
        exists = (frames >= 0) & (frames < features.shape[1])
        frames = frames.clamp(0, features.shape[1] - 1)
        rows = frames.flatten(1)[..., None].expand(-1, -1, features.shape[2])
        patches = features.gather(1, rows).unflatten(1, frames.shape[1:])
        # A source may go on to its next note, which is no part of this one.
        is_flag = count_up(CHANNELS, frames) == len(PER_HARMONIC) * len(HARMONICS) + PER_FRAME.index("sounding")
        return patches * (exists[..., None] & (sounding.gather(-1, frames)[..., None] | ~is_flag))
