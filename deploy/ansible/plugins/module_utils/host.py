"""What the modules share: where Modware lives on a host, its files, and its systemd units.

The modules run on Ansible's Python, which may be older than Modware's, and cannot import Modware.
"""

from __future__ import annotations

import hashlib
import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

OPT = Path("/opt/modware")
CURRENT = OPT / "current"
ETC = Path("/etc/modware")
UNITS = Path("/etc/systemd/system")
STATE = Path("/var/lib")
KEYSERVER = STATE / "modware-keyserver"
BACKUPS = STATE / "modware-keyserver-backups"
COMMANDS = [Path("/usr/local/bin", name) for name in ("modware", "keyserver")]
USERS = Path("/etc/sysusers.d/modware.conf")
WIDE_DROP_IN = UNITS / "modware-.service.d/common.conf"
"""Earlier playbooks installed this, and systemd applied it to the user's own units too."""

ROLE_OF = {
    "keyserver": "keyserver",
    "console": "keyserver",
    "server": "server",
    "client": "client",
    "mqtt": "client",
}
"""For each service, the role whose user and keys it has."""

_LONGEST_COMMAND = 600  # seconds


class Failure(Exception):
    """Ends the module, with a message for the user."""


def finish(module: Any, work: Callable[[], dict[str, Any]]) -> None:
    try:
        result = work()
    except (Failure, OSError) as error:
        module.fail_json(msg=str(error))
    module.exit_json(**result)


def attempt(*words: object, role: str = "", **variables: str) -> subprocess.CompletedProcess[str]:
    """Runs a command, as the user of `role` if one is given. Secrets go in `variables`."""
    command = [str(word) for word in words]
    if role:
        command = ["runuser", "--user", f"modware-{role}", "--", *command]
    try:
        return subprocess.run(
            command, env={**os.environ, **variables}, cwd="/", stdin=subprocess.DEVNULL,
            capture_output=True, text=True, errors="replace", timeout=_LONGEST_COMMAND,
        )  # fmt: skip
    except subprocess.TimeoutExpired:
        return subprocess.CompletedProcess(command, 1, "", f"{words[0]} did not finish")


def run(*words: object, role: str = "", **variables: str) -> str:
    done = attempt(*words, role=role, **variables)
    if done.returncode:
        raise Failure(done.stderr.strip() or f"{words[0]} failed with status {done.returncode}")
    return done.stdout


def read(path: Path) -> str | None:
    try:
        return path.read_text(encoding="utf-8")
    except FileNotFoundError:
        return None


def make_directory(path: Path, role: str = "") -> None:
    """Private to the user of `role`, or else readable by all."""
    if not path.is_dir():
        make_directory(path.parent)
        path.mkdir(0o700)
        if role:
            shutil.chown(path, f"modware-{role}", f"modware-{role}")
        else:
            path.chmod(0o755)


def write(path: Path, text: str, mode: int = 0o644, role: str = "") -> None:
    """The file is either the old one or the new one, whenever the power goes."""
    make_directory(path.parent)
    descriptor, name = tempfile.mkstemp(prefix=".new-", dir=path.parent)
    with open(descriptor, "w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fchmod(descriptor, mode)
        if role:
            shutil.chown(name, f"modware-{role}", f"modware-{role}")
        os.fsync(descriptor)
    os.replace(name, path)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def remove_if_empty(directory: Path) -> None:
    if directory.is_dir() and not any(directory.iterdir()):
        directory.rmdir()


def put(path: Path, text: str | None) -> None:
    """Writes a unit or a drop-in, or with None takes it away."""
    if text is not None:
        write(path, text)
    else:
        remove(path)
        if path.parent.suffix == ".d" and path.parent.parent == UNITS:
            remove_if_empty(path.parent)


def unit(service: str) -> str:
    return f"modware-{service}.service"


def properties(name: str) -> dict[str, str]:
    wanted = "ActiveState,UnitFileState,MainPID,InvocationID,NeedDaemonReload"
    lines = run("systemctl", "show", "--property", wanted, name).splitlines()
    return {key: value for key, _, value in (line.partition("=") for line in lines)}


def in_use(name: str) -> bool:
    now = properties(name)
    return now["UnitFileState"] == "enabled" or now["ActiveState"] not in ("inactive", "failed")


def last_words(service: str) -> str:
    asked = ("--unit", unit(service), "--lines", 12, "--output", "cat", "--no-pager")
    return f"The journal of {unit(service)} ends:\n{attempt('journalctl', *asked).stdout}"


def database_url(directory: Path = KEYSERVER) -> str | None:
    """Empty for SQLite, and None if there is no KeyServer."""
    text = read(directory / "keyserver.json")
    return None if text is None else str(json.loads(text).get("database", ""))


def back_up(release: Path, name: str) -> Path:
    """Of each name, only the latest backup is kept."""
    path, staged = BACKUPS / name, BACKUPS / f"{name}.new"
    make_directory(BACKUPS, "keyserver")
    remove(staged)
    run(release / "bin/keyserver", "backup", staged, "--dir", KEYSERVER, role="keyserver")
    return staged.replace(path)


# A note says what a service last took in. Ansible's handlers cannot do that job: one that is
# pending is lost when a run is interrupted, and the next run would see nothing to do.


def note_path(service: str) -> Path:
    return OPT / f"{service}.applied"


def read_note(service: str) -> dict[str, str]:
    return dict(json.loads(read(note_path(service)) or "{}"))


def write_note(service: str, note: dict[str, str]) -> None:
    write(note_path(service), json.dumps(note), 0o600)


def started_from(service: str) -> dict[str, str]:
    """The part of a note that only a restart can change."""
    text = attempt("systemctl", "cat", unit(service)).stdout.rstrip("\n")
    return {"release": os.path.realpath(CURRENT), "unit": hashlib.sha256(text.encode()).hexdigest()}
