"""Takes a role off a host, and with the last role the programs too."""

from __future__ import annotations

import contextlib
import pwd
from pathlib import Path
from typing import Any

from ansible.module_utils.basic import AnsibleModule

from ..module_utils import host

DOCUMENTATION = """
module: uninstall
short_description: Remove one of Modware's roles from a host (internal)
description:
  - Only what the roles have installed is removed. Units and drop-ins of the user's own stay.
author: The Modware project
options:
  role: {description: Which., type: str, required: true, choices: [keyserver, server, client]}
  remove_keys: {description: Also its keys and all other state., type: bool, required: true}
"""

_BACKUP = ("modware-keyserver-backup.timer", "modware-keyserver-backup.service")
_OTHER_UNITS = {
    "keyserver": _BACKUP,
    "server": ("nftables-modware@firewall.service",),
    "client": ("nftables-modware@inline.service",),
}
# In /etc/modware. Ansible's copy of an earlier configuration is NAME.PID.TIME~.
_SETTINGS = {
    "keyserver": "keyserver.env keyserver.env.*~ rules.toml backup.env "
    "console console.env console.env.*~",
    "server": "server.toml server.toml.*~ server-tls firewall.nft nftables/firewall.nft",
    "client": "client.toml client.toml.*~ mqtt.toml mqtt.toml.*~ client-tls "
    "inline.nft nftables/inline.nft",
}
_DROP_INS = ("common.conf", "serial.conf", "port-502.conf")


def _services(role: str) -> list[str]:
    return [service for service, owner in host.ROLE_OF.items() if owner == role]


def _units(role: str) -> list[str]:
    return [*_OTHER_UNITS[role], *map(host.unit, _services(role))]


def _settings(role: str) -> list[Path]:
    return [path for pattern in _SETTINGS[role].split() for path in host.ETC.glob(pattern)]


def _keys(role: str) -> list[Path]:
    """The passphrase counts as a key, since the KeyServer's is useless without it."""
    paths = [host.STATE / f"modware-{role}", *host.STATE.glob(f"modware-{role}.replaced-*")]
    if role == "keyserver":
        paths += [host.BACKUPS, *(host.ETC / f"passphrase{end}" for end in ("", ".new", ".env"))]
    return [path for path in paths if path.exists()]


def _shared() -> list[Path]:
    units = [*map(host.unit, host.ROLE_OF), *_BACKUP]
    names = [*units, *(f"{unit}.d/{name}" for unit in units for name in _DROP_INS)]
    names += ["nftables-modware@.service", "nftables.service.d/modware.conf", "modware-common.conf"]
    commands = [path for path in host.COMMANDS if host.OPT in path.resolve().parents]
    units_and_drop_ins = [host.WIDE_DROP_IN, *(host.UNITS / name for name in names)]
    last_backup = host.STATE / f"systemd/timers/stamp-{_BACKUP[0]}"
    return [*units_and_drop_ins, *commands, last_backup, host.USERS, host.OPT]


def _remove_unused_users() -> None:
    for role in _SETTINGS:
        with contextlib.suppress(KeyError):
            if not _keys(role):
                host.run("userdel", pwd.getpwnam(f"modware-{role}").pw_name)


def uninstall(role: str, remove_keys: bool, preview: bool) -> dict[str, Any]:
    running = [unit for unit in _units(role) if host.in_use(unit)]
    others = [each for each in _SETTINGS if each != role]
    is_last = not any(_settings(each) or any(map(host.in_use, _units(each))) for each in others)
    doomed = [*_settings(role), *map(host.note_path, _services(role))]
    doomed += [host.OPT / f"{role}.keyserver", *(_keys(role) if remove_keys else ())]
    doomed += _shared() if is_last else ()
    doomed = [path for path in doomed if path.exists() or path.is_symlink()]
    if not preview and (running or doomed):
        for unit in running:
            host.run("systemctl", "disable", "--now", unit)
        for path in doomed:
            host.put(path, None)
        host.run("systemctl", "daemon-reload")
        for directory in (host.ETC / "nftables", host.ETC) if is_last else ():
            host.remove_if_empty(directory)
        if is_last:
            _remove_unused_users()
    return {
        "changed": bool(running or doomed),
        "removed": [str(path) for path in doomed],
        "kept": [] if remove_keys else [str(path) for path in _keys(role)],
    }


def main() -> None:
    options = {
        "role": {"type": "str", "required": True, "choices": list(_SETTINGS)},
        "remove_keys": {"type": "bool", "required": True},
    }
    module = AnsibleModule(options, supports_check_mode=True)
    host.finish(module, lambda: uninstall(**module.params, preview=module.check_mode))


if __name__ == "__main__":
    main()
