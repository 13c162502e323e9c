"""Thin modules over `torchtimbre.functional`."""

from torchtimbre.layers.cepstra import DC, MUDC, RDC, UDC, CepstralEnvelope
from torchtimbre.layers.descriptors import EnvelopeDistances, TemporalFeatures
from torchtimbre.layers.gmm import MissingFeatureGMM
from torchtimbre.layers.harmonics import HarmonicOverlap, HarmonicPeaks, HarmonicStructure, OverlapReliability
from torchtimbre.layers.masks import APrioriMask, HarmonicMask, PartialMask, PitchMask
from torchtimbre.layers.pitch import CEACF, YIN, HarmonicSieve, RefineF0
from torchtimbre.layers.separation import HarmonicResidual, SoftMaskSeparation
from torchtimbre.layers.spectra import MFCC, MelSpectrum, OrdinaryCepstrum, SubbandEnergies

__all__ = [
    "CEACF",
    "DC",
    "MFCC",
    "MUDC",
    "RDC",
    "UDC",
    "YIN",
    "APrioriMask",
    "CepstralEnvelope",
    "EnvelopeDistances",
    "HarmonicMask",
    "HarmonicOverlap",
    "HarmonicPeaks",
    "HarmonicResidual",
    "HarmonicSieve",
    "HarmonicStructure",
    "MelSpectrum",
    "MissingFeatureGMM",
    "OrdinaryCepstrum",
    "OverlapReliability",
    "PartialMask",
    "PitchMask",
    "RefineF0",
    "SoftMaskSeparation",
    "SubbandEnergies",
    "TemporalFeatures",
]
