"""Runs a command as a service: answers Windows, keeps the log, and ends a process that hangs."""

import asyncio
import os
import runpy
import sys
import threading
import time
import traceback
from pathlib import Path

import servicemanager
import win32service
import win32serviceutil

from modware.daemon.windows.logfile import LogFile

assert sys.platform == "win32"

HUNG = 30
"""Seconds for which the event loop may stand still, or a stop may take."""
_BEAT = 0.25
_LONGEST_LINE = 65536


class _Output:
    """Takes stdout and stderr to the log file, so that it also gets errors and tracebacks."""

    def __init__(self, path: Path) -> None:
        self._nowhere = os.open(os.devnull, os.O_RDWR)
        while self._nowhere <= 2:  # a service may start without these
            self._nowhere = os.open(os.devnull, os.O_RDWR)
        self._log = LogFile(path)
        reading, writing = os.pipe()
        os.dup2(writing, 1)
        os.dup2(writing, 2)
        os.close(writing)
        sys.stdout = sys.stderr = os.fdopen(2, "w", 1, "utf-8", "backslashreplace", closefd=False)
        self._thread = threading.Thread(target=self._copy, args=(reading,), daemon=True)
        self._thread.start()

    def _copy(self, descriptor: int) -> None:
        with open(descriptor, "rb") as pipe:
            while line := pipe.readline(_LONGEST_LINE):
                self._log.write(line)

    def finish(self, last_words: str = "") -> None:
        """Waits only briefly, since a stalled disk must not keep the process from ending."""

        def drain() -> None:
            os.write(2, last_words.encode(errors="backslashreplace"))
            os.dup2(self._nowhere, 1)
            os.dup2(self._nowhere, 2)

        threading.Thread(target=drain, daemon=True).start()
        self._thread.join(2)


class _Service(win32serviceutil.ServiceFramework):
    """pywin32 calls SvcDoRun on a thread of its own, and SvcStop on the main thread."""

    _svc_name_ = ""  # Windows ignores it for a process that holds one service
    command: list[str]
    output: _Output
    _stopping = False
    _beats = 0

    def SvcDoRun(self) -> None:
        """Windows has been told that we run, so it restarts us even after a failure to start."""
        threading.Thread(target=self._watch, daemon=True).start()
        last_words = ""
        try:
            from modware.daemon import process

            process.until_stopped = self._until_stopped
            sys.argv = self.command
            runpy.run_module(self.command[0], run_name="__main__")
        except SystemExit:
            pass  # the command has said why
        except BaseException:
            last_words = traceback.format_exc()
        if logs := sys.modules.get("modware.runtime.logs"):  # its import may be what failed
            logs.writer.finish()
        self._end(last_words)

    def SvcStop(self) -> None:
        self.ReportServiceStatus(win32service.SERVICE_STOP_PENDING, waitHint=HUNG * 1000)
        self._stopping = True

    SvcShutdown = SvcStop

    async def _until_stopped(self) -> None:
        while not self._stopping:
            self._beats += 1
            await asyncio.sleep(_BEAT)

    def _watch(self) -> None:
        """Counts its own turns and not the time, which also passes while the PC sleeps."""
        seen = missed = 0
        while missed < HUNG:
            time.sleep(1)
            expected = self._beats or self._stopping
            missed, seen = missed + 1 if expected and seen == self._beats else 0, self._beats
        self._end(f"error: the service has hung for {HUNG} s, so it is ended\n")

    def _end(self, last_words: str) -> None:
        """Windows restarts a process that ends without having reported that it stopped."""
        self.output.finish(last_words)
        if self._stopping:
            self.ReportServiceStatus(win32service.SERVICE_STOPPED)
        os._exit(0 if self._stopping else 1)


def main(log: str, command: list[str]) -> None:
    _Service.command, _Service.output = command, _Output(Path(log))
    servicemanager.Initialize()
    servicemanager.PrepareToHostSingle(_Service)
    servicemanager.StartServiceCtrlDispatcher()  # type: ignore[no-untyped-call]
    os._exit(0)  # without waiting for threads that may have hung
