"""The KeyServer's directory: its key, the passphrase on that key, and which database it uses."""

from __future__ import annotations

import json
import tempfile
from pathlib import Path
from typing import Any

from ansible.module_utils.basic import AnsibleModule

from ..module_utils import host

DOCUMENTATION = """
module: keyserver
short_description: Make or update the directory of Modware's KeyServer (internal)
description:
  - Secrets reach the commands in files and in the environment, and never as arguments.
author: The Modware project
options:
  addresses: {description: Where proxies dial., type: list, elements: str}
  database: {description: A PostgreSQL URL. Empty leaves the database as it is., type: str}
  passphrase: {description: Empty leaves the key as it is., type: str}
  copy_of: {description: The files of another replica for a new one to start from., type: dict}
  export: {description: Only return the files that a new replica needs., type: bool}
"""

_PASSPHRASE = host.ETC / "passphrase"
_NEXT_PASSPHRASE = host.ETC / "passphrase.new"
_VARIABLES = host.ETC / "passphrase.env"


def _keyserver(*words: object, directory: Path = host.KEYSERVER, **variables: str) -> str:
    if _PASSPHRASE.exists():
        variables["KEYSERVER_PASSPHRASE_FILE"] = str(_PASSPHRASE)
    command = host.CURRENT / "bin/keyserver"
    return host.run(command, *words, "--dir", directory, role="keyserver", **variables)


def _write_secret(path: Path, text: str) -> None:
    host.write(path, text, 0o600, "keyserver")


def _location(database: str) -> str:
    return json.dumps({"format": 1, "database": database}) + "\n"


def _own_files() -> dict[str, str]:
    paths = [*host.KEYSERVER.glob("private-*.pem"), *host.KEYSERVER.glob("succession.json")]
    return {path.name: path.read_text() for path in paths}


def _fill(directory: Path, files: dict[str, str], database: str) -> None:
    """keyserver.json comes last, since it marks the directory as whole."""
    host.make_directory(directory, "keyserver")
    for name, text in files.items():
        _write_secret(directory / Path(name).name, text)
    _write_secret(directory / "keyserver.json", _location(database))


def _adopt_next_passphrase() -> None:
    """Safe to repeat, so a run that was interrupted here is finished by the next."""
    if host.database_url() is not None:
        try:
            _keyserver("passphrase", _NEXT_PASSPHRASE)
        except host.Failure as error:
            if "passphrase" in str(error):  # the key is under another, so nothing was encrypted
                host.remove(_NEXT_PASSPHRASE)
            raise
    host.write(_VARIABLES, f"KEYSERVER_PASSPHRASE_FILE={_PASSPHRASE}\n")
    _NEXT_PASSPHRASE.replace(_PASSPHRASE)


def _leave_sqlite(scratch: Path, database: str) -> None:
    """The service stays stopped, so that nothing is written to the old database after its copy."""
    host.run("systemctl", "stop", host.unit("keyserver"))
    try:
        saved = host.back_up(host.CURRENT, "before-postgresql.json")
        _keyserver("restore", saved, directory=scratch, KEYSERVER_DATABASE=database)
    except host.Failure:
        host.attempt("systemctl", "start", host.unit("keyserver"))
        raise
    _write_secret(host.KEYSERVER / "keyserver.json", _location(database))
    for path in host.KEYSERVER.glob("keyserver.db*"):
        path.replace(path.with_name(f"unused-{path.name}"))


def _change_database(database: str) -> None:
    """From SQLite the fleet is moved. Another URL must lead to this same KeyServer's data."""
    with tempfile.TemporaryDirectory(prefix=".trial-", dir=host.KEYSERVER) as name:
        trial = Path(name)
        trial.rmdir()
        _fill(trial, _own_files(), database)
        try:  # a backup fails unless the database names the key in the directory
            _keyserver("backup", trial / "backup.json", directory=trial)
        except host.Failure as error:
            if host.database_url() or "the database is empty" not in str(error):
                raise host.Failure(f"modware_keyserver_database is of no use: {error}") from None
            return _leave_sqlite(trial, database)
    if not host.database_url():
        raise host.Failure(
            "modware_keyserver_database already holds an earlier copy of this KeyServer, "
            "which may lack revocations; name an empty database"
        )
    _write_secret(host.KEYSERVER / "keyserver.json", _location(database))


def converge(given: dict[str, Any], preview: bool) -> bool:
    database, passphrase = given["database"] or "", (given["passphrase"] or "").strip("\n")
    addresses = [word for each in given["addresses"] for word in ("--address", each)]
    is_new = host.database_url() is None
    moves = not is_new and database not in ("", host.database_url())
    encrypts = bool(passphrase) and host.read(_PASSPHRASE) != passphrase
    changed = is_new or moves or encrypts or _NEXT_PASSPHRASE.exists()
    if preview:
        return changed
    if _NEXT_PASSPHRASE.exists():
        _adopt_next_passphrase()
    if is_new and given["copy_of"]:
        _fill(host.KEYSERVER, given["copy_of"], database)
    if passphrase and host.read(_PASSPHRASE) != passphrase:
        _write_secret(_NEXT_PASSPHRASE, passphrase)
        _adopt_next_passphrase()
    if host.database_url() is None:
        host.make_directory(host.KEYSERVER, "keyserver")
        _keyserver("init", *addresses, KEYSERVER_DATABASE=database)
    elif moves:
        _change_database(database)
    return _keyserver("set", "keyserver", *addresses).startswith("Changed") or changed


def main() -> None:
    options = {
        "addresses": {"type": "list", "elements": "str"},
        "database": {"type": "str", "no_log": True},
        "passphrase": {"type": "str", "no_log": True},
        "copy_of": {"type": "dict", "no_log": True},
        "export": {"type": "bool"},
    }
    module = AnsibleModule(options, supports_check_mode=True)

    def work() -> dict[str, Any]:
        if module.params["export"]:
            return {"changed": False, "files": _own_files()}
        is_new = host.database_url() is None
        return {"changed": converge(module.params, module.check_mode), "is_new": is_new}

    host.finish(module, work)


if __name__ == "__main__":
    main()
