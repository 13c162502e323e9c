"""The learned multi-F0 model as a layer, and the reading of its maps."""

import math

import torch
from torch import Tensor, nn

from torchtimbre._checks import check_count, check_range, check_shape
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.units import count_up, midi_to_hz
from torchtimbre.io.atomic import PathLike
from torchtimbre.layers.base import Layer
from torchtimbre.models.pitch import LOWEST_PITCH, PITCHES
from torchtimbre.models.storage import load_pitch_model

_SAME_PITCH = 0.55  # semitones


def read_keys(maps: Tensor, threshold: float) -> tuple[Tensor, Tensor, Tensor]:
    """Pitch, strength and onset strength, each `(..., 88, time)`. Strength is 0 where a key is not heard.

    A pitch between two keys raises both, so of neighbours that tell of one pitch only the stronger stays.
    """
    sounds, starts, detuning = maps.unbind(-3)
    pitch = count_up(PITCHES, maps, start=LOWEST_PITCH)[:, None] + detuning.clamp(-0.7, 0.7)
    same, rises = pitch.diff(dim=-2) < _SAME_PITCH, sounds.diff(dim=-2) > 0
    beaten = nn.functional.pad(same & rises, (0, 0, 0, 1)) | nn.functional.pad(same & ~rises, (0, 0, 1, 0))
    strength = sounds.sigmoid()
    return pitch, strength * ((strength > threshold) & ~beaten), starts.sigmoid()


class MultiF0(Layer):
    """The default pitch detector, for A0 to C8: audio `(..., samples)` -> f0 `(..., sources, time)` in Hz or 0.

    Frames are those of a centred spectrogram with this `hop_length`. In each, the `sources` surest pitches
    come lowest first. `model` is a file from `torchtimbre train`, or None for the bundled one.
    """

    sample_rate: int
    sources: int
    hop_length: int
    threshold: float

    def __init__(
        self,
        sample_rate: int = 44100,
        sources: int = 8,
        *,
        hop_length: int = 512,
        threshold: float = 0.5,
        model: PathLike | None = None,
    ) -> None:
        from torchaudio.transforms import Resample

        super().__init__(sample_rate=sample_rate, sources=sources, hop_length=hop_length, threshold=threshold)
        check_count("sources", sources, 1, PITCHES)
        check_range("threshold", threshold, 0, 1)
        self.network = load_pitch_model(model).requires_grad_(False)
        self.resample = Resample(sample_rate, self.network.sample_rate)
        if sample_rate != self.network.sample_rate:
            self.resample.register_buffer("kernel", self.resample.kernel, persistent=False)

    def _resampled(self, audio: Tensor) -> Tensor:
        if audio.numel():
            return self.resample(audio.contiguous())
        samples = math.ceil(audio.shape[-1] * self.network.sample_rate / self.sample_rate)
        return audio.sum(-1, keepdim=True).expand(*audio.shape[:-1], samples)

    @full_precision
    def forward(self, audio: Tensor) -> Tensor:
        check_shape("audio", audio, "samples")
        maps = self.network(self._resampled(audio))
        pitch, strength, _ = read_keys(maps, self.threshold)
        strength, keys = strength.topk(self.sources, -2)
        f0 = torch.where(strength > 0, midi_to_hz(pitch.gather(-2, keys)), 1e6).sort(-2).values
        # In integers, so that the frames of a long recording do not drift.
        ours = self.network.hop_length * self.sample_rate
        frames = torch.arange(audio.shape[-1] // self.hop_length + 1, device=audio.device)
        nearest = (frames * (self.hop_length * self.network.sample_rate) + ours // 2) // ours
        return (f0 * (f0 < 1e6)).index_select(-1, nearest.clamp_max(f0.shape[-1] - 1))
