import errno
import os
import signal
import subprocess
import sys

import pytest

from torchtimbre.io.atomic import atomic_write, write_bytes


@pytest.fixture
def previous(tmp_path):
    (tmp_path / "model").write_bytes(b"old")
    return tmp_path / "model"


def test_ctrl_c_keeps_the_previous_file(previous):
    with pytest.raises(KeyboardInterrupt), atomic_write(previous) as stream:
        stream.write(b"new")
        raise KeyboardInterrupt
    assert (previous.read_bytes(), os.listdir(previous.parent)) == (b"old", ["model"])


def test_a_full_disk_keeps_the_previous_file(previous, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="model: cannot write: No space left"):
        write_bytes(previous, b"new")
    assert (previous.read_bytes(), os.listdir(previous.parent)) == (b"old", ["model"])


def test_a_kill_keeps_the_previous_file(previous):
    script = """
import os, sys
from torchtimbre.io.atomic import atomic_write
with atomic_write(sys.argv[1]) as stream:
    stream.write(bytes(10**6))
    os.kill(os.getpid(), 9)
"""
    assert subprocess.run([sys.executable, "-c", script, previous]).returncode == -signal.SIGKILL
    assert previous.read_bytes() == b"old"


def test_a_link_stays_a_link(previous):
    (link := previous.with_name("link")).symlink_to(previous)
    write_bytes(link, b"new")
    assert (link.is_symlink(), previous.read_bytes()) == (True, b"new")
