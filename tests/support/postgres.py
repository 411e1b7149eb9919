"""A real PostgreSQL on loopback, which asks for a password."""

import contextlib
import glob
import itertools
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.support.tools import HOST, need, reserve_port, until

PASSWORD = "never-Printed-7"


class Postgres:
    def __init__(self):
        self._psycopg = pytest.importorskip("psycopg")
        initdb = need("initdb", ":".join(sorted(glob.glob("/usr/lib/postgresql/*/bin"))[::-1]))
        self._binaries = Path(initdb).resolve().parent
        self.port, self._names = reserve_port(), itertools.count()
        # Not under pytest's directory, which another user cannot enter.
        self._path = Path(tempfile.mkdtemp(prefix="modware-postgres-"))
        (self._path / "password").write_text(PASSWORD)
        self._as_user = {"cwd": self._path}
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root
            import pwd  # not at the top, since Windows lacks it

            nobody = pwd.getpwnam("nobody")
            self._as_user |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
            for path in (self._path, self._path / "password"):
                os.chown(path, nobody.pw_uid, nobody.pw_gid)
        options = "-D data -U modware -A scram-sha-256 --pwfile password -E UTF8 --locale C -N"
        subprocess.run([initdb, *options.split()], check=True, capture_output=True, **self._as_user)
        self.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self._path)

    def start(self):
        options = ["-D", "data", "-h", HOST, "-p", str(self.port), "-k", "", "-F"]
        with (self._path / "log").open("ab") as log:
            self._popen = subprocess.Popen(
                [self._binaries / "postgres", *options], stdout=log, stderr=log, **self._as_user
            )
        until(self._answers, 60, "PostgreSQL starting")

    def stop(self):
        self._popen.send_signal(signal.SIGINT)
        self._popen.wait(60)

    def _answers(self):
        assert self._popen.poll() is None, (self._path / "log").read_text()
        with contextlib.suppress(self._psycopg.OperationalError):
            self.execute("SELECT 1")
            return True

    def url(self, database, port=None):
        return f"postgresql://modware:{PASSWORD}@{HOST}:{port or self.port}/{database}"

    def execute(self, statement, database="postgres"):
        with self._psycopg.connect(self.url(database), autocommit=True) as connection:
            connection.execute(statement)

    def new_database(self):
        """Returns its name."""
        name = f"fleet{next(self._names)}"
        self.execute(f"CREATE DATABASE {name}")
        return name
