"""Beats, bars and written rhythm."""
