"""Hearing each instrument of a mixture by itself."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchtimbre._devices import host_by_default
from torchtimbre.functional.spectra import excerpt
from torchtimbre.instruments import DRUM_KIT
from torchtimbre.io.audio.samples import Audio, Multichannel, as_channels
from torchtimbre.notes.lanes import SourceLanes
from torchtimbre.notes.note import Note
from torchtimbre.notes.transcript import CONCERT_A
from torchtimbre.recognition import bundled
from torchtimbre.recognition.identification import identify
from torchtimbre.recognition.inputs import Device, Notes, as_notes, choose_device

REST = "rest"

_CHUNK_FRAMES = 256
_MARGIN_FRAMES = 24  # to each side, which the network hears but whose sound is not kept


def stem_names(notes: Sequence[Note]) -> list[str]:
    """The instruments of the notes, then the drums and the rest."""
    return [*sorted({note.instrument for note in notes if note.instrument} - {DRUM_KIT, REST}), DRUM_KIT, REST]


def _as_sounding(notes: Sequence[Note], instrument: str) -> list[Note]:
    semitones = 12 * torch.tensor(getattr(notes, "tuning", CONCERT_A) / CONCERT_A).log2().item()
    own = (note for note in notes if note.instrument == instrument)
    # A fractional pitch has its tuning already.
    pitches = ((note, note.pitch + semitones * (note.pitch % 1 == 0)) for note in own)
    return [Note(note.onset, note.offset, min(max(pitch, 0), 127)) for note, pitch in pitches]


@torch.no_grad()
def stems_in_blocks(sound: Multichannel, notes: Sequence[Note], device: torch.device) -> Iterator[Tensor]:
    """`(stems, channels, samples)` for one stretch after another, in the order of `stem_names`.

    Every channel gets the same mask, so each stem is panned as it was.
    """
    layer = bundled.separation(sound.sample_rate, device)
    hop = layer.hop_length
    window = torch.hann_window(layer.n_fft, device=device)
    length = sound.audio.shape[-1]
    frames = length // hop + 1
    parts = [_as_sounding(notes, name) for name in stem_names(notes)[:-2]]
    lanes = SourceLanes(parts, hop / sound.sample_rate, frames)
    for start in range(0, frames, _CHUNK_FRAMES):
        first = start - _MARGIN_FRAMES
        stop = min(start + _CHUNK_FRAMES, frames) + _MARGIN_FRAMES
        samples = torch.stack([excerpt(channel, first, stop, hop) for channel in sound.audio]).to(device)
        spectrum = torch.stft(samples, layer.n_fft, hop, window=window, pad_mode="constant", return_complex=True)
        f0, members = (x.to(device) for x in lanes.f0(first, stop))
        shares = layer.shares(torch.linalg.vector_norm(torch.view_as_real(spectrum), dim=(0, -1)), f0, members)
        if getattr(notes, "drums", None) is False:
            shares[-2] = 0
            shares /= shares.sum(0).clamp_min(1e-12)
        kept = slice(_MARGIN_FRAMES * hop, _MARGIN_FRAMES * hop + min(_CHUNK_FRAMES * hop, length - start * hop))
        stems = [torch.istft(spectrum * share, layer.n_fft, hop, window=window)[:, kept] for share in shares[:-1]]
        yield torch.stack([*stems, samples[:, kept] - sum(stems)]).cpu()


@host_by_default()
def separate(
    audio: Audio, transcript: Notes | None = None, *, sample_rate: float | None = None, device: Device = None
) -> dict[str, Tensor]:
    """Split a recording into a stem for each instrument, by a learned mask that follows the notes.

    Args:
        audio: a path, a file object, a file's bytes, or `(samples,)` or `(channels, samples)` as a tensor or an array.
        transcript: notes with their instruments, from `identify`, `align` or a file. The default is `identify`'s.
        sample_rate: in Hz, for audio that is given as samples.
        device: CUDA where there is one, by default.

    Returns:
        A stem for each instrument, then "drums" and "rest", on the CPU. They have the recording's rate and shape,
        which for a file is `(channels, samples)`, and they add up to it.

    Example:
        >>> tone = torch.sin(2 * torch.pi * 440 * torch.arange(16000) / 16000)
        >>> stems = tt.separate(tone, [tt.Note(0, 1, 69, "flute")], sample_rate=16000)
        >>> list(stems), stems["flute"].shape
        (['flute', 'drums', 'rest'], torch.Size([16000]))
    """
    sound = as_channels(audio, sample_rate)
    if transcript is None:
        transcript = identify(sound.audio, sample_rate=sound.sample_rate, device=device)
    notes = as_notes(transcript)
    if notes and not any(note.instrument for note in notes):
        raise ValueError("transcript must name its notes' instruments, got none; pass the notes through identify")
    names = stem_names(notes)
    stems = torch.empty(len(names), *sound.audio.shape)
    done = 0
    for block in stems_in_blocks(sound, notes, choose_device(device)):
        stems[..., done : done + block.shape[-1]] = block
        done += block.shape[-1]
    shape = getattr(audio, "shape", sound.audio.shape)
    if len(shape) == 2 and shape != sound.audio.shape:  # its channels were last
        stems = stems.mT
    return dict(zip(names, stems.reshape(len(names), *shape)))
