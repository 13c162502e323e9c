"""The cepstra's and YIN's rows."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch
from harness import Peer, Row
from torchaudio.transforms import Spectrogram

import torchtimbre as tt
from torchtimbre.io.audio.samples import read_audio

RATE, HOP = 44_100, 512


def cepstra(audio: torch.Tensor) -> Iterator[Row]:
    spectrogram = Spectrogram(2048, 2048, HOP, power=1).to(audio.device)
    magnitude = spectrogram(audio)
    pitches = torch.tensor([[46.0], [57], [64], [72]]) + 2 * torch.randn(4, magnitude.shape[1])
    f0 = tt.functional.midi_to_hz(pitches).to(audio.device)

    def ours(layer: torch.nn.Module, scale: int) -> partial:
        return partial(layer, spectrogram(audio.repeat(scale, 1)), f0)

    for layer in (tt.MUDC(RATE), tt.RDC(RATE)):
        peer = Peer("torchaudio's 2048-point spectrogram", partial(spectrogram, audio))
        yield Row(f"{type(layer).__name__} of four sources", partial(ours, layer), [peer], "different work")


def yin(audio: torch.Tensor) -> Row:
    import librosa
    import torchyin

    layer = tt.YIN(RATE)
    by_librosa = partial(librosa.yin, audio.cpu().numpy(), fmin=50, fmax=2000, sr=RATE)
    by_torchyin = partial(torchyin.estimate, audio, RATE, 50, 2000, HOP / RATE)
    f0 = layer(audio)[0].cpu()
    same = float(((f0 / torch.from_numpy(by_librosa()) - 1).abs()[f0 > 0] < 2 ** (10 / 1200) - 1).float().mean())
    if same < 0.99:
        raise AssertionError(f"YIN agrees with librosa on only {same:.1%} of the frames")
    peers = [Peer("librosa", by_librosa), Peer("torch-yin", by_torchyin)]
    return Row(
        "YIN", lambda scale: partial(layer, audio.repeat(scale)), peers, f"{same:.1%} within 10 cents of librosa"
    )


def rows(bank: object, audio_path: Path, device: str) -> Iterator[Row]:
    audio = read_audio(audio_path, RATE).to(device)
    yield from cepstra(audio)
    yield yin(audio)
