import io
import json
import os
import signal
import struct
import subprocess
import sys
import threading
import time
import types
from contextlib import contextmanager

import numpy as np
import pytest

import torchtimbre as tt
from tests.signals import RATE, render
from torchtimbre.cli import main
from torchtimbre.cli.commands import listen
from torchtimbre.cli.display import Display
from torchtimbre.cli.writing import outputs
from torchtimbre.io.audio import arriving as live

TUNE = [tt.Note(0.3, 0.8, 60), tt.Note(0.9, 1.3, 64), tt.Note(1.4, 2.6, 67)]
AUDIO = render(TUNE, 2.7).numpy()
PCM = (AUDIO * 32767).astype("<i2").tobytes()
LISTEN = [sys.executable, "-m", "torchtimbre", "listen"]
needs_posix = pytest.mark.skipif(os.name != "posix", reason="needs named pipes and signals")


def wav(length):
    """With the header of a program that cannot know how long it will be."""
    layout = struct.pack("<4sIHHIIHH", b"fmt ", 16, 1, 1, RATE, 2 * RATE, 2, 16)
    return struct.pack("<4sI4s", b"RIFF", length, b"WAVE") + layout + struct.pack("<4sI", b"data", length) + PCM


@contextmanager
def started(command, **options):
    """A test that waits for a line that never comes must fail, and not hang."""
    with subprocess.Popen(command, **options) as process:
        watchdog = threading.Timer(90, process.kill)
        watchdog.start()
        try:
            yield process
        finally:
            watchdog.cancel()
            process.kill()


def pitches(path):
    return [note.pitch for note in tt.read_notes(path)]


@pytest.fixture
def piped(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(content, *options):
        os.mkfifo("pipe")
        threading.Thread(target=(tmp_path / "pipe").write_bytes, args=[content], daemon=True).start()
        return main(["listen", "pipe", *options])

    return run


@needs_posix
@pytest.mark.parametrize(
    ("content", "options"),
    [
        (wav(len(PCM)), []),
        (wav(0), []),
        (wav(2**32 - 1), []),
        (PCM, ["--raw", "s16le", "--rate", "16000"]),
        (np.repeat(AUDIO, 2).tobytes(), ["--raw", "f32le", "--rate", "16000", "--channels", "2"]),
    ],
    ids=["wav", "no length", "endless", "raw", "stereo floats"],
)
def test_a_pipe_is_heard_to_its_end(piped, capsys, content, options):
    assert piped(content, "-o", "a.csv", *options) == 0
    assert pitches("a.csv") == [60, 64, 67]
    assert "pipe: 3 notes" in capsys.readouterr().out


@needs_posix
def test_notes_are_printed_as_they_end_and_ctrl_c_writes_the_outputs(tmp_path):
    command = [*LISTEN, "-", "--json", "-o", "a.mid", "-o", "a.html"]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with started(command, cwd=tmp_path, **pipes) as process:
        process.stdin.write(wav(0))
        process.stdin.flush()
        early = [json.loads(process.stdout.readline()) for _ in range(2)]
        process.send_signal(signal.SIGINT)  # while the pipe is still open
        assert process.wait(60) == 0
        notes = early + [json.loads(line) for line in process.stdout]
        assert b"standard input: 3 notes" in process.stderr.read()
    assert [note["pitch"] for note in notes] == pitches(tmp_path / "a.mid") == [60, 64, 67]
    assert (tmp_path / "a.html").stat().st_size > 10_000


@needs_posix
def test_it_says_once_that_it_falls_behind(piped, capsys, monkeypatch):
    ticks = iter(range(10**6))
    monkeypatch.setattr(listen, "time", types.SimpleNamespace(perf_counter=lambda: 0.1 * next(ticks)))
    assert piped(wav(0)) == 0
    assert capsys.readouterr().err.count("falling behind") == 1


@needs_posix
@pytest.mark.parametrize(("content", "message"), [(b"no sound" * 9, "WAV header"), (wav(0)[:44], "holds no samples")])
def test_a_bad_pipe_replaces_no_file(piped, tmp_path, capsys, content, message):
    (tmp_path / "a.csv").write_text("earlier")
    assert piped(content, "-o", "a.csv") == 1
    assert message in capsys.readouterr().err
    assert (tmp_path / "a.csv").read_text() == "earlier"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["-", "--raw", "s16le"], "needs --rate"),
        (["-", "--rate", "8000"], "add --raw"),
        (["-", "--input", "1"], "got both"),
        (["-o", "a.pdf"], "must end in"),
        (["-o", f"{__file__}/a.csv"], "cannot write"),
    ],
)
def test_bad_options_fail_before_anything_is_played(options, message, capsys):
    assert main(["listen", *options]) == 1
    assert message in capsys.readouterr().err


def test_with_no_input_device_it_says_so_in_one_line(monkeypatch, capsys):
    monkeypatch.setattr(live, "_sounddevice", lambda: types.SimpleNamespace(query_devices=list))
    assert main(["listen"]) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert "no input device" in line


def test_a_microphone_far_ahead_is_skipped_but_keeps_its_time(monkeypatch):
    device = {"name": "mic", "index": 0, "default_samplerate": RATE, "max_input_channels": 1}
    monkeypatch.setattr(live, "_chosen_input", lambda wanted: device)
    microphone = live.Microphone(None, None, None)
    for _ in range(250):
        microphone._receive(np.ones((800, 1)), 800, None, types.SimpleNamespace(input_overflow=False))
    blocks = microphone._received(types.SimpleNamespace(active=False), threading.Event())
    with pytest.warns(UserWarning, match="skipping 12 s"):
        assert [next(blocks).sum() for _ in range(250)] == [0] * 249 + [800]
    with pytest.raises(OSError, match="mic: has stopped recording"):
        next(blocks)


@needs_posix
def test_portaudio_records_from_a_virtual_device(tmp_path):
    try:
        live._sounddevice()
    except (ImportError, OSError):
        pytest.skip("needs sounddevice and PortAudio")
    if sys.platform != "linux":
        pytest.skip("needs ALSA")
    # ALSA's file plug-in records what is written to a named pipe.
    os.mkfifo(tmp_path / "sound")
    sound = os.open(tmp_path / "sound", os.O_RDWR)
    (tmp_path / "alsa.conf").write_text(
        f'pcm.tune {{ type file; slave.pcm {{ type null }}; file "/dev/null"; infile "{tmp_path}/sound" }}'
    )
    settings = {"ALSA_CONFIG_PATH": f"/usr/share/alsa/alsa.conf:{tmp_path}/alsa.conf"}
    options = {"cwd": tmp_path, "env": os.environ | settings, "text": True}
    assert "tune" in subprocess.check_output([*LISTEN, "--list-inputs"], **options)
    # It takes no notice of a short read, so the whole tune must be waiting.
    fcntl = pytest.importorskip("fcntl")
    fcntl.fcntl(sound, fcntl.F_SETPIPE_SZ, 2**20)
    os.write(sound, AUDIO.tobytes() + bytes(8 * RATE))
    done = threading.Event()

    def play():
        while not done.wait(0.05):
            os.write(sound, bytes(3200))

    command = [*LISTEN, "--input", "TUN", "--rate", "16000", "--channels", "1", "--json", "-o", "a.csv"]
    with started(command, stdout=subprocess.PIPE, **options) as process:
        heard = [json.loads(process.stdout.readline())["pitch"] for _ in range(3)]
        threading.Thread(target=play, daemon=True).start()  # or the device could not be stopped
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0
    done.set()
    assert heard == pitches(tmp_path / "a.csv") == [60, 64, 67]


def test_the_display_is_redrawn_in_place_and_names_stay_text(monkeypatch):
    out = io.StringIO()
    out.isatty, out.fileno = lambda: True, lambda: 2
    monkeypatch.setattr(os, "get_terminal_size", lambda descriptor: (50, 10))
    sounding = [tt.Note(60, 61, 64, "a\x1b[2J"), tt.Note(60, 61, 60, "a\x1b[2J"), tt.Note(59, 60, 72, "flute")]
    stream = types.SimpleNamespace(sounding=sounding, line_up={"a\x1b[2J": 0.9, "flute": 0.6, "tuba": 0.1}, drums=True)
    display = Display("a microphone with a name that is far too long for the line", out)
    display.show(stream, 61.1)
    display.show(stream, 61.2)
    heading, *rows = out.getvalue().splitlines()
    assert heading.startswith("1:01  a microphone") and len(heading) == 49
    assert rows == [r"  a\x1b[2J  #########.  90%  C4 E4", "  flute     ######....  60%"]
    display.clear()
    assert out.getvalue().endswith("\x1b[3F\x1b[J")


@needs_posix
def test_a_full_disk_costs_only_the_page(tmp_path):
    import resource

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))

    command = [*LISTEN, "-", "-o", "a.html", "-o", "a.csv"]
    result = subprocess.run(command, input=wav(0), cwd=tmp_path, capture_output=True, preexec_fn=limit_files)
    assert pitches(tmp_path / "a.csv") == [60, 64, 67]
    assert result.stderr.count(b"no page") == 1 and b"Traceback" not in result.stderr


@needs_posix
@pytest.mark.parametrize("options", [["-o", "a.csv"], []], ids=["with a table", "alone"])
def test_the_notes_are_saved_though_the_page_is_interrupted(piped, tmp_path, monkeypatch, options):
    def interrupted(*arguments, **more):
        raise KeyboardInterrupt

    monkeypatch.setattr(outputs, "listening_page", interrupted)
    assert piped(wav(0), "-o", "a.html", *options) == 130
    [saved] = tmp_path.glob("a*")
    assert pitches(saved) == [60, 64, 67]


@needs_posix
@pytest.mark.parametrize(("channels", "claimed"), [(1, 0), (8, 0x7FFFF000)], ids=["read ahead", "SoX's placeholder"])
def test_all_that_is_taken_from_a_pipe_is_heard(tmp_path, channels, claimed):
    layout = struct.pack("<4sIHHIIHH", b"fmt ", 16, 1, channels, RATE, 4 * channels * RATE, 4 * channels, 32)
    header = struct.pack("<4sI4s", b"RIFF", claimed + 36, b"WAVE") + layout + struct.pack("<4sI", b"data", claimed)
    os.mkfifo(tmp_path / "pipe")
    with open(tmp_path / "pipe", "r+b", buffering=0) as writer:
        writer.write(header + bytes(4 * channels * 1600))
        pipe = live.Pipe(tmp_path / "pipe", None, None, None)
        while pipe._queue.qsize() < 2:
            time.sleep(0.01)
        stop = threading.Event()
        stop.set()
        assert sum(block.shape[1] for block in pipe.blocks(stop)) == 1600
        assert pipe._sound.format == "RAW"  # so the header's length is not believed


class PortAudioError(Exception):
    pass


@pytest.fixture
def microphone(monkeypatch, tmp_path):
    """It delivers `(samples, channels)`, and then stays active in silence."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(live, "_DEAD_SECONDS", 0.5)

    def run(sound):
        @contextmanager
        def recorder(rate, size, index, channels, *more, callback):
            for block in np.array_split(sound[:, :channels], len(sound) // size):
                callback(block, len(block), None, types.SimpleNamespace(input_overflow=False))
            yield types.SimpleNamespace(active=True)

        device = {"name": "mic", "index": 0, "default_samplerate": RATE, "max_input_channels": sound.shape[1]}
        module = types.SimpleNamespace(InputStream=recorder, PortAudioError=PortAudioError)
        monkeypatch.setattr(live, "_sounddevice", lambda: module)
        monkeypatch.setattr(live, "_chosen_input", lambda wanted: device)
        return main(["listen", "-o", "a.csv"])

    return run


def test_every_input_is_heard_and_a_stalled_device_ends_with_the_notes_saved(microphone, capsys):
    assert microphone(AUDIO[:, None] * np.array([0, 0, 1, 0], np.float32)) == 1
    assert "mic: has stopped recording" in capsys.readouterr().err
    assert pitches("a.csv") == [60, 64, 67]


@pytest.mark.parametrize(("level", "warnings"), [(0, 1), (1e-5, 0)])
def test_a_muted_microphone_gets_one_warning(microphone, capsys, level, warnings):
    microphone(level * np.random.default_rng(0).normal(size=(2 * RATE, 1)))
    assert capsys.readouterr().err.count("muted") == warnings


@pytest.mark.parametrize("when", ["imported", "asked"])
def test_portaudios_errors_are_one_line(monkeypatch, capsys, when):
    def fail(*arguments):
        raise PortAudioError("Error querying device -1")

    module = types.SimpleNamespace(query_devices=fail, PortAudioError=PortAudioError)
    monkeypatch.setattr(live, "require", fail if when == "imported" else lambda *arguments: module)
    assert main(["listen"]) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert "Error querying" in line
