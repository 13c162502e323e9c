"""Endless labelled passages of music: planned on the host, and rendered in batches on the mixer's device."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn

from torchtimbre.data.bank import BANK_SAMPLE_RATE, NoteBank
from torchtimbre.data.recorded.tracks import Track
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.units import peak_normalize, peak_of
from torchtimbre.mixing.generator import Seed, TensorGenerator
from torchtimbre.mixing.pitch_tracks import f0_by_note, f0_in_lanes
from torchtimbre.mixing.plan import surroundings
from torchtimbre.mixing.plan.arrangement import DRUM_PART
from torchtimbre.mixing.plan.drumming import Drummer
from torchtimbre.mixing.plan.phrases import Phrases
from torchtimbre.mixing.plan.planner import Planner
from torchtimbre.mixing.plan.players import find_players, lay_out_samples
from torchtimbre.mixing.plan.production import CURVE_POINTS, LOWEST_HZ, Master
from torchtimbre.mixing.render import effects, studio
from torchtimbre.mixing.render.mixdown import Mixdown, PlannedBatch
from torchtimbre.mixing.render.sampler import play
from torchtimbre.mixing.settings import PassageSettings

_NOISES = 48
_NOISE_SECONDS = 4
_EQUALISER_TAPS = 1024  # room for its ringing, which would otherwise wrap around
_QUIETEST_MIX = 1e-3  # RMS; a fainter one is not brought up to the level of the rest


class Passages(NamedTuple):
    """A batch of passages. Unless the settings are `plain`, its notes have errors on purpose.

    Args:
        audio: `(batch, samples)`.
        label: `(batch, notes)` in order of onset, as the next four are. It indexes the mixer's `classes`. It is their
            number for a false note, and -1 for padding.
        part: notes that share one of 0 or more have one player.
        pitch: a fractional MIDI number.
        onset: in seconds. It may lie before the audio.
        offset: in seconds. It may lie past the audio.
        sample_rate: of the audio, in Hz.
    """

    audio: Tensor
    label: Tensor
    part: Tensor
    pitch: Tensor
    onset: Tensor
    offset: Tensor
    sample_rate: int

    def f0(self, hop_length: int) -> Tensor:
        """`(batch, notes, time)` in Hz, 0 where silent, for centred frames `hop_length` samples apart."""
        return f0_by_note(self, hop_length)

    def f0_lanes(self, hop_length: int) -> tuple[Tensor, Tensor]:
        """The same in far less memory: notes that do not overlap share a row. It waits for the device once.

        Args:
            hop_length: samples from one centred frame to the next.

        Returns:
            The F0s `(batch, lanes, time)`, and in that shape each one's index among the notes, or -1 where silent.
        """
        return f0_in_lanes(self, hop_length)


class Stems(NamedTuple):
    """Passages with all that went into them."""

    passages: Passages
    parts: Tensor
    """`(batch, parts, samples)`."""
    drums: Tensor
    """`(batch, samples)`."""
    strokes: Tensor
    """`(batch, strokes, 3)`: each one's time, its place among `DRUMS` or -1, and its level in dB."""


def _fft_size(least: int) -> int:
    return 2 * next_fast_len(math.ceil(least / 2), real=True)


class PassageMixer(nn.Module):
    """Plays scores, or music that it composes, on a bank's notes. Move it with `.to(device)`.

    `mixer(batch_size, seed)` gives `Passages`. They depend on `seed` alone, an integer or a tuple of them.

    Args:
        bank: the notes to play on. It may be None if there are `tracks`.
        settings: what to draw; the default suits a recogniser, and spoils the labels. `PassageSettings.plain()`
            keeps them exact.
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
            strokes = surroundings.read_sounds(settings.drum_strokes, rate) or effects.made_strokes(rate)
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
        """The spectra of the buses through their equalisers, `(buses, 2, freq)`."""
        size = _fft_size(buses.shape[-1] + _EQUALISER_TAPS)
        hz = torch.fft.rfftfreq(size, 1 / self.sample_rate, device=buses.device).clamp_min(LOWEST_HZ)
        octaves = math.log2(self.sample_rate / 2 / LOWEST_HZ)
        point = ((hz / LOWEST_HZ).log2() * ((CURVE_POINTS - 1) / octaves)).long()
        return torch.fft.rfft(buses, size).mul_(mixdown.equalisers.gather(-1, point.expand(len(buses), 2, -1)))

    def _summed(self, spectra: Tensor, mixdown: Mixdown, room: Tensor, length: int) -> Tensor:
        """`(passages, length)`: each passage's buses together in its room."""
        direct = (1 + mixdown.sends**2).rsqrt()
        passages = torch.arange(len(mixdown.masters), device=spectra.device)
        routing = torch.stack([direct, direct * mixdown.sends])[:, None] * (passages[:, None] == mixdown.passage_of_bus)
        mixed = routing.repeat_interleave(2, -1) @ torch.view_as_real(spectra).flatten(0, 1).flatten(1)
        dry, sent = torch.fft.irfft(torch.view_as_complex(mixed.unflatten(-1, (-1, 2))))[..., :length]
        return dry + self._reverberation(sent, room)

    def _apart(self, spectra: Tensor, mixdown: Mixdown, room: Tensor, length: int) -> Tensor:
        """`(buses, length)`: each bus alone in its passage's room."""
        sends = mixdown.sends[:, None]
        dry = torch.fft.irfft(spectra.sum(1))[:, :length] * (1 + sends**2).rsqrt()
        return dry + self._reverberation(dry * sends, room[mixdown.passage_of_bus])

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
    def _mix(self, masters: Tensor, mixdown: Mixdown, length: int, stems: int) -> tuple[Tensor, Tensor]:
        """`(passages, length)`, and so many `stems` of each, `(passages, stems, length)`: its parts, then its drums."""
        master = dict(zip(Master._fields, masters.split(1, -1)))
        music = masters.new_zeros(len(masters), length)
        sources = masters.new_zeros(len(masters), stems, length)
        if len(mixdown.sends):
            spectra = self._equalised(self._buses(mixdown, length), mixdown)
            music = self._summed(spectra, mixdown, master["room"][:, 0], length)
        if len(mixdown.sends) and stems:
            part = mixdown.part_of_bus
            has_stem = (part >= 0) | (part == DRUM_PART)
            stem = mixdown.passage_of_bus * stems + torch.where(part >= 0, part, stems - 1)
            buses = self._apart(spectra, mixdown, master["room"][:, 0], length)
            sources.flatten(0, 1).index_add_(0, stem, buses * has_stem[:, None])

        level = studio.rms(music).clamp_min(_QUIETEST_MIX)
        audio = studio.limited(music / level, master["limiter"])
        audio += master["noise_gain"] * self._noise(master["noise"], master["noise_start"], length)
        audio.index_add_(0, mixdown.hum_rows, mixdown.hums)
        if len(rows := mixdown.codec_rows):
            audio[rows] = studio.lossy(audio[rows], master["codec_floor"][rows], master["codec_noise"][rows])
        if stems:
            # The limiter turns all the sources down together.
            gain = studio.limiter_gain(music / level, master["limiter"]) / level
            sources *= (gain * master["peak"] / peak_of(audio))[:, None]
        return master["peak"] * peak_normalize(audio), sources

    def plan(self, batch_size: int, seed: Seed, settings: PassageSettings) -> PlannedBatch:
        """The host's half of `render`, which takes the same `batch_size`, `seed` and `settings`."""
        return PlannedBatch.draw(self.planner, settings, batch_size, seed, for_cpu=self.audio.is_cpu)

    @torch.no_grad()
    def _rendered(self, batch: PlannedBatch, stems: int) -> tuple[Passages, Tensor]:
        device = self.audio.device
        mixdowns = (mixdown.map(lambda x: x.to(device, non_blocking=True)) for mixdown in batch.mixdowns)
        mixed = (self._mix(mixdown.masters, mixdown, batch.length, stems) for mixdown in mixdowns)
        audio, sources = map(torch.cat, zip(*mixed))
        label, part, pitch, onset, offset = batch.labels.to(device, non_blocking=True)
        return Passages(audio, label.long(), part.long(), pitch, onset, offset, self.sample_rate), sources

    def render_planned(self, batch: PlannedBatch) -> Passages:
        """The device's half of `render`: the passages of a `batch` that `plan` gave. It never waits."""
        return self._rendered(batch, 0)[0]

    def _stems(self, batch: PlannedBatch) -> Stems:
        if self.planner.mix_share:
            raise ValueError("some tracks are whole mixes, whose sources are not known; give only solos and stems")
        passages, sources = self._rendered(batch, batch.parts + 1)
        return Stems(passages, sources[:, :-1], sources[:, -1], batch.strokes.to(sources.device, non_blocking=True))

    def with_sources(self, batch_size: int, seed: int | Sequence[int]) -> tuple[Passages, Tensor]:
        """The same passages as calling the mixer gives, and the sound of each part. It never waits for the device.

        Args:
            batch_size: how many passages.
            seed: an integer or a tuple of them.

        Returns:
            The passages, and their sources `(batch, parts, samples)`, which `part` indexes. Each has its effects and
            its room. They add up to the audio, less drums, backdrops, noise, hum and the codec.
        """
        passages, parts, _, _ = self._stems(self.plan(batch_size, seed, self.settings))
        return passages, parts

    def render(self, batch_size: int, seed: int | Sequence[int], settings: PassageSettings) -> Passages:
        """`batch_size` passages for a `seed`, with other `settings`, whose files and weights are not read."""
        return self.render_planned(self.plan(batch_size, seed, settings))

    def forward(self, batch_size: int, seed: int | Sequence[int]) -> Passages:
        """`batch_size` passages, which `seed` decides."""
        return self.render(batch_size, seed, self.settings)
