"""Measuring a model: on random chords, and on annotated recordings."""
