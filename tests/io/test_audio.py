import io
import warnings
from types import SimpleNamespace

import av
import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.signals import RATE, tone
from torchtimbre.io.audio.samples import as_mono, read_audio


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


def encoded(kind, codec, seconds=1.0, seekable=True, rate=48000):
    """A file as FFmpeg writes it, to disk or to a pipe."""
    stream = io.BytesIO()
    with av.open(stream if seekable else SimpleNamespace(write=stream.write), "w", kind) as container:
        track = container.add_stream(codec, rate, layout="mono")
        frame = av.AudioFrame.from_ndarray(sound(rate, seconds)[None], "flt", "mono")
        frame.sample_rate, frame.pts = rate, 0
        container.mux([*track.encode(frame), *track.encode(None)])
    return stream.getvalue()


@pytest.mark.parametrize(
    ("kind", "codec"),
    [("ipod", "aac"), ("w64", "pcm_f32le"), ("ogg", "flac"), ("caf", "alac"), ("wv", "wavpack"), ("webm", "libopus")],
)
def test_other_formats_need_no_program(kind, codec):
    assert likeness(read_audio(encoded(kind, codec), RATE)) > 0.99


def untagged_mp3():
    """Its first frames are the largest, so a length estimated from them is far too short."""
    stream, noise = io.BytesIO(), np.random.default_rng(0).uniform(-0.5, 0.5, 24000)
    soundfile.write(stream, np.append(noise, sound(seconds=3.5)), 48000, format="MP3", bitrate_mode="VARIABLE")
    return stream.getvalue().replace(b"Xing", bytes(4), 1)


def unfinished_wav():
    content = encoded("wav", "pcm_s16le", 4)
    size = content.index(b"data") + 4
    return content[:size] + (2000).to_bytes(4, "little") + content[size + 4 :]


@pytest.mark.parametrize(
    "make",
    [
        untagged_mp3,
        unfinished_wav,
        lambda: encoded("mp3", "libmp3lame", 1) + encoded("mp3", "libmp3lame", 3, rate=44100),
        lambda: encoded("ogg", "libopus", 3) + encoded("ogg", "libopus", 1),
        lambda: encoded("flac", "flac", 4, seekable=False),
        lambda: encoded("wav", "libmp3lame", 4),
    ],
    ids=["untagged MP3", "unfinished WAV", "joined MP3s", "chained Ogg", "piped FLAC", "MP3 in WAV"],
)
def test_audio_is_decoded_to_its_true_end(make):
    assert len(read_audio(make(), RATE)) / RATE == pytest.approx(4, abs=0.1)


def test_file_objects_pipes_and_standard_input(monkeypatch):
    content = encoded("flac", "flac")
    monkeypatch.setattr("sys.stdin", SimpleNamespace(buffer=SimpleNamespace(read=io.BytesIO(content).read)))
    assert all(likeness(read_audio(source, RATE)) > 0.999 for source in (io.BytesIO(content), "-"))


def test_a_playlist_does_not_open_other_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("a.wav", sound(), 48000)
    with pytest.raises(ValueError, match="not audio"):
        read_audio(b"ffconcat version 1.0\nfile a.wav\n", RATE)


@pytest.mark.parametrize(("kind", "codec"), [("mp3", "libmp3lame"), ("ogg", "libopus"), ("wav", "pcm_s16le")])
@given(st.integers(0, 300), st.binary(min_size=1, max_size=4))
def test_a_mutated_header_gives_audio_or_one_line(kind, codec, place, scrap):
    content = bytearray(encoded(kind, codec, 0.1))
    content[place : place + len(scrap)] = scrap
    with warnings.catch_warnings(action="ignore"):
        try:
            assert len(read_audio(bytes(content), RATE)) < 20 * RATE
        except ValueError as error:
            assert str(error).startswith("audio: ") and "\n" not in str(error)


def test_whole_frames_cut_from_a_flac_are_read_with_a_warning():
    content = encoded("flac", "flac", 4)
    with av.open(io.BytesIO(content)) as container:
        starts = [packet.pos for packet in container.demux() if packet.size]
    middle = starts[len(starts) // 2]
    with pytest.warns(UserWarning, match="its header says 4"):
        assert 1.5 < len(read_audio(content[:middle], 16000)) / 16000 < 2.5
    with pytest.raises(ValueError, match="truncated"):
        read_audio(content[: middle + 40], 16000)
