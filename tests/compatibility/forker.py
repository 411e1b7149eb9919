"""Imports one version of Modware once, then forks for each command that stdin asks for.

Importing takes most of a command's time. This runs under every release, so it may use no more of
Modware than the entry points of its two commands.
"""

import importlib
import json
import os
import runpy
import socket
import sys
import tempfile
import time
import traceback

import click

from keyserver.cli import keyserver  # noqa: F401
from modware.cli.main import modware

HOST_NAME = "example"


def _run(words, cwd, env, now):
    """In the child. Returns the exit status."""
    os.chdir(cwd)
    os.environ.update(env, SUDO_USER="operator")
    socket.gethostname = lambda: HOST_NAME  # with the user, it goes into the history
    if now:
        time.time = lambda: now
    sys.argv = words
    try:
        runpy.run_module(words[0], run_name="__main__")
    except SystemExit as stop:
        return stop.code or 0
    return 0


def _fork(request):
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        if not (child := os.fork()):
            status = 70
            try:
                os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
                os.dup2(out.fileno(), 1)
                os.dup2(err.fileno(), 2)
                status = _run(**request)
                sys.stdout.flush()
            except Exception:
                traceback.print_exc()
            finally:
                os._exit(status)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        out.seek(0)
        err.seek(0)
        return status, out.read(), err.read()


def main():
    context = click.Context(modware)
    for name in modware.list_commands(context):
        modware.get_command(context, name)
    for library in ("alembic.command", "sqlalchemy.dialects.sqlite", "http.client"):
        importlib.import_module(library)
    for line in sys.stdin:
        print(json.dumps(_fork(json.loads(line))), flush=True)


if __name__ == "__main__":
    main()
