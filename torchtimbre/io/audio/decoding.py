"""Decoding audio to its true end, by libsndfile where it is right and by FFmpeg's libraries elsewhere."""

import re

import numpy as np
import soundfile

from torchtimbre.io.audio import ffmpeg, ogg
from torchtimbre.io.audio.joined import Truncated, Window, after_tags, is_mpeg_frame, mp3_parts, understates_length
from torchtimbre.io.audio.timeline import Blocks, Timeline

_BLOCK_SAMPLES = 2**21
# Programs that write to a pipe cannot know the size, and declare about 2 or 4 GB instead.
_PLACEHOLDER_SIZES = (range(0x7F000000, 0x80001000), range(0xFFFFF000, 2**32))
_WIDE_SUBTYPES = ("PCM_24", "PCM_32", "FLOAT", "DOUBLE")


def _by_libsndfile(file: Window) -> soundfile.SoundFile | None:
    head = file.peek_at(after_tags(file), 66)
    takes_floats_for_integers = head.startswith(b"riff") and head[64:66] == b"\xfe\xff"
    if head.startswith(b"fLaC") or is_mpeg_frame(head) or takes_floats_for_integers or understates_length(file):
        return None
    try:
        file.seek(0)
        sound = soundfile.SoundFile(file)
    except soundfile.LibsndfileError:
        return None
    # It stops at an MP3's estimated length, and takes twice FFmpeg's time for Opus, which FFmpeg gives only at 48 kHz.
    is_full_band_opus = sound.subtype == "OPUS" and sound.samplerate == 48_000
    if sound.subtype.startswith(("MPEG", "ALAC")) or is_full_band_opus or sound.frames == 0:
        sound.close()
        return None
    return sound


def _libsndfile_blocks(sound: soundfile.SoundFile, name: object, timeline: Timeline) -> Blocks:
    sizes = r"^\s*(?:data|SSND|riff|Riff size|Data Size)\s*: (\d+) \(should be (\d+)\)"
    for declared, present in re.findall(sizes, sound.extra_info, re.MULTILINE):
        if int(declared) > int(present) + 8 and not any(int(declared) in span for span in _PLACEHOLDER_SIZES):
            raise Truncated
    try:
        while len(block := sound.read(_BLOCK_SAMPLES // sound.channels, "float32", always_2d=True)):
            yield timeline.sound(block, sound.samplerate)
    except soundfile.LibsndfileError as error:
        raise ValueError(f"{name}: truncated or damaged ({error.error_string.rstrip('.')})") from None


def _gathered(frames: Blocks) -> Blocks:
    """Few large blocks from many small ones."""
    waiting: list[np.ndarray] = []
    size = 0
    layout = (0, 0)
    for frame, rate in frames:
        if waiting and (size >= _BLOCK_SAMPLES or layout != (frame.shape[1], rate)):
            yield np.concatenate(waiting), layout[1]
            waiting = []
            size = 0
        waiting.append(frame)
        size += frame.size
        layout = frame.shape[1], rate
    if waiting:
        yield np.concatenate(waiting), layout[1]


def _part_blocks(part: Window, name: object, timeline: Timeline, track: int | None) -> Blocks:
    sound = _by_libsndfile(part)
    if sound is None:
        yield from _gathered(ffmpeg.ffmpeg_blocks(part, name, timeline, track))
        return
    with sound:
        ffmpeg.check_track(name, track, 1)
        yield from _libsndfile_blocks(sound, name, timeline)


def _ogg_blocks(file: Window, name: object, timeline: Timeline, track: int | None) -> Blocks:
    for pages in ogg.ogg_streams(file):
        part = file.part(pages[0].start, pages[-1].stop)
        if ogg.lacks_pages(pages):
            ffmpeg.check_track(name, track, 1)
            yield from _gathered(ogg.mended_blocks(file, pages, name, timeline))
        elif ogg.is_one_track(pages):
            yield from _part_blocks(part, name, timeline, track)
        else:
            yield from _gathered(ffmpeg.ffmpeg_blocks(part, name, timeline, track))


def decode(file: Window, name: object, timeline: Timeline, track: int | None = None) -> Blocks:
    """All of a file's sound, known by its content. The rate and the channels may change from part to part.

    What is lost becomes silence, and is noted in `timeline`. `track` counts from 1; the default is the file's own.
    """
    try:
        if file.peek_at(0, 4) == b"OggS":
            yield from _ogg_blocks(file, name, timeline, track)
        else:
            for part in mp3_parts(file) or [file.part(0, file.size)]:
                yield from _part_blocks(part, name, timeline, track)
    except Truncated:
        raise ValueError(f"{name}: the file is truncated: it ends before its audio does") from None
    timeline.check(name)


def sample_bits(file: Window, track: int | None) -> int:
    """24 for lossless sound of more than 16 bits, and else 16."""
    sound = _by_libsndfile(file)
    if sound is None:
        return ffmpeg.sample_bits(file, track)
    with sound:
        return 24 if sound.subtype in _WIDE_SUBTYPES else 16


def has_sound(file: Window) -> bool:
    """Whether `decode` can read at least the start of a file."""
    sound = _by_libsndfile(file)
    if sound is None:
        return ffmpeg.has_sound(file)
    sound.close()
    return True
