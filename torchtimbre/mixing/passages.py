"""Endless labelled passages of music: planned on the host, and rendered in batches on the mixer's device."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn

from torchtimbre.data.bank import BANK_SAMPLE_RATE, NoteBank
from torchtimbre.data.tracks import Track
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.units import peak_normalize
from torchtimbre.mixing import effects, studio, surroundings
from torchtimbre.mixing.drumming import Drummer, made_strokes
from torchtimbre.mixing.generator import Seed, TensorGenerator
from torchtimbre.mixing.mixdown import Mixdown, PlannedBatch
from torchtimbre.mixing.mixer import Chords
from torchtimbre.mixing.phrases import Phrases
from torchtimbre.mixing.planner import Planner
from torchtimbre.mixing.players import find_players, lay_out_samples
from torchtimbre.mixing.production import CURVE_POINTS, LOWEST_HZ, Master
from torchtimbre.mixing.sampler import play
from torchtimbre.mixing.settings import PassageSettings

_NOISES = 48
_NOISE_SECONDS = 4
_EQUALISER_TAPS = 1024  # room for its ringing, which would otherwise wrap around
_QUIETEST_MIX = 1e-3  # RMS; a fainter one is not brought up to the level of the rest


class Passages(NamedTuple):
    """A batch of passages.

    `audio` is `(batch, samples)`. The other tensors are `(batch, notes)`, in order of onset. `label` indexes the
    mixer's `classes`; it is their number for a false note, and -1 for padding. Notes that share a `part` of 0 or
    more have one player. `pitch` is a fractional MIDI number. Times are in seconds, and may lie outside the audio.
    """

    audio: Tensor
    label: Tensor
    part: Tensor
    pitch: Tensor
    onset: Tensor
    offset: Tensor
    sample_rate: int

    def f0(self, hop_length: int) -> Tensor:
        """`(batch, notes, time)` in Hz, 0 where silent, for centred frames."""
        return Chords(self.audio, self.label, self.pitch, self.onset, self.offset, self.sample_rate).f0(hop_length)


def _fft_size(least: int) -> int:
    return 2 * next_fast_len(math.ceil(least / 2), real=True)


class PassageMixer(nn.Module):
    """Plays scores, or music that it composes, on a bank's notes. Move it with `.to(device)`.

    `mixer(batch_size, seed)` gives `Passages`. They depend on `seed` alone, an integer or a tuple of them.

    Args:
        bank: the notes to play on. It may be None if there are `tracks`.
        settings: what to draw; the default suits a recogniser.
        classes: the names that labels index. The default is the instruments of the bank and the tracks.
        tracks: real recordings, from `torchtimbre.training.load_recordings`, whose phrases also serve as parts.

    Example:
        >>> mixer = tt.PassageMixer(tt.load_bank("builtin"), tt.PassageSettings(seconds=2, bands=0.5))
        >>> mixer(4, seed=0).audio.shape
        torch.Size([4, 32000])
    """

    audio: Tensor
    rooms: Tensor
    noises: Tensor

    def __init__(
        self,
        bank: NoteBank | None,
        settings: PassageSettings | None = None,
        *,
        classes: Sequence[str] | None = None,
        tracks: Sequence[Track] = (),
    ) -> None:
        super().__init__()
        if bank is None and not tracks:
            raise ValueError("a mixer needs a bank or tracks, got neither")
        self.settings = settings = settings or PassageSettings()
        self.sample_rate = rate = bank.sample_rate if bank else BANK_SAMPLE_RATE
        if tracks and rate != BANK_SAMPLE_RATE:
            raise ValueError(f"with tracks, the bank's sample rate must be {BANK_SAMPLE_RATE}, got {rate}")
        recorded = sorted({name for track in tracks for name in track.instruments})
        instruments = tuple(dict.fromkeys([*(bank.instruments if bank else ()), *recorded]))
        self.classes = tuple(classes or instruments)
        if not set(instruments) <= set(self.classes):
            raise ValueError(f"classes must include all of {instruments}, got {self.classes}")

        device = bank.audio.device if bank else torch.device("cpu")
        with torch.device("cpu"):
            bank = bank.to("cpu") if bank else None
            players = find_players(bank, settings.collection_weights) if bank else []
            strokes = surroundings.read_sounds(settings.drum_strokes, rate) or made_strokes(rate)
            audio, samples = lay_out_samples(bank, players, list(strokes.values()), rate)
            drummer = Drummer(samples, [path.stem for path in strokes])
            phrases = Phrases(tracks, settings.collection_weights, rate)
            self.planner = Planner(self.classes, rate, players, samples, drummer, phrases, settings)
            rooms = surroundings.room_tails(surroundings.read_sounds(settings.rooms, rate).values(), rate)
            noises = effects.noise_pool(TensorGenerator(0), _NOISES, _NOISE_SECONDS * rate, rate)
        self.register_buffer("audio", audio, persistent=False)
        self.register_buffer("rooms", rooms, persistent=False)
        self.register_buffer("noises", noises, persistent=False)
        self.to(device)

    def _buses(self, mixdown: Mixdown, length: int) -> Tensor:
        """`(buses, 2, length)`: each part, through the effects that come before its equaliser."""
        buses = play(mixdown.sounds, mixdown.blocks, self.audio, len(mixdown.sends), length, self.sample_rate)
        buses[mixdown.clip_rows, 0] = mixdown.clips
        if len(rows := mixdown.drive_rows):
            buses[rows] = studio.overdriven(buses[rows], mixdown.drives)
        if len(rows := mixdown.compression_rows):
            buses[rows] = studio.compressed(buses[rows], mixdown.compressions)
        if len(rows := mixdown.delay_rows):
            buses[rows] = studio.delayed(buses[rows], mixdown.delays, self.sample_rate)
        return buses

    def _equalised(self, buses: Tensor, mixdown: Mixdown) -> Tensor:
        """`(2, passages, length)`: the sum of each passage's buses, and what they send to its room."""
        length = buses.shape[-1]
        size = _fft_size(length + _EQUALISER_TAPS)
        hz = torch.fft.rfftfreq(size, 1 / self.sample_rate, device=buses.device).clamp_min(LOWEST_HZ)
        octaves = math.log2(self.sample_rate / 2 / LOWEST_HZ)
        point = ((hz / LOWEST_HZ).log2() * ((CURVE_POINTS - 1) / octaves)).long()
        gains = mixdown.equalisers.gather(-1, point.expand(len(buses), 2, -1))
        spectra = torch.view_as_real(torch.fft.rfft(buses, size).mul_(gains))  # (buses, 2, freq, 2)
        direct = (1 + mixdown.sends**2).rsqrt()
        passages = torch.arange(len(mixdown.masters), device=buses.device)
        routing = torch.stack([direct, direct * mixdown.sends])[:, None] * (passages[:, None] == mixdown.passage_of_bus)
        mixed = routing.repeat_interleave(2, -1) @ spectra.flatten(0, 1).flatten(1)  # (2, passages, freq × 2)
        return torch.fft.irfft(torch.view_as_complex(mixed.unflatten(-1, (-1, 2))), size)[..., :length]

    def _reverberation(self, sent: Tensor, room: Tensor) -> Tensor:
        length = sent.shape[-1]
        tails = self.rooms[(room * (len(self.rooms) - 1)).round().long(), :length]
        size = _fft_size(length + tails.shape[-1])
        return torch.fft.irfft(torch.fft.rfft(sent, size) * torch.fft.rfft(tails, size), size)[:, :length]

    def _noise(self, row: Tensor, start: Tensor, length: int) -> Tensor:
        count, period = self.noises.shape
        place = ((start * period).long() + torch.arange(length, device=start.device)) % period
        return self.noises[(row * (count - 1)).round().long(), place]

    @full_precision
    def _mix(self, masters: Tensor, mixdown: Mixdown, length: int) -> Tensor:
        """`(passages, length)`."""
        master = dict(zip(Master._fields, masters.split(1, -1)))
        audio = masters.new_zeros(len(masters), length)
        if len(mixdown.sends):
            dry, sent = self._equalised(self._buses(mixdown, length), mixdown)
            audio = dry + self._reverberation(sent, master["room"][:, 0])
        audio = studio.limited(audio / studio.rms(audio).clamp_min(_QUIETEST_MIX), master["limiter"])
        audio += master["noise_gain"] * self._noise(master["noise"], master["noise_start"], length)
        audio.index_add_(0, mixdown.hum_rows, mixdown.hums)
        if len(rows := mixdown.codec_rows):
            audio[rows] = studio.lossy(audio[rows], master["codec_floor"][rows], master["codec_noise"][rows])
        return master["peak"] * peak_normalize(audio)

    def plan(self, batch_size: int, seed: Seed, settings: PassageSettings) -> PlannedBatch:
        """The host's half of `render`, which takes the same `batch_size`, `seed` and `settings`."""
        return PlannedBatch.draw(self.planner, settings, batch_size, seed, for_cpu=self.audio.is_cpu)

    @torch.no_grad()
    def render_planned(self, batch: PlannedBatch) -> Passages:
        """The device's half of `render`: the passages of a `batch` that `plan` gave. It never waits."""
        device = self.audio.device
        mixdowns = (mixdown.map(lambda x: x.to(device, non_blocking=True)) for mixdown in batch.mixdowns)
        audio = torch.cat([self._mix(mixdown.masters, mixdown, batch.length) for mixdown in mixdowns])
        label, part, pitch, onset, offset = batch.labels.to(device, non_blocking=True)
        return Passages(audio, label.long(), part.long(), pitch, onset, offset, self.sample_rate)

    def render(self, batch_size: int, seed: int | Sequence[int], settings: PassageSettings) -> Passages:
        """`batch_size` passages for a `seed`, with other `settings`, whose files and weights are not read."""
        return self.render_planned(self.plan(batch_size, seed, settings))

    def forward(self, batch_size: int, seed: int | Sequence[int]) -> Passages:
        """`batch_size` passages, which `seed` decides."""
        return self.render(batch_size, seed, self.settings)
