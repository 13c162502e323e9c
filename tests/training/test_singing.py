"""The songs that the bundled recogniser learns voices from."""

import numpy as np

import torchtimbre as tt
from train import singing

BINS = 513
SYLLABLE_FRAMES = 40


def lively_speech(syllables=30):
    """Every other syllable is spoken four semitones higher."""
    turns = np.arange(syllables * SYLLABLE_FRAMES) / SYLLABLE_FRAMES
    f0 = 120 * 2 ** (2 * np.sin(np.pi * turns) / 12)
    envelope = (0.01 + np.sin(np.pi * turns) ** 2)[:, None] * np.ones(BINS)
    return singing.Vocoded(f0, envelope, np.full_like(envelope, 0.1))


def test_a_song_keeps_to_its_labelled_pitches_however_lively_the_speech(monkeypatch):
    monkeypatch.setattr(singing, "SPOKEN_INFLECTION", (0.8, 0.8))
    melody = [tt.Note(0, 0.5, pitch) for pitch in (57, 59, 60, 64, 62) * 6]
    song, notes = singing.sing(np.random.default_rng(0), lively_speech(), melody)
    time = np.arange(len(song.f0)) * singing.FRAME
    pitch = 69 + 12 * np.log2(song.f0 / 440)
    sung = [np.median(pitch[(note.onset < time) & (time < note.offset)]) for note in notes]
    np.testing.assert_allclose(sung, [note.pitch for note in melody], atol=0.35)
