"""From probabilities to decisions: which notes are false, and which instruments get any."""

import numpy as np

from torchtimbre.recognition.classifiers.prediction import FALSE_NOTE

_FALSE = 0.6  # the probability from which a found note is dropped
_DOUBTFUL = 0.25  # ...and from which a short one is, if its instrument has nothing else to show
_MOSTLY_FALSE = 0.6  # the share of false notes from which a passage is no music at all
_PASSAGE_NOTES = 21
_FULL_NOTE = 0.3  # seconds; a shorter note says less for an instrument of its own
# Chosen on the passages that the context learns from, without the errors that training adds to them.
_WORTH = 2.0  # nats that a doubtful instrument must gain...
_USUAL_NOTES = 200  # ...in a recording of so many notes
# Hum.
_MAINS_PITCHES = 69 + 12 * np.log2(np.array([50, 60, 100, 120]) / 440)
_FIRST_MOMENT = 0.05  # seconds
_BLIP = 0.15
_LASTING = 1.5
_BLIP_SEMITONES = 0.25  # so short a note's pitch is less sure
_NEARER_MAINS = 0.6  # of the distance to the nearest key


def is_hum(onset: float, offset: float, pitch: float) -> bool:
    """Hum is there from the first sample, which the network can take for an attack. It lies between the keys."""
    from_mains = np.abs(_MAINS_PITCHES - pitch).min()
    is_blip = offset < _BLIP and from_mains < _BLIP_SEMITONES
    is_drone = offset > _LASTING and from_mains < _NEARER_MAINS * abs(pitch - round(pitch))
    return bool(onset < _FIRST_MOMENT and (is_blip or is_drone))


def _passage_sum(values: np.ndarray) -> np.ndarray:
    return np.convolve(values, np.ones(_PASSAGE_NOTES))[_PASSAGE_NOTES // 2 :][: len(values)]


def _false_notes(probability: np.ndarray) -> np.ndarray:
    """Those that are probably false themselves, or lie among others that are."""
    nearby_share = _passage_sum(probability) / _passage_sum(np.ones(len(probability)))
    return (probability > _FALSE) | (nearby_share > _MOSTLY_FALSE)


def _needed_classes(
    probabilities: np.ndarray, as_false: np.ndarray, seconds: np.ndarray, is_sure: np.ndarray
) -> np.ndarray:
    """The sure ones, and those without which their notes would be explained much worse, even as false ones.

    A part whose instrument is in doubt, between oboe and trumpet say, must still get one of the two.
    """
    fit = np.log(probabilities + 1e-6)  # (notes, classes)
    false_fit = np.log(as_false + 1e-6)
    weight = (seconds / _FULL_NOTE).clip(0, 1)
    # Lucky wins add up in a long recording, so more is asked there.
    enough = _WORTH * max(len(fit) / _USUAL_NOTES, 1) ** 0.5
    kept = is_sure.copy()
    kept[probabilities.argmax(-1)] = True
    while kept.sum() > 1 and not is_sure[kept].all():
        fit[:, ~kept] = -np.inf
        runner_up, best = np.sort(fit)[:, -2:].T
        gain = (best - np.maximum(runner_up, false_fit)).clip(0)
        loss_without = np.bincount(fit.argmax(-1), gain * weight, len(kept))
        weakest = np.where(kept & ~is_sure, loss_without, np.inf).argmin()
        if loss_without[weakest] >= enough:
            break
        kept[weakest] = False
    return kept


def choose(probabilities: np.ndarray, false: np.ndarray, seconds: np.ndarray, is_sure: np.ndarray) -> np.ndarray:
    """Each note's class, or `FALSE_NOTE`. `probabilities` are those of a true note, and `false` that it is none."""
    is_false = _false_notes(false)
    # A few doubtful blips must not bring an instrument of their own. These odds are on the classes' scale.
    is_blip = (false > _DOUBTFUL) & (seconds < _FULL_NOTE)
    as_false = is_blip * false / (1 - false).clip(1 - _FALSE)
    kept = _needed_classes(probabilities[~is_false], as_false[~is_false], seconds[~is_false], is_sure)
    remaining = probabilities * kept
    has_lost_its_class = ~kept[probabilities.argmax(-1)]
    is_false |= has_lost_its_class & (as_false > remaining.max(-1))
    return np.where(is_false, FALSE_NOTE, remaining.argmax(-1))
