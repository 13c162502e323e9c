"""Decoding audio to its true end, by libsndfile where it is right and by FFmpeg's libraries elsewhere."""

import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import soundfile

from torchtimbre.io.joined import Truncated, Window, after_tags, is_mpeg_frame, mp3_parts, ogg_parts

Blocks = Iterator[tuple[np.ndarray, int]]
"""`(samples, channels)` blocks, each with its sample rate."""

_BLOCK_SAMPLES = 2**21
# Programs that write to a pipe cannot know the size, and declare about 2 or 4 GB instead.
_PLACEHOLDER_SIZES = (range(0x7F000000, 0x80001000), range(0xFFFFF000, 2**32))
# Playlists are left out, for they would have FFmpeg open other files or addresses.
_CONTAINERS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dts,eac3,flac,flv,matroska,mov,mp3,mpc,mpeg,mpegts,ogg,tta,w64,wav,wv"
)
_KNOW_THEIR_LENGTH = ("flac", "mov", "caf", "wv", "ape", "tta")
_SIGNATURES = re.compile(rb"fLaC|OggS|RIFF....WAVE|FORM....AIF|caff|wvpk|....ftyp|\x1aE\xdf\xa3", re.DOTALL)
_TAGS = (b"ID3", b"TAG", b"APETAGEX", b"LYRICS")
_SLACK_SECONDS = 0.25


def _understates_length(file: Window) -> bool:
    """Whether sound goes on after a WAV's data chunk, as when a recorder died before it could write the size."""
    place = 12
    while file.peek_at(0, 4) == b"RIFF" and len(head := file.peek_at(place, 8)) == 8:
        size = int.from_bytes(head[4:], "little")
        place += 8 + size
        if head.startswith(b"data"):
            return file.size - place > 1024 and not re.match(rb"\0?([ -~]{4}|ID3)", file.peek_at(place, 5))
        place += size % 2
    return False


def _by_libsndfile(file: Window) -> soundfile.SoundFile | None:
    head = file.peek_at(after_tags(file), 66)
    takes_floats_for_integers = head.startswith(b"riff") and head[64:66] == b"\xfe\xff"
    if head.startswith(b"fLaC") or is_mpeg_frame(head) or takes_floats_for_integers or _understates_length(file):
        return None
    try:
        sound = soundfile.SoundFile(file)
    except soundfile.LibsndfileError:
        return None
    # It stops at an MP3's estimated length.
    if sound.subtype.startswith(("MPEG", "ALAC")) or sound.frames == 0:
        sound.close()
        return None
    return sound


def _libsndfile_blocks(sound: soundfile.SoundFile, name: object) -> Blocks:
    with sound:
        sizes = r"^\s*(?:data|SSND|riff|Riff size|Data Size)\s*: (\d+) \(should be (\d+)\)"
        for declared, present in re.findall(sizes, sound.extra_info, re.MULTILINE):
            if int(declared) > int(present) + 8 and not any(int(declared) in span for span in _PLACEHOLDER_SIZES):
                raise Truncated
        try:
            while len(block := sound.read(_BLOCK_SAMPLES // sound.channels, "float32", always_2d=True)):
                yield block, sound.samplerate
        except soundfile.LibsndfileError as error:
            raise ValueError(f"{name}: truncated or damaged ({error.error_string.rstrip('.')})") from None


def _samples(frame: Any) -> np.ndarray:
    samples = frame.to_ndarray()
    samples = samples.T if frame.format.is_planar else samples.reshape(frame.samples, -1)
    if samples.dtype.kind == "f":
        return samples.astype(np.float32, copy=False)
    middle = 128 if samples.dtype == np.uint8 else 0
    return (samples.astype(np.float32) - middle) * np.float32(2.0 ** (1 - 8 * samples.itemsize))


def _frames(container: Any, name: object) -> Blocks:
    import av

    track, seconds, lost = container.streams.audio[0], 0.0, []
    kind = container.format.name.partition(",")[0]
    for packet in container.demux(track):
        try:
            for frame in packet.decode():
                seconds += frame.samples / frame.sample_rate
                yield _samples(frame), frame.sample_rate
        except av.InvalidDataError:
            # Every MP3 frame stands alone, and tags or scraps lie between those of many an ordinary file.
            if kind != "mp3":
                raise
            lost += [seconds] * (seconds > 0 and not any(tag in bytes(packet) for tag in _TAGS))
    if lost := [time for time in lost if time < seconds]:
        warnings.warn(f"{name}: passed over {len(lost)} damaged frames, the first at {lost[0]:.1f} s", stacklevel=2)
    declared = float(track.duration * track.time_base) if kind in _KNOW_THEIR_LENGTH and track.duration else 0
    if seconds < declared - _SLACK_SECONDS:
        raise ValueError(f"{name}: the file is truncated: it holds {seconds:.2f} of {declared:.2f} s")


def _ffmpeg_blocks(file: Window, name: object) -> Blocks:
    import av

    options = {"format_whitelist": _CONTAINERS, "protocol_whitelist": "none"}
    options |= {"ignore_length": "1"} if _understates_length(file) else {}
    is_known, container = _SIGNATURES.match(file.peek_at(after_tags(file), 12)), None
    try:
        file.seek(0)
        with av.open(file, "r", container_options=options, metadata_errors="ignore") as container:
            if not container.streams.audio:
                raise ValueError(f"{name}: has no sound track")
            if container.streams.audio[0].codec_context is None:
                raise ValueError(f"{name}: its sound is in a codec that cannot be read; convert it to FLAC")
            yield from _frames(container, name)
    except (av.FFmpegError, OverflowError) as error:
        cause = "truncated or damaged" if is_known or container else "not audio that can be read"
        raise ValueError(f"{name}: {cause} ({getattr(error, 'strerror', error)})") from None


def _gathered(frames: Blocks) -> Blocks:
    """Few large blocks from many small ones."""
    waiting, size, shape = list[np.ndarray](), 0, (0, 0)
    for frame, rate in frames:
        if waiting and (size >= _BLOCK_SAMPLES or shape != (frame.shape[1], rate)):
            yield np.concatenate(waiting), shape[1]
            waiting, size = [], 0
        waiting.append(frame)
        size, shape = size + frame.size, (frame.shape[1], rate)
    if waiting:
        yield np.concatenate(waiting), shape[1]


def decode(file: Window, name: object) -> Blocks:
    """All of a file's sound, known by its content. The rate and the channels may change from part to part."""
    try:
        for part in ogg_parts(file) if file.peek_at(0, 4) == b"OggS" else mp3_parts(file) or [file.part(0, file.size)]:
            sound = _by_libsndfile(part)
            yield from _gathered(_ffmpeg_blocks(part, name)) if sound is None else _libsndfile_blocks(sound, name)
    except Truncated:
        raise ValueError(f"{name}: the file is truncated: it ends before its audio does") from None
