"""Runs over folders, run again: nothing is lost, doubled or wrongly skipped. And stems that fit a DAW."""

import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

import torchtimbre as tt
from tests.io.test_timing import marked, muxed
from tests.signals import RATE, render
from torchtimbre.cli import batch, main
from torchtimbre.io.audio.folders import recording_paths
from torchtimbre.io.notes.note_files import read_by_recording


def record(path, pitch):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, render([tt.Note(0.1, 0.5, pitch), tt.Note(0.6, 1, pitch + 2)], 1.2).numpy(), RATE)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    record("takes/a.flac", 60)
    record("takes/b.flac", 67)

    def run(command, status=0):
        assert main(["identify", *command.split()]) == status
        return capsys.readouterr().err

    return run


def first_pitches(table):
    return sorted(notes[0].pitch for notes in read_by_recording(table).values())


def test_files_are_known_by_their_content_and_the_rest_are_counted(tmp_path):
    kinds = {
        "book.m4b": ("ipod", "aac"),
        "camera.avi": ("avi", "mp2"),
        "radio.mp2": ("mp2", "mp2"),
        "take": ("flac", "flac"),
    }
    for name, (kind, codec) in kinds.items():
        (tmp_path / name).write_bytes(muxed(kind, codec, [marked(1, 0.5)]))
    (tmp_path / "notes.txt").write_text("Side A\n" * 500)
    (tmp_path / "cover.bin").write_bytes(np.random.default_rng(0).bytes(50_000))
    (tmp_path / "elsewhere").symlink_to(tmp_path.parent)
    lines = []
    assert [path.name for path in recording_paths([tmp_path], lines.append)] == list(kinds)
    assert lines == ["passed over 3 (linked folders: 1; not audio: 2)"]


@pytest.mark.parametrize("pattern", ["Album [2020]/*.flac", "*/[ab].flac", "Album [2020]/**/?.flac", "Al* [2020]/*"])
def test_brackets_in_a_name_are_no_pattern(pattern, tmp_path):
    for name in "ab":
        record(tmp_path / "Album [2020]" / f"{name}.flac", 60)
    assert [path.name for path in recording_paths([tmp_path / pattern], print)] == ["a.flac", "b.flac"]


def test_a_table_holds_each_recording_once_however_it_is_spelled(run):
    run("takes ./takes/../takes/a.flac -o t.csv")
    assert "skipped 2 of 2" in run(f"{Path('takes').absolute()} -o t.csv --skip-existing")
    os.rename("takes", "moved")
    assert "skipped 2 of 2" in run("moved -o t.csv --skip-existing")
    record("c.flac", 72)
    run("c.flac -o t.csv --skip-existing")
    assert first_pitches("t.csv") == [60, 67, 72]


def test_a_table_with_no_record_of_its_sources_is_still_finished(run):
    run("takes -o t.csv")
    shutil.rmtree(".torchtimbre")
    assert "skipped 2 of 2" in run(f"{Path('takes').absolute()} -o t.csv --skip-existing")
    assert first_pitches("t.csv") == [60, 67]


def test_a_changed_recording_is_done_again(run):
    run("takes -o t.csv -o {name}.json")
    record("takes/a.flac", 55)
    assert "skipped 1 of 2" in run("takes -o t.csv -o {name}.json --skip-existing")
    assert (first_pitches("t.csv"), tt.read_notes("a.json")[0].pitch) == ([55, 67], 55)


def test_an_older_or_a_new_table_gets_every_recording_whole(run):
    run("takes -o t.json")
    record("takes/c.flac", 72)
    run("takes -o t.csv")
    run("takes -o t.csv -o t.json -o u.json --skip-existing")
    assert [first_pitches(name) for name in ("t.csv", "t.json", "u.json")] == [[60, 67, 72]] * 3
    assert all(note.bends for name in ("t.json", "u.json") for note in tt.read_notes(name))


def test_two_folders_with_the_same_file_names(run, monkeypatch):
    record("more/a.flac", 72)
    run("takes -o out/{name}.csv")
    assert "would get the same name" in run("more -o out/{name}.csv --skip-existing", status=1)
    assert "skipped 2 of 3" in run("takes more -o out/{name}.csv --skip-existing")
    assert sorted(path.name for path in Path("out").glob("*.csv")) == ["a.csv", "b.csv", "more-a.csv"]
    for folder in ("takes", "more"):
        monkeypatch.chdir(folder)
        run(". -o ../t.csv --skip-existing")
        monkeypatch.chdir("..")
    assert first_pitches("t.csv") == [60, 67, 72]


def test_stems_are_no_inputs_and_a_deleted_one_is_made_again(run):
    command = "takes --stems takes/parts --instruments flute"
    run(command)
    stems = {path: path.read_bytes() for path in Path("takes/parts").rglob("*.flac")}
    assert "stems that torchtimbre wrote: 2" in run(command)
    Path("takes/parts/a/flute.flac").unlink()
    assert "skipped 1 of 2" in run(f"{command} --skip-existing")
    assert {path: path.read_bytes() for path in Path("takes/parts").rglob("*.flac")} == stems


def test_stale_stems_go_and_the_users_files_stay(run):
    run("takes/a.flac --stems s --instruments flute")
    record("s/oboe.flac", 50)
    mine = Path("s/oboe.flac").read_bytes()
    said = run("takes/a.flac --stems s --instruments oboe")
    assert sorted(os.listdir("s")) == ["oboe-2.flac", "oboe.flac"] and Path("s/oboe.flac").read_bytes() == mine
    assert f"removed {Path('s/flute.flac')}" in said and "wrote oboe-2.flac" in said


@pytest.mark.parametrize(
    ("subtype", "rate", "gain"), [("PCM_24", 96000, 1), ("PCM_16", 44100, 9)], ids=["wide", "loud"]
)
def test_stems_keep_channels_rate_and_depth_and_add_up(run, subtype, rate, gain):
    notes = [tt.Note(0.1, 1.1, 76, "flute"), tt.Note(0.1, 1.1, 50, "cello")]
    left, right = (render([note], 1.2, rate, harmonics=4) for note in notes)
    burst = 0.05 * torch.randn(len(left)) * ((torch.arange(len(left)) - 0.6 * rate).abs() < 0.03 * rate)
    soundfile.write("wide.flac", (gain * (torch.stack([left, right], 1) + burst[:, None])).clamp(-1, 1), rate, subtype)
    tt.write_notes("wide.csv", notes)
    run("wide.flac --notes wide.csv --examples wide.csv --stems s --rest")
    stems = {path.stem: soundfile.read(path)[0] for path in Path("s").iterdir()}
    assert {(x.samplerate, x.subtype) for x in map(soundfile.info, Path("s").iterdir())} == {(rate, subtype)}
    assert np.array_equal(sum(stems.values()), soundfile.read("wide.flac")[0])
    assert (
        stems["flute"][:, 0].std() > 5 * stems["flute"][:, 1].std() and stems["flute"].std() > 2 * stems["rest"].std()
    )
    assert np.corrcoef((stems["rest"] + stems.get("drums", 0))[:, 0], burst)[0, 1] > 0.4


@pytest.mark.parametrize("name", [b"caf\xe9.flac", b"a\tb.flac", b"a;b|c.flac", b"'=a.flac", b" a.flac"])
@pytest.mark.skipif(sys.platform != "linux", reason="needs any bytes in a name")
def test_an_odd_name_is_listed_once(run, monkeypatch, name):
    os.renames(b"takes/a.flac", b"odd/" + name)
    monkeypatch.chdir("odd")
    said = [run(". -o ../t.csv --catalogue ../c.csv --skip-existing") for _ in range(2)]
    assert "skipped 1 of 1" in said[1] and len(tt.read_notes("../t.csv")) == 2


def meanwhile(monkeypatch, command):
    """Another run starts and ends while the next one works. Gives a list for its exit status."""
    for_each = batch.for_each
    statuses = []

    def interleaved(*arguments):
        monkeypatch.setattr(batch, "for_each", for_each)
        status = for_each(*arguments)
        statuses.append(main(["identify", *command.split()]))
        return status

    monkeypatch.setattr(batch, "for_each", interleaved)
    return statuses


@pytest.mark.parametrize("resuming", ["", "--skip-existing"])
def test_two_runs_on_one_table_both_end_up_in_it(run, monkeypatch, resuming):
    record("more/c.flac", 72)
    meanwhile(monkeypatch, f"more -o t.csv {resuming}")
    run(f"takes -o t.csv {resuming}")
    assert first_pitches("t.csv") == [60, 67, 72] and not Path(".t.csv.parts").exists()


def test_a_second_run_on_one_recordings_table_is_refused(run, monkeypatch):
    statuses = meanwhile(monkeypatch, "takes/b.flac -o t.csv --skip-existing")
    assert "another run is writing it" in run("takes/a.flac -o t.csv --skip-existing")
    assert statuses == [1] and tt.read_notes("t.csv")[0].pitch == 60


@pytest.mark.parametrize(("step", "pitches"), [("0", [[67], [60, 67]]), ("", [[60, 67]] * 2)], ids=["srun", "script"])
def test_slurms_tasks_share_out_the_recordings(run, monkeypatch, step, pitches):
    for task, expected in zip("10", pitches):
        for name, value in {"SLURM_NTASKS": "2", "SLURM_PROCID": task, "SLURM_STEP_ID": step}.items():
            monkeypatch.setenv(name, value)
        run("takes -o t.csv")
        assert first_pitches("t.csv") == expected


def test_a_catalogue_has_a_row_for_each_recording_and_resumes(run):
    run("takes --catalogue all.csv --instruments flute")
    soundfile.write("takes/silent.flac", np.zeros(2 * RATE), RATE)
    assert "skipped 2 of 3" in run("takes --catalogue all.csv --skip-existing")
    assert "skipped 3 of 3" in run("takes --catalogue all.csv --skip-existing")
    assert Path("all.csv").read_text().replace(os.sep, "/").splitlines() == [
        "file,seconds,line_up,drums,tempo,notes",
        "takes/a.flac,1.20,flute 100%,no,,2",
        "takes/b.flac,1.20,flute 100%,no,,2",
        "takes/silent.flac,2.00,,no,,0",
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [("name,size\na,1\n", "is no catalogue"), ("file,line_up\n,a remark\n,another\n", "two rows")],
)
def test_a_table_that_a_catalogue_would_spoil_is_left_alone(run, capsys, text, cause):
    Path("all.csv").write_text(text)
    assert main(["identify", "takes", "--catalogue", "all.csv", "--skip-existing"]) == 1
    assert cause in capsys.readouterr().err and Path("all.csv").read_text() == text
