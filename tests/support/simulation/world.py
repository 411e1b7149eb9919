"""Hosts that run the real `modware` and `keyserver` commands, in virtual time."""

import contextlib
import functools
import io
import itertools
import pkgutil
import random
import signal
import sys
import tomllib
from collections import deque
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from tests.support.simulation import patches
from tests.support.simulation.loop import ProcessLoop
from tests.support.simulation.network import Network
from tests.support.simulation.timeline import Timeline

_PATIENCE = 300.0  # virtual seconds for a command to finish, or a service to stop
_START_TIME = 0.02  # for a service to listen, or to fail
_LOG_LINES = 2000


class Result(NamedTuple):
    status: int
    out: str
    err: str


class _Detached(BaseException):
    """Unwinds a service's command, whose main coroutine lives on in the simulation."""


@functools.cache
def _entry_point(program):
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())
    return pkgutil.resolve_name(project["project"]["scripts"][program])


class World:
    """A context manager. Only one can be open at a time."""

    def __init__(self, seed=0):
        self.timeline = Timeline()
        self.network = Network(lambda: self.timeline.now)
        self.log = deque(maxlen=_LOG_LINES)
        self.crashes = []
        """Exceptions that nothing in the product expected."""
        self._seed, self._numbers = seed, itertools.count()
        self._mains = {}  # of the services, by loop
        self._detach = False
        self._cleanup = contextlib.ExitStack()

    def __enter__(self):
        self._cleanup.enter_context(patches.simulated(self.timeline, self._run_main, self._logged))
        return self

    def __exit__(self, *_):
        with self._cleanup:
            for loop in list(self._mains):
                self.kill(loop)

    def _logged(self, level, fields):
        loop = ProcessLoop.current
        if loop.alive:
            details = " ".join(f"{key}={value}" for key, value in fields.items() if key != "event")
            line = f"{self.timeline.now:9.3f} {loop.host.name} {level}: {fields['event']} {details}"
            self.log.append(line)
            if "exception" in fields:
                self.crashes.append(line)

    def process(self, host):
        """A new one, with nothing to do yet."""
        number = next(self._numbers)
        chance = random.Random(f"{self._seed} {number}")
        return ProcessLoop(
            self.timeline,
            self.network,
            self.network.host(host),
            number,
            chance,
            self.crashes.append,
        )

    def finish(self, *tasks):
        """Let time pass until the tasks are done, and return their results."""
        done = self.timeline.run(_PATIENCE, lambda: all(task.done() for task in tasks))
        assert done, f"still running after {_PATIENCE:g} virtual seconds: {tasks}"
        return [task.result() for task in tasks]

    def _run_main(self, coroutine, **_):
        loop = ProcessLoop.current
        main = loop.create_task(coroutine)
        if self._detach:
            self._mains[loop] = main
            raise _Detached
        return self.finish(main)[0]

    def _execute(self, loop, program, arguments, detach):
        out, err, status = io.StringIO(), io.StringIO(), 0
        self._detach = detach
        with (
            mock.patch.object(ProcessLoop, "current", loop),
            mock.patch.object(sys, "argv", [program, *map(str, arguments)]),
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
        ):
            try:
                _entry_point(program)()
            except SystemExit as stop:
                status = stop.code or 0
            except _Detached:
                pass
        return Result(status, out.getvalue(), err.getvalue())

    def command(self, host, program, *arguments):
        """Run a command to its end. Time passes only while it waits."""
        loop = self.process(host)
        try:
            return self._execute(loop, program, arguments, detach=False)
        finally:
            loop.end()

    def start(self, host, program, *arguments):
        """Start a service, and return its process for `stop` or `kill`."""
        loop = self.process(host)
        result = self._execute(loop, program, arguments, detach=True)
        assert loop in self._mains, f"{host} did not start: {result.err}"
        main = self._mains[loop]
        assert not self.timeline.run(_START_TIME, main.done), f"{host} ended: {main.exception()}"
        return loop

    def stop(self, loop):
        loop.call_soon(loop.signal_handlers[signal.SIGTERM])
        self.finish(self._mains.pop(loop))
        loop.end()

    def kill(self, loop, *, silently=False):
        del self._mains[loop]
        loop.end(silently=silently)
