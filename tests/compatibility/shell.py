"""The commands of one version, each in a process of its own but without the cost of its imports."""

import json
import os
import signal
import subprocess

from tests.support.plant import command
from tests.support.release import ROOT


class Shell:
    def __init__(self, release):
        self._arguments = command("tests.compatibility.forker", release=release)
        self._forker = None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._close()

    def _close(self):
        if forker := self._forker:
            self._forker = None
            with forker:
                os.killpg(forker.pid, signal.SIGKILL)

    def _ask(self, request):
        self._forker = self._forker or subprocess.Popen(
            self._arguments,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            cwd=ROOT,
            process_group=0,
        )
        try:
            print(json.dumps(request), file=self._forker.stdin, flush=True)
            return json.loads(self._forker.stdout.readline())
        except BaseException:  # after a timeout, the next test must not get this one's answer
            self._close()
            raise

    def at(self, path, *, now=None, env=None):
        """Commands that run in `path`. `now` stops their wall clock at that time."""
        return Commands(self._ask, {"cwd": str(path), "env": env or {}, "now": now})


class Commands:
    """`line` is split at spaces, and `more` is not. The KeyServer's directory is `keyserver`."""

    def __init__(self, ask, setting):
        self._ask = ask
        self._setting = setting | {"env": {"KEYSERVER_DIR": "keyserver", **setting["env"]}}

    def __call__(self, line, *more, status=0):
        """Returns stdout. A `status` of None accepts any."""
        words = [*line.split(), *map(str, more)]
        actual, out, err = self._ask({"words": words, **self._setting})
        assert "Traceback" not in err, err
        assert status in (None, actual), f"{line}: status {actual}\n{out}{err}"
        return out

    def json(self, line, *more, **options):
        return json.loads(self(line, *more, "--json", **options))
