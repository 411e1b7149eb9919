"""structlog, written so that neither a peer's text nor a stuck reader can do harm."""

import atexit
import contextlib
import json
import logging
import os
import queue
import sys
import threading
from datetime import UTC, datetime
from functools import partialmethod
from typing import Any

import structlog
from structlog.typing import EventDict, Processor

from modware.errors import printable
from modware.protocol.limits import LOG_BACKLOG

LEVELS = ("debug", "info", "warning", "error")
FORMATS = ("console", "json")
_NOTICE = 5


class _Writer:
    """Writes from a thread, because a full pipe or a paused terminal must not stop the plant."""

    def __init__(self) -> None:
        self.dropped = 0
        self.to_journal = self.as_json = False
        self._lines: queue.Queue[str | None] = queue.Queue(LOG_BACKLOG)
        self._thread = threading.Thread()

    def start(self) -> None:
        if not self._thread.is_alive():
            self._thread = threading.Thread(target=self._run, name="log", daemon=True)
            self._thread.start()
            atexit.register(self.finish)

    def put(self, priority: int, line: str) -> None:
        if self.to_journal:  # it takes each line for a message of its own
            line = "\n".join(f"<{priority}>{each}" for each in line.split("\n"))
        try:
            self._lines.put_nowait(line)
        except queue.Full:
            self.dropped += 1

    # structlog calls these. The numbers are syslog's.
    critical, error, warning = partialmethod(put, 2), partialmethod(put, 3), partialmethod(put, 4)
    info, debug = partialmethod(put, 6), partialmethod(put, 7)

    def _run(self) -> None:
        # Not through sys.stderr, whose lock a stuck thread would hold at exit.
        while (line := self._lines.get()) is not None:
            data = (line + "\n").encode(errors="backslashreplace")
            with contextlib.suppress(OSError):
                while data:
                    data = data[os.write(2, data) :]

    def finish(self) -> None:
        if self._thread.is_alive():
            with contextlib.suppress(queue.Full):
                self._lines.put(None, timeout=1)
                self._thread.join(1)


writer = _Writer()


def copy_audit_entry(entry: dict[str, Any]) -> None:
    """Whatever the log's level, and always as JSON, for a SIEM."""
    stamped = {"time": datetime.now(UTC).isoformat(timespec="milliseconds"), **entry}
    if writer.as_json:
        writer.put(_NOTICE, json.dumps({"event": "audit", "level": "info", "entry": stamped}))
    else:
        writer.put(_NOTICE, f"audit {json.dumps(stamped)}")


def _stderr_is_journal() -> bool:
    """A child process inherits the variable, even if its stderr leads elsewhere."""
    try:
        stderr = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stderr.st_dev}:{stderr.st_ino}"


def _escape(_logger: Any, _method: str, event: EventDict) -> EventDict:
    return {
        key: printable(value) if isinstance(value, str) and key != "exception" else value
        for key, value in event.items()
    }


class _Libraries(logging.Handler):
    """Brings what asyncio and other libraries report into the same stream."""

    def emit(self, record: logging.LogRecord) -> None:
        structlog.get_logger().log(
            record.levelno, record.getMessage(), source=record.name, exc_info=record.exc_info
        )


def configure(level: str = "info", style: str = "console") -> None:
    renderer: Processor = structlog.processors.JSONRenderer(default=str)
    if style == "console":
        renderer = structlog.dev.ConsoleRenderer(
            colors=sys.stderr.isatty() and os.name == "posix" and "NO_COLOR" not in os.environ,
            pad_event_to=0,
            sort_keys=False,
            exception_formatter=structlog.dev.plain_traceback,  # never the locals: keys live there
        )
    processors: list[Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso"),
        _escape,
    ]
    if style == "json":
        processors.append(structlog.processors.format_exc_info)
    writer.to_journal, writer.as_json = _stderr_is_journal(), style == "json"
    writer.start()
    structlog.configure(
        processors=[*processors, renderer],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: writer,
    )
    logging.basicConfig(level=logging.WARNING, handlers=[_Libraries()], force=True)
