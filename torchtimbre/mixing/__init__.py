"""Rendering labelled mixtures from a note bank: chords, and passages of music."""
