"""The exception tree.

ModwareError
├── SetupError       the operator can fix it: configuration, files, names, ports
├── ProtocolError    a peer's bytes failed one of our checks
└── LinkError        a peer is unreachable, silent or gone
    └── Refused      a peer said no, and why
"""

import os
import sys


class ModwareError(Exception):
    """Carries a stable reason `code` for counters and a one-line message for people."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


class SetupError(ModwareError):
    """The message names the cause and then, after a semicolon, the fix."""


class ProtocolError(ModwareError):
    """Ends the connection that raised it."""


class LinkError(ModwareError):
    """Trying again later may work."""


class Refused(LinkError):
    """Before a handshake completes a refusal is unauthenticated: advice, never proof."""

    def __init__(self, code: str, message: str, detail: bytes = b"") -> None:
        super().__init__(code, message)
        self.detail = detail


def is_timeout(error: ModwareError) -> bool:
    """Whether a link that is merely slow could have caused it."""
    return error.code in ("timeout", "silent", "stranger_timeout") or "timed out" in str(error)


def os_reason(error: OSError) -> str:
    """The operating system's words, without the wrapping that asyncio adds."""
    if sys.platform == "win32":
        import ctypes

        # os.strerror knows neither these codes nor those of sockets, which begin at 10000.
        if code := error.winerror or ((error.errno or 0) >= 10000 and error.errno):
            return ctypes.FormatError(code).rstrip(". ")
    if error.errno and error.errno > 0:
        return os.strerror(error.errno)
    return error.strerror or str(error) or "timed out"


def printable(text: str) -> str:
    """Escape whatever could start a new log line or drive a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
