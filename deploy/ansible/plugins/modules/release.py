"""Makes an installed release the one that runs, and goes back if that breaks something."""

from __future__ import annotations

import contextlib
import json
import os
import time
from pathlib import Path
from typing import Any

from ansible.module_utils.basic import AnsibleModule

from ..module_utils import health, host

DOCUMENTATION = """
module: release
short_description: Switch a host to a release of Modware, or roll it back (internal)
description:
  - Restarts the running services with the release and its units, and with their configuration as
    it is. Whatever worked before must work again, or the release before is put back.
author: The Modware project
options:
  path: {description: The release's virtual environment., type: path, required: true}
  files: {description: The text of each unit and drop-in by path., type: dict, required: true}
  timeout: {description: Seconds for all to work again., type: float, required: true}
  probe: {description: Whether a client's check may read devices., type: bool, required: true}
"""

_RECORD = host.OPT / "upgrade.json"
"""The state before an upgrade. It outlasts an interruption, so the next run can still go back."""
_POLL_WINDOW = 3  # seconds; a device that answers within them is being polled
_SHORTEST_WATCH = 5  # seconds for which a restarted service must stay up
_PROBED = "passes `modware check`"


def _status(service: str) -> dict[str, Any] | None:
    role, pid = host.ROLE_OF[service], host.properties(host.unit(service))["MainPID"]
    asked = ("status", "--json", "--keys", host.STATE / f"modware-{role}")
    with contextlib.suppress(ValueError):
        listed = json.loads(host.attempt(host.CURRENT / "bin/modware", *asked, role=role).stdout)
        return next((each for each in listed if str(each["pid"]) == pid), None)
    return None


def _observe(service: str, probe: bool, earlier: dict[str, Any] | None = None) -> set[str]:
    if not (status := _status(service)):
        return set()
    found = health.working(status, service == "keyserver" and bool(host.database_url()))
    found |= health.polled(earlier, status)
    if probe and host.ROLE_OF[service] == "client":
        asked = ("check", "--strict", "--config", host.ETC / f"{service}.toml")
        if not host.attempt(host.CURRENT / "bin/modware", *asked, role="client").returncode:
            found.add(_PROBED)
    return found


def _baseline(services: list[str], probe: bool) -> dict[str, list[str]]:
    earlier = {service: _status(service) for service in services}
    time.sleep(_POLL_WINDOW if services else 0)
    found = {s: _observe(s, probe, status) if status else set() for s, status in earlier.items()}
    # The console has no status. Of the others it is required even if the old command is broken.
    return {s: sorted(found[s] | {"reports its status"}) if s != "console" else [] for s in found}


def _restart(expected: dict[str, list[str]], timeout: float) -> str:
    """Returns what does not work again, or nothing."""
    for service in expected:
        if host.attempt("systemctl", "restart", host.unit(service)).returncode:
            return f"{host.unit(service)} does not start.\n{host.last_words(service)}"
    runs = {service: host.properties(host.unit(service))["InvocationID"] for service in expected}
    give_up = time.monotonic() + timeout
    time.sleep(_SHORTEST_WATCH if expected else 0)
    for service, wanted in expected.items():
        while wanted and (lost := set(wanted) - _observe(service, _PROBED in wanted)):
            if time.monotonic() > give_up:
                what = ", or ".join(sorted(lost))
                return f"{host.unit(service)} no longer {what}.\n{host.last_words(service)}"
            time.sleep(1)
    for service, run in runs.items():
        now = host.properties(host.unit(service))
        if (now["ActiveState"], now["InvocationID"]) != ("active", run):
            return f"{host.unit(service)} does not stay up.\n{host.last_words(service)}"
    return ""


def _links(release: Path) -> dict[Path, Path]:
    return {host.CURRENT: release, **{c: host.CURRENT / "bin" / c.name for c in host.COMMANDS}}


def _switch(release: Path, files: dict[str, str | None]) -> None:
    for path, text in files.items():
        host.put(Path(path), text)
    for link, target in _links(release).items():
        staged = link.with_name(f".{link.name}.new")
        host.remove(staged)
        staged.symlink_to(target)
        staged.replace(link)
    host.make_directory(host.ETC)
    host.run("systemd-sysusers", host.USERS)
    host.run("systemctl", "daemon-reload")


def _prune(*kept: Path) -> None:
    for path in (host.OPT / "releases").iterdir():
        if path not in kept:
            host.remove(path)


def _back_up(release: Path) -> None:
    """With the old release if it still works, since the new one migrates what it opens."""
    try:
        host.back_up(host.CURRENT, "before-upgrade.json")
    except host.Failure:
        host.back_up(release, "before-upgrade.json")


def _record(release: Path, paths: list[str], running: list[str], probe: bool) -> dict[str, Any]:
    if text := host.read(_RECORD):
        record: dict[str, Any] = json.loads(text)
    else:
        if "keyserver" in running:
            _back_up(release)
        before = os.readlink(host.CURRENT) if host.CURRENT.is_symlink() else None
        record = {"format": 1, "release": before, "files": {}, "works": _baseline(running, probe)}
    record["files"] = {**{path: host.read(Path(path)) for path in paths}, **record["files"]}
    host.write(_RECORD, json.dumps(record), 0o600)
    os.sync()
    return record


def _roll_back(record: dict[str, Any], failed: Path, fault: str, timeout: float) -> host.Failure:
    """The database stays as it is. Restoring it would undo any revocation since the backup."""
    _switch(Path(record["release"]), record["files"])
    still = _restart(record["works"], timeout)
    host.remove(_RECORD)
    _prune(Path(record["release"]), failed)
    outcome = f"but even with that, {still}" if still else "and works as it did."
    return host.Failure(
        f"With the new release, {fault}\nThis host is back on the release before, {outcome}"
    )


def upgrade(
    path: str, files: dict[str, str | None], timeout: float, probe: bool, preview: bool
) -> dict[str, Any]:
    release, files = Path(path), {**files, str(host.WIDE_DROP_IN): None}
    if (
        all(link.is_symlink() and link.readlink() == to for link, to in _links(release).items())
        and all(host.read(Path(name)) == text for name, text in files.items())
        and not _RECORD.exists()
    ):
        return {"changed": False, "interrupts": False}
    running = [s for s in host.ROLE_OF if host.properties(host.unit(s))["ActiveState"] == "active"]
    if preview:
        return {"changed": True, "interrupts": bool(running) or _RECORD.exists()}
    record = _record(release, list(files), running, probe)
    try:
        _switch(release, files)
        fault = _restart(record["works"], timeout)
    except (host.Failure, OSError) as error:
        fault = f"this failed: {error}"
    if fault and record["release"]:
        raise _roll_back(record, release, fault, timeout)
    if fault:
        raise host.Failure(f"With the new release, {fault}")
    for service in record["works"]:
        host.write_note(service, {**host.read_note(service), **host.started_from(service)})
    host.remove(_RECORD)
    _prune(release)
    return {"changed": True, "works": record["works"]}


def main() -> None:
    kinds = {"path": "path", "files": "dict", "timeout": "float", "probe": "bool"}
    options = {name: {"type": kind, "required": True} for name, kind in kinds.items()}
    module = AnsibleModule(options, supports_check_mode=True)
    host.finish(module, lambda: upgrade(**module.params, preview=module.check_mode))


if __name__ == "__main__":
    main()
