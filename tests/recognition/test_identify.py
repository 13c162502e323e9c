import subprocess
import sys
from collections import Counter, defaultdict

import numpy as np
import pytest
import soundfile
import torch

import torchtimbre as tt
from tests.signals import RATE, render
from torchtimbre.io.audio.samples import read_audio
from torchtimbre.recognition.classifiers import encoding
from torchtimbre.recognition.stages import finding

QUARTET = ["violin", "clarinet", "saxophone", "bassoon"]


def share_right(notes, truth):
    return np.mean([note.instrument == true.instrument for note, true in zip(notes, truth, strict=True)])


def test_the_lower_octave_in_a_flutes_attack_is_no_instrument(example):
    assert {note.instrument for note in tt.identify(example[0])} == {"flute", "clarinet", "cello"}


def test_given_notes_keep_their_order_and_lose_their_instruments(example):
    path, truth = example
    notes = tt.identify(path, [tt.Note(n.onset, n.offset, n.pitch, "tuba") for n in truth[::-1]])[::-1]
    assert [(n.onset, n.offset, n.pitch) for n in notes] == [(n.onset, n.offset, n.pitch) for n in truth]
    assert notes == tt.identify(path, truth)
    assert share_right(notes, truth) > 0.9


@pytest.mark.parametrize(
    "change",
    [lambda x: 1e-5 * x, lambda x: x + 0.4, lambda x: torch.stack([x, -x]), lambda x: x.clamp(-0.3, 0.3)],
    ids=["quiet", "offset", "out of phase", "clipped"],
)
def test_a_careless_recording_gives_the_same_instruments(example, change):
    audio = read_audio(example[0], RATE)
    assert share_right(*(tt.identify(x, example[1], sample_rate=RATE) for x in (change(audio), audio))) > 0.97


def test_notes_past_the_end_keep_their_row():
    with pytest.warns(UserWarning, match="1 of 2 notes reach past the end"):
        notes = tt.identify(render([tt.Note(0, 1, 60)], 1), [tt.Note(5, 6, 60), tt.Note(0, 1, 60)], sample_rate=RATE)
    assert [note.instrument is None for note in notes] == [True, False]


def test_an_unknown_instrument_is_named(example):
    with pytest.raises(ValueError, match="unknown instrument 'kazoo'; the model knows bassoon"):
        tt.identify(*example, ["Violin", "kazoo"])


@pytest.mark.parametrize("slope", [None, 0, 0.5, 1], ids=["silence", "white", "pink", "brown"])
def test_silence_and_steady_noise_give_no_notes(slope):
    spectrum = torch.fft.rfft(torch.randn(20 * RATE)) / torch.arange(10 * RATE + 1).clamp_min(400) ** (slope or 0)
    assert tt.identify(torch.fft.irfft(spectrum) * (slope is not None), sample_rate=RATE) == []


@pytest.mark.parametrize("samples", [1, 100, 700])
def test_audio_shorter_than_a_window(samples):
    audio = torch.randn(samples)
    assert tt.identify(audio, sample_rate=RATE) == []
    assert tt.identify(audio, [tt.Note(0, 0.01, 60)], sample_rate=RATE)[0].instrument in tt.INSTRUMENTS


@pytest.mark.parametrize("tuning", [0, 0.35, -0.35])
def test_a_line_with_a_repeated_note_vibrato_and_any_tuning(tuning):
    pitches = [36, 48, 60, 60, 62, 84]
    notes = [tt.Note(0.3 + 0.6 * index, 0.87 + 0.6 * index, pitch + tuning) for index, pitch in enumerate(pitches)]
    found = tt.find_notes(render(notes, 4.2, vibrato=0.25), sample_rate=RATE)
    assert [note.pitch for note in found] == pitches
    assert [note.onset for note in found] == pytest.approx([note.onset for note in notes], abs=0.06)


def test_chunk_edges_leave_no_trace(example, monkeypatch):
    whole = tt.identify(example[0])
    monkeypatch.setattr(finding, "CHUNK_FRAMES", 37)
    monkeypatch.setattr(encoding, "CHUNK_FRAMES", 41)
    cut = tt.identify(example[0])
    assert [(n.onset, n.offset, n.pitch, n.instrument) for n in cut] == [
        (n.onset, n.offset, n.pitch, n.instrument) for n in whole
    ]


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory in Linux's unit")
@pytest.mark.slow
def test_an_hour_needs_under_a_gigabyte_more_and_does_not_drift(tmp_path):
    minute = render([tt.Note(start, start + 1.5, 57 + start // 10) for start in range(1, 60, 10)], 60, 11025).numpy()
    soundfile.write(tmp_path / "minute.wav", minute, 11025)
    soundfile.write(tmp_path / "hour.wav", np.tile(minute, 60), 11025)
    script = """
import resource, torchtimbre as tt
for name in ("minute", "hour"):
    tt.write_notes(f"{name}.csv", tt.identify(f"{name}.wav"))
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
    short, long = map(int, subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).split())
    assert long - short < 2**20
    assert [note.onset for note in tt.read_notes(tmp_path / "hour.csv")] == pytest.approx(
        list(range(1, 3600, 10)), abs=0.07
    )


def test_bach10_with_notes_given(data):
    pairs = defaultdict(list)
    for piece in (data / "bach10").glob("0*"):
        for note, true in zip(
            tt.identify(piece / "mix.flac", piece / "notes.csv", QUARTET), tt.read_notes(piece / "notes.csv")
        ):
            pairs[true.pitch, true.instrument].append(note.instrument == true.instrument)
    shared = [np.mean(right) for (pitch, _), right in pairs.items() if sum(other == pitch for other, _ in pairs) > 1]
    assert np.concatenate(list(pairs.values())).mean() >= 0.8
    assert np.mean(shared) >= 0.65


def test_bach10_from_audio_alone(data):
    assert tt.evaluate_recordings(data / "bach10").figures["frames"]["f1"] >= 0.88


def test_solo_phrases_are_mostly_one_line(data):
    phrases = [Counter(note.voice for note in notes) for notes in tt.identify_many(data / "phrases")]
    notes = sum(voices.total() for voices in phrases)
    assert notes > 10 and sum(max(voices.values()) for voices in phrases) > 0.8 * notes
