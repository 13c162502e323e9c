import warnings
from ctypes.util import find_library
from pathlib import Path

import pytest
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtimbre as tt
from tests.caps import capped
from tests.signals import RATE, hz, tone
from torchtimbre.data.importing import list_samples
from torchtimbre.data.listing import list_index
from torchtimbre.data.recorded.indexes import list_indexed
from torchtimbre.data.soundfont import SoundFont

FONT = Path("/usr/share/sounds/sf2/TimGM6mb.sf2")
FLUID = FONT.with_name("FluidR3_GM.sf2")


def save(path, *pitches):
    path.parent.mkdir(parents=True, exist_ok=True)
    audio = torch.cat([torch.nn.functional.pad(0.2 * tone(hz(pitch), 0.5), (4000, 4000)) for pitch in pitches])
    soundfile.write(path, audio.numpy(), RATE, format="WAV")


def load(source):
    lines = []
    bank = tt.load_bank(source, report=lines.append)
    return sorted((bank[row].instrument, round(bank[row].pitch)) for row in range(len(bank))), lines


@pytest.mark.parametrize(
    ("name", "pitches", "instrument"),
    [
        ("my kazoo/take one.WAV", [57], "my kazoo"),
        ("Woodwinds/AltoSax.NoVib.ff.Db4.stereo.aif", [61], "saxophone"),
        ("Violin.arco.mf.sulG.C4D4.aiff", [60, 61, 62], "violin"),
        ("french-horn/french-horn_As3_1_forte_normal.mp3", [58], "horn"),
        ("Strings/Violoncello/ordinario/Vc-ord-C#3-mf-3c-N.wav", [49], "cello"),
        ("audio/guitar_acoustic_010-052-100.wav", [52], "guitar"),
        ("Woodwinds/BbClar/BbClar.ff.D4.aiff", [62], "clarinet"),
        ("all-samples/english-horn/english-horn_A3_1_forte_normal.mp3", [57], "english-horn"),
    ],
    ids=["own", "Iowa", "Iowa scale", "Philharmonia", "TinySOL", "NSynth", "Iowa family", "wrapper"],
)
def test_collections_as_downloaded(tmp_path, name, pitches, instrument):
    save(tmp_path / name, *pitches)
    assert load(tmp_path) == ([(instrument, pitch) for pitch in pitches], [])


@pytest.mark.parametrize("gap", [0, 800])
def test_a_chromatic_run_with_short_gaps(tmp_path, gap):
    run = torch.cat([torch.nn.functional.pad(0.2 * tone(hz(pitch), 0.4), (0, gap)) for pitch in range(60, 72)])
    soundfile.write(tmp_path / "BbClar.mf.C4B4.aiff", run.numpy(), RATE)
    assert load(tmp_path) == ([("clarinet", pitch) for pitch in range(60, 72)], [])


def test_phrases_and_trills_are_no_notes(tmp_path):
    for name in ("A4_1_forte_normal", "A4_phrase_forte_normal", "A4_long_forte_major-trill"):
        save(tmp_path / "all-samples" / "oboe" / f"oboe_{name}.mp3", 69)
    notes, (line,) = load(tmp_path)
    assert (notes, line.split()[:2]) == ([("oboe", 69)], ["skipped", "2"])


def test_an_instruments_sfz_programs_are_one_class(tmp_path):
    save(tmp_path / "Samples" / "a.wav", 58)
    save(tmp_path / "Samples" / "b.wav", 50, 64)
    (tmp_path / "Programs").mkdir()
    (tmp_path / "Programs" / "Cello Sustain.sfz").write_text(
        "<region> sample=../Samples/a.wav key=60 transpose=2 <region> sample=../Samples/pedal.wav key=-1"
    )
    (tmp_path / "Programs" / "cello_stacc.sfz").write_text(f"<region> sample=../Samples/b.wav key=64 offset={RATE}")
    assert load(tmp_path) == ([("cello", 58), ("cello", 64)], [])


def test_players_and_licences_are_kept(tmp_path):
    for pitch in (60, 62):
        save(tmp_path / f"{pitch}.wav", pitch)
    (tmp_path / "index.csv").write_text(
        "path,instrument,pitch,player,license\n60.wav,oboe,60,a,open\n62.wav,oboe,62,b,nc"
    )
    tt.load_bank(tmp_path).save(tmp_path / "a.safetensors")
    bank = tt.load_bank(tmp_path / "a.safetensors")
    assert (bank.select(licences=["open"]).players, bank.select(without=["a"]).licences) == (("a",), ("nc",))


def test_octaves_are_corrected_and_bad_files_skipped(tmp_path):
    for name, pitch in {"C4": 72, "D4": 50, "E4": 67, "F4": 65}.items():
        save(tmp_path / "cello" / f"{name}.wav", pitch)
    (tmp_path / "cello" / "G4.wav").write_text("not audio")
    notes, lines = load(tmp_path)
    assert notes == [("cello", 50), ("cello", 65), ("cello", 72)]
    assert [line.split()[0] for line in lines] == ["corrected", "corrected", "skipped", "skipped"]
    assert "named 64 but sounds 67" in lines[2]


@pytest.mark.filterwarnings("ignore:.*not UTF-8")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252", "mac_roman"])
def test_an_index_as_a_spreadsheet_saves_it(tmp_path, encoding):
    save(tmp_path / "sons" / "flûte é.wav", 61)
    (tmp_path / "a.csv").write_text(
        "Samples\n\nNote;Extra;Instrument;File\nDb4;1,5;Flute;sons\\flûte é.wav\n", encoding
    )
    assert load(tmp_path / "a.csv") == ([("flute", 61)], [])


def test_a_name_in_another_case_or_unicode_form_is_the_same_collection_or_player(tmp_path):
    rows = [f"a.wav,flute,60,{name},{name}\n" for name in ("Zo\u00e9", "Zoe\u0301", "ZO\u00c9", "Zoe")]
    (tmp_path / "a.csv").write_text("path,instrument,pitch,collection,player\n" + "".join(rows), "utf-8")
    expected = ["Zo\u00e9"] * 3 + ["Zoe"]
    notes = list_index(tmp_path / "a.csv")
    assert [note.collection for note in notes] == [note.take.player for note in notes] == expected
    assert [recording.collection for recording in list_indexed(tmp_path / "a.csv")] == expected


def test_a_collection_and_an_instrument_of_one_name_keep_their_own_spellings(tmp_path):
    rows = "a.wav,violin,60,Piano\na.wav,piano,60,Violin\n"
    (tmp_path / "a.csv").write_text("path,instrument,pitch,collection\n" + rows)
    names = [(note.instrument, note.collection) for note in list_index(tmp_path / "a.csv")]
    assert names == [("violin", "Piano"), ("piano", "Violin")]


def test_an_index_error_gives_its_line(tmp_path):
    (tmp_path / "a.csv").write_text("path,instrument,pitch\na.wav,flute,high\n")
    with pytest.raises(ValueError, match=r"a\.csv, line 2: pitch must be"):
        tt.load_bank(tmp_path / "a.csv")


SFZ = """<control> default_path=samples/ #define $KEY 62
<group> pitch_keycenter=c4 // <region> sample=no.wav
<region> sample=low one.wav lokey=1 <region> sample=high.wav pitch_keycenter=$KEY
<group> trigger=release <region> sample=noise.wav
"""


def test_sfz(tmp_path):
    save(tmp_path / "samples" / "low one.wav", 60)
    save(tmp_path / "samples" / "high.wav", 62)
    (tmp_path / "Oboe.sfz").write_text(SFZ)
    assert load(tmp_path / "Oboe.sfz") == ([("oboe", 60), ("oboe", 62)], [])


@pytest.mark.parametrize(("name", "text"), [("a.sfz", SFZ), ("a.csv", "path,instrument,pitch\nC4.wav,oboe,60\n")])
@given(st.integers(0, 200), st.text(max_size=5) | st.sampled_from(['#include "a.sfz"', "\0", '"', "/*", "x" * 5000]))
def test_a_mutated_listing_gives_entries_or_an_error_that_names_it(tmp_path_factory, name, text, place, scrap):
    path, place = tmp_path_factory.getbasetemp() / name, place % len(text)
    path.write_text(text[:place] + scrap + text[place + 1 :])
    with warnings.catch_warnings(action="ignore"), capped():
        try:
            assert all(entry.instrument for entry in list_samples(path))
        except (ValueError, OSError) as error:
            assert str(path.parent) in str(error)


@pytest.mark.skipif(not (FONT.exists() and find_library("fluidsynth")), reason="needs FluidSynth and TimGM6mb")
def test_a_soundfont():
    bank = tt.load_bank(FONT, programs={"flute": [73]})
    assert (bank.instruments, bank.pitch.round().tolist()) == (("flute",), list(range(60, 98)))


@pytest.mark.skipif(not (FLUID.exists() and find_library("fluidsynth")), reason="needs FluidSynth and FluidR3")
def test_programs_from_128_on_lie_in_later_banks():
    mandolin, absent = 16 * 128 + 25, 16 * 128 + 73
    with SoundFont(FLUID) as font:
        assert font.has(mandolin) and font.has(73) and not font.has(absent)
        plucked, guitar = (font.play(program, 69, 90, 0.3).flatten() for program in (mandolin, 25))
    assert plucked.any() and torch.cosine_similarity(plucked, guitar, 0).abs() < 0.9


def test_the_built_in_instruments_are_the_first_classes():
    assert set(tt.load_bank().instruments) == set(tt.INSTRUMENTS[:15])
