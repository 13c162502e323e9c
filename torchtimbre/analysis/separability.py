"""How well features tell classes apart."""

import numpy as np


def check_labelled(features: np.ndarray, labels: np.ndarray, name: str = "labels") -> None:
    if np.ndim(features) != 2 or np.shape(labels) != (len(features),):
        shapes = f"{np.shape(features)} and {np.shape(labels)}"
        raise ValueError(f"features and {name} must have shapes (n, features) and (n,), got {shapes}")


def fisher_score(features: np.ndarray, labels: np.ndarray) -> float:
    """How well features separate classes: tr(S_b S_t⁻¹), the between-class scatter over the total.

    Paper: Duan, Pardo and Daudet (2014).

    Args:
        features: `(n, features)`.
        labels: `(n,)`, the class of each row.

    Returns:
        The score, from 0 up to one less than the number of classes.
    """
    check_labelled(features, labels)
    centred = np.asarray(features, float) - np.mean(features, 0, dtype=float)
    centred /= centred.std(0).clip(1e-12)
    _, index = np.unique(labels, return_inverse=True)
    means = np.stack([centred[index == label].mean(0) for label in range(index.max() + 1)])[index]
    return float(np.trace(means.T @ means @ np.linalg.pinv(centred.T @ centred, hermitian=True)))
