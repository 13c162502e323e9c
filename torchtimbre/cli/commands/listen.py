"""`torchtimbre listen`"""

import argparse
import json
import os
import signal
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchtimbre._errors import USER_ERRORS
from torchtimbre._numbers import check_range
from torchtimbre.cli.batch import output_path
from torchtimbre.cli.display import Display
from torchtimbre.cli.messages import printable, report, report_error, show_warning
from torchtimbre.cli.summary import summarize
from torchtimbre.cli.writing.outputs import check_outputs, has_page, in_order_of_cost, suffix_of, write_output
from torchtimbre.io.audio.arriving import Microphone, Pipe, list_inputs
from torchtimbre.io.notes.note_files import json_record, write_notes
from torchtimbre.limits import MAX_SAMPLE_RATE
from torchtimbre.notes.note import Note
from torchtimbre.notes.transcript import Transcript
from torchtimbre.page.listening import PAGE_SUFFIXES
from torchtimbre.recognition.live.stream import Stream
from torchtimbre.recognition.live.window import MAX_CHANNELS

_BEHIND = 1.0  # seconds
_ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


def _check(args: argparse.Namespace) -> None:
    check_outputs(args.output, args)
    if args.rate is not None:
        check_range("--rate", args.rate, 1000, MAX_SAMPLE_RATE)
    if args.channels is not None:
        check_range("--channels", args.channels, 1, MAX_CHANNELS)
    if args.pipe and args.input:
        raise ValueError("give a pipe or --input, which chooses a microphone; got both")
    if args.raw and not (args.pipe and args.rate):
        raise ValueError("--raw describes a pipe, and needs --rate")
    if args.pipe and not args.raw and (args.rate or args.channels):
        raise ValueError("a WAV tells its own rate and channels; for bare samples add --raw")


def _writable_outputs(args: argparse.Namespace) -> list[Path]:
    """What has been played cannot be played again, so a folder that cannot be written to fails at the start."""
    paths = [output_path(pattern, "live", several=False) for pattern in args.output]
    for path in paths:
        if args.pipe and path.resolve() == args.pipe.resolve():
            raise ValueError(f"{path}: is an input, and will not be overwritten; choose another output")
        if path.is_dir():
            raise ValueError(f"{path}: is a folder; name a file")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path.parent).close()
        except OSError as error:
            raise OSError(f"{path}: cannot write: {error.strerror}") from None
    return in_order_of_cost(paths)


def _new_stream(rate: int, args: argparse.Namespace) -> Stream:
    return Stream(
        rate, args.instruments, model=args.model, pitch_model=args.pitch_model, context=args.context, device=args.device
    )


def _warm_up(args: argparse.Namespace) -> None:
    """The kernels load, or compile, on a note that nobody is waiting for."""
    rate = 16_000
    _new_stream(rate, args).feed(np.sin(2 * np.pi * 440 * np.arange(rate) / rate))


@contextmanager
def _until_interrupted() -> Iterator[threading.Event]:
    """Ctrl-C only sets the event, so that it cannot strike in the middle of a step. A second one does strike."""
    stop = threading.Event()

    def on_signal(number: int, frame: object) -> None:
        stop.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    before = {number: signal.signal(number, on_signal) for number in _ENDING_SIGNALS}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class _Listener:
    """Feeds a stream, shows it, and keeps what the outputs need."""

    def __init__(self, source: Microphone | Pipe, args: argparse.Namespace) -> None:
        self.source = source
        self.args = args
        self.stream = _new_stream(source.rate, args)
        self.display = Display(source.name, sys.stderr)
        self.notes: list[Note] = []
        self.seconds = 0.0
        self.has_drums = False
        self._behind = 0.0
        self._has_said_so = False
        # A page plays the sound, which waits on disk meanwhile.
        self.sound_file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self.keeps_sound = has_page(args)

    def warn(self, message: object, *details: object, **more: object) -> None:
        self.display.clear()
        show_warning(message)

    def _take(self, notes: list[Note]) -> None:
        self.notes += notes if self.args.output else [replace(note, bends=(), alternatives=()) for note in notes]
        self.has_drums |= bool(self.stream.drums)
        if self.args.json and notes:
            self.display.clear()
            print(*(json.dumps(json_record(note)) for note in notes), sep="\n", flush=True)

    def _keep_time(self, heard: float, spent: float) -> None:
        self.seconds += heard
        self._behind = max(self._behind + spent - heard, 0)
        if self._behind > _BEHIND and not self._has_said_so:
            self.warn(f"falling behind the sound at {self.seconds:.0f} s, so notes come late; the machine is too busy")
            self._has_said_so = True
        elif self._behind == 0:
            self._has_said_so = False  # it has caught up, so the next time is news again

    def _keep(self, block: np.ndarray) -> None:
        samples = np.nan_to_num(block.mean(0)).clip(-1, 1).astype(np.float16).tobytes()
        try:
            while samples:
                samples = samples[self.sound_file.write(samples) :]
        except OSError as error:
            self.keeps_sound = False
            self.sound_file.truncate(0)  # the notes may need the room
            self.warn(f"the sound cannot be kept ({error.strerror}), so there will be no page; the notes go on")

    def kept_sound(self) -> np.ndarray:
        self.sound_file.seek(0)
        return np.fromfile(self.sound_file, np.float16)

    def hear(self, block: np.ndarray) -> None:
        started = time.perf_counter()
        if self.keeps_sound:
            self._keep(block)
        self._take(self.stream.feed(block))
        self._keep_time(block.shape[1] / self.source.rate, time.perf_counter() - started)
        self.display.show(self.stream, self.seconds)

    def close(self) -> None:
        with suppress(OSError):  # the terminal or the reader has gone, and the files matter all the more
            self._take(self.stream.close())
            self.display.clear()

    def transcript(self) -> Transcript:
        notes = sorted(self.notes, key=lambda note: (note.onset, note.pitch))
        drums = self.has_drums or self.stream.drums
        return Transcript(notes, self.stream.line_up, self.stream.tuning, drums)


def _rescue(notes: Transcript, wanted: Path) -> None:
    """Save the notes under a new name, wherever there is room."""
    name = f"{wanted.stem[:40]}-{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}.json"
    for folder in (wanted.parent, Path.cwd(), Path(tempfile.gettempdir())):
        with suppress(OSError):
            write_notes(folder / name, notes)
            report(f"the notes are saved in {folder / name}")
            return


def _write(paths: list[Path], listener: _Listener) -> int:
    """One that fails does not keep the others from being written. Returns the exit status."""
    notes = listener.transcript()
    written = 0
    try:
        for path in paths:
            is_page = suffix_of(path) in PAGE_SUFFIXES
            if is_page and not listener.keeps_sound:
                continue
            try:
                sound = listener.kept_sound() if is_page else np.zeros(0)
                write_output(path, notes, sound, listener.source.rate, listener.source.name, listener.args)
                written += 1
            except USER_ERRORS as error:
                report_error(error)
    finally:
        if paths and notes and not written:
            _rescue(notes, paths[0])
    return int(written < len(paths))


def run(args: argparse.Namespace) -> int:
    if args.list_inputs:
        for device in list_inputs():
            print(f"{device['index']:3}  {printable(device['name'])}{'  (default)' * device['is_default']}")
        return 0
    _check(args)
    paths = _writable_outputs(args)
    source: Microphone | Pipe
    if args.pipe:
        source = Pipe(args.pipe, args.raw, args.rate, args.channels)
    else:
        source = Microphone(args.input, args.rate, args.channels)
    _warm_up(args)
    listener = _Listener(source, args)
    warnings.showwarning = listener.warn  # `main` restores it
    with listener.sound_file, _until_interrupted() as stop:
        if not sys.stderr.isatty():
            report(f"listening to {source.name}")
        try:
            with ExitStack() as stack:
                stack.callback(listener.close)
                for block in source.blocks(stop):
                    listener.hear(block)
        finally:
            # A run that heard nothing must not replace an earlier one's files.
            status = _write(paths, listener) if listener.seconds else 0
    if not listener.seconds and not stop.is_set():
        raise ValueError(f"{source.name}: holds no samples")
    print(summarize(source.name, listener.transcript()), file=sys.stderr if args.json else sys.stdout)
    return status
