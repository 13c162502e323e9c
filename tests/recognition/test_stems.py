"""Stems by the learned mask, and the drummer's strokes."""

import os
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import soundfile
import torch
from torch.testing import assert_close

import torchtimbre as tt
from tests.signals import RATE, render
from torchtimbre.cli import main
from torchtimbre.evaluation.metrics import sdr_db
from torchtimbre.recognition import separation
from torchtimbre.recognition.stages import stroke_finding

FLUTE = [tt.Note(0.1 + k / 2, 0.55 + k / 2, 76 + k % 3, "flute") for k in range(6)]
CELLO = [tt.Note(0.1 + k, 1 + k, 49 + k, "cello") for k in range(3)]


def beat(seconds):
    """A kick on every second, and a snare between."""
    since = torch.arange(seconds * RATE) / RATE
    kick, snare = ((since - delay) % 1 for delay in (0.25, 0.75))
    boom = torch.sin(2 * torch.pi * (55 * kick - 2 * (-kick / 0.03).exp())) * (-kick / 0.08).exp()
    crack = (0.5 * torch.randn(len(since)) + torch.sin(2 * torch.pi * 190 * snare)) * (-snare / 0.05).exp()
    return 0.5 * (boom + crack)


@pytest.fixture
def duet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parts = [render(notes, 3.2, harmonics=6).numpy() for notes in (FLUTE, CELLO)]
    soundfile.write("duet.flac", sum(parts), RATE)
    tt.write_notes("duet.csv", FLUTE + CELLO)
    return parts


def identify(options):
    return main(["identify", "duet.flac", "--notes", "duet.csv", "--corrections", "duet.csv", *options.split()])


def test_stems_follow_the_notes_and_add_up():
    flute, cello = (render(notes, 3.2, 44100, harmonics=6) for notes in (FLUTE, CELLO))
    stereo = torch.stack([flute + cello, flute - cello])
    stems = tt.separate(stereo, FLUTE + CELLO, sample_rate=44100)
    assert list(stems) == ["cello", "flute", "drums", "rest"]
    assert_close(sum(stems.values()), stereo)
    assert sdr_db(cello.numpy(), -stems["cello"][1].numpy()) > 10 < sdr_db(flute.numpy(), stems["flute"][0].numpy())


def test_the_edges_of_stretches_are_hardly_heard(monkeypatch):
    audio = render(FLUTE + CELLO, 3.2)
    whole = tt.separate(audio, FLUTE + CELLO, sample_rate=RATE)["flute"]
    monkeypatch.setattr(separation, "_CHUNK_FRAMES", 30)
    assert sdr_db(whole.numpy(), tt.separate(audio, FLUTE + CELLO, sample_rate=RATE)["flute"].numpy()) > 20


def test_notes_with_no_instruments_are_refused():
    with pytest.raises(ValueError, match="must name its notes' instruments"):
        tt.separate(torch.zeros(RATE), [tt.Note(0, 1, 60)], sample_rate=RATE)


@pytest.mark.parametrize(
    ("options", "path"),
    [("", "duet-without-flute.flac"), ("-o backing.wav", "backing.wav"), ("--stems s", "s/without-flute.flac")],
)
def test_a_part_is_taken_out(duet, options, path):
    assert identify(f"--without flute {options}") == 0
    assert sdr_db(duet[1], soundfile.read(path)[0]) > 10


def test_stems_and_a_backing_track_come_from_one_separation(duet, monkeypatch):
    separating = Mock(wraps=separation.stems_in_blocks)
    monkeypatch.setattr("torchtimbre.cli.writing.stems.stems_in_blocks", separating)
    assert identify("--without flute -o backing.flac --stems s --rest") == 0
    assert separating.call_count == 1
    assert sorted(path.stem for path in Path("s").glob("*.flac")) == ["cello", "flute", "rest"]
    assert sdr_db(duet[1], soundfile.read("backing.flac")[0]) > 10


def test_a_part_that_was_not_heard_leaves_the_recording_whole(duet, capsys):
    assert identify("--without voice") == 0
    assert "no voice was heard" in capsys.readouterr().err
    assert np.array_equal(*(soundfile.read(name)[0] for name in ("duet.flac", "duet-without-voice.flac")))


def test_a_rate_that_flac_cannot_hold_loses_nothing(duet):
    soundfile.write("fast.wav", render(FLUTE[:1], 0.7, 768_000).numpy(), 768_000)
    assert main(["identify", "fast.wav", "--stems", "s", "--instruments", "flute", "-o", "n.csv"]) == 0
    assert len(tt.read_notes("n.csv")) == 1 and soundfile.info("s/flute.flac").duration == pytest.approx(0.7)


def test_the_folder_of_stems_takes_the_recordings_name(duet):
    Path("other.flac").write_bytes(Path("duet.flac").read_bytes())
    assert main(["identify", "duet.flac", "other.flac", "--stems", "s/{name}"]) == 0
    assert sorted(os.listdir("s")) == ["duet", "other"]


def test_drums_get_strokes_and_a_stem_of_their_own():
    drums = beat(3)
    audio = drums + render(FLUTE + CELLO, 3.2)[: len(drums)]
    notes = tt.identify(audio, sample_rate=RATE)
    for drum, first in (("kick", 0.25), ("snare", 0.75)):
        times = [stroke.time for stroke in notes.strokes if stroke.drum == drum]
        assert times == pytest.approx(first + np.arange(3), abs=0.03)
    assert notes.drums and sdr_db(drums.numpy(), tt.separate(audio, notes, sample_rate=RATE)["drums"].numpy()) > 5


def test_chunks_change_no_stroke(monkeypatch):
    audio = beat(12)
    whole = tt.identify(audio, sample_rate=RATE).strokes
    monkeypatch.setattr(stroke_finding, "CHUNK_FRAMES", 230)
    assert tt.identify(audio, sample_rate=RATE).strokes == whole != []
