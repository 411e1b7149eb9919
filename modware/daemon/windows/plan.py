"""What `service install` asks for. Unlike its neighbours, this imports on every system."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple


class ServicePlan(NamedTuple):
    """Every path is absolute."""

    name: str
    command: Sequence[str]
    """As typed, from `modware` or `keyserver` on."""
    source: Path
    """The configuration file, or the KeyServer's directory, by which `uninstall` finds it."""
    keys: Path
    secrets: Sequence[Path] = ()
    """Files that only the service and administrators may read."""
    reads: Sequence[Path] = ()
    writes: Sequence[Path] = ()
    """These, like `reads`, must exist, and stay open to whoever has them now."""

    @property
    def log(self) -> Path:
        return self.keys / "logs" / f"{self.name}.log"
