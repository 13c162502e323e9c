"""Endless labelled mixtures, drawn in batches on the device that holds the notes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import soxr
import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn

from torchtimbre._devices import host_by_default
from torchtimbre._numbers import check_count
from torchtimbre.data.bank import NoteBank
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.units import from_db
from torchtimbre.mixing.chords.chord_composer import Composer, Score
from torchtimbre.mixing.generator import TensorGenerator
from torchtimbre.mixing.pitch_tracks import f0_by_note, f0_in_lanes
from torchtimbre.mixing.plan.players import OVERSAMPLING
from torchtimbre.mixing.render import effects
from torchtimbre.mixing.settings import MixerSettings

_MIX_RMS = 0.1
_POOL_SAMPLES = 2**23
_CPU_CHUNK_SAMPLES = 2**19


class Chords(NamedTuple):
    """A batch of mixtures.

    Args:
        audio: `(batch, samples)`.
        label: `(batch, sources)`, as the next three are. It indexes the mixer's `classes`, and is -1 for no source.
        pitch: a fractional MIDI number.
        onset: in seconds.
        offset: in seconds.
        sample_rate: of the audio, in Hz.
    """

    audio: Tensor
    label: Tensor
    pitch: Tensor
    onset: Tensor
    offset: Tensor
    sample_rate: int

    def f0(self, hop_length: int) -> Tensor:
        """`(batch, sources, time)` in Hz, 0 where silent, for centred frames `hop_length` samples apart."""
        return f0_by_note(self, hop_length)

    def f0_lanes(self, hop_length: int) -> tuple[Tensor, Tensor]:
        """The same in far less memory: notes that do not overlap share a row. It waits for the device once.

        Args:
            hop_length: samples from one centred frame to the next.

        Returns:
            The F0s `(batch, lanes, time)`, and in that shape each one's index among the notes, or -1 where silent.
        """
        return f0_in_lanes(self, hop_length)


def _oversample(bank: NoteBank) -> Tensor:
    audio = bank.audio.cpu()
    notes = torch.zeros(len(bank), OVERSAMPLING * audio.shape[1] + 2, dtype=torch.float16)
    for note, target in zip(audio, notes):
        target[:-2] = torch.from_numpy(soxr.resample(note.float().numpy(), 1, OVERSAMPLING))
    return notes


class ChordMixer(nn.Module):
    """Mixes a bank's notes into chords or short polyphonic passages. Move it with `.to(device)`.

    `mixer(batch_size, seed)` gives `Chords`. They depend on `seed` alone, an integer or a tuple of them.

    Args:
        bank: the notes to mix.
        settings: what to draw; the default suits training.
        classes: the names that labels index. The default is the bank's instruments.

    Example:
        >>> tt.ChordMixer(tt.load_bank("builtin"))(16, seed=0).audio.shape
        torch.Size([16, 16000])
    """

    notes: Tensor
    labels: Tensor
    time: Tensor
    channels: Tensor
    lowpasses: Tensor
    noises: Tensor
    drums: Tensor

    @host_by_default()
    def __init__(
        self, bank: NoteBank, settings: MixerSettings | None = None, *, classes: Sequence[str] | None = None
    ) -> None:
        super().__init__()
        self.settings = settings = settings or MixerSettings()
        self.classes = tuple(classes or bank.instruments)
        self.sample_rate = bank.sample_rate
        if not set(bank.instruments) <= set(self.classes):
            raise ValueError(f"classes must include all of {bank.instruments}, got {self.classes}")
        self.composer = Composer(bank, settings)
        rate = bank.sample_rate
        generator = TensorGenerator(0)
        samples = round(settings.seconds * rate)
        taps = min(int(effects.ROOM_SECONDS * rate), samples)
        self.fft_size = size = 2 * next_fast_len((samples + taps + 1) // 2, real=True)
        self.is_filtered = settings.eq_db + settings.reverb + settings.lowpass > 0
        count = min(max(_POOL_SAMPLES // size, 16), 1024)
        buffers = {
            "notes": _oversample(bank),
            "labels": torch.tensor([self.classes.index(name) for name in bank.instruments]),
            "time": torch.arange(samples) / rate,
            "channels": torch.view_as_real(
                effects.channel_pool(generator, count if self.is_filtered else 1, size, taps, rate, settings)
            ),
            "lowpasses": effects.lowpass_pool(generator, 64, size, rate, settings.lowpass),
            "noises": effects.noise_pool(generator, count // 4 if settings.noise else 1, 2 * samples, rate),
            "drums": effects.drum_pool(generator, count // 4 if settings.drums else 1, 2 * samples, rate),
        }
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer, persistent=False)
        self.to(bank.audio.device)

    def _play(self, score: Score, generator: TensorGenerator) -> Tensor:
        """`(voices, notes)` of a score as `(voices, notes, samples)`, each at unit RMS."""
        row, _, _, rate, onset, offset, skip = (field[..., None] for field in score)
        shape = row.shape
        time = self.time
        settings = self.settings
        speed = rate * (OVERSAMPLING * self.sample_rate)
        position = (speed * time).add_((skip - onset) * speed)
        # Voices come in no special order, so the first few may as well be the ones with vibrato.
        swaying = int(settings.vibrato * shape[0] + generator.seed % 997 / 997)
        turn = 2 * math.pi * generator.uniform(4, 7, swaying, shape[1], 1)
        depth = generator.uniform(0.003, 0.03, *turn.shape) * speed[:swaying] / turn
        position[:swaying] += (turn * time).sin_().mul_(depth)
        notes = self.notes.flatten()
        width = self.notes.shape[1]
        integer = torch.int32 if len(notes) < 2**31 else torch.int64
        index = position.clamp_(0, width - 2).to(integer).add_((row * width).to(integer)).flatten()
        before, after = (notes[k:].index_select(0, index).view_as(position).float() for k in (0, 1))
        sound = before.lerp_(after, position.frac_())
        rise = torch.where(skip > 0, generator.uniform(0.01, 0.07, *shape), 0.001)
        fall = generator.uniform(0.02, 0.12, *shape)
        fade_in = (time * (1 / rise)).add_(0.5 - onset / rise)
        fade_out = (time * (-1 / fall)).add_(0.8 + offset / fall)
        sound *= torch.minimum(fade_in, fade_out, out=fade_in).clamp_(0, 1)
        heard = (offset.clamp(0, settings.seconds) - onset.clamp(0, settings.seconds)) * self.sample_rate
        scale = heard.sqrt() / torch.linalg.vector_norm(sound, dim=-1, keepdim=True).clamp_min(1e-3)
        scale = scale * from_db(generator.spread(settings.gain_db, shape[0], 1, 1))
        return sound.mul_(scale)

    def _filtered(self, sound: Tensor, channels: Tensor) -> Tensor:
        return torch.fft.rfft(sound, self.fft_size).mul_(torch.view_as_complex(channels))

    def _mix(
        self, score: Score, item: Tensor, batch: int, generator: TensorGenerator, apart: list[Tensor] | None
    ) -> Tensor:
        """Each voice through its own channel, summed into the mixture that `item` names.

        If there is a list `apart`, it gets the sound of the notes, `(voices, notes, samples)`, a few voices at a time.
        """
        samples = len(self.time)
        # On a CPU, a few voices at a time stay in cache through the many passes over them.
        on_cpu = self.time.device.type == "cpu"
        step = max(_CPU_CHUNK_SAMPLES // (samples * score.row.shape[1]) if on_cpu else len(item), 1)
        mix = self.time.new_zeros(batch, *(self.channels.shape[1:] if self.is_filtered else (samples,)))
        for start in range(0, len(item), step):
            notes = self._play(Score(*(field[start : start + step] for field in score)), generator)
            voices = notes.sum(1) if notes.shape[1] > 1 else notes.squeeze(1)
            if self.is_filtered:
                channels = self.channels.index_select(0, generator.below(len(self.channels), len(voices)))
                voices = torch.view_as_real(self._filtered(voices, channels))
            if apart is not None:
                apart.append(self._filtered(notes, channels[:, None]) if self.is_filtered else notes)
            mix.index_add_(0, item[start : start + step], voices)
        if not self.is_filtered:
            return mix
        lowpasses = self.lowpasses[generator.below(len(self.lowpasses), batch)]
        if apart:
            apart[:] = [torch.fft.irfft(torch.cat(apart) * lowpasses[item, None], self.fft_size)[..., :samples]]
        return torch.fft.irfft(torch.view_as_complex(mix) * lowpasses, self.fft_size)[:, :samples]

    def _backdrop(
        self, pool: Tensor, share: float, below_db: Sequence[float], level: Tensor, generator: TensorGenerator
    ) -> Tensor:
        batch = len(level)
        samples = len(self.time)
        start = generator.below(len(pool), batch) * pool.shape[1] + generator.below(samples, batch)
        gain = (
            level
            * from_db(-generator.uniform(below_db[0], below_db[1], batch, 1))
            * generator.bernoulli(share, batch, 1)
        )
        return pool.flatten().unfold(0, samples, 1).index_select(0, start).mul_(gain)

    @full_precision
    def _render(
        self, time: Tensor, batch: int, generator: TensorGenerator, with_sources: bool
    ) -> tuple[Chords, Tensor]:
        settings = self.settings
        score = self.composer(generator, batch)
        # The voice counts are known on the host, so only sounding voices are rendered, with no sync.
        least, most = settings.polyphony
        counts = least + (torch.arange(batch) + generator.seed % 2**16) % (most - least + 1)
        used = torch.arange(most) < counts[:, None]
        item, voice = (index.to(time.device, non_blocking=time.is_cuda) for index in used.nonzero(as_tuple=True))
        apart: list[Tensor] | None = [] if with_sources else None
        audio = self._mix(Score(*(field[item, voice] for field in score)), item, batch, generator, apart)
        level = (torch.linalg.vector_norm(audio, dim=-1, keepdim=True) / len(time) ** 0.5).clamp_min(1e-3)
        if settings.noise:
            audio = audio + self._backdrop(self.noises, settings.noise, settings.snr_db, level, generator)
        if settings.drums:
            audio = audio + self._backdrop(self.drums, settings.drums, (0, 20), level, generator)
        is_heard = used.to(time.device, non_blocking=time.is_cuda)[..., None] & (score.onset < settings.seconds)
        label = torch.where(is_heard & (score.offset > 0), self.labels[score.label], -1)
        pitch, onset, offset = (field.flatten(1) for field in (score.pitch, score.onset, score.offset))
        gain = _MIX_RMS / level
        sources = audio.new_zeros(*label.shape, len(time) * with_sources)
        if apart:
            sources[item, voice] = torch.cat(apart) * gain[item, None]
        return Chords(audio * gain, label.flatten(1), pitch, onset, offset, self.sample_rate), sources.flatten(1, 2)

    @torch.no_grad()
    @host_by_default()
    def forward(self, batch_size: int, seed: int | Sequence[int]) -> Chords:
        check_count("batch_size", batch_size)
        return self._render(self.time, batch_size, TensorGenerator(seed, self.time.device), False)[0]

    @torch.no_grad()
    @host_by_default()
    def with_sources(self, batch_size: int, seed: int | Sequence[int]) -> tuple[Chords, Tensor]:
        """The same chords as calling the mixer gives, and the sound of each source. It never waits for the device.

        Args:
            batch_size: how many chords.
            seed: an integer or a tuple of them.

        Returns:
            The chords, and their sources `(batch, sources, samples)` in the order of `label`. The sources add up to
            the audio, less any noise and drums.
        """
        check_count("batch_size", batch_size)
        return self._render(self.time, batch_size, TensorGenerator(seed, self.time.device), True)
