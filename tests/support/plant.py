"""A plant of real processes on loopback.

Whatever starts a process takes `release=True`, to run the latest release in place of today's code.
"""

import contextlib
import json
import os
import signal
import subprocess

from modware.daemon import monitor
from tests.support.release import python_module
from tests.support.site import Site
from tests.support.tools import HOST, until


def command(*words, release=False):
    """The argument list for `modware ...` or `keyserver ...`."""
    return [*python_module(release), *map(str, words)]


def run(*words, check=True, env=None, release=False, **options):
    arguments, environment = command(*words, release=release), {**os.environ, **(env or {})}
    done = subprocess.run(
        arguments, capture_output=True, text=True, timeout=120, env=environment, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == 0 or not check, done.stdout + done.stderr
    return done


class Process:
    """A service, logging JSON to a file."""

    def __init__(self, name, words, keys, log_path, env=None, prefix=(), release=False):
        self.name, self.keys, self._log_path = name, keys, log_path
        self._prefix, self._words, self.release = prefix, (*words, "--log-format", "json"), release
        self._environment = {**os.environ, **(env or {})}
        self.start()

    def start(self):
        with self._log_path.open("ab") as log:
            self._offset = log.tell()
            self.popen = subprocess.Popen(
                [*self._prefix, *command(*self._words, release=self.release)],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=self._environment,
            )
        self.pid = self.popen.pid
        return self

    def ready(self):
        announced = self.keys / "run" / f"{self.pid}.json"
        until(
            lambda: announced.exists() or self.popen.poll() is not None, 60, f"{self.name} starting"
        )
        assert self.popen.poll() is None, self.log()
        return self

    def log(self):
        """Of every run so far."""
        return self._log_path.read_text()

    def lines(self, words=""):
        """Of this run: the lines that contain `words`."""
        text = self._log_path.read_bytes()[self._offset :].decode()
        whole = [line for line in text.splitlines(keepends=True) if line.endswith("}\n")]
        return [json.loads(line) for line in whole if words in line]

    def logged(self, words, times=1):
        return until(lambda: self.lines(words)[times - 1 :], what=f"{self.name} logging {words!r}")[
            0
        ]

    def status(self):
        return next(each for each in monitor.running(self.keys) if each["pid"] == self.pid)

    def count(self, reason):
        return sum(each["count"] for each in self.status()["counters"] if each["reason"] == reason)

    def signal(self, number):
        self.popen.send_signal(number)

    def kill(self):
        self.popen.kill()
        self.popen.wait()

    def stop(self):
        """Returns the exit status."""
        self.signal(signal.SIGCONT)
        self.popen.terminate()
        return self.popen.wait(20)

    def restart(self):
        """After kill -9."""
        self.kill()
        return self.start().ready()

    def switch(self, *, release):
        """Upgrade or roll back in place: a clean stop, then the same command on other code."""
        assert self.stop() == 0, self.log()
        self.release = release
        return self.start().ready()


class Plant(Site):
    def __init__(self, path):
        super().__init__(path)
        self.processes = []
        self.proxy_options = {}
        """For each client's and server's Process, such as a `prefix` that runs it."""

    def __exit__(self, *_):
        for process in self.processes:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
        super().__exit__()
        for process in self.processes:
            assert "Traceback" not in process.log(), process.log()

    def cli(self, *words, **options):
        """A `keyserver` command on this plant's directory."""
        return run("keyserver", *words, "--dir", self.directory, **options)

    def spawn(self, name, words, keys, *, wait=True, **options):
        log_path = self.path / f"{name}-{len(self.processes)}.log"
        process = Process(name, words, keys, log_path, **options)
        self.processes.append(process)
        return process.ready() if wait else process

    def start_keyserver(self, *flags, name="keyserver", **options):
        """Another `name` is a replica, whose directory the test has copied to `path / name`."""
        listen, directory = f"{HOST}:{self.ports[name]}", self.path / name
        words = ("keyserver", "serve", "--dir", directory, "--listen", listen, *flags)
        return self.spawn(name, words, directory, **options)

    def _start_proxy(self, name, words, **options):
        return self.spawn(name, words, self.path / name, **self.proxy_options, **options)

    def start_server(self, devices, name="plc1", *, wait=True, env=None, release=False, **top):
        words = ("modware", "server", "--config", self.server_config(devices, name, **top))
        return self._start_proxy(name, words, wait=wait, env=env, release=release)

    def start_client(self, routes=None, name="hmi", *, wait=True, env=None, release=False, **top):
        words = ("modware", "client", "--config", self.client_config(routes, name, **top))
        return self._start_proxy(name, words, wait=wait, env=env, release=release)

    def wait_for_session(self, client):
        until(lambda: all(peer["up"] for peer in client.status()["peers"]), what="a session")
