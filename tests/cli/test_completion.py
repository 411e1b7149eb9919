"""Tab completion, in a real bash on a terminal, set up with the manual's own lines."""

import os
import re
import select
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.tools import need, until

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs" / "getting-started.md").read_text()
SETUP = re.findall(r"(?m)^.*_COMPLETE=bash_source.*$", MANUAL)


@pytest.fixture
def shell_options(tmp_path):
    """For a shell with the installed commands, in a directory with something to complete."""
    (tmp_path / "plant-keys").mkdir()
    (tmp_path / "rules.toml").touch()
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = {"PATH": path, "PYTHONPATH": str(ROOT), "HOME": str(tmp_path), "TERM": "dumb"}
    return {"cwd": tmp_path, "env": environment}


def test_bash_completes_commands_flags_choices_and_paths(tmp_path, shell_options):
    os.mkfifo(tmp_path / "pipe")
    cases = {
        "modware au\tverify --tr\tru\t": "modware audit verify --trust rules.toml",
        "modware server --device nonsense --log-level de\t": (
            "modware server --device nonsense --log-level debug"
        ),
        # Nobody writes to this pipe, so the shell would hang if completion read the passphrase.
        "keyserver serve --passphrase-file pipe --dir pl\t": (
            "keyserver serve --passphrase-file pipe --dir plant-keys/"
        ),
    }
    typed = tmp_path / "typed"
    typed.touch()
    # Ctrl-T saves the line and clears it, so nothing is run.
    save = """bind -x '"\\C-t": echo $READLINE_LINE >> typed; READLINE_LINE='"""
    (tmp_path / "rc").write_text("\n".join([*SETUP, save, "PS1=ready"]))
    ours, theirs = os.openpty()
    screen = bytearray()

    def read():
        if select.select([ours], [], [], 0)[0]:
            screen.extend(os.read(ours, 4096))
        return screen

    command = [need("setsid"), "--ctty", need("bash"), "--rcfile", "rc", "-i"]
    bash = subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs, **shell_options)
    try:
        until(lambda: b"ready" in read(), 60, "a prompt")
        os.write(ours, "".join(f"{keys}\x14" for keys in cases).encode())
        until(lambda: read() and typed.read_text().count("\n") == len(cases), 60, "completion")
    finally:
        bash.kill()
        bash.wait()
        os.close(ours)
        os.close(theirs)
    assert typed.read_text().splitlines() == list(cases.values()), screen
