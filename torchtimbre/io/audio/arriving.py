"""Sound that is still arriving, from a microphone or a pipe, in blocks of `(channels, samples)`."""

import os
import queue
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import soundfile

from torchtimbre._extras import require
from torchtimbre.io.paths import STANDARD_INPUT, PathLike

_RAW_SUBTYPES = {"s16le": "PCM_16", "s24le": "PCM_24", "s32le": "PCM_32", "f32le": "FLOAT"}
_BLOCK_SECONDS = 0.05
_PATIENCE = 0.1  # seconds for which a block is awaited, before looking whether to stop
_PIPE_BLOCKS = 1200  # that are read ahead; after those the writer must wait
_MOST_BEHIND = 10.0  # seconds, from which a microphone's sound is skipped
_DEAD_SECONDS = 3.5  # of nothing but zeros, or of no sound at all
_MOST_CHANNELS = 64
_SOUND_SERVERS = ("default", "sysdefault", "pulse", "pipewire")  # they offer any number of channels, and mix to two
_SAMPLE_BYTES = {"PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4}
_PLACEHOLDER_BYTES = 2**28  # a program that cannot know how long its WAV will be claims 0, or at least so many


def _sounddevice() -> Any:
    try:
        return require("sounddevice", "listen")
    except OSError:
        raise OSError("the PortAudio library is missing; on Debian or Ubuntu, install libportaudio2") from None
    except Exception as error:
        # Importing it starts PortAudio, and when that fails there is no module to take the error's class from.
        if type(error).__name__ != "PortAudioError":
            raise
        raise OSError(f"PortAudio cannot start: {error}") from None


def list_inputs() -> list[dict[str, Any]]:
    """What `sounddevice` says of each device that can record, and whether it `is_default`."""
    sounddevice = _sounddevice()
    try:
        inputs = [device for device in sounddevice.query_devices() if device["max_input_channels"]]
        default = sounddevice.default.device[0] if inputs else None
    except sounddevice.PortAudioError as error:
        raise OSError(f"the inputs cannot be listed: {error}") from None
    if not inputs:
        raise OSError("no input device was found; connect a microphone, or pipe sound in: ... | torchtimbre listen -")
    return [device | {"is_default": device["index"] == default} for device in inputs]


def _chosen_input(wanted: str | None) -> dict[str, Any]:
    inputs = list_inputs()
    if wanted is None:
        return max(inputs, key=lambda device: device["is_default"])
    exact = [device for device in inputs if wanted in (str(device["index"]), device["name"])]
    matches = exact or [device for device in inputs if wanted.casefold() in device["name"].casefold()]
    if len(matches) != 1:
        raise ValueError(f"{len(matches) or 'no'} inputs match {wanted!r}; choose a number from --list-inputs")
    return matches[0]


class Microphone:
    """An input device, by its number or a part of its name. It records while `blocks` is iterated."""

    def __init__(self, wanted: str | None, rate: int | None, channels: int | None) -> None:
        device = _chosen_input(wanted)
        self.name = device["name"]
        self.rate = rate or round(device["default_samplerate"])
        self._index = device["index"]
        most = 2 if self.name in _SOUND_SERVERS else _MOST_CHANNELS
        self._channels = channels or min(device["max_input_channels"], most)
        self._queue = queue.SimpleQueue[tuple[np.ndarray, bool]]()

    def _receive(self, block: np.ndarray, frames: int, clock: Any, status: Any) -> None:
        self._queue.put((block.T.copy(), status.input_overflow))

    def _received(self, recorder: Any, stop: threading.Event) -> Iterator[np.ndarray]:
        skipped = 0
        has_overflowed = False
        zeros = 0
        has_seemed_muted = False
        waiting_since = time.monotonic()
        while not stop.is_set():
            try:
                block, overflows = self._queue.get(timeout=_PATIENCE)
            except queue.Empty:
                if not recorder.active or time.monotonic() - waiting_since > _DEAD_SECONDS:
                    raise OSError(f"{self.name}: has stopped recording") from None
                continue
            waiting_since = time.monotonic()
            zeros = 0 if block.any() else zeros + block.shape[1]
            if zeros > _DEAD_SECONDS * self.rate and not has_seemed_muted:
                has_seemed_muted = True
                warnings.warn(f"{self.name}: gives only silence; is it muted, or not permitted?", stacklevel=2)
            if overflows and not has_overflowed:
                has_overflowed = True
                warnings.warn(f"{self.name}: some sound was lost, since the machine is too busy", stacklevel=2)
            if not skipped and self._queue.qsize() * _BLOCK_SECONDS > _MOST_BEHIND:
                skipped = self._queue.qsize()
                warnings.warn(f"skipping {skipped * _BLOCK_SECONDS:.0f} s to catch up", stacklevel=2)
            # Silence costs next to nothing, and keeps the later notes at their times.
            yield np.zeros_like(block) if skipped else block
            skipped = max(skipped - 1, 0)

    def blocks(self, stop: threading.Event) -> Iterator[np.ndarray]:
        sounddevice = _sounddevice()
        size = round(_BLOCK_SECONDS * self.rate)
        try:
            with sounddevice.InputStream(
                self.rate, size, self._index, self._channels, "float32", "high", callback=self._receive
            ) as recorder:
                yield from self._received(recorder, stop)
        except sounddevice.PortAudioError as error:
            raise OSError(f"{self.name}: {error}") from None
        while not self._queue.empty():
            yield self._queue.get()[0]


class Pipe:
    """Standard input or a named pipe. It carries WAV, or else `raw` samples of the `rate` and `channels` given."""

    def __init__(self, path: PathLike, raw: str | None, rate: int | None, channels: int | None) -> None:
        is_standard_input = str(path) == STANDARD_INPUT
        self.name = "standard input" if is_standard_input else str(path)
        self._descriptor = sys.stdin.fileno() if is_standard_input else os.open(path, os.O_RDONLY)
        if os.isatty(self._descriptor):
            raise ValueError(f"{self.name}: is a terminal; pipe sound in, or leave out the - to use a microphone")
        try:
            self._sound = self._as_raw(rate, channels or 1, _RAW_SUBTYPES[raw]) if raw else self._with_header()
        except soundfile.LibsndfileError:
            raise ValueError(
                f"{self.name}: does not start with a WAV header; for bare samples give --raw and --rate"
            ) from None
        self.rate = self._sound.samplerate
        self._queue = queue.Queue[np.ndarray | Exception | None](_PIPE_BLOCKS)
        self._is_ending = False
        # A read cannot be interrupted, so it must not hold up the thread that sees Ctrl-C.
        threading.Thread(target=self._read, daemon=True).start()

    def _as_raw(self, rate: int | None, channels: int, subtype: str) -> soundfile.SoundFile:
        return soundfile.SoundFile(self._descriptor, "r", rate, channels, subtype, "LITTLE", "RAW", closefd=False)

    def _with_header(self) -> soundfile.SoundFile:
        sound = soundfile.SoundFile(self._descriptor, closefd=False)
        is_plain = sound.format in ("WAV", "WAVEX") and sound.subtype in _SAMPLE_BYTES
        claimed = sound.frames * sound.channels * _SAMPLE_BYTES.get(sound.subtype, 0)
        if is_plain and not sound.seekable() and not 0 < claimed < _PLACEHOLDER_BYTES:
            return self._as_raw(sound.samplerate, sound.channels, sound.subtype)
        return sound

    def _read(self) -> None:
        try:
            while len(block := self._sound.read(round(_BLOCK_SECONDS * self.rate), "float32", always_2d=True)):
                self._queue.put(block.T)
                if self._is_ending:
                    break
        except soundfile.LibsndfileError as error:
            self._queue.put(OSError(f"{self.name}: {error.error_string}"))
        finally:
            self._queue.put(None)

    def blocks(self, stop: threading.Event) -> Iterator[np.ndarray]:
        """After `stop`, what has been taken from the pipe already is still given."""
        while True:
            self._is_ending = stop.is_set()
            try:
                block = self._queue.get(timeout=_PATIENCE)
            except queue.Empty:
                if self._is_ending:
                    return
                continue
            if block is None:
                return
            if isinstance(block, Exception):
                raise block
            yield block
