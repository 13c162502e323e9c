"""Opening audio files, and telling whole ones from truncated ones."""

import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import soundfile

from torchtimbre.limits import MAX_SECONDS

_BLOCK_SAMPLES = 2**21
_UNKNOWN_LENGTH = 2**62
# Programs that write to a pipe cannot know the size, and declare about 2 or 4 GB instead.
_PLACEHOLDER_SIZES = (range(0x7F000000, 0x80001000), range(0xFFFFF000, 2**32))


def _transcode(path: Path, folder: str) -> Path:
    ffmpeg = shutil.which("ffmpeg")
    if ffmpeg is None:
        raise ValueError(f"{path}: M4A and similar files need FFmpeg; install it, or convert the file to FLAC")
    target = Path(folder, "decoded.wav")
    source = ["-protocol_whitelist", "file", "-i", f"file:{path.resolve()}"]
    output = ["-map", "0:a:0", "-t", str(MAX_SECONDS + 1), "-c:a", "pcm_f32le", "-rf64", "auto", str(target)]
    run = subprocess.run([ffmpeg, "-nostdin", "-xerror", "-v", "error", *source, *output], capture_output=True)
    if run.returncode or run.stderr:
        reason = run.stderr.decode(errors="replace").strip().partition("\n")[0].rpartition("] ")[2]
        raise ValueError(f"{path}: truncated or damaged, FFmpeg could not decode it ({reason})")
    return target


def _needs_ffmpeg(head: bytes) -> bool:
    """MP4, raw AAC, Matroska, WMA, or extensible Wave64, whose floats libsndfile takes for integers."""
    if head.startswith(b"riff") and head[64:66] == b"\xfe\xff":
        return True
    return head[4:8] == b"ftyp" or head.startswith((b"\xff\xf1", b"\xff\xf9", b"\x1aE\xdf\xa3", b"0&\xb2u"))


def _ends_early(sound: soundfile.SoundFile, path: Path) -> bool:
    if sound.format == "OGG":
        with path.open("rb") as stream:
            stream.seek(max(path.stat().st_size - 2**17, 0))
            page = stream.read().rpartition(b"OggS\0")[2]
        is_whole = len(page) > 21 and len(page) >= 22 + page[21] + sum(page[22 : 22 + page[21]])
        return not (is_whole and page[0] & 4)  # the end-of-stream flag
    pattern = r"^\s*(?:data|SSND|riff|Riff size|Data Size)\s*: (\d+) \(should be (\d+)\)"
    return any(
        int(declared) > int(present) + 8 and not any(int(declared) in sizes for sizes in _PLACEHOLDER_SIZES)
        for declared, present in re.findall(pattern, sound.extra_info, re.MULTILINE)
    )


def _declares_length(sound: soundfile.SoundFile, path: Path) -> bool:
    """An MP3's length is only an estimate unless its first frame holds a Xing or Info tag."""
    if sound.format != "MP3":
        return sound.frames < _UNKNOWN_LENGTH
    with path.open("rb") as stream:
        head = stream.read(10)
        if head.startswith(b"ID3"):
            stream.seek(10 + sum(byte << 7 * place for place, byte in enumerate(head[:5:-1])))
        return re.search(b"Xing|Info", stream.read(64)) is not None


@contextmanager
def open_sound(path: Path) -> Iterator[soundfile.SoundFile]:
    """Open a file by its content, whatever its extension."""
    with ExitStack() as stack:
        stream = stack.enter_context(path.open("rb", buffering=0))
        if _needs_ffmpeg(stream.read(66)):
            decoded = _transcode(path, stack.enter_context(tempfile.TemporaryDirectory()))
            stream = stack.enter_context(decoded.open("rb", buffering=0))
        stream.seek(0)
        try:
            sound = stack.enter_context(soundfile.SoundFile(stream.fileno(), closefd=False))
        except soundfile.LibsndfileError as error:
            raise ValueError(f"{path}: not audio that can be read ({error.error_string.rstrip('.')})") from None
        if _ends_early(sound, path):
            raise ValueError(f"{path}: the file is truncated: it ends before its audio does")
        yield sound


def read_blocks(sound: soundfile.SoundFile, path: Path) -> Iterator[np.ndarray]:
    """The file's `(samples, channels)` blocks, in order."""
    done = 0
    try:
        while len(block := sound.read(_BLOCK_SAMPLES // sound.channels, "float32", always_2d=True)):
            done += len(block)
            yield block
    except soundfile.LibsndfileError as error:
        raise ValueError(f"{path}: truncated or damaged ({error.error_string.rstrip('.')})") from None
    if done < sound.frames and _declares_length(sound, path):
        seconds = done / sound.samplerate, sound.frames / sound.samplerate
        raise ValueError(f"{path}: the file is truncated: it holds {seconds[0]:.2f} of {seconds[1]:.2f} s")
