"""The learned multi-F0 model as a layer."""

import torch
from torch import Tensor

from torchtimbre._checks import check_shape
from torchtimbre._numbers import check_count, check_range
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.units import midi_to_hz
from torchtimbre.io.paths import PathLike
from torchtimbre.learned.pretrained import PretrainedLayer
from torchtimbre.learned.resampling import ToModelRate, nearest_frames
from torchtimbre.models.keys import PITCHES, read_keys
from torchtimbre.models.storage import load_pitch_model

_SILENT_HZ = 1e6  # which sorts last


class MultiF0(PretrainedLayer):
    """The default pitch detector, for A0 to C8: audio `(..., samples)` -> f0 `(..., sources, time)` in Hz or 0.

    Frames are those of a centred spectrogram. In each, the surest pitches come lowest first.

    Args:
        sample_rate: of the audio, in Hz.
        sources: the most F0s in a frame.
        hop_length: samples from one frame to the next.
        threshold: the probability from which a key counts as sounding.
        model: a note finder's file from `torchtimbre train`, or None for the bundled one. It stays frozen.

    Example:
        >>> tt.MultiF0(44100, sources=4)(torch.randn(2, 44100)).shape
        torch.Size([2, 4, 87])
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
        super().__init__(sample_rate=sample_rate, sources=sources, hop_length=hop_length, threshold=threshold)
        check_count("sources", sources, 1, PITCHES)
        check_range("threshold", threshold, 0, 1)
        self.network = load_pitch_model(model).requires_grad_(False).to(torch.get_default_device())
        self.resample = ToModelRate(sample_rate)

    @full_precision
    def forward(self, audio: Tensor) -> Tensor:
        check_shape("audio", audio, "samples")
        maps = self.network.maps_of_clip(audio, self.sample_rate, self.resample)
        pitch, strength, _ = read_keys(maps.to(audio.dtype), self.threshold)
        strength, keys = strength.topk(self.sources, -2)
        f0 = torch.where(strength > 0, midi_to_hz(pitch.gather(-2, keys)), _SILENT_HZ).sort(-2).values
        grids = self.hop_length, self.sample_rate, self.network.hop_length, self.network.sample_rate
        nearest = nearest_frames(audio.shape[-1] // self.hop_length + 1, *grids, audio.device)
        return (f0 * (f0 < _SILENT_HZ)).index_select(-1, nearest.clamp_max(f0.shape[-1] - 1))
