"""Every public layer, with inputs for it. A new layer needs one line in `CASES`."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

import torchtimbre as tt
from tests.signals import magnitude_of, tone

RATE, N_FFT, HOP, FRAMES = 8000, 512, 256, 40


def _audio():
    low, high = 180 + 40 * torch.rand(2) + torch.tensor([0, 130])
    seconds = (FRAMES - 1) * HOP / RATE
    audio = tone(float(low), seconds, RATE) + tone(float(high), seconds, RATE)
    return (audio + 0.01 * torch.randn_like(audio)).double()


# Each gives one item, and the axis along which time runs.
INPUTS = {
    "audio": (_audio, -1),
    "magnitude": (lambda: magnitude_of(_audio(), N_FFT, HOP), -1),
    "f0": (lambda: 200 + 9 * torch.rand(2, FRAMES) + torch.tensor([[0], [105]]), -1),
    "weights": (lambda: 0.2 + 0.7 * torch.rand(2, 12, FRAMES), -1),
    "partials": (lambda: 100 + 3000 * torch.rand(2, 4, FRAMES), -1),
    "levels": (lambda: 3 * torch.randn(6, FRAMES), -1),
    "x": (lambda: torch.randn(FRAMES, 5), -2),
    "reliable": (lambda: 0.1 + 0.8 * torch.rand(FRAMES, 5), -2),
}


class _WithModels(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = tt.EnvelopeDistances(RATE, 8)
        self.register_buffer("envelopes", 10 * torch.randn(2, 9), persistent=False)
        self.register_buffer("ratios", 10 * torch.randn(2, 4), persistent=False)

    def forward(self, magnitude, f0):
        return self.layer(magnitude, f0, self.envelopes, self.ratios)


@dataclass
class Case:
    build: Callable
    inputs: str
    framewise: bool = True
    learned: bool = False

    def draw(self, *batch, dtype=torch.float32):
        count = max(torch.Size(batch).numel(), 1)
        stacks = (torch.stack([INPUTS[name][0]() for _ in range(count)]).to(dtype) for name in self.inputs.split())
        return [x[: torch.Size(batch).numel()].reshape(*batch, *x.shape[1:]) for x in stacks]


CASES = {
    "APrioriMask": Case(tt.APrioriMask, "levels levels"),
    "APrioriMask-soft": Case(lambda: tt.APrioriMask(soft=True), "levels levels"),
    "CEACF": Case(lambda: tt.CEACF(RATE, 2), "magnitude"),
    "CepstralEnvelope": Case(lambda: tt.CepstralEnvelope(RATE, 32, mel=True), "levels"),
    "DC": Case(lambda: tt.DC(RATE, 4, harmonics=12), "magnitude f0 weights"),
    "EnvelopeDistances": Case(_WithModels, "magnitude f0"),
    "HarmonicMask": Case(lambda: tt.HarmonicMask(RATE, N_FFT), "f0"),
    "HarmonicMask-soft": Case(lambda: tt.HarmonicMask(RATE, N_FFT, soft=True), "f0"),
    "HarmonicOverlap": Case(tt.HarmonicOverlap, "f0"),
    "HarmonicOverlap-soft": Case(lambda: tt.HarmonicOverlap(soft=True), "f0"),
    "HarmonicPeaks": Case(lambda: tt.HarmonicPeaks(RATE, 20), "magnitude f0"),
    "HarmonicResidual": Case(
        lambda: tt.HarmonicResidual(RATE, frame_length=N_FFT, hop_length=HOP, harmonics=8), "audio f0"
    ),
    "HarmonicSieve": Case(lambda: tt.HarmonicSieve(RATE, 2, fmin=100, fmax=800), "magnitude"),
    "HarmonicStructure": Case(lambda: tt.HarmonicStructure(RATE, 20), "magnitude f0"),
    "LearnedSeparation": Case(lambda: tt.LearnedSeparation(RATE), "magnitude f0", framewise=False, learned=True),
    "MFCC": Case(lambda: tt.MFCC(RATE, N_FFT, 20, order=8), "magnitude"),
    "MUDC": Case(lambda: tt.MUDC(RATE, 8, overlap_hz=10), "magnitude f0"),
    "MelSpectrum": Case(lambda: tt.MelSpectrum(RATE, N_FFT, 20), "magnitude"),
    "MissingFeatureGMM": Case(lambda: tt.MissingFeatureGMM(2, 3, 5), "x reliable", learned=True),
    "MissingFeatureGMM-bounded": Case(lambda: tt.MissingFeatureGMM(2, 3, 5, bounded=True), "x reliable", learned=True),
    "MissingFeatureGMM-full": Case(lambda: tt.MissingFeatureGMM(2, 3, 5), "x", learned=True),
    "MultiF0": Case(lambda: tt.MultiF0(RATE, 3, hop_length=HOP), "audio", learned=True),
    "OrdinaryCepstrum": Case(lambda: tt.OrdinaryCepstrum(8), "magnitude"),
    "OverlapReliability": Case(lambda: tt.OverlapReliability(RATE, 10), "magnitude f0"),
    "PartialMask": Case(tt.PartialMask, "partials"),
    "PartialMask-soft": Case(lambda: tt.PartialMask(soft=True), "partials"),
    "PitchMask": Case(tt.PitchMask, "f0"),
    "PitchMask-soft": Case(lambda: tt.PitchMask(soft=True), "f0"),
    "RDC": Case(lambda: tt.RDC(RATE, 16, harmonics=12), "magnitude f0 weights"),
    "RefineF0": Case(lambda: tt.RefineF0(RATE), "magnitude f0"),
    "SoftMaskSeparation": Case(lambda: tt.SoftMaskSeparation(RATE), "magnitude f0"),
    "SubbandEnergies": Case(lambda: tt.SubbandEnergies(RATE), "magnitude"),
    "TemporalFeatures": Case(lambda: tt.TemporalFeatures(RATE, HOP), "magnitude f0", framewise=False),
    "TimbreEmbedding": Case(lambda: tt.TimbreEmbedding(RATE, HOP), "audio f0", framewise=False, learned=True),
    "UDC": Case(lambda: tt.UDC(RATE, 8, harmonics=12), "magnitude f0 weights"),
    "YIN": Case(lambda: tt.YIN(RATE, frame_length=N_FFT, hop_length=HOP, max_aperiodicity=0.9), "audio"),
}
