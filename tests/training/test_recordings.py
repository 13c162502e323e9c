"""Learning from recordings, in the layouts that users have them in."""

import tracemalloc

import numpy as np
import pytest
import soundfile
import torch

import torchtimbre as tt
from tests.signals import RATE, TIMBRES, render
from tests.training.test_passages import CLEAN, QUIET
from torchtimbre.cli import main
from torchtimbre.models.storage import read_model
from torchtimbre.training import Recipe, load_recordings, train

HIGH = [tt.Note(0.2 + 0.4 * step, 0.55 + 0.4 * step, 69 + step % 4) for step in range(8)]
LOW = [tt.Note(0.2 + 0.8 * step, 0.9 + 0.8 * step, 48 + step % 3) for step in range(4)]


def record(path, notes, **timbre):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, render(notes, 3.6, **timbre).numpy(), RATE)


def named(notes, instrument):
    return [tt.Note(note.onset, note.offset, note.pitch, instrument) for note in notes]


def musicnet(root):
    record(root / "train_data" / "1727.wav", HIGH + LOW)
    rows = [(n, program) for notes, program in ((HIGH, 41), (LOW, 43)) for n in notes]
    lines = [
        f"{round(n.onset * 44100)},{round(n.offset * 44100)},{program},{n.pitch},0,1,Quarter" for n, program in rows
    ]
    (root / "train_labels").mkdir()
    header = "start_time,end_time,instrument,note,start_beat,end_beat,note_value\n"
    (root / "train_labels" / "1727.csv").write_text(header + "\n".join(lines))


def urmp(root):
    record(root / "01_Jupiter_vn_vc" / "AuMix_01_Jupiter_vn_vc.wav", HIGH + LOW)
    for part, notes in (("1_vn", HIGH), ("2_vc", LOW)):
        record(root / "01_Jupiter_vn_vc" / f"AuSep_{part}_01_Jupiter.wav", notes)
        lines = (f"{n.onset:.3f}\t\t{440 * 2 ** ((n.pitch - 69) / 12):.3f}\t\t{n.duration:.3f}\n" for n in notes)
        (root / "01_Jupiter_vn_vc" / f"Notes_{part}_01_Jupiter.txt").write_text("".join(lines))


def slakh(root):
    record(root / "Track00001" / "mix.flac", HIGH + LOW)
    for stem, notes in enumerate((named(HIGH, "violin"), named(LOW, "cello"), named(LOW, "tuba"))):
        tt.write_notes(root / "Track00001" / "MIDI" / f"S0{stem}.mid", notes)
        if stem < 2:  # the tuba's was not rendered
            record(root / "Track00001" / "stems" / f"S0{stem}.flac", notes)


def beside(root):
    record(root / "duet.wav", HIGH + LOW)
    tt.write_notes(root / "duet.csv", named(HIGH, "violin") + named(LOW, "cello"))


@pytest.mark.parametrize("layout", [musicnet, urmp, slakh, beside])
def test_a_mix_with_notes_is_one_track_to_train_on_or_measure(layout, tmp_path):
    layout(tmp_path / "set")
    [track] = load_recordings(tmp_path / "set", tmp_path / "cache")
    assert (track.instruments, track.is_mix, track.collection) == (("cello", "violin"), True, "set")
    violin = track.notes()[track.notes()["instrument"] == "violin"]
    assert violin["pitch"].tolist() == pytest.approx([note.pitch for note in HIGH], abs=0.1)
    assert violin["onset"].tolist() == pytest.approx([note.onset for note in HIGH], abs=0.01)
    assert tt.evaluate_recordings(tmp_path / "set").figures["given"]["notes"] == len(HIGH + LOW)


def test_folders_and_stems_name_the_instrument_and_the_finder_gives_the_notes(tmp_path):
    for name in ("Erhu/take 1", "Violoncello/anna/a", "song/Lead Vocal 2", "song/sitar", "song/drums", "song/mix"):
        record(tmp_path / "set" / f"{name}.wav", HIGH)
    (tmp_path / "set" / "Erhu" / "broken.wav").write_text("no audio")
    record(tmp_path / "set" / "Erhu" / "silent.wav", [])
    lines = []
    tracks = load_recordings(tmp_path / "set", tmp_path / "cache", report=lines.append)
    assert [track.instruments for track in tracks] == [("Erhu",), ("cello",), ("voice",), ("sitar",)]
    assert len({track.song for track in tracks}) == 3
    assert tracks[0].notes()["pitch"].round().tolist() == [note.pitch for note in HIGH]
    named_files = ("sitar.wav", "broken.wav", "silent.wav", "drums.wav")
    assert [name in line for name, line in zip(named_files, lines, strict=True)] == [True] * 4


def test_a_changed_recording_is_read_again(tmp_path):
    record(tmp_path / "oboe" / "a.wav", HIGH)
    [before] = load_recordings(tmp_path / "oboe", tmp_path / "cache")
    assert load_recordings(tmp_path / "oboe", tmp_path / "cache") == [before]
    record(tmp_path / "oboe" / "a.wav", LOW)
    assert load_recordings(tmp_path / "oboe", tmp_path / "cache")[0].pitches == (48, 49, 50)


def test_a_shifted_phrase_sounds_at_its_labels(tmp_path):
    record(tmp_path / "oboe" / "a.wav", HIGH)
    tt.write_notes(tmp_path / "oboe" / "a.csv", HIGH)
    tracks = load_recordings(tmp_path / "oboe", tmp_path / "cache")
    passages = tt.PassageMixer(None, tt.PassageSettings(2, **CLEAN), tracks=tracks)(40, 0)
    solos = passages.part.amax(-1) == 0
    f0, heard = passages.f0(512).amax(1)[solos], tt.YIN(RATE, frame_length=1024)(passages.audio)[solos, 0]
    assert ((heard / f0)[(f0 > 0) & (heard > 0)].log2().abs() < 0.03).float().mean() > 0.8
    assert passages.pitch.max() > 73 and not solos.all()


def test_an_hour_is_read_an_excerpt_at_a_time(tmp_path):
    record(tmp_path / "oboe" / "a.wav", HIGH)
    [track] = load_recordings(tmp_path / "oboe", tmp_path / "cache")
    np.save(track.audio_file, np.tile(np.load(track.audio_file), 1000))
    mixer = tt.PassageMixer(None, tt.PassageSettings(1), tracks=[track] * 100)
    tracemalloc.start()
    mixer(8, 0)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < track.audio_file.stat().st_size / 10


@pytest.mark.parametrize(
    ("task", "kind"),
    [([], "note-transformer"), (["--task", "recogniser"], "recogniser"), (["--task", "note-finder"], "note-finder")],
)
def test_the_command_trains_on_recordings_alone_and_says_how(task, kind, tmp_path):
    beside(tmp_path / "mixes")
    record(tmp_path / "solos" / "erhu" / "a.wav", HIGH, amplitude=TIMBRES["hollow"])
    sources = ["--recordings", str(tmp_path / "mixes"), "--recordings", str(tmp_path / "solos")]
    sizes = ["--epochs", "1", "--steps-per-epoch", "2", "--batch-size", "2", "--seed", "7"]
    assert main(["train", *task, *sources, *sizes, "-o", str(tmp_path / "a")]) == 0
    model = read_model(tmp_path / "a")
    assert (model.kind, model.trained_on) == (kind, ("mixes", "solos"))
    assert kind == "note-finder" or model.classes == ("cello", "erhu", "violin")
    assert (model.provenance["seed"], model.provenance["version"]) == (7, tt.__version__)
    assert Recipe(**model.provenance["recipe"]).recordings == sources[1::2]


def test_a_new_class_is_learned_and_the_old_logits_stay(bank, tmp_path):
    hollow = bank.select(instruments=["hollow"])
    hollow.select(collections=["one"]).save(tmp_path / "notes.safetensors")
    sizes = {"epochs": 1, "steps_per_epoch": 40, "batch_size": 4, "passages": {"seconds": 1.5}, "trainer": QUIET}
    train(Recipe(extend="two-encoders-0", notes=[str(tmp_path / "notes.safetensors")], **sizes), tmp_path / "a")
    model, parent = tt.load_model(tmp_path / "a"), tt.load_model()
    assert model.classes == (*parent.classes, "hollow")
    assert len(model.exemplars["features"]) > len(parent.exemplars["features"])
    assert tt.evaluate(hollow.select(collections=["two"]), model, polyphony=[1], chords=20).accuracy[1] > 0.8
    audio, f0 = render(LOW[:1], 1), torch.full((1, 63), 130.8)
    torch.testing.assert_close(model(audio, f0)[:, :-1], parent(audio, f0))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"extend": "two-encoders-0"}, "already knows"),
        ({"extend": "bundled", "init": "bundled"}, "takes no other task, init or model"),
        ({"recordings": ["."], "task": "gmm"}, "recordings train a recogniser or a note-finder"),
        ({"folds": ["a"], "strangers": ["a"]}, "earlier names"),
    ],
)
def test_a_recipe_that_cannot_work_names_the_cause(settings, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        train(Recipe(**settings), tmp_path / "a")
