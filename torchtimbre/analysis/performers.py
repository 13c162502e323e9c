"""Telling performers apart by their timbre (Chudy and Dixon)."""

from typing import Any

import numpy as np
import torch
from scipy import signal, stats
from scipy.spatial.distance import cdist
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GroupKFold
from torch import Tensor

from torchtimbre import layers
from torchtimbre._numbers import check_count
from torchtimbre.analysis.separability import check_labelled
from torchtimbre.functional.units import peak_normalize

DISTANCES = (
    "chebyshev",
    "cityblock",
    "correlation",
    "cosine",
    "euclidean",
    "mahalanobis",
    "minkowski3",
    "minkowski4",
    "minkowski5",
    "seuclidean",
    "spearman",
)
_FRAME, _HOP, _BANDS = 2048, 256, 40
_CHUNK_FRAMES = 512
_SHRINKAGE = 1e-3  # keeps the covariance invertible, which detrended features' is not


@torch.no_grad()
def performer_features(audio: Tensor, sample_rate: int) -> dict[str, np.ndarray]:
    """The five mean spectra of a solo segment `(samples,)`, over the frames in which YIN hears a pitch.

    Paper: Chudy and Dixon.

    Args:
        audio: `(samples,)`.
        sample_rate: of the audio, in Hz.

    Returns:
        A vector each for "harmonic", "mel", "mel residual", "MFCC" and "MFCC residual".
    """
    audio = peak_normalize(audio)
    f0 = layers.YIN(sample_rate, fmin=max(40, sample_rate / 2000), frame_length=_FRAME, hop_length=_HOP)(audio)
    if not f0.any():
        raise ValueError("audio must hold pitched sound, got none")
    split, cepstrum = layers.HarmonicResidual(sample_rate), layers.MFCC(sample_rate, 2 * _FRAME, order=_BANDS)
    mel, margin, parts = layers.MelSpectrum(sample_rate, 2 * _FRAME), _FRAME // _HOP, []
    audio, f0 = torch.nn.functional.pad(audio, (_FRAME, _FRAME)), torch.nn.functional.pad(f0, (margin, margin))
    for first in range(0, f0.shape[1] - 2 * margin, _CHUNK_FRAMES):
        own = f0[:, first : first + _CHUNK_FRAMES + 2 * margin]
        harmonics, residual, full = split(audio[first * _HOP :][: (own.shape[1] - 1) * _HOP], own)
        spectra = harmonics[0], mel(full), mel(residual), cepstrum(full), cepstrum(residual)
        parts.append([spectrum[:, margin:-margin][:, own[0, margin:-margin] > 0] for spectrum in spectra])
    names = "harmonic", "mel", "mel residual", "MFCC", "MFCC residual"
    return {name: torch.cat(part, 1).mean(1).double().numpy() for name, part in zip(names, zip(*parts))}


def centre(features: np.ndarray, segments: np.ndarray, *, detrend: bool = False) -> np.ndarray:
    """Take away each segment's mean over the performers, which leaves what is a performer's own.

    Paper: Chudy and Dixon.

    Args:
        features: `(n, features)`.
        segments: `(n,)`, the piece of music that each row is of.
        detrend: take away each row's slope first.

    Returns:
        `(n, features)`.
    """
    check_labelled(features, segments, "segments")
    result = signal.detrend(features, axis=1) if detrend else np.array(features, float)
    for segment in np.unique(segments):
        result[np.asarray(segments) == segment] -= result[np.asarray(segments) == segment].mean(0)
    return result


def _distances(features: np.ndarray, distance: str) -> np.ndarray:
    if distance not in DISTANCES:
        raise ValueError(f"distance must be one of {', '.join(DISTANCES)}, got {distance!r}")
    options: dict[str, Any] = {}
    if distance == "spearman":
        features, distance = stats.rankdata(features, axis=1), "correlation"
    elif distance == "mahalanobis":
        options["VI"] = np.linalg.pinv(np.atleast_2d(np.cov(features.T)), rcond=1e-10, hermitian=True)
    elif distance == "seuclidean":
        options["V"] = features.var(0, ddof=1).clip(1e-12)
    elif distance.startswith("minkowski"):
        options["p"], distance = int(distance[-1]), "minkowski"
    return np.nan_to_num(cdist(features, features, distance, **options), nan=1e30)


def neighbour_accuracy(
    features: np.ndarray, labels: np.ndarray, segments: np.ndarray, distance: str = "euclidean", most: int = 10
) -> np.ndarray:
    """Leave-one-out k-NN accuracy for k = 1 to `most`. Ties go to the nearer neighbours.

    The whole of a row's segment is left out with it, since centring ties those rows together.

    Paper: Chudy and Dixon.

    Args:
        features: `(n, features)`.
        labels: `(n,)`, the class of each row.
        segments: `(n,)`, the piece of music that each row is of.
        distance: one of `DISTANCES`.
        most: the largest k.

    Returns:
        `(most,)`: the share of rows that get their label, for each k.
    """
    check_labelled(features, labels)
    check_labelled(features, segments, "segments")
    check_count("most", most)
    names, index = np.unique(labels, return_inverse=True)
    allowed = np.asarray(segments)[:, None] != np.asarray(segments)
    if not allowed.any():
        raise ValueError("segments must number at least two, got one")
    nearest = np.argsort(np.where(allowed, _distances(features, distance), np.inf), kind="stable")[:, :most]
    weights = np.take_along_axis(allowed, nearest, 1) * (1 + 0.5 ** np.arange(2, nearest.shape[1] + 2))
    votes = (np.eye(len(names))[index[nearest]] * weights[..., None]).cumsum(1)
    return (votes.argmax(-1) == index[:, None]).mean(0)


def _select(features: np.ndarray, labels: np.ndarray, count: int) -> list[int]:
    """Greedily, the features that most lower Wilks' lambda: within-class over total scatter."""
    within, total = centre(features, labels), features - features.mean(0)
    scale, chosen = np.square(total).sum(0).clip(1e-300), list[int]()
    for _ in range(min(count, features.shape[1])):
        left = np.square(total).sum(0)
        ratio = np.where(left > 1e-9 * scale, np.square(within).sum(0) / left.clip(1e-300), np.inf)
        if chosen and np.isinf(ratio.min()):
            break
        chosen.append(best := int(ratio.argmin()))
        for scatter in (within, total):
            column = scatter[:, best].copy()
            scatter -= np.outer(column, column @ scatter / max(column @ column, 1e-300))
    return chosen


def lda_accuracy(
    features: np.ndarray, labels: np.ndarray, segments: np.ndarray, *, select: int | None = None, folds: int = 10
) -> float:
    """Cross-validation of LDA. `select` features are chosen afresh within each training fold.

    A segment's rows stay in one fold: after centring, the others would give a test row away.

    Paper: Chudy and Dixon.

    Args:
        features: `(n, features)`.
        labels: `(n,)`, the class of each row.
        segments: `(n,)`, the piece of music that each row is of.
        select: how many features to choose. The default is all.
        folds: the most groups into which the segments are split.

    Returns:
        The share of rows that get their label.
    """
    check_labelled(features, labels)
    check_labelled(features, segments, "segments")
    check_count("the number of segments", count := len(np.unique(segments)), 3)
    labels, right = np.asarray(labels), 0
    for train, test in GroupKFold(min(folds, count)).split(features, labels, segments):
        own = features if select is None else features[:, _select(features[train], labels[train], select)]
        own = own / own[train].std(0).clip(1e-9)
        model = LinearDiscriminantAnalysis("lsqr", _SHRINKAGE).fit(own[train], labels[train])
        right += int((model.predict(own[test]) == labels[test]).sum())
    return right / len(labels)
