"""Sound keeps its time and all its players, whatever has happened to the file."""

import io
import warnings
from fractions import Fraction

import av
import numpy as np
import pytest
import soundfile
import torch

from tests.signals import RATE, tone
from torchtimbre.io.audio.samples import as_mono, read_audio

FILE_RATE = 48000


def marked(seconds=6, click=5.0):
    """Faint noise, so that every frame has a size, and one click."""
    audio = np.random.default_rng(0).normal(0, 0.02, seconds * FILE_RATE).astype(np.float32)
    audio[round(click * FILE_RATE) :][:48] = 0.9
    return audio


def click_time(audio):
    return int(audio.argmax()) / RATE


def muxed(kind, codec, tracks, start=0.0, video=False, lose=(0, 0), default=None, layout="mono"):
    stream = io.BytesIO()
    with av.open(stream, "w", kind) as container:
        picture = container.add_stream("mpeg4", 10, width=32, height=32) if video else None
        outputs = [container.add_stream(codec, FILE_RATE, layout=layout) for _ in tracks]
        for number, output in enumerate(outputs):
            output.disposition = av.stream.Disposition.default if number == default else av.stream.Disposition(0)
        for step in range(60 if picture else 0):
            container.mux(picture.encode(av.VideoFrame(32, 32, "yuv420p") if step < 59 else None))
        for output, audio in zip(outputs, tracks):
            frame = av.AudioFrame.from_ndarray(audio[None], "flt", layout)
            frame.sample_rate, frame.time_base, frame.pts = FILE_RATE, Fraction(1, FILE_RATE), round(start * FILE_RATE)
            packets = [*output.encode(frame), *output.encode(None)]
            container.mux([p for p in packets if p.size and not lose[0] < p.pts * p.time_base < lose[1]])
    return stream.getvalue()


@pytest.mark.parametrize(("kind", "codec"), [("mp4", "aac"), ("matroska", "libopus"), ("mpegts", "mp2")])
def test_sound_that_starts_after_the_picture_keeps_its_time(kind, codec):
    with warnings.catch_warnings(action="error"):
        audio = read_audio(muxed(kind, codec, [marked()], start=1.5, video=True), RATE)
    assert click_time(audio) == pytest.approx(6.5, abs=0.03)


@pytest.mark.parametrize(("kind", "codec"), [("matroska", "libopus"), ("matroska", "flac"), ("mpegts", "mp2")])
def test_a_gap_between_packets_is_silence(kind, codec):
    with pytest.warns(UserWarning, match=r"missing at 1\.[0-2] s"):
        audio = read_audio(muxed(kind, codec, [marked()], lose=(1, 2)), RATE)
    assert click_time(audio) == pytest.approx(5, abs=0.03)


def by_libsndfile(kind, subtype):
    soundfile.write(stream := io.BytesIO(), marked(), FILE_RATE, subtype, format=kind)
    return stream.getvalue()


DAMAGEABLE = {
    "FLAC": lambda: by_libsndfile("FLAC", "PCM_16"),
    "Vorbis": lambda: by_libsndfile("OGG", "VORBIS"),
    "Opus": lambda: by_libsndfile("OGG", "OPUS"),
    "AAC": lambda: muxed("ipod", "aac", [marked()]),
    "MP3": lambda: muxed("mp3", "libmp3lame", [marked()]),
    "WavPack": lambda: muxed("wv", "wavpack", [marked()]),
}


@pytest.mark.parametrize("kind", DAMAGEABLE)
def test_damage_is_silence_with_one_warning(kind, tmp_path):
    content = bytearray(DAMAGEABLE[kind]())
    content[len(content) // 2 : len(content) // 2 + 600] = bytes([0x55]) * 600
    (tmp_path / "hurt").write_bytes(content)
    with pytest.warns(UserWarning, match="hurt: .* damaged or missing") as caught:
        audio = read_audio(tmp_path / "hurt", RATE)
    assert len(caught) == 1
    assert click_time(audio) == pytest.approx(5, abs=0.025)


@pytest.mark.parametrize("kind", ["FLAC", "Vorbis", "AAC"])
def test_a_file_that_is_mostly_damaged_is_refused(kind):
    content = bytearray(DAMAGEABLE[kind]())
    first, stop = len(content) * 2 // 10, len(content) * 9 // 10
    content[first:stop] = bytes([0x55]) * (stop - first)
    with pytest.raises(ValueError, match=r"damaged|truncated"):
        read_audio(bytes(content), RATE)


def test_the_default_track_is_taken_unless_another_is_named():
    content = muxed("matroska", "flac", [marked(3, 1), marked(3, 2)], default=1)
    assert [round(click_time(as_mono(content, None, RATE, track))) for track in (None, 1, 2)] == [2, 1, 2]
    with pytest.raises(ValueError, match="has 2 audio tracks, counted from 1, so no track 3"):
        as_mono(content, None, RATE, 3)


@pytest.mark.parametrize(("kind", "codec"), [("ipod", "aac"), ("wv", "wavpack")])
def test_eight_channels(kind, codec):
    content = muxed(kind, codec, [marked(2, 1).repeat(8)], layout="7.1")
    assert click_time(read_audio(content, RATE)) == pytest.approx(1, abs=0.01)


def level(audio, hz, start):
    return float(torch.fft.rfft(audio[start * RATE :][:RATE]).abs()[hz] / (RATE / 2))


@pytest.mark.parametrize("gain", [0.2, 1, 4])
def test_a_player_who_is_inverted_on_one_side_is_kept(gain):
    plain, inverted = tone(200, 3, 44100, harmonics=3), gain * tone(730, 3, 44100, harmonics=3)
    mono = as_mono(torch.stack([plain + inverted, plain - inverted]), 44100, RATE)
    assert (level(mono, 200, 1), level(mono, 730, 1)) == pytest.approx((1, gain), rel=0.02)


def test_a_stretch_that_is_inverted_is_kept():
    left = tone(300, 40, harmonics=3)
    right = torch.cat([left[: 38 * RATE], -left[38 * RATE :]])
    mono = as_mono(torch.stack([left, right]), RATE, RATE)
    assert [level(mono, 300, start) for start in (5, 16, 38)] == pytest.approx([1, 1, 1], rel=0.02)


def test_ordinary_stereo_is_its_mean():
    left, right = tone(200, 2), 0.3 * tone(200, 2) + tone(317, 2)
    torch.testing.assert_close(as_mono(torch.stack([left, right]), RATE, RATE), (left + right) / 2, atol=1e-3, rtol=0)
