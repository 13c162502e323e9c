import json
import subprocess
import sys

import pytest
import soundfile
import torch

import torchtimbre as tt
from tests.signals import RATE, render
from torchtimbre.cli import main
from torchtimbre.recognition import batching


def tune(number):
    return [tt.Note(0.2, 0.8, 55 + number, "cello"), tt.Note(0.9, 1.3 + number / 4, 67 + number, "cello")]


@pytest.fixture
def clips(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "set" / "deep").mkdir(parents=True)
    paths = [tmp_path / "set" / name for name in ("a.wav", "b.wav", "deep/c.wav")]
    for number, path in enumerate(paths):
        soundfile.write(path, render(tune(number), 2).numpy(), RATE)
        tt.write_notes(path.with_suffix(".csv"), tune(number))
    return paths


def brief(notes):
    return [(round(n.onset, 2), n.pitch, n.instrument, n.velocity) for n in notes]


def test_full_batches_give_what_each_recording_gives_alone(clips, monkeypatch):
    given, sizes = [None, tune(1), None], []
    alone = [brief(tt.identify(path, notes)) for path, notes in zip(clips, given)]
    monkeypatch.setattr(batching, "batch_size", lambda device, shares: sizes.append(len(shares)) or len(shares))
    assert list(map(brief, tt.identify_many("set", given))) == alone
    assert max(sizes) == 3


def test_a_batch_is_halved_when_memory_runs_out():
    def run(batch):
        if len(batch) > 2:
            raise torch.OutOfMemoryError
        return list(torch.tensor(batch) * 2)

    results = batching.in_batches(run, range(7), torch.device("cpu"), share=lambda chunk: 1 / 8)
    assert list(results) == [(k, 2 * k) for k in range(7)]


def test_a_bad_recording_raises_in_its_turn_or_warns(clips):
    results = tt.identify_many([clips[0], "missing.wav"])
    assert len(next(results)) == 2
    with pytest.raises(FileNotFoundError):
        next(results)
    with pytest.warns(UserWarning, match="missing.wav"):
        assert list(map(len, tt.identify_many(["missing.wav", clips[0]], errors="warn"))) == [0, 2]


def test_skip_existing_finishes_a_joint_table(clips, tmp_path, capsys):
    assert main(["identify", "set/*.wav", "-o", "all.json", "-o", "{name}.mid"]) == 0
    assert main(["identify", "set", "-o", "all.json", "-o", "{name}.mid", "--skip-existing"]) == 0
    assert "skipped 2 of 3" in capsys.readouterr().err
    assert len({note["file"] for note in json.loads((tmp_path / "all.json").read_text())["notes"]}) == 3


def test_ranks_share_out_the_files(clips):
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2", "--master-addr", "127.0.0.1"]
    out = subprocess.check_output(
        [*launch, "--master-port", "29617", "-m", "torchtimbre", "identify", "set", "-o", "all.csv"], text=True
    )
    assert (out.count(".wav: 2 notes"), len(tt.read_notes("all.csv"))) == (3, 6)


def test_recordings_are_scored_against_their_notes(clips):
    tt.write_notes(clips[0].with_suffix(".csv"), [tune(0)[0], tt.Note(1.5, 1.9, 40, "oboe")])
    figures = tt.evaluate_recordings("set", instruments=["cello"]).figures
    assert figures["given"]["confusion"] == {"cello": {"cello": 5}, "oboe": {"cello": 1}}
    assert (figures["given"]["mean_recall"], figures["given"]["calibration_error"]) == pytest.approx((0.5, 1 / 6))
    assert (figures["notes"]["f1"], figures["line_up"]["f1"]) == pytest.approx((5 / 6, 6 / 7))


def test_an_index_of_line_ups(clips, tmp_path):
    soundfile.write("hiss.wav", 0.1 * torch.randn(RATE).numpy(), RATE)
    (tmp_path / "index.csv").write_text("path,instruments\nset/a.wav,double bass drums\nhiss.wav,\nmissing.wav,oboe\n")
    assert main(["evaluate", "--recordings", "index.csv", "--named", "-o", "a.json"]) == 1
    report = json.loads((tmp_path / "a.json").read_text())
    assert (report["figures"]["solos"]["only"], report["figures"]["no_music"]["time_given_to_instruments"]) == (1, 0)
    assert len(report["failures"]) == 1


def test_clips_and_chunks_on_threads_of_their_own_give_the_same(example):
    audio = tt.read_audio(example[0], RATE)
    recordings = [*audio[: 16 * RATE].split(2 * RATE)] * 5 + [audio.repeat(4)]
    before = torch.get_num_threads()
    results = []
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            results.append(list(map(brief, tt.identify_many(recordings, sample_rate=RATE))))
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    assert results[0] == results[1]


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.slow
def test_forked_children_identify_many(clips):
    script = """
import os, torch, torchtimbre as tt
torch.set_num_threads(1)
tt.identify("set/a.wav")
for _ in range(12):
    if not (child := os.fork()):
        os._exit(list(map(len, tt.identify_many("set"))) != [2, 2, 2])
    assert os.waitpid(child, 0)[1] == 0
"""
    subprocess.run([sys.executable, "-c", script], check=True)
