"""Pure tensor maths. Each layer in `torchtimbre.layers` calls one of these functions."""

from torchtimbre.functional.cepstra import (
    cepstral_envelope,
    discrete_cepstrum,
    ordinary_cepstrum,
    uniform_discrete_cepstrum,
)
from torchtimbre.functional.descriptors import envelope_distances, temporal_features
from torchtimbre.functional.gmm import gmm_log_likelihood
from torchtimbre.functional.harmonics import harmonic_peaks, harmonic_structure
from torchtimbre.functional.masks import a_priori_mask, harmonic_mask, partial_mask, pitch_mask
from torchtimbre.functional.overlap import harmonic_overlap, overlap_reliability
from torchtimbre.functional.pitch.ceacf import ceacf
from torchtimbre.functional.pitch.refinement import refine_f0
from torchtimbre.functional.pitch.sieve import harmonic_sieve
from torchtimbre.functional.pitch.yin import yin
from torchtimbre.functional.separation import harmonic_residual, soft_mask_separation
from torchtimbre.functional.source_cepstra import harmonic_dc, harmonic_udc
from torchtimbre.functional.spectra import mel_filters, mel_spectrum, mfcc, spectrogram, subband_energies
from torchtimbre.functional.units import hz_to_midi, midi_to_hz

__all__ = [
    "a_priori_mask",
    "ceacf",
    "cepstral_envelope",
    "discrete_cepstrum",
    "envelope_distances",
    "gmm_log_likelihood",
    "harmonic_dc",
    "harmonic_mask",
    "harmonic_overlap",
    "harmonic_peaks",
    "harmonic_residual",
    "harmonic_sieve",
    "harmonic_structure",
    "harmonic_udc",
    "hz_to_midi",
    "mel_filters",
    "mel_spectrum",
    "mfcc",
    "midi_to_hz",
    "ordinary_cepstrum",
    "overlap_reliability",
    "partial_mask",
    "pitch_mask",
    "refine_f0",
    "soft_mask_separation",
    "spectrogram",
    "subband_energies",
    "temporal_features",
    "uniform_discrete_cepstrum",
    "yin",
]
