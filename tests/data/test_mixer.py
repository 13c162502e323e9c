import pytest
import torch
from torch.testing import assert_close

import torchtimbre as tt
from tests.signals import RATE
from train.papers.short_pieces import Part, play_piece, timbres, true_instruments


def test_chords_depend_on_their_seed_alone(bank, device):
    first, second = (tt.ChordMixer(bank).to(device) for _ in range(2))
    assert_close(first(4, (1, 2)).audio, second(4, (1, 2)).audio)
    assert not torch.allclose(first(4, (1, 2)).audio, first(4, (2, 1)).audio)


def test_a_batch_holds_each_polyphony_equally_often(bank):
    chords = tt.ChordMixer(bank, tt.MixerSettings(polyphony=(1, 8)))(16, 0)
    assert (chords.label >= 0).sum(1).bincount().tolist() == [0] + [2] * 8


def test_plain_chords_are_of_distinct_instruments(bank):
    labels = tt.ChordMixer(bank, tt.MixerSettings.plain(polyphony=(3, 3)))(20, 0).label
    assert labels.sort().values.tolist() == [[0, 1, 2]] * 20


@pytest.mark.parametrize("notes", [1, 3])
def test_the_labelled_pitch_is_the_one_that_sounds(bank, notes):
    settings = tt.MixerSettings.plain(polyphony=(1, 1), shift_semitones=3, detune_cents=40, notes_per_voice=notes)
    chords = tt.ChordMixer(bank, settings)(12, 0)
    said, heard = chords.f0(512).amax(1), tt.YIN(RATE, frame_length=512, fmin=100)(chords.audio)[:, 0]
    assert ((heard / said - 1).abs()[said > 0] < 0.004).float().mean() > 0.85


def test_the_label_is_the_timbre_that_sounds(bank):
    chords = tt.ChordMixer(bank, tt.MixerSettings.plain(polyphony=(1, 1)))(12, 0)
    magnitude = tt.functional.spectrogram(chords.audio, torch.hann_window(2048), 512)
    levels = tt.HarmonicStructure(RATE, 2)(magnitude, chords.f0(512))[:, 0, :, 10]
    assert_close(levels.diff(), torch.tensor([-3.0, -18.1, -46.1])[chords.label], atol=0.5, rtol=0)


def test_mixing_needs_no_sync(bank):
    chords = tt.ChordMixer(bank, tt.MixerSettings(notes_per_voice=2)).to("meta")(4, 0)
    assert (chords.audio.shape, chords.f0(512).shape) == ((4, RATE), (4, 12, 32))


def test_a_piece_sounds_its_notes(bank):
    audio, notes = play_piece([Part(timbres(bank)[0], span=(1, 9))], 5, 0)
    f0 = tt.YIN(RATE, frame_length=1024, hop_length=160, threshold=0.3)(audio)[0]
    heard = [round(float(tt.functional.hz_to_midi(f0[int(50 * (note.onset + note.offset))]))) for note in notes]
    assert heard == [note.pitch for note in notes]
    assert true_instruments([notes[0], tt.Note(0, 0.9, notes[0].pitch)], notes) == ["bright", None]
