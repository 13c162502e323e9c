"""The papers' classifiers and statistics, on NumPy arrays. They need the `papers` extra."""

from torchtimbre._extras import require

require("sklearn", "papers")

from torchtimbre.analysis.performers import (  # noqa: E402
    DISTANCES,
    centre,
    lda_accuracy,
    neighbour_accuracy,
    performer_features,
)
from torchtimbre.analysis.separability import fisher_score  # noqa: E402
from torchtimbre.analysis.target import HeardNote, TargetDetector, follow_melody, hear_notes  # noqa: E402

__all__ = [
    "DISTANCES",
    "HeardNote",
    "TargetDetector",
    "centre",
    "fisher_score",
    "follow_melody",
    "hear_notes",
    "lda_accuracy",
    "neighbour_accuracy",
    "performer_features",
]
