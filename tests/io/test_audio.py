import shutil
import subprocess

import numpy as np
import pytest
import soundfile
import torch

from tests.signals import RATE, tone
from torchtimbre.io import decoding
from torchtimbre.io.audio import as_mono, read_audio


def sound(rate=48000, seconds=1.0):
    return 0.2 * tone(330, seconds, rate, harmonics=8).numpy()


def likeness(audio):
    """The cosine with the clean sound, away from the ends."""
    return abs(float(torch.cosine_similarity(audio[1000:15000], torch.from_numpy(sound(RATE))[1000:15000], 0)))


FORMATS = [("WAV", subtype) for subtype in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")]
FORMATS += [("WAVEX", "PCM_24"), ("AIFF", "PCM_16"), ("FLAC", "PCM_24"), ("OGG", "VORBIS"), ("OGG", "OPUS")]
FORMATS += [("MP3", "MPEG_LAYER_III")]


@pytest.mark.parametrize(("kind", "subtype"), FORMATS)
def test_every_format_is_read_by_its_content_and_refused_when_truncated(tmp_path, kind, subtype):
    path = tmp_path / "Fauré no 1.TXT"
    soundfile.write(path, sound(seconds=4), 48000, subtype, format=kind)
    assert likeness(read_audio(path, RATE)) > 0.99
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ValueError, match=r"Fauré no 1\.TXT: .*truncated"):
        read_audio(path, RATE)


@pytest.mark.parametrize("rate", [8000, 11025, 44100, 192000])
def test_every_rate(tmp_path, rate):
    soundfile.write(tmp_path / "a.wav", sound(rate), rate)
    audio = read_audio(tmp_path / "a.wav", RATE)
    assert len(audio) == RATE
    assert likeness(audio) > 0.999


@pytest.mark.parametrize("gains", [[1, 0], [1, -1], [0, -1, 1, 0, 0.1, 0], [1e-6]])
def test_channels_never_cancel_and_dc_is_removed(tmp_path, gains):
    soundfile.write(tmp_path / "a.wav", (sound()[:, None] + 0.3) * gains, 48000, "FLOAT")
    assert likeness(read_audio(tmp_path / "a.wav", RATE) / max(gains)) > 0.999


def test_channels_may_lie_on_either_axis():
    stereo = np.stack([sound(), sound()])
    assert torch.equal(as_mono(stereo, 48000, RATE), as_mono(torch.from_numpy(stereo.T), 48000, RATE))


def test_nan_is_reported_with_its_time(tmp_path):
    samples = sound()
    samples[24000] = np.nan
    soundfile.write(tmp_path / "a.wav", samples, 48000, "FLOAT")
    with pytest.raises(ValueError, match=r"NaN .* at 0\.500 s"):
        read_audio(tmp_path / "a.wav", RATE)


@pytest.mark.parametrize(("content", "cause"), [(b"", "empty"), (b"hello" * 99, "not audio")])
def test_what_is_not_audio(tmp_path, content, cause):
    (tmp_path / "a.wav").write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        read_audio(tmp_path / "a.wav", RATE)


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs FFmpeg")
@pytest.mark.parametrize(("name", "codec"), [("a.m4a", "aac"), ("a.w64", "pcm_f32le")])
def test_other_formats_go_through_ffmpeg(tmp_path, name, codec):
    soundfile.write(tmp_path / "a.wav", sound(), 48000)
    subprocess.run(["ffmpeg", "-v", "error", "-i", tmp_path / "a.wav", "-c:a", codec, tmp_path / name], check=True)
    assert likeness(read_audio(tmp_path / name, RATE)) > 0.99


def test_m4a_without_ffmpeg_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding.shutil, "which", lambda name: None)
    (tmp_path / "a.m4a").write_bytes(b"\0\0\0\x20ftypM4A " + bytes(99))
    with pytest.raises(ValueError, match="need FFmpeg"):
        read_audio(tmp_path / "a.m4a", RATE)
