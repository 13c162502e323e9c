"""Telling the recogniser where it is wrong."""

from dataclasses import replace

import numpy as np
import pytest

import torchtimbre as tt
from torchtimbre.cli import main
from torchtimbre.cli.summary import summarize


@pytest.fixture(scope="module")
def heard(example):
    return tt.identify(example[0])


def renamed(notes, old, new):
    return [replace(note, instrument=new) for note in notes if note.instrument == old]


@pytest.mark.parametrize("option", ["corrections", "examples"])
@pytest.mark.parametrize("name", ["oboe", "violin", "dizi"])
def test_a_few_corrected_notes_rename_their_part_and_no_other(example, heard, option, name):
    told = renamed(heard, "flute", name)[::8]
    notes = tt.identify(example[0], **{option: told})
    wanted = [name if note.instrument == "flute" else note.instrument for note in heard]
    assert np.mean([note.instrument == own for note, own in zip(notes, wanted, strict=True)]) > 0.9
    assert {(x.onset, x.pitch) for x in told} <= {(x.onset, x.pitch) for x in notes if x.instrument == name}


def test_examples_of_another_piece_add_no_notes(example, heard):
    foreign = [tt.Note(k + 0.27, k + 0.4, 41 + k % 3, ("tuba", "cello")[k % 2]) for k in range(12)]
    with pytest.warns(UserWarning, match="are they of this recording"):
        notes = tt.identify(example[0], examples=foreign)
    assert min(note.pitch for note in notes) > 45 and len(notes) <= len(heard) + 1


def test_a_correction_can_add_a_note_that_was_missed(example, heard):
    missed = tt.Note(1, 1.5, 40, "tuba")
    notes = tt.identify(example[0], corrections=[*heard[:3], missed])
    assert replace(missed, confidence=1.0) in [replace(note, voice=None) for note in notes]


def test_renaming_and_excluding(example, heard, tmp_path):
    options = ["--rename", "cello=Viola,flute=fife", "--exclude", "clarinet"]
    assert main(["identify", str(example[0]), *options, "-o", str(tmp_path / "a.json")]) == 0
    notes = tt.read_notes(tmp_path / "a.json")
    assert {"viola", "fife"} <= {note.instrument for note in notes}
    assert not {"cello", "flute", "clarinet"} & {*notes.line_up, *(note.instrument for note in notes)}
    assert notes == tt.identify(example[0], rename={"cello": "Viola", "flute": "fife"}, exclude="clarinet")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--instruments=-viola"], "use exclude"),
        (["--exclude", "kazoo"], "unknown instrument"),
        (["--rename", "kazoo=viola"], "unknown instrument"),
        (["--instruments", "viola", "--exclude", "viola"], "leaves no instrument"),
        (["--without", "kazoo"], "unknown instrument"),
        (["--key", "H"], "key must be"),
    ],
)
def test_an_odd_name_is_an_error(example, options, cause, capsys):
    assert main(["identify", str(example[0]), *options]) == 1
    assert cause in capsys.readouterr().err


def test_a_close_runner_up_is_shown(tmp_path):
    viola = tt.Note(0, 1, 60, "viola", 0.6, alternatives=(("violin", 0.38),))
    notes = tt.Transcript([viola, tt.Note(0, 1, 80, "flute", 0.97, alternatives=(("oboe", 0.03),))], {"viola": 0.7})
    assert "viola (or violin, 38%)" in summarize("a", notes) and "oboe" not in summarize("a", notes)
    tt.write_notes(tmp_path / "a.json", notes)
    assert '"runners_up": {"viola": ["violin", 0.38]}' in (tmp_path / "a.json").read_text()
