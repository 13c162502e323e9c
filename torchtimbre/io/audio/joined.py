"""Where a file's sound really lies: after tags, in MP3s that were joined, and past a WAV's declared end."""

import io
import os
import re
from typing import Any, BinaryIO

_ID3_HEADER = 10
_ID3V1 = 128
_LAST_FRAME_BYTES = 2000


class Truncated(Exception):
    """The file ends before its audio does."""


class Window(io.RawIOBase):
    """Some bytes of a file, as a file."""

    def __init__(self, stream: BinaryIO, start: int, stop: int) -> None:
        self._stream = stream
        self._start = start
        self.size = stop - start
        self._place = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._place = max(offset + (0, self._place, self.size)[whence], 0)
        return self._place

    def readinto(self, buffer: Any) -> int:
        content = self.peek_at(self._place, len(buffer))
        memoryview(buffer).cast("B")[: len(content)] = content
        self._place += len(content)
        return len(content)

    def peek_at(self, place: int, count: int) -> bytes:
        if place >= self.size:
            return b""
        self._stream.seek(self._start + place)
        return self._stream.read(min(count, self.size - place))

    def part(self, start: int, stop: int) -> "Window":
        return Window(self._stream, self._start + start, self._start + stop)


def after_tags(file: Window, place: int = 0) -> int:
    """Where the ID3 tags at `place`, if any, end."""
    while (head := file.peek_at(place, _ID3_HEADER)).startswith((b"ID3", b"TAG")):
        size = sum(byte << 7 * digit for digit, byte in enumerate(head[:5:-1]))
        place += _ID3V1 if head.startswith(b"TAG") else _ID3_HEADER + size
    return place


def is_mpeg_frame(head: bytes) -> bool:
    return len(head) > 1 and head[0] == 0xFF and head[1] & 0xE0 == 0xE0 and head[1] & 6 != 0


def _declared_mp3_bytes(frame: bytes) -> int:
    """From the Xing or Info tag in a first frame; 0 if it says nothing."""
    tag = re.search(b"(?:Xing|Info)\0\0\0(.)", frame[:48], re.DOTALL)
    if not tag or not tag[1][0] & 2:
        return 0
    return int.from_bytes(frame[tag.end() + 4 * (tag[1][0] & 1) :][:4])


def mp3_parts(file: Window) -> list[Window]:
    """Each part's own tag tells its length, and the encoder's padding that a decoder should drop."""
    parts = list[Window]()
    place = after_tags(file)
    while is_mpeg_frame(frame := file.peek_at(place, 64)):
        stop = place + _declared_mp3_bytes(frame)
        if stop > file.size + _LAST_FRAME_BYTES // 20:
            raise Truncated
        following = after_tags(file, stop)
        is_last = following + _LAST_FRAME_BYTES > file.size
        if stop == place or is_last or not is_mpeg_frame(file.peek_at(following, 2)):
            return [*parts, file.part(place, min(stop, file.size) if is_last and stop > place else file.size)]
        parts.append(file.part(place, stop))
        place = following
    return parts


def understates_length(file: Window) -> bool:
    """Whether sound goes on after a WAV's data chunk, as when a recorder died before it could write the size."""
    place = 12
    while file.peek_at(0, 4) == b"RIFF" and len(head := file.peek_at(place, 8)) == 8:
        size = int.from_bytes(head[4:], "little")
        place += 8 + size
        if head.startswith(b"data"):
            return file.size - place > 1024 and not re.match(rb"\0?([ -~]{4}|ID3)", file.peek_at(place, 5))
        place += size % 2
    return False
