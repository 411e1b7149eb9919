"""Tells the user of a command why it is slow."""

import contextlib
import sys
import threading
from collections.abc import Iterator

import click

_AT_A_TERMINAL = 1.0  # seconds before the notice
_OTHERWISE = 10.0  # a script seldom has a reader, and may expect an error to be the only line


@contextlib.contextmanager
def making_key() -> Iterator[None]:
    """On stderr, and only if it does take long."""
    delay = _AT_A_TERMINAL if sys.stderr and sys.stderr.isatty() else _OTHERWISE
    text = "Making an RSA key. On a small computer this can take minutes."
    timer = threading.Timer(delay, click.echo, [text], {"err": True})
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
