"""Limits under which the parsers are fuzzed. They catch a hang or a runaway allocation, and measure no speed."""

import faulthandler
import sys
import tracemalloc
from contextlib import contextmanager


@contextmanager
def capped(seconds=60, megabytes=200):
    faulthandler.dump_traceback_later(seconds, exit=True, file=sys.__stderr__)
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < megabytes * 2**20
    finally:
        tracemalloc.stop()
        faulthandler.cancel_dump_traceback_later()
