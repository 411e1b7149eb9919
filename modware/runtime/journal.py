"""Tells systemd's journal the priority of each line on stderr."""

import functools
import os

CRITICAL, ERROR, WARNING, NOTICE, INFO, DEBUG = range(2, 8)


@functools.cache
def _takes_stderr() -> bool:
    """A child process inherits the variable, even if its stderr leads elsewhere."""
    try:
        stderr = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stderr.st_dev}:{stderr.st_ino}"


def with_priority(priority: int, text: str) -> str:
    """The journal takes each line for a message of its own."""
    if not _takes_stderr():
        return text
    return "\n".join(f"<{priority}>{line}" for line in text.split("\n"))
