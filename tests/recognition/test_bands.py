"""Lone notes, drums, and floors on real recordings. Each floor is pooled over several, with room."""

import json

import numpy as np
import pytest
import soundfile
import torch

import torchtimbre as tt
from tests.signals import RATE, hz, tone
from torchtimbre.cli import main
from torchtimbre.data.recorded.layouts import list_annotated
from torchtimbre.io.audio.samples import read_audio
from torchtimbre.legacy.two_encoders.steadiness import is_dead_steady
from torchtimbre.models.patches import HarmonicPatches, NoteTable


@pytest.mark.parametrize("seconds", [0.5, 1.5, 6])
@pytest.mark.parametrize(("pitch", "harmonics"), [(69, 1), (57, 40)], ids=["sine", "saw"])
def test_a_steady_test_tone_is_a_note(pitch, harmonics, seconds):
    [note] = tt.identify(tone(hz(pitch), seconds, harmonics=harmonics), sample_rate=RATE)
    assert note.pitch == pitch and note.instrument in ("synth", "other")


def test_a_tone_that_wavers_or_fades_at_all_is_left_to_the_encoders():
    fade = 10 ** (-0.5 * torch.arange(RATE) / RATE / 20)
    audio = torch.stack([tone(220), tone(220, vibrato=0.03), tone(220) * fade])
    notes = NoteTable(torch.full((3, 1), 57.0), torch.zeros(3, 1), torch.ones(3, 1))
    patch = HarmonicPatches().of_notes(audio, notes, torch.arange(3), torch.zeros(3, dtype=torch.long))
    assert is_dead_steady(patch).tolist() == [True, False, False]


def test_real_lone_notes_are_kept(data):
    bank = tt.load_bank(data / "notes", report=lambda line: None).select(collections=["vpo", "quartertone"])
    notes = [bank[row] for row in range(0, len(bank), 2)]
    found = tt.identify_many((note.audio for note in notes), sample_rate=bank.sample_rate)
    assert np.mean([round(note.pitch) in {n.pitch for n in heard} for note, heard in zip(notes, found)]) > 0.9


def test_drums_are_reported_but_are_no_instrument(example, tmp_path, capsys):
    music = read_audio(example[0], RATE)[: 8 * RATE]
    since = torch.arange(len(music)) / RATE % 0.5
    kick = torch.sin(2 * torch.pi * (55 * since - 2 * (-since / 0.03).exp())) * (-since / 0.08).exp()
    strokes = torch.randn(len(music)) * ((-since / 0.06).exp() + 0.5 * (-(since % 0.25) / 0.03).exp())
    soundfile.write(tmp_path / "a.wav", (0.4 * music / music.abs().max() + 0.3 * kick + 0.1 * strokes).numpy(), RATE)
    assert main(["identify", str(tmp_path / "a.wav"), "-o", str(tmp_path / "a.json")]) == 0
    assert "notes, with drums" in capsys.readouterr().out
    content = json.loads((tmp_path / "a.json").read_text())
    assert content["drums"] is True and "drums" not in content["line_up"]
    assert tt.read_notes(tmp_path / "a.json").drums is True
    assert (tt.identify(example[0]).drums, tt.find_notes(example[0]).drums) == (False, None)


@pytest.mark.slow
def test_real_drums_are_told_from_none(data):
    bands = [notes.drums for notes in tt.identify_many(str(data / "bands" / "*" / "mix.opus"))]
    chamber = [notes.drums for notes in tt.identify_many(str(data / "chamber" / "*" / "mix.flac"))]
    assert all(bands) and not any(chamber)


@pytest.mark.parametrize(("name", "given", "line_up"), [("bands", 0.46, 0.77), ("chamber", 0.82, 0.90)])
@pytest.mark.slow
def test_real_groups_are_named(data, name, given, line_up):
    figures = tt.evaluate_recordings(data / name, stems=False).figures
    assert figures["given"]["accuracy"] >= given
    assert figures["line_up"]["f1"] >= line_up


@pytest.mark.slow
def test_a_real_drummers_strokes_are_found(data):
    assert tt.evaluate_recordings(data / "rock", stems=False).figures["strokes"]["f1"] >= 0.72


@pytest.mark.slow
def test_real_bands_are_separated(data):
    recordings = list_annotated(data / "bands") + list_annotated(data / "rock")
    stems = tt.evaluate_recordings(recordings).figures["stems"]
    assert stems["pitched_sdr"] >= 2.8 and stems["drums_sdr"] >= 3.6


@pytest.mark.slow
def test_real_soloists_are_named(data):
    with pytest.warns(UserWarning, match="left out"):
        solos = tt.evaluate_recordings(data / "solos").figures["solos"]
    assert solos["leading"] >= 0.85 and solos["only"] >= 0.79


@pytest.mark.slow
def test_a_real_bass_or_guitar_alone_is_seldom_taken_for_drums(data):
    drums = [notes.drums for notes in tt.identify_many(str(data / "solos" / "electric_*" / "*.opus"))]
    assert len(drums) > 15 and np.mean(drums) <= 0.25


def test_speech_and_noise_stay_silent(data):
    with pytest.warns(UserWarning, match="left out"):
        assert tt.evaluate_recordings(data / "other").figures["no_music"]["time_given_to_instruments"] < 0.05
