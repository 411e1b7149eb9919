"""A released version of Modware, taken from git history.

Where a helper takes `release`, False is today's code, True is the latest release, and a name from
`RELEASES` is that one. A release runs on today's interpreter and libraries.
"""

import compileall
import functools
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.tools import need

ROOT = Path(__file__).parents[2]
RELEASES = {"583f3e4": "583f3e477ab1c8cbb50a57690f6221a9ae48aebf"}
"""Commits by name, oldest first. Each has a folder of that name in tests/compatibility."""
LATEST = list(RELEASES)[-1]

_CACHE = ROOT / "build" / "releases"
_PACKAGES = ("modware", "keyserver")

# Today's code is installed, so Python would fall back on it, and every test would pass unearned.
_LAUNCHER = f"""
import importlib, os, runpy, sys
tree, tests = sys.argv.pop(1), sys.argv.pop(1)
sys.path[:0] = [tree, tests]
for name in {_PACKAGES}:
    found = list(importlib.import_module(name).__path__)
    if found != [os.path.join(tree, name)]:
        sys.exit(f"this is not the release: {{name}} comes from {{found}}; delete {{tree}}")
runpy.run_module(sys.argv.pop(1), run_name="__main__", alter_sys=True)
"""


@functools.cache
def source(release=True):
    """The release's packages, unpacked once for all test processes. Without them the test skips."""
    import fcntl  # not at the top, since Windows lacks it

    commit = RELEASES[LATEST if release is True else release]
    tree, staged = _CACHE / commit, _CACHE / f"{commit}.partial"
    _CACHE.mkdir(parents=True, exist_ok=True)
    with (_CACHE / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not tree.exists():
            archive = _archive(commit)
            shutil.rmtree(staged, ignore_errors=True)
            staged.mkdir()
            subprocess.run([need("tar"), "-x"], input=archive, cwd=staged, check=True)
            compileall.compile_dir(staged, quiet=1)
            staged.rename(tree)
    return tree


def _archive(commit):
    done = subprocess.run(
        [need("git"), "archive", commit, *_PACKAGES], cwd=ROOT, capture_output=True
    )
    if done.returncode:
        why = done.stderr.decode(errors="replace").strip().partition("\n")[0]
        pytest.skip(f"git does not have release {commit[:7]} ({why}); use a full clone")
    return done.stdout


def python_module(release):
    """What stands for `python -m`. The process exits at once if it would run any other code."""
    if not release:
        return [sys.executable, "-m"]
    return [sys.executable, "-P", "-c", _LAUNCHER, str(source(release)), str(ROOT)]
