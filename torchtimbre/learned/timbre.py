"""The timbre of each source of a mixture as a vector, and a loss between two mixtures."""

import numpy as np
import torch
from torch import Tensor, nn

from torchtimbre import functional as F
from torchtimbre._checks import check_broadcast, check_f0, check_shape
from torchtimbre._numbers import check_range
from torchtimbre.functional._precision import full_precision
from torchtimbre.functional.units import floored, peak_normalize, split_silence
from torchtimbre.io.paths import PathLike
from torchtimbre.learned.pretrained import PretrainedLayer
from torchtimbre.learned.resampling import ToModelRate, nearest_frames
from torchtimbre.models.base import SAMPLE_RATE
from torchtimbre.models.patch_recogniser import PatchRecogniser
from torchtimbre.models.patches import FRAMES, HOP_LENGTH, LONG_WINDOW
from torchtimbre.models.storage import load_model

_FEATURES = ("learned", "mudc", "udc")
_ORDER = 20
_NEW_NOTE = 0.7  # semitones from one frame to the next
# Levels are read in dB, whose gradient grows without bound as a note dies away. So a fixed noise lies 48 dB under the
# clip's peak, and a soft floor just under that noise fills the holes in its spectrum.
_NOISE_RMS = 4e-3
_NOISE_SAMPLES = 2**15
_MAGNITUDE_FLOOR = 0.8 * _NOISE_RMS * (0.375 / LONG_WINDOW) ** 0.5
_NOTES = 4  # of each source, the longest that are heard
_PIECE_FRAMES = 44  # as much of a note as one patch hears with no gap
_REDUCTIONS = ("mean", "sum", "none")
_TAIL_FRAMES = FRAMES[-1] + LONG_WINDOW // HOP_LENGTH


def _check_pairing(name: str, shape: torch.Size, other_name: str, other: torch.Size) -> None:
    """`(batch,)` and `(batch, 1)` would broadcast to every clip against every other, which nobody means."""
    check_broadcast(name, shape, other_name, other)
    if len(shape) != len(other) and torch.broadcast_shapes(shape, other).numel() > max(shape.numel(), other.numel()):
        raise ValueError(
            f"{name} {tuple(shape)} would pair each clip with every other of {other_name} {tuple(other)}; "
            "give both the same axes, such as by squeezing a channel axis"
        )


def _pieces_of_notes(f0: Tensor) -> tuple[Tensor, Tensor]:
    """`(n, time)` -> the longest notes, cut into pieces.

    Gives where each piece's note sounds from the piece's start on, `(n, pieces, time)`, and its frames `(n, pieces)`.
    """
    pitch = F.hz_to_midi(split_silence(f0.detach())[0])
    sounding = f0 > 0
    goes_on = nn.functional.pad(sounding[:, :-1] & (pitch.diff().abs() < _NEW_NOTE), (1, 0))
    number = (sounding & ~goes_on).cumsum(-1) * sounding  # 0 for silence
    lengths = torch.zeros_like(nn.functional.pad(pitch, (0, _NOTES))).scatter_add(-1, number, sounding.to(pitch.dtype))
    # Of two equally long notes, the earlier one.
    chosen = lengths.sort(dim=-1, descending=True, stable=True).indices[:, :_NOTES]
    is_chosen = (number[:, None] == chosen[..., None]).any(1) & sounding

    time = torch.arange(f0.shape[-1], device=f0.device)
    age = time - torch.where(goes_on & sounding, 0, time).cummax(-1).values
    piece = (is_chosen & (age % _PIECE_FRAMES == 0)).cumsum(-1) * is_chosen
    numbers = torch.arange(1, _NOTES + f0.shape[-1] // _PIECE_FRAMES + 1, device=f0.device)
    inside = piece[:, None] == numbers[:, None]
    note = (number[:, None] * inside).amax(-1, keepdim=True)
    from_its_start = (piece[:, None] >= numbers[:, None]) & (number[:, None] == note)
    return from_its_start, inside.sum(-1).to(pitch.dtype)


class TimbreEmbedding(PretrainedLayer):
    """audio `(..., samples)`, f0 `(..., sources, time)` -> unit vectors `(..., sources, features)`; 0 if silent.

    It is the mean over the whole of each source's four longest notes, and changes little with pitch, length, gain or
    the other sources.

    Args:
        sample_rate: of the audio, in Hz.
        hop_length: samples from one of f0's centred frames to the next.
        features: "learned" for the recogniser's embedding, or "mudc" or "udc" for the plain cepstra.
        model: a recogniser's file or bundled name. The default is `load_model`'s. It stays frozen.
    """

    sample_rate: int
    hop_length: int
    window: Tensor
    noise: Tensor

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
        self.features = features
        self.resample = ToModelRate(sample_rate)
        self._constant("window", torch.hann_window(LONG_WINDOW, device="cpu"))
        noise = np.random.default_rng(0).normal(0, _NOISE_RMS, _NOISE_SAMPLES).astype(np.float32)
        self._constant("noise", torch.from_numpy(noise))
        if features == "learned":
            recogniser = load_model(model)
            if not isinstance(recogniser, PatchRecogniser):
                raise ValueError(
                    f"model must be of the kind note-transformer or recogniser, got a {recogniser.kind} model"
                )
            recogniser.keep_for_single_notes()
            self.recogniser = recogniser.requires_grad_(False).to(torch.get_default_device())

    def train(self, mode: bool = True) -> "TimbreEmbedding":
        """Whatever the `mode`, the recogniser's dropout and batch statistics stay as they are for inference."""
        super().train(False)
        self.training = mode
        return self

    def _learned(self, audio: Tensor, f0: Tensor) -> Tensor:
        frames = self.recogniser.patches.of_sources(audio, f0, _MAGNITUDE_FLOOR).flatten(0, 1)
        sounding, lengths = _pieces_of_notes(f0.flatten(0, 1))
        patches = self.recogniser.patches.cut_notes(frames, sounding)
        logits = self.recogniser.name_patches(patches.flatten(0, 1))[0].to(audio.dtype)
        # What the notes are taken for carries from player to player far better than the layers before it do.
        roots = (logits / 2).softmax(-1)  # of the probabilities, so that the unlikely classes count little
        embeddings = nn.functional.normalize(roots - roots.mean(-1, keepdim=True), dim=-1).unflatten(0, lengths.shape)
        return (embeddings * lengths[..., None]).sum(1).unflatten(0, f0.shape[:2])

    def _cepstra(self, audio: Tensor, f0: Tensor) -> Tensor:
        magnitude = F.spectrogram(audio, self.window.to(audio.dtype), HOP_LENGTH)
        magnitude = floored(magnitude, _MAGNITUDE_FLOOR * LONG_WINDOW)
        f0 = F.refine_f0(magnitude, f0, sample_rate=SAMPLE_RATE)
        return F.harmonic_udc(magnitude, f0, sample_rate=SAMPLE_RATE, order=_ORDER, mel=self.features == "mudc").sum(-1)

    @full_precision
    def forward(self, audio: Tensor, f0: Tensor) -> Tensor:
        check_shape("audio", audio, "samples")
        check_f0(f0)
        if f0.shape[-1] != (count := audio.shape[-1] // self.hop_length + 1):
            raise ValueError(f"f0 must have the {count} frames of the audio, got {tuple(f0.shape)}")
        _check_pairing("f0's batch shape", f0.shape[:-2], "audio's", audio.shape[:-1])
        batch = torch.broadcast_shapes(audio.shape[:-1], f0.shape[:-2])
        # Silence follows the clip, so that padding it further changes nothing.
        audio = nn.functional.pad(
            audio, (0, _TAIL_FRAMES * HOP_LENGTH * self.sample_rate // SAMPLE_RATE + self.hop_length)
        )
        audio = self.resample(peak_normalize(audio))
        audio = audio + self.noise.repeat(audio.shape[-1] // _NOISE_SAMPLES + 1)[: audio.shape[-1]].to(audio.dtype)
        grids = HOP_LENGTH, SAMPLE_RATE, self.hop_length, self.sample_rate
        frames = nearest_frames(audio.shape[-1] // HOP_LENGTH + 1, *grids, f0.device).clamp_max(count)
        f0 = nn.functional.pad(torch.mul(*split_silence(f0.to(audio.dtype))), (0, 1)).index_select(-1, frames)
        audio = audio.expand(*batch, -1)
        f0 = f0.expand(*batch, -1, -1)
        audio = audio.reshape(batch.numel(), audio.shape[-1])
        f0 = f0.reshape(batch.numel(), *f0.shape[-2:])
        embeddings = (self._learned if self.features == "learned" else self._cepstra)(audio, f0)
        embeddings = embeddings * (embeddings.square().sum(-1, keepdim=True) + 1e-12).rsqrt()
        return embeddings.reshape(*batch, *embeddings.shape[1:])


class TimbreLoss(nn.Module):
    """How unlike the timbres of the sources of two mixtures are, whatever their pitch, length and gain.

    audio and target `(..., samples)`, f0 and target_f0 `(..., sources, time)` -> a scalar from 0 to 2: the mean
    cosine distance between the `TimbreEmbedding`s of the sources that sound in both. Without `target_f0`, `f0` serves
    both.

    Args:
        sample_rate: of the audio, in Hz.
        hop_length: samples from one of f0's centred frames to the next.
        features: "learned" for the recogniser's embedding, or "mudc" or "udc" for the plain cepstra.
        model: a recogniser's file or bundled name. The default is `load_model`'s. It stays frozen.
        reduction: "mean" or "sum" over the sources that count, or "none" for `(..., sources)`, with 0 for the others.
        missing_cost: if positive, a source that sounds only in the target counts too. It costs this much, plus the
            distance of what the audio has at the target's F0. With 2, leaving a source out never pays.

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
        reduction: str = "mean",
        missing_cost: float = 0.0,
    ) -> None:
        super().__init__()
        if reduction not in _REDUCTIONS:
            raise ValueError(f"reduction must be one of {', '.join(_REDUCTIONS)}, got {reduction!r}")
        check_range("missing_cost", missing_cost)
        self.reduction = reduction
        self.missing_cost = missing_cost
        self.embedding = TimbreEmbedding(sample_rate, hop_length, features=features, model=model)

    def forward(self, audio: Tensor, target: Tensor, f0: Tensor, target_f0: Tensor | None = None) -> Tensor:
        target_f0 = f0 if target_f0 is None else target_f0
        check_f0(f0)
        wanted = self.embedding(target, target_f0)
        if f0.shape[-2] != wanted.shape[-2]:
            raise ValueError(f"target_f0 must have the {f0.shape[-2]} sources of f0, got {tuple(target_f0.shape)}")
        _check_pairing("target's batch shape", wanted.shape[:-2], "f0's", f0.shape[:-2])
        is_wanted = (target_f0 > 0).any(-1)
        is_missing = is_wanted & ~(f0 > 0).any(-1)
        if self.missing_cost:
            stand_in = nn.functional.pad(target_f0, (0, f0.shape[-1] - target_f0.shape[-1]))
            f0 = torch.where(is_missing[..., None], stand_in, f0)
        heard = self.embedding(audio, f0)
        _check_pairing("target's batch shape", wanted.shape[:-2], "audio's", heard.shape[:-2])

        costs = (heard - wanted).square().sum(-1) / 2 + self.missing_cost * is_missing
        counts = (is_wanted if self.missing_cost else is_wanted & ~is_missing).expand_as(costs)
        costs = costs * counts
        if self.reduction == "none":
            return costs
        return costs.sum() / counts.sum().clamp_min(1) if self.reduction == "mean" else costs.sum()
