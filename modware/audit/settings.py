"""The [audit] table of server.toml."""

from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta


class AuditSettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    dir: Path | None = None
    max_bytes: Annotated[int, Meta(ge=8192)] = 10_000_000
    keep: Annotated[int, Meta(ge=2)] = 20
    required: bool = False
    copy_to_log: bool = False
