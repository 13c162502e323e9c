"""SFZ opcodes that change which sound a region is, or at what pitch."""

import pytest
import soundfile
import torch

import torchtimbre as tt
from tests.signals import RATE, hz, tone
from torchtimbre.data.screening import sounding_pitch
from torchtimbre.data.sfz import list_sfz


@pytest.fixture
def listed(tmp_path):
    (tmp_path / "Samples").mkdir()
    soundfile.write(tmp_path / "Samples" / "C4_soft.wav", 0.2 * torch.cat([tone(hz(60)), tone(hz(67))]), RATE)

    def listed(text):
        (tmp_path / "a.sfz").write_text(text.replace("FILE", "Samples/C4_soft.wav"))
        return list_sfz(tmp_path / "a.sfz")

    return listed


@pytest.mark.parametrize(
    ("text", "pitches"),
    [
        ("<control> note_offset=2 octave_offset=-1 <region> sample=FILE key=70", [60]),
        ("<region> sample=FILE key=61 pitch=100", [60]),
        ("<region> sample=FILE key=30 pitch_keytrack=0", [None]),
        ("<region> sample=FILE lokey=55 hikey=70", [None]),
        ("<region> sample=FILE key=60 on_locc64=126 on_hicc64=127", []),
        ("<global> key=60 <control> default_path=Samples/ <region> sample=C4_soft.wav", [60]),
        ("#define $NOTE C4\n#define $N 60\n<region> sample=Samples/$NOTE_soft.wav key=$N", [60]),
        ("// old Mac line ends\r<region> sample=FILE key=60\r// the end\r", [60]),
        ("<region> sample=samples\\c4_SOFT.WAV key=60", [60]),
    ],
)
def test_opcodes(listed, text, pitches):
    entries = listed(text)
    assert [entry.pitch for entry in entries] == pitches
    assert all(entry.path.is_file() for entry in entries)


def test_end_cuts_one_note_from_a_file_of_several(listed, tmp_path):
    listed(f"<region> sample=FILE key=60 end={RATE - 1} <region> sample=FILE key=67 offset={RATE}")
    bank = tt.load_bank(tmp_path / "a.sfz")
    assert bank.pitch.round().tolist() == [60, 67] and bank.length.max() <= RATE


def test_a_reading_many_octaves_off_is_no_correction():
    with pytest.raises(ValueError, match="too far off"):
        sounding_pitch(tone(hz(33), 1, harmonics=5), 93, RATE)
