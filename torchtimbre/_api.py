"""The top-level names, which `torchtimbre` imports on first use."""

from torchtimbre.data.bank import NoteBank
from torchtimbre.data.importing import load_bank
from torchtimbre.evaluation.chords import evaluate
from torchtimbre.evaluation.note_scores import score_notes
from torchtimbre.evaluation.recordings import evaluate_recordings
from torchtimbre.instruments import INSTRUMENTS
from torchtimbre.io.audio.samples import read_audio
from torchtimbre.io.notes.note_files import read_notes, write_notes
from torchtimbre.layers import (
    CEACF,
    DC,
    MFCC,
    MUDC,
    RDC,
    UDC,
    YIN,
    APrioriMask,
    CepstralEnvelope,
    EnvelopeDistances,
    HarmonicMask,
    HarmonicOverlap,
    HarmonicPeaks,
    HarmonicResidual,
    HarmonicSieve,
    HarmonicStructure,
    MelSpectrum,
    MissingFeatureGMM,
    OrdinaryCepstrum,
    OverlapReliability,
    PartialMask,
    PitchMask,
    RefineF0,
    SoftMaskSeparation,
    SubbandEnergies,
    TemporalFeatures,
)
from torchtimbre.learned.multi_f0 import MultiF0
from torchtimbre.learned.separation import LearnedSeparation
from torchtimbre.learned.timbre import TimbreEmbedding, TimbreLoss
from torchtimbre.mixing.chords.mixer import ChordMixer, Chords
from torchtimbre.mixing.passages import PassageMixer, Passages
from torchtimbre.mixing.settings import MixerSettings, PassageSettings
from torchtimbre.models.storage import load_model, save_model
from torchtimbre.notes.lanes import notes_to_f0
from torchtimbre.notes.note import Note
from torchtimbre.notes.segmentation import track_notes
from torchtimbre.notes.stroke import Stroke
from torchtimbre.notes.transcript import Transcript
from torchtimbre.notes.voices import link_voices
from torchtimbre.page.listening import listening_page
from torchtimbre.plot import plot_notes
from torchtimbre.recognition.identification import align, find_notes, identify, identify_many
from torchtimbre.recognition.live.stream import Stream
from torchtimbre.recognition.separation import separate

__all__ = [
    "CEACF",
    "DC",
    "INSTRUMENTS",
    "MFCC",
    "MUDC",
    "RDC",
    "UDC",
    "YIN",
    "APrioriMask",
    "CepstralEnvelope",
    "ChordMixer",
    "Chords",
    "EnvelopeDistances",
    "HarmonicMask",
    "HarmonicOverlap",
    "HarmonicPeaks",
    "HarmonicResidual",
    "HarmonicSieve",
    "HarmonicStructure",
    "LearnedSeparation",
    "MelSpectrum",
    "MissingFeatureGMM",
    "MixerSettings",
    "MultiF0",
    "Note",
    "NoteBank",
    "OrdinaryCepstrum",
    "OverlapReliability",
    "PartialMask",
    "PassageMixer",
    "PassageSettings",
    "Passages",
    "PitchMask",
    "RefineF0",
    "SoftMaskSeparation",
    "Stream",
    "Stroke",
    "SubbandEnergies",
    "TemporalFeatures",
    "TimbreEmbedding",
    "TimbreLoss",
    "Transcript",
    "align",
    "evaluate",
    "evaluate_recordings",
    "find_notes",
    "identify",
    "identify_many",
    "link_voices",
    "listening_page",
    "load_bank",
    "load_model",
    "notes_to_f0",
    "plot_notes",
    "read_audio",
    "read_notes",
    "save_model",
    "score_notes",
    "separate",
    "track_notes",
    "write_notes",
]
