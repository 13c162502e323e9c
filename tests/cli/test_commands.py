import csv
import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import soundfile
import torch

import torchtimbre as tt
from tests.signals import RATE, render
from torchtimbre.cli import main
from torchtimbre.cli.batch import file_name
from torchtimbre.cli.summary import summarize
from torchtimbre.models import GMMRecogniser

DUET = [tt.Note(0.2, 1.0, 57), tt.Note(0.2, 1.0, 70)]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    soundfile.write("duet.wav", render(DUET, 1.2).numpy(), RATE)
    tt.write_notes("duet.csv", DUET)
    return lambda *arguments: (main(list(map(str, arguments))), *capsys.readouterr())


def test_identify_writes_every_kind_of_result(run, example, tmp_path):
    status, out, err = run("identify", example[0], "-o", "a.csv", "-o", "a.json", "-o", "a.mid", "--plot", "a.png")
    assert (status, err) == (0, "")
    assert {line.split()[0] for line in out.splitlines()[2:5]} == {"flute", "clarinet", "cello"}
    assert tt.read_notes("a.csv") == tt.read_notes("a.json") == tt.identify(example[0])
    assert len(tt.read_notes("a.mid")) == len(tt.read_notes("a.csv"))
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_a_stem_holds_its_own_instrument(run, example):
    assert run("identify", example[0], "--notes", example[0].with_suffix(".csv"), "--stems", "stems")[0] == 0
    (cello, rate), (flute, _) = (soundfile.read(f"stems/{name}.flac") for name in ("cello", "flute"))
    assert cello[: 7 * rate].std() < 0.05 * cello[9 * rate :].std()
    assert np.corrcoef(flute[: 3 * rate], soundfile.read(example[0])[0][: 3 * rate])[0, 1] > 0.98


def test_one_bad_recording_does_not_stop_the_batch(run, tmp_path):
    shutil.copy("duet.wav", "=other é.WAV")
    status, _, err = run("identify", "duet.wav", "missing.wav", "=other é.WAV", "-o", "all.csv", "-o", "{name}.mid")
    assert (status, err) == (1, "torchtimbre: error: missing.wav: no such file\n")
    rows = csv.DictReader((tmp_path / "all.csv").read_text("utf-8-sig").splitlines())
    assert {row["file"] for row in rows} == {"duet.wav", "'=other é.WAV"}
    assert {path.name for path in tmp_path.glob("*.mid")} == {"duet.mid", "=other é.mid"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("identify duet.csv", "not audio"),
        ("identify duet.wav --instruments kazoo", "unknown instrument 'kazoo'"),
        ("identify duet.wav --notes duet.wav", "not a text file"),
        ("identify duet.wav --model duet.wav", "not a torchtimbre model"),
        ("identify duet.wav -o a.xlsx", "must end in .csv"),
        ("identify duet.wav --notes duet.csv -o duet.csv", "will not be overwritten"),
        ("identify duet.wav -o duet.wav/a.csv", "cannot write"),
        ("identify duet.wav --device abacus", "cannot be used"),
        ("features duet.wav --order 100000", "order must be an integer from 1 to 1024"),
        ("train --notes nowhere.csv", "no such file"),
        ("evaluate --instruments kazoo", "unknown instrument"),
    ],
)
def test_a_fault_is_one_line(run, arguments, cause):
    status, _, err = run(*arguments.split())
    assert (status, err.count("\n")) == (1, 1)
    assert cause in err


def test_a_missing_extra_names_its_install_command(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert 'pip install ".[plot]"' in run("identify", "duet.wav", "--plot", "a.png")[2]


@pytest.mark.parametrize("notes", [[], ["--notes", "duet.csv"]])
def test_features(run, notes):
    assert run("features", "duet.wav", "--kinds", "mudc,hs", "--order", "6", *notes)[0] == 0
    arrays = np.load("duet.npz")
    assert arrays["mudc"].shape == (2, 6, 76)
    assert sorted(arrays["f0"][:, 40]) == pytest.approx([220, 466.2], abs=1)
    assert arrays["hs"][:, 0, 40] - arrays["hs"][:, 1, 40] == pytest.approx([6, 6], abs=0.6)


def test_features_of_transposed_notes_are_read_where_they_sound(run, example):
    written = [tt.Note(note.onset, note.offset, note.pitch - 2) for note in example[1]]
    tt.write_notes("written.csv", written)
    assert "2 semitones higher" in run("features", example[0], "--notes", "written.csv", "-o", "a.npz")[2]
    arrays, (onset, offset, pitch) = np.load("a.npz"), (written[0].onset, written[0].offset, written[0].pitch)
    played = arrays["f0"][arrays["note_source"][0], arrays["time"].searchsorted((onset + offset) / 2)]
    assert arrays["notes"][0, 2] == pitch and 69 + 12 * np.log2(played / 440) == pytest.approx(pitch + 2, abs=0.2)


def test_train_then_evaluate_then_identify(run, bank_file, tmp_path):
    options = "--task gmm --hold-out two --epochs 1 --steps-per-epoch 1 --devices 1 -o gmm.safetensors"
    assert run("train", "--notes", bank_file, *options.split())[0] == 0
    status, out, _ = run(
        "evaluate",
        "--notes",
        bank_file,
        "--model",
        "gmm.safetensors",
        "--chords",
        9,
        "--polyphony",
        "1,3",
        "-o",
        "a.json",
    )
    assert (status, out.splitlines()[0]) == (0, "collections: two")
    assert np.sum(json.loads((tmp_path / "a.json").read_text())["confusion"]["3"]) == 27
    assert run("identify", "duet.wav", "--model", "gmm.safetensors", "-o", "a.csv")[0] == 0
    assert {note.instrument for note in tt.read_notes("a.csv")} <= {"bright", "dull", "hollow"}


def test_a_class_name_stays_text_in_paths_and_plots(run, tmp_path):
    torch.manual_seed(0)
    tt.save_model(GMMRecogniser(["../$\\bad{$"], 1), "odd.safetensors")
    assert run("identify", "duet.wav", "--model", "odd.safetensors", "--stems", "stems", "--plot", "a.png")[0] == 0
    assert [path.name for path in (tmp_path / "stems").iterdir()] == ["_._$_bad{$.flac"]
    assert file_name("NUL") == "_NUL"


def test_the_summary_says_unsure():
    lines = summarize("a", [tt.Note(0, 3, 60, "oboe", 0.9), tt.Note(0, 1, 48, "horn", 0.3)]).splitlines()
    assert [line.split() for line in lines[2:]] == [
        ["oboe", "1", "3.0", "75%", "C4-C4", "90%"],
        ["unsure", "1", "1.0", "25%", "C3-C3", "perhaps", "horn"],
    ]


def test_help_does_not_load_pytorch():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchtimbre", "--help"], capture_output=True, text=True
    )
    assert "identify" in result.stdout
    assert not {"torch", "numpy"} & set(result.stderr.split())
