"""A plant in which some processes are Windows programs."""

import json
import signal
import subprocess

from modware.daemon import monitor
from tests.support.plant import Plant, Process
from tests.support.tools import until
from tests.windows import wine


def run(*words, check=True, **options):
    """A `modware` or `keyserver` command, on Windows."""
    done = wine.run(wine.python("-m", *words), **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == 0 or not check, done.stdout + done.stderr
    return done


class WindowsProcess(Process):
    """`pid` is the one that Windows knows. It is found once the process is ready."""

    def start(self):
        self._others = {each.pid for each in monitor.announced(self.keys)}
        with self._log_path.open("ab") as log:
            self._offset = log.tell()
            # Python under wine takes a pipe as its output, but not a Linux file.
            self._copier = subprocess.Popen(["cat"], stdin=subprocess.PIPE, stdout=log)
        with self._copier.stdin as pipe:
            self.popen = wine.popen(wine.python("-m", *self._words), stdout=pipe, stderr=pipe)
        return self

    def ready(self):
        def newcomers():
            assert self.popen.poll() is None, self.log()
            return {each.pid for each in monitor.announced(self.keys)} - self._others

        (self.pid,) = map(int, until(newcomers, 120, f"{self.name} starting"))
        return self

    def lines(self, words=""):
        lines = self._log_path.read_bytes()[self._offset :].decode().split("\n")[:-1]
        return [json.loads(line) for line in lines if line.startswith("{") and words in line]

    def stop(self):
        """With Ctrl-C, which is what wine makes of SIGINT."""
        self.signal(signal.SIGINT)
        self._copier.wait(60)
        return self.popen.wait(60)


class MixedPlant(Plant):
    """The processes whose names are in `on_windows` run there."""

    def __init__(self, path):
        path.mkdir(0o700)  # wine ignores a request not to inherit an open directory's list
        super().__init__(path)
        self.on_windows = set()

    def spawn(self, name, words, keys, *, wait=True, **options):
        if name not in self.on_windows:
            return super().spawn(name, words, keys, wait=wait, **options)
        process = WindowsProcess(name, words, keys, self.path / f"{name}-{len(self.processes)}.log")
        self.processes.append(process)
        return process.ready() if wait else process

    def start_keyserver(self, *flags, **options):
        if "keyserver" in self.on_windows:
            self.data_dir.store.close()  # SQLite's locks differ, so only one side may open it
        return super().start_keyserver(*flags, **options)

    def cli(self, *words, **options):
        if "keyserver" not in self.on_windows:
            return super().cli(*words, **options)
        return run("keyserver", *words, "--dir", self.directory, **options)
