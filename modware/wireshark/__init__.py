"""Joins the Lua files beside this one into a single Wireshark plugin."""

import os
import sys
from importlib import resources
from pathlib import Path

from modware import __version__

# Each may `require` those before it.
_PARTS = ("aes", "msgpack", "frames", "keylog", "cipher", "streams", "sessions", "fields",
          "modbus", "tcp", "messages", "records", "plugin")  # fmt: skip

_HEAD = f"""\
-- Wireshark dissector for Modware {__version__}, written by `modware dissector`.
local modules = {{ version = "{__version__}" }}
local function require(name) return modules[name] end
"""


def source() -> str:
    """One file, because Wireshark runs every file in its plugin folder as a plugin of its own."""
    folder = resources.files(__name__)
    texts = {part: (folder / f"{part}.lua").read_text("utf-8") for part in _PARTS}
    return _HEAD + "".join(
        f"\nmodules.{part} = (function()\n{text}end)()\n" for part, text in texts.items()
    )


def plugin_folder(platform: str = sys.platform) -> Path:
    """What Wireshark calls "Personal Lua Plugins". macOS has it where Linux does."""
    if platform == "win32":
        if chosen := os.environ.get("WIRESHARK_CONFIG_DIR") or os.environ.get("WIRESHARK_APPDATA"):
            return Path(chosen, "plugins")
        roaming = os.environ.get("APPDATA") or Path.home() / "AppData" / "Roaming"
        return Path(roaming, "Wireshark", "plugins")
    return Path.home() / ".local" / "lib" / "wireshark" / "plugins"
