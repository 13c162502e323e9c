"""Public data sets in their published layouts, and the field's figures on them."""

import json
import warnings
from dataclasses import replace

import mir_eval
import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import average_precision_score

import torchtimbre as tt
from tests.training.test_recordings import HIGH, LOW, named, record
from torchtimbre.cli import main
from torchtimbre.evaluation.report import RecordingScore, RecordingsReport
from torchtimbre.io.notes.stroke_tables import read_strokes
from torchtimbre.training import load_recordings


def learned(folder):
    """The tracks' instruments, the number of songs, and what was reported."""
    said = []
    tracks = load_recordings(folder, folder.parent / "cache", report=said.append)
    return sorted(name for track in tracks for name in track.instruments), len({x.song for x in tracks}), " ".join(said)


def line_ups(folder):
    return [set(score.line_up) for score in tt.evaluate_recordings(folder, stems=False).recordings]


@pytest.mark.parametrize(("patch", "written_above"), [("bass.nkm", 12), ("scarbee_jay_bass_slap_both.nkm", 0)])
def test_slakh(tmp_path, patch, written_above):
    song = tmp_path / "slakh" / "test" / "Track00001"
    record(song / "mix.flac", HIGH + LOW)
    parts = {"S00": (LOW, "Bass", 33, written_above), "S01": (HIGH, "Vocal", 68, 0)}
    stems = {}
    for stem, (notes, name, program, up) in parts.items():
        record(song / "stems" / f"{stem}.flac", notes)
        tt.write_notes(song / "MIDI" / f"{stem}.mid", [replace(x, pitch=x.pitch + up, instrument=name) for x in notes])
        about = {"audio_rendered": True, "is_drum": False, "plugin_name": patch}
        stems[stem] = about | {"inst_class": name, "program_num": program}
    (song / "metadata.yaml").write_text(yaml.safe_dump({"stems": stems}))
    assert learned(tmp_path / "slakh")[:2] == (["electric_bass", "oboe"], 1)
    figures = tt.evaluate_recordings(tmp_path / "slakh").figures
    assert figures["notes"]["recall"] == 1
    assert set(figures["stems"]["by_class"]) == {"electric_bass", "oboe"}
    assert figures["stems_given"]["pitched_sdr"] > 6


@pytest.mark.parametrize("place", ["V1/Duo_Song", "Metadata"])
def test_medleydb(tmp_path, place):
    song = tmp_path / "medleydb" / "V1" / "Duo_Song"
    kinds = ["flute", "alto saxophone", "drum set", "brass section"]
    stems = {f"S0{k}": {"filename": f"Duo_Song_STEM_0{k}.wav", "instrument": kind} for k, kind in enumerate(kinds)}
    for name in (
        "Duo_Song_MIX.wav",
        "Duo_Song_RAW/a.wav",
        *(f"Duo_Song_STEMS/{x['filename']}" for x in stems.values()),
    ):
        record(song / name, HIGH)
    with pytest.raises(ValueError, match=r"Duo_Song_METADATA\.yaml is missing"):
        learned(tmp_path / "medleydb")
    (tmp_path / "medleydb" / place).mkdir(exist_ok=True)
    (tmp_path / "medleydb" / place / "Duo_Song_METADATA.yaml").write_text(yaml.safe_dump({"stems": stems}))
    assert learned(tmp_path / "medleydb") == (
        ["flute", "saxophone"],
        1,
        "left out 2 stems of drums, or of no one instrument",
    )
    assert line_ups(tmp_path / "medleydb") == [{"flute", "saxophone"}]


def test_moisesdb(tmp_path):
    song = tmp_path / "moisesdb" / "moisesdb_v0.1" / "0a1b"
    kinds = {"bowed_strings": "violin (solo)", "bass": "bass guitar", "drums": "snare drum", "wind": "reeds (oboe)"}
    stems = [{"stemName": x, "tracks": [{"id": "a", "extension": "wav", "trackType": kinds[x]}]} for x in kinds]
    for stem in kinds:
        record(song / stem / "a.wav", LOW if stem == "bass" else HIGH)
    (song / "data.json").write_text(json.dumps({"stems": stems}))
    assert learned(tmp_path / "moisesdb")[:2] == (["electric_bass", "violin"], 1)
    [score] = tt.evaluate_recordings(tmp_path / "moisesdb").recordings
    assert set(score.stems) == {"electric_bass", "violin", "drums"} and score.shares


def test_musdb(tmp_path):
    for name in ("mixture", "vocals", "drums", "bass", "other"):
        record(tmp_path / "musdb" / "train" / "Duo - Song" / f"{name}.wav", HIGH)
    assert learned(tmp_path / "musdb")[:2] == (["electric_bass", "voice"], 1)
    assert line_ups(tmp_path / "musdb") == [{"electric_bass", "voice"}]


def test_irmas(tmp_path):
    for name in ("flu/[flu][nod][cla]0002__1.wav", "vio/[vio][cla]0001__1.wav"):
        record(tmp_path / "training" / name, HIGH)
    record(tmp_path / "testing" / "Part1" / "song-1.wav", HIGH)
    (tmp_path / "testing" / "Part1" / "song-1.txt").write_text("flu\t\r\nsax\t\r\n")
    assert line_ups(tmp_path / "training") == [{"flute"}, {"violin"}]
    assert line_ups(tmp_path / "testing") == [{"flute", "saxophone"}]
    assert learned(tmp_path / "training")[0] == ["flute", "violin"]


@pytest.mark.parametrize(("heard", "precision"), [("cello", 1), ("piano", 0.5)], ids=["unknown", "known to be absent"])
def test_openmic_counts_only_the_pairs_that_it_knows(tmp_path, heard, precision):
    record(tmp_path / "openmic" / "audio" / "000" / "000001_3840.ogg", HIGH)
    rows = "".join(f"000001_3840,{label},3\n" for label in ("guitar,1.0", "saxophone,0.8", "piano,0.0"))
    labels = tmp_path / "openmic" / "openmic-2018-aggregated-labels.csv"
    labels.write_text("sample_key,instrument,relevance,num_responses\n" + rows)
    tt.write_notes(tmp_path / "theirs" / "000001_3840.csv", named(HIGH, "electric guitar") + named(LOW, heard))
    figures = tt.evaluate_recordings(tmp_path / "openmic", predictions=tmp_path / "theirs").figures
    assert (figures["line_up"]["precision"], figures["line_up"]["recall"]) == (precision, 0.5)
    assert {name: x["f1"] for name, x in figures["clips"]["by_class"].items()} == {"guitar": 1, "saxophone": 0}


def test_urmps_folder_knows_better_than_its_files(tmp_path):
    folder = tmp_path / "urmp" / "15_Surprise_tpt_tbn"
    record(folder / "AuMix_15_Surprise_tpt_tbn.wav", HIGH + LOW)
    for number, hz in ((1, 440), (2, 130.8)):
        (folder / f"Notes_{number}_tpt_15_Surprise.txt").write_text(f"0.200\t\t{hz}\t\t0.350\n")
    assert learned(tmp_path / "urmp")[0] == ["trombone", "trumpet"]


def test_a_folder_that_suggests_an_instrument_wins_and_a_new_class_is_announced(tmp_path):
    for name in ("baroque violin/take_with_organ", "baroque violin/take_with_piano", "song/vocals", "song/track 2"):
        record(tmp_path / "solos" / f"{name}.wav", HIGH)
    classes, _, said = learned(tmp_path / "solos")
    assert classes == ["baroque violin", "baroque violin", "track", "voice"] and "a new class, track" in said


def test_nsynth_is_scored_by_its_families_with_a_warning(tmp_path):
    for name in ("flute_acoustic", "guitar_electronic", "mallet_acoustic", "vocal_acoustic", "reed_acoustic"):
        record(tmp_path / "nsynth-test" / "audio" / f"{name}_000-060-100.wav", [tt.Note(0, 1, 60)])
    with pytest.warns(UserWarning) as said:
        result = tt.evaluate(tt.load_bank(tmp_path / "nsynth-test"), polyphony=[1], chords=32)
    scored = {name for name, row in zip(result.classes, result.confusion[1]) if row.any()}
    assert scored == {"flute", "electric_guitar", "mallets", "voice"}
    assert all(words in " ".join(str(x.message) for x in said) for words in ("trained on nsynth", "no class: reed"))


def test_labels_an_octave_from_the_audio_and_a_source_that_was_learned_get_warnings(tmp_path):
    record(tmp_path / "GuitarSet" / "a.wav", HIGH)
    tt.write_notes(tmp_path / "GuitarSet" / "a.csv", [replace(note, pitch=note.pitch + 12) for note in HIGH])
    with pytest.warns(UserWarning, match="trained on guitarset"), pytest.warns(UserWarning, match="an octave lower"):
        tt.evaluate_recordings(tmp_path / "GuitarSet")


NOTE = st.tuples(st.integers(0, 40), st.integers(2, 30), st.integers(60, 62), st.sampled_from(["oboe", "cello"]))
NOTES = st.lists(NOTE.map(lambda x: tt.Note(0.03 * x[0], 0.03 * (x[0] + x[1]), *x[2:])), min_size=1, max_size=25)


@given(NOTES, NOTES)
def test_note_scores_agree_with_mir_eval(truth, found):
    def theirs(offset_ratio, apart=0):
        columns = []
        for notes in (truth, found):
            pitches = np.array([note.pitch + apart * (note.instrument == "oboe") for note in notes])
            columns += [np.array([(note.onset, note.offset) for note in notes]), mir_eval.util.midi_to_hz(pitches)]
        return mir_eval.transcription.precision_recall_f1_overlap(*columns, offset_ratio=offset_ratio)[:3]

    assert list(tt.score_notes(truth, found).values()) == pytest.approx(
        [*theirs(None), *theirs(0.2), *theirs(None, 12)]
    )


def test_mean_average_precision_agrees_with_scikit_learn():
    rng = np.random.default_rng(0)
    plays = rng.random((30, 2)) < 0.5
    chances = rng.random((30, 2)).round(1)
    names = np.array(["cello", "oboe"])
    scores = [
        RecordingScore("", 1, frozenset(names[row]), frozenset(names[~row]), chances=dict(zip(names, own)))
        for row, own in zip(plays, chances)
    ]
    assert RecordingsReport(scores).figures["clips"]["map"] == pytest.approx(average_precision_score(plays, chances))


def test_another_systems_files_are_scored_and_a_missing_one_counts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for song in "ab":
        record(tmp_path / "set" / song / "mix.wav", HIGH)
        tt.write_notes(f"set/{song}/notes.csv", named(HIGH, "oboe"))
    (tmp_path / "set" / "a" / "strokes.csv").write_text("time,drum\n1.0,kick\n2.0,Hi-Hat\n")
    notes = named(HIGH[:4], "oboe") + named(HIGH[4:], "flute")
    tt.write_notes("theirs/a.json", tt.Transcript(notes, strokes=[tt.Stroke(1.03, "kick"), tt.Stroke(2, "snare")]))
    with warnings.catch_warnings(action="ignore"):
        assert main(["evaluate", "--recordings", "set", "--predictions", "theirs", "-o", "a.json"]) == 1
    figures = json.loads((tmp_path / "a.json").read_text())["figures"]
    recalls = [figures[kind]["recall"] for kind in ("notes", "notes_with_offsets", "notes_with_instruments", "strokes")]
    assert recalls == [0.5, 0.5, 0.25, 0.5] and "given" not in figures


@pytest.mark.parametrize("time", ["", "n/a", "NaN"])
def test_a_first_stroke_with_no_time_is_not_taken_for_a_title(tmp_path, time):
    (tmp_path / "strokes.csv").write_text(f"My song\ntime,drum\n{time},kick\n2.0,snare\n")
    with pytest.raises(ValueError, match="line 3: time"):
        read_strokes(tmp_path / "strokes.csv")
