"""pywin32 raises errors of its own kind."""

import contextlib
from collections.abc import Iterator

import pywintypes


@contextlib.contextmanager
def as_os_error() -> Iterator[None]:
    try:
        yield
    except pywintypes.error as error:
        raise OSError(0, error.strerror, None, error.winerror) from None
