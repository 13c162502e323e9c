"""The field's figures for one list of notes against another."""

from torchtimbre._numbers import check_positive
from torchtimbre.evaluation.metrics import count_named_notes, count_notes
from torchtimbre.recognition.inputs import Notes, as_notes


def score_notes(reference: Notes, estimate: Notes, *, onset_tolerance: float = 0.05) -> dict[str, float]:
    """Precision, recall and F1 of notes, matched one to one by mir_eval, with pitches within 50 cents.

    Args:
        reference: the true notes, as a list of `Note` or a note file.
        estimate: the same for a system's notes.
        onset_tolerance: the seconds by which an onset may be off.

    Returns:
        "onset_precision", "onset_recall" and "onset_f1". Under "offset_", the end must also lie within 50 ms or a
        fifth of the true note's length. Under "instrument_", the onset and the instrument must be right.

    Example:
        >>> truth = [tt.Note(0, 1, 60, "flute"), tt.Note(1, 2, 62, "flute")]
        >>> scores = tt.score_notes(truth, [tt.Note(0.02, 1, 60, "oboe"), tt.Note(1, 1.5, 62, "flute")])
        >>> scores["onset_f1"], scores["offset_f1"], scores["instrument_f1"]
        (1.0, 0.5, 0.5)
    """
    check_positive("onset_tolerance", onset_tolerance)
    truth = as_notes(reference)
    found = as_notes(estimate)
    counts = {
        "onset": count_notes(truth, found, onset_tolerance),
        "offset": count_notes(truth, found, onset_tolerance, with_offsets=True),
        "instrument": count_named_notes(truth, found, onset_tolerance),
    }
    return {f"{kind}_{name}": value for kind, matches in counts.items() for name, value in matches.figures().items()}
