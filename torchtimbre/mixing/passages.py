"""Endless labelled passages of music, rendered in batches on the device that holds the notes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn

from torchtimbre._checks import check_count
from torchtimbre.data.bank import NoteBank
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.units import from_db
from torchtimbre.mixing import effects, mishearing, surroundings
from torchtimbre.mixing.casting import Casting
from torchtimbre.mixing.composer import compose
from torchtimbre.mixing.dice import Dice
from torchtimbre.mixing.mixer import Chords
from torchtimbre.mixing.performance import SOUND_COLUMNS, Table, drum, joined, perform, with_ranks
from torchtimbre.mixing.players import Samples, find_players
from torchtimbre.mixing.sampler import play
from torchtimbre.mixing.scores import Scores
from torchtimbre.mixing.settings import PassageSettings

_NOTE_COLUMNS = ("label", "part", "pitch", "onset", "offset")
_CURVE_POINTS = 512  # of an equaliser, evenly spaced in octaves
_LOWEST_HZ = 25.0
_DARKENING_DB = 9.0  # an octave, for the softest playing
_AMPLIFIED, _DRIVE = {"electric_guitar": 0.35, "electric_bass": 0.15}, (0.4, 15.0)
_CPU_SAMPLES = 2**17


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


class _Plan(NamedTuple):
    """One passage on the host. Each table of `sounds` has a bus of its own; the backdrop has one more.

    `drives` has the buses that go through an amplifier.
    """

    sounds: list[Table]
    drives: dict[int, float]
    notes: Table
    backdrop: int
    backdrop_gain: float


class PassageMixer(nn.Module):
    """Plays scores, or music that it composes, on a bank's notes. Move it with `.to(device)`.

    `mixer(batch_size, seed)` gives `Passages`. They depend on `seed` alone, an integer or a tuple of them.
    Labels index `classes`, which are the bank's instruments unless given.
    """

    audio: Tensor
    rooms: Tensor
    backdrops: Tensor
    noises: Tensor

    def __init__(
        self, bank: NoteBank, settings: PassageSettings | None = None, *, classes: Sequence[str] | None = None
    ) -> None:
        super().__init__()
        self.settings = settings = settings or PassageSettings()
        self.classes, self.sample_rate = tuple(classes or bank.instruments), bank.sample_rate
        if not set(bank.instruments) <= set(self.classes):
            raise ValueError(f"classes must include all of {bank.instruments}, got {self.classes}")
        device, bank, rate = bank.audio.device, bank.to("cpu"), bank.sample_rate
        self.scores = Scores(settings.scores) if settings.scores else None
        self.players = find_players(bank, settings.collection_weights)
        self.casting = Casting(self.players)
        strokes = surroundings.read_sounds(settings.drum_strokes, rate) or surroundings.made_strokes(rate)
        self.samples = Samples(bank, self.players, strokes)
        backdrops, self._backdrop_pitch = surroundings.backdrops(
            surroundings.read_sounds(settings.backdrops, rate), rate
        )
        buffers = {
            "audio": self.samples.audio,
            "rooms": surroundings.room_tails(surroundings.read_sounds(settings.rooms, rate), rate),
            "backdrops": backdrops,
            "noises": effects.noise_pool(Dice(0), 48, 4 * rate, rate),
        }
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer, persistent=False)
        self.to(device)

    def _plan(self, rng: np.random.Generator, settings: PassageSettings) -> _Plan:
        seconds, has_music = settings.seconds, rng.random() >= settings.no_music
        from_score = self.scores is not None and rng.random() >= settings.composed
        sketch = self.scores.window(rng, seconds) if self.scores and from_score else compose(rng, seconds)
        tuning = settings.tuning_cents / 100 * rng.uniform(-1, 1) * rng.choice([0.3, 1])
        is_found, sounds, drives = rng.random() < 0.5, [], {}
        labels = [{name: np.zeros(0, int) for name in _NOTE_COLUMNS}]
        for number, part in enumerate(self.casting(rng, sketch.lines) if has_music else []):
            if number and rng.random() < settings.late_entries:
                late = part.notes[:, 0] >= min(seconds * rng.uniform(0.3, 0.85), part.notes[-1, 0])
                part = part._replace(notes=part.notes[late])
            played = perform(rng, part, self.samples, tuning)
            played["gain"] *= 10 ** (settings.balance_db * rng.triangular(-1, 0, 1) / 20)
            sounds.append(with_ranks(rng, played, part.player.instrument))
            if rng.random() < _AMPLIFIED.get(part.player.instrument, 0):
                drives[number] = np.exp(rng.uniform(*np.log(_DRIVE)))
            # Annotations mostly tell when a key is let go, and a note finder when the sound stops.
            offset = played["let_go"] if settings.timing_error and not is_found else played["audible"]
            label = self.classes.index(part.player.instrument)
            constant = {"label": np.full(len(offset), label), "part": np.full(len(offset), number)}
            labels.append(constant | {"pitch": played["pitch"], "onset": played["onset"], "offset": offset})
        notes = joined(labels)
        if is_found and settings.false_notes + settings.missing_notes:
            notes = mishearing.as_found(rng, notes, settings.false_notes, settings.missing_notes, len(self.classes))
        alone = "" if has_music else rng.choice(["drums", "backdrop", "noise"], p=[0.22, 0.6, 0.18])
        if alone == "drums" or (has_music and rng.random() < settings.drums * (1 if sketch.drums else 0.03)):
            sounds.append(drum(rng, self.samples, sketch.beat, seconds))
            sounds[-1]["gain"] *= 10 ** (rng.uniform(-10, 6) / 20)
        frame = int(rng.integers(len(self._backdrop_pitch)))
        gain = 1.0 if alone == "backdrop" else (rng.random() < 0.1) * 10 ** (rng.uniform(-30, -8) / 20)
        if alone == "backdrop" and settings.false_notes:
            frames = np.arange(int(seconds * self.sample_rate) // surroundings.PITCH_HOP)
            pitch = self._backdrop_pitch.take(frame + frames, mode="wrap")
            notes = mishearing.false_notes(rng, pitch, self.sample_rate, len(self.classes))
        if settings.timing_error:
            notes = mishearing.mistimed(rng, notes, settings.timing_error)
        return _Plan(sounds, drives, notes, frame * surroundings.PITCH_HOP, gain)

    def _equalisers(self, rng: np.random.Generator, plan: _Plan, settings: PassageSettings) -> tuple[np.ndarray, ...]:
        """Gains `(buses, 2, _CURVE_POINTS)` for each bright and dark channel, and each bus's reverberation."""
        buses, hz = len(plan.sounds) + 1, np.geomspace(_LOWEST_HZ, self.sample_rate / 2, _CURVE_POINTS)
        terms = np.arange(1, 21)[:, None]
        waves = np.cos(np.pi * terms * np.linspace(0, 1, _CURVE_POINTS)) * 0.75 / np.sqrt(terms)
        level = settings.eq_db * (rng.normal(size=(buses, len(terms))) + 0.5 * rng.normal(size=len(terms))) @ waves
        pitch = np.array([np.median(sound.get("pitch", 69)) for sound in plan.sounds] + [69])
        f0 = 440 * 2 ** ((pitch[:, None] - 69) / 12)
        # Each part keeps its loudness, which its first few harmonics decide.
        level -= np.average(level, 1, (hz > 0.8 * f0) * (f0 / hz) ** 2 + 1e-9)[:, None]
        corner = (f0 * rng.uniform(1, 3, (buses, 1))).clip(200, 2500)
        darkening = -_DARKENING_DB * np.log2(1 + (hz / corner) ** 2) / 2
        gains = 10 ** (np.stack([level, level + darkening], 1) / 20)
        gains /= np.sqrt(1 + (np.exp(rng.uniform(np.log(15), np.log(130))) / hz) ** 4)
        if rng.random() < settings.lowpass:
            gains /= 1 + (hz / rng.uniform(3400, 7600)) ** 40
        wet = 10 ** ((rng.uniform(-14, 7) + rng.normal(0, 1.5, buses)) / 20) * (rng.random() < settings.reverb)
        return gains.astype(np.float32), wet.astype(np.float32)

    def _in_room(self, rng: np.random.Generator, plan: _Plan, buses: Tensor, settings: PassageSettings) -> Tensor:
        """`(buses, 2, samples)` through their equalisers and one room, as `(samples,)`."""
        length, device = buses.shape[-1], buses.device
        gains, wet = (torch.from_numpy(x).to(device) for x in self._equalisers(rng, plan, settings))
        tail = self.rooms[rng.integers(len(self.rooms)), :length]
        size = 2 * next_fast_len((length + len(tail)) // 2, real=True)
        hz = torch.fft.rfftfreq(size, 1 / self.sample_rate, device=device).clamp_min(_LOWEST_HZ)
        point = ((hz / _LOWEST_HZ).log() * ((_CURVE_POINTS - 1) / np.log(self.sample_rate / 2 / _LOWEST_HZ))).long()
        used = max(len(buses) - (not plan.backdrop_gain), 1)
        # One call, since planning a long FFT costs as much as running it.
        signals = torch.cat([buses[:used].flatten(0, 1), nn.functional.pad(tail, (0, length - len(tail)))[None]])
        *channels, room = torch.fft.rfft(signals, size)
        dry, sent = torch.zeros(2, len(hz), dtype=torch.complex64, device=device)
        for channel, curve, send in zip(channels, gains.flatten(0, 1), wet.repeat_interleave(2)):
            direct = channel * (curve * (1 + send**2).rsqrt()).index_select(0, point)
            dry += direct
            sent += direct.mul_(send)
        return torch.fft.irfft(dry + sent * room, size)[:length]

    def _record(self, rng: np.random.Generator, plan: _Plan, buses: Tensor, settings: PassageSettings) -> Tensor:
        length, device = buses.shape[-1], buses.device
        steps = torch.arange(length, device=device)
        for bus, drive in plan.drives.items():
            buses[bus] = surroundings.overdriven(buses[bus], drive)
        if plan.backdrop_gain:
            buses[-1, 0] = plan.backdrop_gain * self.backdrops[(plan.backdrop + steps) % len(self.backdrops)]
        audio = self._in_room(rng, plan, buses, settings)
        audio = audio / audio.std().clamp_min(1e-3)
        noise = self.noises[rng.integers(len(self.noises))].roll(int(rng.integers(self.noises.shape[1])))
        audio += 10 ** (-rng.uniform(*settings.snr_db) / 20) * noise.repeat(length // len(noise) + 1)[:length]
        if rng.random() < settings.hum * (1 if plan.sounds or plan.backdrop_gain else 6):
            audio += 10 ** (-rng.uniform(15, 50) / 20) * surroundings.hum(rng, length, self.sample_rate, device)
        if rng.random() < settings.codec and length > self.sample_rate // 10:
            audio = surroundings.lossy(audio[None], Dice(int(rng.integers(2**62)), device))[0]
        return audio * from_db(audio.new_full((), -rng.exponential(7))) / audio.abs().max().clamp_min(1e-9)

    @full_precision
    def _render(
        self, on_device: Tensor, rng: np.random.Generator, plans: list[_Plan], settings: PassageSettings
    ) -> Tensor:
        counts, length = [len(plan.sounds) + 1 for plan in plans], round(settings.seconds * self.sample_rate)
        sounds = [{name: np.zeros(0, int) for name in (*SOUND_COLUMNS, "row", "bus")}]
        for first, plan in zip(np.cumsum([0, *counts]), plans):
            sounds += [sound | {"bus": np.full(len(sound["row"]), first + k)} for k, sound in enumerate(plan.sounds)]
        buses = play(joined(sounds), self.samples, self.audio, sum(counts), length, self.sample_rate)
        return torch.stack([self._record(rng, plan, own, settings) for plan, own in zip(plans, buses.split(counts))])

    @torch.no_grad()
    def render(self, batch_size: int, seed: int | Sequence[int], settings: PassageSettings) -> Passages:
        """As calling the mixer does, with other settings. Their files and weights are not read."""
        check_count("batch_size", batch_size)
        rng = np.random.default_rng(Dice(seed).seed)
        plans = [self._plan(rng, settings) for _ in range(batch_size)]
        # On a CPU, a passage or two at a time stay in cache.
        size = max(int(_CPU_SAMPLES / (settings.seconds * self.sample_rate)), 1) if self.audio.is_cpu else batch_size
        audio = torch.cat(
            [self._render(self.noises, rng, plans[k : k + size], settings) for k in range(0, batch_size, size)]
        )
        table = np.full((len(_NOTE_COLUMNS), batch_size, max(1, *(len(plan.notes["onset"]) for plan in plans))), -1.0)
        for item, notes in enumerate(plan.notes for plan in plans):
            order = notes["onset"].argsort(kind="stable")
            order = order[(notes["offset"][order] > 0) & (notes["onset"][order] < settings.seconds)]
            table[:, item, : len(order)] = [notes[name][order] for name in _NOTE_COLUMNS]
        label, part, pitch, onset, offset = torch.from_numpy(table).float().to(audio.device)
        return Passages(audio, label.long(), part.long(), pitch, onset, offset, self.sample_rate)

    def forward(self, batch_size: int, seed: int | Sequence[int]) -> Passages:
        return self.render(batch_size, seed, self.settings)
