"""Scores against performances that do not keep to them."""

import contextlib
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchtimbre as tt
from tests.signals import RATE, render
from torchtimbre.cli import main
from torchtimbre.evaluation.metrics import match_notes


def section(seed, beats=16):
    """Two lines in beats of 0.5 s."""
    rng = np.random.default_rng(seed)
    upper = [tt.Note(k / 2, k / 2 + 0.45, int(p), voice=0) for k, p in enumerate(rng.integers(66, 82, beats))]
    return upper + [tt.Note(k, k + 0.9, int(p), voice=1) for k, p in enumerate(rng.integers(46, 60, beats // 2))]


def joined(*sections):
    return [
        replace(n, onset=n.onset + 8 * k, offset=n.offset + 8 * k) for k, notes in enumerate(sections) for n in notes
    ]


def performed(notes, pace=1.2, lead_in=1.0, shift=lambda note: 0):
    def time(written):
        return float(lead_in + pace * written + 0.35 * np.sin(written / 1.5))

    played = [tt.Note(time(n.onset), time(n.offset), n.pitch + shift(n)) for n in notes]
    return render(played, max(note.offset for note in played) + 1, harmonics=6), played


def f1(played, aligned):
    return 2 * len(match_notes(played, aligned, 0.06)) / (len(played) + len(aligned))


A, B, C = section(1), section(2), section(3)


@pytest.mark.parametrize(
    ("written", "played", "pace"),
    [
        ((A, B), (A, B), 0.6),
        ((A, B), (A, B), 1.9),
        ((A, B), (A, A, B, B), 1.1),
        ((A, A, B, B, C), (A, B, C), 1.1),
        ((A, B, C), (B,), 1.2),
    ],
    ids=["fast", "slow", "repeats taken", "repeats skipped", "a part of it"],
)
def test_the_notes_that_are_played_come_back_on_time(written, played, pace):
    audio, truth = performed(joined(*played), pace)
    with warnings.catch_warnings(action="error"):
        assert f1(truth, tt.align(audio, joined(*written), sample_rate=RATE)) > 0.93


def test_silence_noise_and_other_sounds_at_the_ends_get_no_notes():
    audio, truth = performed(joined(A, B), lead_in=9)
    audio[: 3 * RATE] += 0.05 * torch.randn(3 * RATE)
    audio[4 * RATE : 6 * RATE] += render([tt.Note(k / 4, k / 4 + 0.15, 51.5 + k % 3) for k in range(7)], 2)
    audio = torch.cat([audio, 0.1 * torch.randn(4 * RATE)])
    assert f1(truth, tt.align(audio, joined(A, B), sample_rate=RATE)) > 0.95


@pytest.mark.parametrize(
    ("shift", "words"),
    [
        (lambda note: 4.7, "score's notes sound 5 semitones higher"),
        (lambda note: -2 * note.voice, "part 2 sound 2 semitones lower"),
    ],
    ids=["another key and tuning", "a transposing part"],
)
def test_notes_come_back_as_they_sound(shift, words):
    audio, truth = performed(joined(A, B), shift=shift)
    with pytest.warns(UserWarning, match=words):
        assert f1(truth, tt.align(audio, joined(A, B), sample_rate=RATE)) > 0.95


def test_the_score_of_another_piece_is_said_to_be_so():
    with warnings.catch_warnings(action="error"), pytest.raises((UserWarning, ValueError), match="another piece"):
        tt.align(performed(joined(A, B))[0], joined(C, section(4)), sample_rate=RATE)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_score_of_very_few_notes(count):
    audio, truth = performed(A[:count], pace=2)
    assert f1(truth, tt.align(audio, A[:count], sample_rate=RATE)) == 1


@pytest.mark.parametrize("suffix", ["mid", "musicxml"])
def test_a_file_gives_its_instruments_beats_and_bars(suffix, tmp_path):
    score = [replace(note, instrument=("clarinet", "cello")[note.voice]) for note in joined(A, B)]
    tt.write_notes(tmp_path / f"a.{suffix}", score, tempo=120, metre="4/4")
    audio, truth = performed(score)
    notes = tt.identify(audio, score=tmp_path / f"a.{suffix}", sample_rate=RATE)
    assert f1(truth, notes) > 0.95
    assert {(note.instrument, note.pitch > 62) for note in notes} == {("clarinet", True), ("cello", False)}
    beats = sorted(note.onset for note in truth if note.pitch > 62)
    assert notes.beats == pytest.approx(beats, abs=0.06)
    assert (notes.downbeats, notes.metre) == (notes.beats[::4], "4/4")


def test_parts_with_no_name_are_named_by_ear_a_part_at_a_time(example):
    path, truth = example
    names = sorted({note.instrument for note in truth})
    score = [tt.Note(1.3 * n.onset, 1.3 * n.offset, n.pitch, voice=names.index(n.instrument)) for n in truth]
    notes = tt.identify(path, score=score)
    pairs = match_notes(truth, notes, 0.1)
    assert np.sum([truth[true].instrument == notes[found].instrument for true, found in pairs]) > 0.9 * len(truth)
    assert set(notes.line_up) == set(names)


def test_the_commands_take_a_score(example, tmp_path, capsys):
    path, truth = example
    tt.write_notes(score := tmp_path / "score.mid", [replace(n, onset=n.onset / 2, offset=n.offset / 2) for n in truth])
    assert main(["features", str(path), "--score", str(score), "-o", str(tmp_path / "a.npz")]) == 0
    assert len(np.load(tmp_path / "a.npz")["notes"]) == pytest.approx(len(truth), abs=2)
    assert main(["identify", str(path), "--score", str(score), "-o", str(tmp_path / "a.json")]) == 0
    assert len(tt.read_notes(tmp_path / "a.json").beats) > 8
    assert main(["identify", str(path), "--score", str(score), "--notes", str(score)]) == 1
    assert "got both" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("content", "cause"), [(b"<score-partwise><part", "not readable as MusicXML"), (b"[]", "got 0")]
)
def test_a_bad_score_names_the_cause(content, cause, tmp_path):
    (tmp_path / "a.xml").write_bytes(content)
    with pytest.raises(ValueError, match=rf"a\.xml.*{cause}"):
        tt.align(torch.zeros(RATE), tmp_path / "a.xml", sample_rate=RATE)


def test_real_performances_are_aligned(data):
    right = total = 0
    for score in [*data.glob("bach10/*/score.mid"), *data.glob("chamber/urmp-*/score.mid")]:
        truth = [replace(note, pitch=round(note.pitch)) for note in tt.read_notes(score.with_name("notes.csv"))]
        right += len(match_notes(truth, tt.align(score.with_name("mix.flac"), score), 0.1))
        total += len(truth)
    assert right / total > 0.85


def test_the_beat_of_the_example_is_found_and_a_lone_note_has_none(example):
    beats = np.array(tt.identify(example[0]).beats)
    assert len(beats) > 12 and np.abs(beats / 0.5 - (beats / 0.5).round()).mean() < 0.1
    assert tt.find_notes(render([tt.Note(0.2, 3, 60)], 4), sample_rate=RATE).beats == []


def test_real_beats_are_found(data):
    import mir_eval

    scores = []
    for path in (data / "beats").glob("*.opus"):
        true = np.loadtxt(path.with_suffix(".csv"), delimiter=",", skiprows=1)[:, 0]
        scores.append(mir_eval.beat.f_measure(true, np.array(tt.find_notes(path).beats)))
    assert np.mean(scores) > 0.55


@pytest.mark.slow
def test_only_a_real_recordings_own_score_passes(data):
    folders = [*data.glob("with-scores/flute-*"), *data.glob("bach10/0*"), *data.glob("chamber/urmp-*")]
    scores = [folder / "score.mid" for folder in folders if (folder / "score.mid").exists()]

    def passes(audio, score):
        with warnings.catch_warnings(record=True, action="always") as said, contextlib.suppress(ValueError):
            tt.align(audio, score, sample_rate=RATE)
            return not any("another piece" in str(warning.message) for warning in said)
        return False

    for folder in folders:
        audio = tt.read_audio(next(folder.glob("mix.*")), RATE)
        assert [score for score in scores if passes(audio, score)] == list(folder.glob("score.mid"))


def test_a_metronome_has_beats_and_no_notes_and_noise_has_neither():
    since = (torch.arange(6 * RATE) / RATE - 0.25) % 0.5
    notes = tt.identify(torch.randn(len(since)) * (-since / 0.002).exp(), sample_rate=RATE)
    assert notes == [] and notes.beats == pytest.approx(0.25 + np.arange(12) / 2, abs=0.07)
    assert tt.identify(torch.randn(6 * RATE), sample_rate=RATE).beats == []
