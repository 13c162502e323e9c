"""Decoding by FFmpeg's libraries, following the container's timestamps."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from torchtimbre.io.audio.joined import Window, after_tags, understates_length
from torchtimbre.io.audio.timeline import Blocks, Timeline

# Playlists are left out, for they would have FFmpeg open other files or addresses.
_CONTAINERS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dts,eac3,flac,flv,matroska,mov,mp3,mpc,mpeg,mpegts,ogg,tta,w64,wav,wv"
)
_KNOW_THEIR_LENGTH = ("flac", "mov", "caf", "wv", "ape", "tta")
_WITHOUT_TIMESTAMPS = ("mp3", "aac", "ac3", "eac3", "dts", "wav", "w64", "aiff", "au", "amr")
_WITHOUT_GAPS = ("flac", "wv", "ape", "tta", "caf")  # so that a jump in time is damage
_SIGNATURES = re.compile(rb"fLaC|OggS|RIFF....WAVE|FORM....AIF|caff|wvpk|....ftyp|\x1aE\xdf\xa3", re.DOTALL)
_TAGS = (b"ID3", b"TAG", b"APETAGEX", b"LYRICS")
_SLACK_SECONDS = 0.25
# Seconds by which timestamps may be off with nothing lost. Some formats only estimate them.
_JITTER = {"ogg": 0.1, "asf": 0.1, "flac": 0.002}
_USUAL_JITTER = 0.03
_JITTER_AFTER_DAMAGE = 0.002
# After a longer jump, a broadcast's clock has started anew, and a player does not wait.
_LONGEST_GAP = {"mpegts": 10.0, "mpeg": 10.0}
_USUAL_LONGEST_GAP = 3600.0
_PROBED_PACKETS = 8
_SUREST_GUESS = 3  # packets that must decode before a file of unknown name counts as audio


@contextmanager
def _opened(file: Window, name: object) -> Iterator[Any]:
    import av

    options = {"format_whitelist": _CONTAINERS, "protocol_whitelist": "none"}
    if understates_length(file):
        options["ignore_length"] = "1"
    is_known = _SIGNATURES.match(file.peek_at(after_tags(file), 12))
    container = None
    try:
        file.seek(0)
        with av.open(file, "r", container_options=options, metadata_errors="ignore") as container:
            yield container
    except (av.FFmpegError, OverflowError) as error:
        cause = "truncated or damaged" if is_known or container else "not audio that can be read"
        raise ValueError(f"{name}: {cause} ({getattr(error, 'strerror', error)})") from None


def check_track(name: object, number: int | None, count: int) -> None:
    if number is not None and not 1 <= number <= count:
        raise ValueError(f"{name}: has {count} audio track{'s' * (count != 1)}, counted from 1, so no track {number}")


def _track(container: Any, name: object, number: int | None) -> Any:
    """The one that is named, or else the one that a player would take."""
    import av

    tracks = container.streams.audio
    if not tracks:
        raise ValueError(f"{name}: has no sound track")
    check_track(name, number, len(tracks))
    defaults = [track for track in tracks if track.disposition & av.stream.Disposition.default]
    track = (defaults or tracks)[0] if number is None else tracks[number - 1]
    if track.codec_context is None:
        raise ValueError(f"{name}: its sound is in a codec that cannot be read; convert it to FLAC")
    if track.codec_context.name in ("flac", "wavpack", "tta", "ac3", "eac3"):
        # Or a frame with a wrong checksum would be played as noise.
        track.codec_context.options = {"err_detect": "crccheck+explode"}
    return track


def _samples(frame: Any) -> np.ndarray:
    samples = frame.to_ndarray()
    samples = samples.T if frame.format.is_planar else samples.reshape(frame.samples, -1)
    if samples.dtype.kind == "f":
        return samples.astype(np.float32, copy=False)
    middle = 128 if samples.dtype == np.uint8 else 0
    return (samples.astype(np.float32) - middle) * np.float32(2.0 ** (1 - 8 * samples.itemsize))


def _decoded(container: Any, track: Any) -> Iterator[tuple[Any, list[Any] | None]]:
    """Each packet with its frames, or with None if it is damaged."""
    import av

    for packet in container.demux(track):
        try:
            yield packet, packet.decode()
        except av.error.MemoryError:
            raise
        except av.FFmpegError:
            yield packet, None


def _counted(container: Any, track: Any, timeline: Timeline) -> Blocks:
    """Where there are no timestamps, the size of what is damaged tells how long it lasted."""
    good_bytes = 0
    good_frames = 0
    lost_bytes = 0
    for packet, frames in _decoded(container, track):
        if frames is None:
            # Tags lie between the frames of many an ordinary file.
            lost_bytes += 0 if any(tag in bytes(packet) for tag in _TAGS) or not good_frames else packet.size
            continue
        good_bytes += packet.size
        for frame in frames:
            good_frames += 1
            samples = _samples(frame)
            if lost_bytes:
                lost_frames = max(round(lost_bytes * good_frames / good_bytes), 1)
                yield from timeline.fill(
                    lost_frames * len(samples) / frame.sample_rate, samples.shape[1], frame.sample_rate
                )
                lost_bytes = 0
            yield timeline.sound(samples, frame.sample_rate)


def _timed(container: Any, track: Any, kind: str, timeline: Timeline) -> Blocks:
    """Silence fills the wait before sound that starts late, and every gap between two frames."""
    # The container's time at which this timeline's 0 lies.
    origin = (container.start_time or 0) / 1e6 - timeline.seconds
    longest_gap = _LONGEST_GAP.get(kind, _USUAL_LONGEST_GAP)
    layout = None
    damaged = 0.0  # seconds, since the last frame
    for packet, frames in _decoded(container, track):
        if frames is None:
            damaged += max(float((packet.duration or 0) * track.time_base), 1e-6)
        for frame in frames or ():
            samples = _samples(frame)
            is_first = layout is None
            layout = samples.shape[1], frame.sample_rate
            gap = damaged if frame.time is None else frame.time - origin - timeline.seconds
            jitter = _JITTER_AFTER_DAMAGE if damaged else _JITTER.get(kind, _USUAL_JITTER)
            if gap > longest_gap or gap < -1:
                origin += gap
            elif gap > jitter and is_first and not damaged:
                yield from timeline.wait(gap, *layout)
            elif gap > jitter:
                yield from timeline.fill(gap, *layout, is_damage=bool(damaged) or kind in _WITHOUT_GAPS)
            damaged = 0.0
            yield timeline.sound(samples, frame.sample_rate)
    timeline.ends_in_damage = damaged > 0
    # A file that is cut short ends in one broken frame. Only more than that is damage.
    if layout and damaged > _SLACK_SECONDS:
        yield from timeline.fill(damaged, *layout)


def ffmpeg_blocks(file: Window, name: object, timeline: Timeline, track_number: int | None = None) -> Blocks:
    with _opened(file, name) as container:
        track = _track(container, name, track_number)
        kind = container.format.name.partition(",")[0]
        start = timeline.seconds
        yield from (
            _counted(container, track, timeline)
            if kind in _WITHOUT_TIMESTAMPS
            else _timed(container, track, kind, timeline)
        )
        seconds = timeline.seconds - start
        declared = float(track.duration * track.time_base) if kind in _KNOW_THEIR_LENGTH and track.duration else 0
        if seconds < declared - _SLACK_SECONDS and kind == "flac" and seconds and not timeline.ends_in_damage:
            timeline.declared_seconds = declared  # whole frames copied out of a longer file keep its header
        elif seconds < declared - _SLACK_SECONDS:
            raise ValueError(f"{name}: the file is truncated or damaged: it holds {seconds:.2f} of {declared:.2f} s")


def bare_blocks(file: Window, name: object) -> Blocks:
    """The frames that can be decoded, end to end."""
    with _opened(file, name) as container:
        for _, frames in _decoded(container, _track(container, name, None)):
            yield from ((_samples(frame), frame.sample_rate) for frame in frames or ())


def sample_bits(file: Window, track_number: int | None) -> int:
    """24 for lossless sound of more than 16 bits, and else 16."""
    with _opened(file, "audio") as container:
        codec = _track(container, "audio", track_number).codec_context
        is_lossless = codec.codec.lossless or codec.name.startswith("pcm_")
        return 24 if is_lossless and codec.format and codec.format.bits > 16 else 16


def has_sound(file: Window) -> bool:
    """Whether the start of a file decodes. FFmpeg guesses at formats, so opening it alone proves little."""
    try:
        with _opened(file, "audio") as container:
            packets = zip(range(_PROBED_PACKETS), _decoded(container, _track(container, "audio", None)))
            is_good = [frames is not None for _, (_, frames) in packets]
    except ValueError:
        return False
    return sum(is_good) >= min(_SUREST_GUESS, max(len(is_good), 2))
