"""The sd_notify protocol. Outside systemd it does nothing."""

import asyncio
import contextlib
import os
import socket
import sys

from modware.errors import printable


def notify(state: str) -> None:
    path = os.environ.get("NOTIFY_SOCKET")
    if path and sys.platform != "win32":
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock, contextlib.suppress(OSError):
            sock.setblocking(False)
            sock.sendto(state.encode(), "\0" + path[1:] if path[0] == "@" else path)


def report_reload(number: int, refusal: Exception | None) -> None:
    """For `systemctl status`, since a signal has no answer. The Ansible roles wait for this line,
    and the number is what makes each one differ from the last.
    """
    outcome = f"refused: {printable(str(refusal))}" if refusal else "applied"
    notify(f"STATUS=Reload {number} {outcome}")


async def feed_watchdog() -> None:
    """Runs on the event loop, so that a loop that hangs gets the service restarted."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    while microseconds.isdigit() and int(microseconds):
        notify("WATCHDOG=1")
        await asyncio.sleep(int(microseconds) / 4e6)
