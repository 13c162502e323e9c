"""The timbre of each source of a mixture as a vector, and a loss between two mixtures."""

import torch
from torch import Tensor, nn

from torchtimbre import functional as F
from torchtimbre._checks import check_broadcast, check_f0, check_shape
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.units import peak_normalize, split_silence
from torchtimbre.io.paths import PathLike
from torchtimbre.layers.base import Layer
from torchtimbre.learned.resampling import ToModelRate, nearest_frames
from torchtimbre.models.base import SAMPLE_RATE
from torchtimbre.models.part_recogniser import PartRecogniser
from torchtimbre.models.patches import FRAMES, HOP_LENGTH, LONG_WINDOW
from torchtimbre.models.storage import load_model

_FEATURES = ("learned", "mudc", "udc")
_ORDER = 20
_NEW_NOTE = 0.7  # semitones from one frame to the next
_NOTES = 4  # of each source, the longest that are heard
_TAIL_FRAMES = FRAMES[-1] + LONG_WINDOW // HOP_LENGTH


def _longest_notes(f0: Tensor) -> tuple[Tensor, Tensor]:
    """`(n, time)` -> where each of the longest notes sounds, `(n, _NOTES, time)`, and its frames `(n, _NOTES)`."""
    pitch, sounding = F.hz_to_midi(split_silence(f0.detach())[0]), f0 > 0
    goes_on = nn.functional.pad(sounding[:, :-1] & (pitch.diff().abs() < _NEW_NOTE), (1, 0))
    number = (sounding & ~goes_on).cumsum(-1) * sounding  # 0 for silence
    lengths = torch.zeros_like(nn.functional.pad(pitch, (0, _NOTES))).scatter_add(-1, number, sounding.to(pitch.dtype))
    # Of two equally long notes, the earlier one.
    chosen = lengths.sort(dim=-1, descending=True, stable=True).indices[:, :_NOTES]
    return (number[:, None] == chosen[..., None]) & sounding[:, None], lengths.gather(-1, chosen)


class TimbreEmbedding(Layer):
    """audio `(..., samples)`, f0 `(..., sources, time)` -> unit vectors `(..., sources, features)`; 0 if silent.

    It is the mean over each source's four longest notes, and changes little with pitch, length, gain or the other
    sources.

    Args:
        sample_rate: of the audio, in Hz.
        hop_length: samples from one of f0's centred frames to the next.
        features: "learned" for the recogniser's embedding, or "mudc" or "udc" for the plain cepstra.
        model: a recogniser from `torchtimbre train --task recogniser`, or None for the bundled one. It stays frozen.
    """

    sample_rate: int
    hop_length: int
    window: Tensor

    def __init__(
        self,
        sample_rate: int = 44100,
        hop_length: int = 512,
        *,
        features: str = "learned",
        model: PathLike | None = None,
    ) -> None:
        super().__init__(sample_rate=sample_rate, hop_length=hop_length)
        if features not in _FEATURES:
            raise ValueError(f"features must be one of {', '.join(_FEATURES)}, got {features!r}")
        self.features, self.resample = features, ToModelRate(sample_rate)
        self._constant("window", torch.hann_window(LONG_WINDOW, device="cpu"))
        if features == "learned":
            recogniser = load_model(model)
            if not isinstance(recogniser, PartRecogniser):
                raise ValueError(f"model must be of the kind recogniser, got a {recogniser.kind} model")
            self.recogniser = recogniser.requires_grad_(False).to(torch.get_default_device())

    def train(self, mode: bool = True) -> "TimbreEmbedding":
        """Whatever the `mode`, the recogniser's dropout and batch statistics stay as they are for inference."""
        super().train(False)
        self.training = mode
        return self

    def _learned(self, audio: Tensor, f0: Tensor) -> Tensor:
        frames, (sounding, lengths) = (
            self.recogniser.describe(audio, f0).flatten(0, 1),
            _longest_notes(f0.flatten(0, 1)),
        )
        patches = self.recogniser.patches.cut_notes(frames, sounding)
        logits = self.recogniser.hear(patches.flatten(0, 1)).logits[:, :-1].to(audio.dtype)
        # What the notes are taken for carries from player to player far better than the layers before it do.
        codes = nn.functional.normalize(logits - logits.mean(-1, keepdim=True), dim=-1).unflatten(0, lengths.shape)
        return (codes * lengths[..., None]).sum(1).unflatten(0, f0.shape[:2])

    def _cepstra(self, audio: Tensor, f0: Tensor) -> Tensor:
        magnitude = F.spectrogram(audio, self.window.to(audio.dtype), HOP_LENGTH)
        f0 = F.refine_f0(magnitude, f0, sample_rate=SAMPLE_RATE)
        return F.harmonic_udc(magnitude, f0, sample_rate=SAMPLE_RATE, order=_ORDER, mel=self.features == "mudc").sum(-1)

    @full_precision
    def forward(self, audio: Tensor, f0: Tensor) -> Tensor:
        check_shape("audio", audio, "samples")
        check_f0(f0)
        if f0.shape[-1] != (count := audio.shape[-1] // self.hop_length + 1):
            raise ValueError(f"f0 must have the {count} frames of the audio, got {tuple(f0.shape)}")
        check_broadcast("f0's batch shape", f0.shape[:-2], "audio's", audio.shape[:-1])
        batch = torch.broadcast_shapes(audio.shape[:-1], f0.shape[:-2])
        # Silence follows the clip, so that padding it further changes nothing.
        audio = nn.functional.pad(
            audio, (0, _TAIL_FRAMES * HOP_LENGTH * self.sample_rate // SAMPLE_RATE + self.hop_length)
        )
        audio = self.resample(peak_normalize(audio))
        grids = HOP_LENGTH, SAMPLE_RATE, self.hop_length, self.sample_rate
        frames = nearest_frames(audio.shape[-1] // HOP_LENGTH + 1, *grids, f0.device).clamp_max(count)
        f0 = nn.functional.pad(torch.mul(*split_silence(f0.to(audio.dtype))), (0, 1)).index_select(-1, frames)
        audio, f0 = audio.expand(*batch, -1), f0.expand(*batch, -1, -1)
        audio, f0 = audio.reshape(batch.numel(), audio.shape[-1]), f0.reshape(batch.numel(), *f0.shape[-2:])
        codes = (self._learned if self.features == "learned" else self._cepstra)(audio, f0)
        codes = codes * (codes.square().sum(-1, keepdim=True) + 1e-12).rsqrt()
        return codes.reshape(*batch, *codes.shape[1:])


class TimbreLoss(nn.Module):
    """How unlike the timbres of the sources of two mixtures are, whatever their pitch, length and gain.

    audio and target `(..., samples)`, f0 and target_f0 `(..., sources, time)` -> a scalar from 0 to 2: the mean
    cosine distance between the `TimbreEmbedding`s of the sources that sound in both. Without `target_f0`, `f0` serves
    both.

    Args:
        sample_rate: of the audio, in Hz.
        hop_length: samples from one of f0's centred frames to the next.
        features: "learned" for the recogniser's embedding, or "mudc" or "udc" for the plain cepstra.
        model: a recogniser from `torchtimbre train --task recogniser`, or None for the bundled one. It stays frozen.

    Example:
        >>> audio = torch.randn(2, 22050)
        >>> float(tt.TimbreLoss(44100, 512)(audio, audio, torch.full((2, 1, 44), 220.0)))
        0.0
    """

    def __init__(
        self,
        sample_rate: int = 44100,
        hop_length: int = 512,
        *,
        features: str = "learned",
        model: PathLike | None = None,
    ) -> None:
        super().__init__()
        self.embedding = TimbreEmbedding(sample_rate, hop_length, features=features, model=model)

    def forward(self, audio: Tensor, target: Tensor, f0: Tensor, target_f0: Tensor | None = None) -> Tensor:
        target_f0 = f0 if target_f0 is None else target_f0
        own, wanted = self.embedding(audio, f0), self.embedding(target, target_f0)
        if own.shape[-2] != wanted.shape[-2]:
            raise ValueError(f"target_f0 must have the {own.shape[-2]} sources of f0, got {tuple(target_f0.shape)}")
        check_broadcast("target's batch shape", wanted.shape[:-2], "audio's", own.shape[:-2])
        in_both = ((f0 > 0).any(-1) & (target_f0 > 0).any(-1)).expand(
            torch.broadcast_shapes(own.shape, wanted.shape)[:-1]
        )
        return ((own - wanted).square().sum(-1) / 2 * in_both).sum() / in_both.sum().clamp_min(1)
