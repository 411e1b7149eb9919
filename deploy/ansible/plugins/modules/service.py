"""Brings one service up to date with its files, by the gentlest means that will do."""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import Any

from ansible.module_utils.basic import AnsibleModule

from ..module_utils import host

DOCUMENTATION = """
module: service
short_description: Start, reload, restart or retire one of Modware's services (internal)
description:
  - A proxy is reloaded where that will do, which keeps its connections.
  - If the service refuses its configuration, the old file is put back.
author: The Modware project
options:
  name: {description: The unit without its prefix and suffix., type: str, required: true}
  wanted: {description: False stops it and removes its files., type: bool, default: true}
  files:
    description: The files and directories that it reads. The first is its configuration.
    type: list
    elements: path
    required: true
  old_configuration: {description: A copy of the first file before this run., type: str}
  drop_ins: {description: The text of each by name. Empty removes it., type: dict, default: {}}
"""


def _checksum(paths: list[Path]) -> str:
    each = (sorted(path.iterdir()) if path.is_dir() else [path] for path in paths)
    content = b"".join(file.read_bytes() for files in each for file in files if file.is_file())
    return hashlib.sha1(content, usedforsecurity=False).hexdigest()  # as earlier notes have it


def _reload(name: str, configuration: Path, pid: str) -> bool:
    """False if only a restart can apply the change."""
    asked = ("reload", "--config", configuration, "--pid", pid)
    try:
        host.run(host.CURRENT / "bin/modware", *asked, role=host.ROLE_OF[name])
    except host.Failure as refusal:
        if "needs a restart" in str(refusal):
            return False
        raise
    return True


def retire(name: str, files: list[Path], preview: bool) -> bool:
    in_use = host.in_use(host.unit(name))
    left = [path for path in (*files, host.note_path(name)) if path.exists()]
    if not preview:
        if in_use:
            host.run("systemctl", "disable", "--now", host.unit(name))
        for path in left:
            host.remove(path)
    return in_use or bool(left)


def update(
    name: str, files: list[Path], old: str | None, drop_ins: dict[str, str], preview: bool
) -> bool:
    unit = host.unit(name)
    texts = {host.UNITS / f"{unit}.d" / key: text or None for key, text in drop_ins.items()}
    stale = {path: text for path, text in texts.items() if host.read(path) != text}
    now, noted = host.properties(unit), host.read_note(name)
    enabled, active = now["UnitFileState"] == "enabled", now["ActiveState"] == "active"
    if not preview:
        for path, text in stale.items():
            host.put(path, text)
        if stale or now["NeedDaemonReload"] == "yes":
            host.run("systemctl", "daemon-reload")
        if not enabled:
            host.run("systemctl", "enable", unit)
    start = host.started_from(name)
    note = {**start, "configuration": _checksum(files)}
    # With `old`, the file had been edited on the host, and the service may have read that edit.
    current = active and noted == note and not old
    if current or preview:
        return bool(stale) or not (current and enabled)
    reloadable = active and host.ROLE_OF[name] != "keyserver" and start.items() <= noted.items()
    restarted = False
    try:
        if not (reloadable and _reload(name, files[0], now["MainPID"])):
            restarted = True
            host.run("systemctl", "restart", unit)
    except host.Failure as error:
        words = host.last_words(name) if restarted else error
        if old:  # the service reads the file again at its next start, which may be months from now
            host.run("cp", "--preserve", old, files[0])
            if restarted:
                host.attempt("systemctl", "restart", unit)
        raise host.Failure(f"{unit} did not accept the change. {words}") from None
    host.write_note(name, note)
    return True


def main() -> None:
    options = {
        "name": {"type": "str", "required": True},
        "wanted": {"type": "bool", "default": True},
        "files": {"type": "list", "elements": "path", "required": True},
        "old_configuration": {"type": "str"},
        "drop_ins": {"type": "dict", "default": {}},
    }
    module = AnsibleModule(options, supports_check_mode=True)
    given, preview = module.params, module.check_mode
    name, files = given["name"], [Path(each) for each in given["files"]]

    def work() -> dict[str, Any]:
        if not given["wanted"]:
            return {"changed": retire(name, files, preview)}
        old = given["old_configuration"]
        return {"changed": update(name, files, old, given["drop_ins"], preview)}

    host.finish(module, work)


if __name__ == "__main__":
    main()
