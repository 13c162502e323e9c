"""Ogg files page by page: chained streams, and damage, after which the decoders would lose the time."""

import io
import zlib
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from torchtimbre.io.audio.ffmpeg import bare_blocks
from torchtimbre.io.audio.joined import Truncated, Window
from torchtimbre.io.audio.timeline import Blocks, Timeline

_HEADER = 27
_LONGEST_PAGE = _HEADER + 255 * 256
_LONGEST_LOSS = 3600.0  # seconds
_STARTS_STREAM = 2
_ENDS_STREAM = 4
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class Page(NamedTuple):
    start: int
    stop: int
    flags: int
    granule: int
    """The samples up to its end."""
    serial: int
    number: int


def _checksum(page: bytes) -> int:
    """Ogg's CRC is zlib's with the bits in the other order, and with neither of its inversions."""
    blanked = page[:22] + bytes(4) + page[26:]
    mirrored = zlib.crc32(blanked.translate(_REVERSED_BITS), 0xFFFFFFFF) ^ 0xFFFFFFFF
    return int(f"{mirrored:032b}"[::-1], 2)


def _page_at(file: Window, place: int) -> Page | None:
    head = file.peek_at(place, _HEADER + 255)
    if not head.startswith(b"OggS") or len(head) < _HEADER:
        return None
    segments = head[_HEADER - 1]
    size = _HEADER + segments + sum(head[_HEADER : _HEADER + segments])
    if _checksum(file.peek_at(place, size)) != int.from_bytes(head[22:26], "little"):
        return None
    numbers = (int.from_bytes(head[a:b], "little", signed=True) for a, b in pairwise((6, 14, 18, 22)))
    return Page(place, place + size, head[5], *numbers)


def _sound_pages(file: Window) -> Iterator[Page]:
    """Those whose checksum is right."""
    place = 0
    while place < file.size:
        if page := _page_at(file, place):
            yield page
            place = page.stop
        else:
            found = file.peek_at(place + 1, _LONGEST_PAGE).find(b"OggS")
            place += 1 + found if found >= 0 else _LONGEST_PAGE - 3


def ogg_streams(file: Window) -> list[list[Page]]:
    """The sound pages of each of the streams that lie end to end."""
    streams: list[list[Page]] = []
    for page in _sound_pages(file):
        if not streams or (page.flags & _STARTS_STREAM and not streams[-1][-1].flags & _STARTS_STREAM):
            streams.append([])
        streams[-1].append(page)
    # A recorder that is stopped between two pages leaves no end flag, and loses nothing.
    if not streams or (streams[-1][-1].stop < file.size and not streams[-1][-1].flags & _ENDS_STREAM):
        raise Truncated
    return streams


def _runs(pages: list[Page]) -> list[list[Page]]:
    runs = [[pages[0]]]
    for before, page in pairwise(pages):
        if page.number != before.number + 1:
            runs.append([])
        runs[-1].append(page)
    return runs


def is_one_track(pages: list[Page]) -> bool:
    return len({page.serial for page in pages}) == 1


def lacks_pages(pages: list[Page]) -> bool:
    return is_one_track(pages) and len(_runs(pages)) > 1


def mended_blocks(file: Window, pages: list[Page], name: object, timeline: Timeline) -> Blocks:
    """Each unbroken run of pages is decoded alone, and placed so that it ends where its last page says."""
    headers = file.peek_at(
        pages[0].start, max(page.stop for page in pages if page.granule == 0 or page is pages[0]) - pages[0].start
    )
    opus = headers.find(b"OpusHead")
    skipped = int.from_bytes(headers[opus + 10 : opus + 12], "little") if opus >= 0 else 0
    origin = timeline.seconds
    for run in _runs(pages):
        end = max(page.granule for page in run)
        if end <= 0:
            continue
        first = max(run[0].start, pages[0].start + len(headers))
        content = headers + file.peek_at(first, run[-1].stop - first)
        part = Window(io.BytesIO(content), 0, len(content))
        lengths = [(len(block), block.shape[1], rate) for block, rate in bare_blocks(part, name)]
        if not lengths:
            continue
        _, channels, rate = lengths[0]
        start = origin + (end - skipped - sum(length for length, _, _ in lengths)) / rate
        if run[0] is pages[0]:
            origin -= start - timeline.seconds  # a stream that was cut from a broadcast does not start at 0
        elif start > timeline.seconds:
            if start - timeline.seconds > _LONGEST_LOSS:
                raise ValueError(f"{name}: mostly damaged: more than an hour is lost at {timeline.seconds:.1f} s")
            yield from timeline.fill(start - timeline.seconds, channels, rate)
        yield from (timeline.sound(*block) for block in bare_blocks(part, name))
