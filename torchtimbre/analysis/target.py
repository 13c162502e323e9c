"""Finding one instrument's notes among the rest (Brenzikofer 2004)."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from torch import Tensor

from torchtimbre import functional as F
from torchtimbre.functional.descriptors import RATIO_HARMONICS, model_distances
from torchtimbre.functional.harmonics import normalize_levels
from torchtimbre.layers.gmm import MissingFeatureGMM
from torchtimbre.notes.lanes import Lanes
from torchtimbre.notes.note import Note, note_array
from torchtimbre.notes.segmentation import track_notes

_WINDOW_SECONDS = 1024 / 11025
_HARMONICS = 20
_ENVELOPE_POINTS = 24
CLASSIFIERS = ("gmm", "svm", "network")


class HeardNote(NamedTuple):
    """A note with its harmonics, as `hear_notes` gives it.

    Args:
        note: its times and pitch.
        place: `(harmonics, frames)`, each harmonic's frequency over the Nyquist frequency.
        level: `(harmonics, frames)`, in dB.
        reliability: `(harmonics, frames)`, from 0 for a harmonic that is another note's to 1 for a free one.
        context: `(2, frames)`: log F0 and the share of the frame's energy.
        temporal: the six `temporal_features`.
    """

    note: Note
    place: Tensor
    level: Tensor
    reliability: Tensor
    context: Tensor
    temporal: Tensor


@torch.no_grad()
def hear_notes(audio: Tensor, sample_rate: int) -> list[HeardNote]:
    """The notes that CEACF and the agents find from 100 to 1000 Hz in `(samples,)` audio, with their harmonics.

    Paper: Brenzikofer (2004).

    Args:
        audio: `(samples,)`.
        sample_rate: of the audio, in Hz.

    Returns:
        A `HeardNote` for each.
    """
    size = 2 * round(_WINDOW_SECONDS * sample_rate / 2)
    hop, rate = size // 2, {"sample_rate": sample_rate}
    magnitude = F.spectrogram(audio, torch.hann_window(size), hop, 2 * size)
    notes = track_notes(F.ceacf(magnitude, **rate), hop_length=hop, min_duration=0.14, magnitude=magnitude, **rate)
    lanes = Lanes(notes, hop / sample_rate, magnitude.shape[1])
    f0 = F.refine_f0(magnitude, lanes.f0(0, magnitude.shape[1]), sample_rate=sample_rate)
    peaks = F.harmonic_peaks(magnitude, f0, harmonics=_HARMONICS, **rate)
    tracks = (
        peaks.freqs_hz * (2 / sample_rate),
        normalize_levels(peaks.amps_db, peaks.mask, 0),
        F.overlap_reliability(magnitude, f0, harmonics=_HARMONICS, **rate),
        F.envelope_distances(magnitude, f0, torch.zeros(1, 2), torch.zeros(1, 4), sample_rate=sample_rate)[:, -2:],
    )
    heard = []
    for note, lane, frames in zip(notes, lanes.lane, map(slice, lanes.start, lanes.stop)):
        temporal = F.temporal_features(magnitude[:, frames], f0[lane, None, frames], hop_length=hop, **rate)[0]
        place, level, reliability, context = (track[lane, :, frames] for track in tracks)
        heard.append(HeardNote(note, place, level, reliability, context, temporal))
    return heard


def _models(notes: Sequence[HeardNote]) -> tuple[Tensor, Tensor]:
    """The reliability-weighted mean envelope and harmonic ratios of some notes."""
    place, level, weight = (torch.cat(parts, 1) for parts in list(zip(*notes))[1:4])
    point = (place * (_ENVELOPE_POINTS - 1)).round().long().flatten()
    sums, counts = (point.bincount(x.flatten(), _ENVELOPE_POINTS) for x in (level * weight, weight))
    upper = slice(1, RATIO_HARMONICS)
    ratios = ((level[upper] - level[0]) * weight[upper]).sum(1) / weight[upper].sum(1).clamp_min(1e-6)
    return sums / counts.clamp_min(1e-6), ratios


class TargetDetector:
    """Scores each note by the sum of a spectral and a temporal log-likelihood ratio, target against the rest.

    Paper: Brenzikofer (2004).

    Args:
        classifier: "gmm" (50 and 10 components), "svm" or "network".
        context: add log F0 and relative energy to the spectral features, which only makes sense after training on
            mixtures.
        seed: of the classifiers' random starts.
    """

    def __init__(self, classifier: str = "gmm", *, context: bool = False, seed: int = 0) -> None:
        if classifier not in CLASSIFIERS:
            raise ValueError(f"classifier must be one of {', '.join(CLASSIFIERS)}, got {classifier!r}")
        self.classifier, self.context, self.seed = classifier, context, seed

    def _spectral(self, note: HeardNote) -> np.ndarray:
        errors = (model_distances(*note[1:4], self._envelopes, self._ratios) + 1).log()
        relative = errors[1::2] - errors[::2]
        return torch.cat([relative, note.context] if self.context else [relative]).T.numpy()

    def _fit_one(self, x: np.ndarray, labels: np.ndarray, components: int) -> Any:
        """A function from features to log-likelihood ratios."""
        scaler, generator = StandardScaler().fit(x), np.random.default_rng(self.seed)
        # As many of each side, so that no classifier learns the prior.
        count = min(max(labels.sum(), (~labels).sum()), 3000)
        rows = np.concatenate([generator.choice(np.flatnonzero(labels == side), count) for side in (False, True)])
        if self.classifier == "gmm":
            gmm = MissingFeatureGMM(2, components, x.shape[1]).requires_grad_(False)
            gmm.fit(torch.from_numpy(scaler.transform(x)), torch.from_numpy(labels).long(), seed=self.seed)
            return lambda x: gmm(torch.from_numpy(scaler.transform(x))).diff()[:, 0].clamp(-6, 6).numpy()
        if self.classifier == "svm":
            svm = SVC().fit(scaler.transform(x[rows]), labels[rows])
            return lambda x: svm.decision_function(scaler.transform(x))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            network = MLPClassifier(16, learning_rate_init=0.01, max_iter=100, random_state=self.seed)
            network.fit(scaler.transform(x[rows]), labels[rows])
        return lambda x: np.diff(np.log(network.predict_proba(scaler.transform(x)) + 1e-3))[:, 0]

    def fit(self, notes: Sequence[HeardNote], is_target: Sequence[bool]) -> "TargetDetector":
        labels = np.asarray(is_target, bool)
        if labels.shape != (len(notes),) or labels.all() or not labels.any():
            raise ValueError(
                f"is_target must mark some but not all of {len(notes)} notes, got {labels.sum()} of {labels.size}"
            )
        sides = (_models([note for note, label in zip(notes, labels) if label == side]) for side in (False, True))
        self._envelopes, self._ratios = map(torch.stack, zip(*sides))
        frames = [self._spectral(note) for note in notes]
        self._spectral_ratio = self._fit_one(np.concatenate(frames), labels.repeat(list(map(len, frames))), 50)
        self._temporal_ratio = self._fit_one(np.stack([note.temporal for note in notes]), labels, 10)
        return self

    def score(self, notes: Sequence[HeardNote]) -> np.ndarray:
        """Positive for the notes that it takes for the target's."""
        if not notes:
            return np.zeros(0)
        spectral = [self._spectral_ratio(self._spectral(note)).mean() for note in notes]
        return spectral + self._temporal_ratio(np.stack([note.temporal for note in notes]))


def follow_melody(notes: Sequence[Note], scores: Sequence[float]) -> np.ndarray:
    """Which notes form the one line with the highest total score, less a cost for leaps. Overlaps are forbidden.

    Paper: Brenzikofer (2004).

    Args:
        notes: in any order.
        scores: `(notes,)`, as a `TargetDetector` gives them.

    Returns:
        For each note, whether it belongs to the line.
    """
    order = np.argsort([note.onset for note in notes], kind="stable")
    onset, offset, pitch = note_array(notes)[order].T
    best, before = np.zeros(len(notes) + 1), np.zeros(len(notes) + 1, int)
    for index, row in enumerate(order):
        gap = onset[index] - offset[:index]
        # Found notes spill a little into the next, and after a rest a line may go anywhere.
        leap = 0.15 * (np.abs(pitch[index] - pitch[:index]) - 4).clip(0) * (gap < 0.5)
        paths = np.append(0, np.where(gap > -0.4 * (offset - onset)[:index], best[1 : index + 1] - leap, -np.inf))
        best[index + 1], before[index + 1] = paths.max() + scores[row], paths.argmax()
    chosen, last = np.zeros(len(notes), bool), int(best.argmax())
    while last:
        chosen[order[last - 1]], last = True, before[last]
    return chosen
