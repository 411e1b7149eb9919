"""Where the systemd units keep their files, for commands that are given no path on such a host."""

import os
from pathlib import Path

from modware.cli import config

CONFIGURATION = Path("/etc/modware")
KEYSERVER = Path("/var/lib/modware-keyserver")
KEYSERVER_ENABLED = Path("/etc/systemd/system/multi-user.target.wants/modware-keyserver.service")


def files() -> list[Path]:
    """The configuration of each proxy on this host."""
    paths = (CONFIGURATION / f"{service}.toml" for service in ("server", "client", "mqtt"))
    return [path for path in paths if os.path.isfile(path)]


def directories() -> list[Path]:
    """The keys directory of each service. Those that an uninstall has kept do not count."""
    found = [KEYSERVER] if os.path.lexists(KEYSERVER_ENABLED) else []
    return list(dict.fromkeys([*found, *map(config.keys_of, files())]))


def keyserver_directory(usual: Path) -> Path:
    """The installed KeyServer's, unless there is one in the usual place."""
    return KEYSERVER if os.path.isdir(KEYSERVER) and not os.path.exists(usual) else usual
