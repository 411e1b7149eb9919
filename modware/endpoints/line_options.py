"""The options after a URL's question mark, which describe a serial line."""

import re
from typing import NamedTuple
from urllib.parse import parse_qsl

_CHOICES = {
    "parity": ("none", "even", "odd"),
    "data_bits": ("7", "8"),
    "stop_bits": ("1", "2"),
    "rs485": ("true", "false"),
    "rts": ("high", "low"),
}
_NUMBERS = {  # the least, the most, and an example
    "baud": (50, 4_000_000, "a line speed; write it as baud=9600"),
    "rts_before_ms": (0, 100, "0 to 100 milliseconds; write it as rts_before_ms=2"),
    "rts_after_ms": (0, 100, "0 to 100 milliseconds; write it as rts_after_ms=2"),
}
# As a device's manual writes them in "8E1", and as pyserial and Open Modbus Gateway name them.
_PARITIES = {"n": "none", "no": "none", "e": "even", "o": "odd"}
_SYNONYMS = {
    "baudrate": "baud",
    "bytesize": "data_bits",
    "databits": "data_bits",
    "stopbits": "stop_bits",
}


class Rs485(NamedTuple):
    """The kernel raises or lowers RTS while it sends, to turn the line's driver on."""

    high_while_sending: bool
    before_ms: int
    after_ms: int


class LineOptions(NamedTuple):
    """The defaults are the Modbus standard's: 19200 baud, even parity, one stop bit."""

    baud: int
    """0 on a network, unless the URL says that a line is behind it."""
    parity: str
    data_bits: int
    stop_bits: int
    rs485: Rs485 | None

    @classmethod
    def parse(cls, query: str, framing: str, local: bool) -> "LineOptions":
        """Raises ValueError with the fix."""
        options = _options(query)
        data_bits = int(options.get("data_bits", 7 if framing == "ascii" else 8))
        if data_bits == 7 and framing != "ascii":
            raise ValueError("RTU needs 8 data bits; remove data_bits, or use ascii://")
        rs485 = None
        if options.get("rs485") == "true":
            if not local:
                raise ValueError("rs485 is for a local serial port; set it in the converter")
            delays = (int(options.get(name, 0)) for name in ("rts_before_ms", "rts_after_ms"))
            rs485 = Rs485(options.get("rts") != "low", *delays)
        elif lone := [name for name in options if name.startswith("rts")]:
            raise ValueError(f"{lone[0]} does nothing alone; add rs485=true")
        baud, parity = int(options.get("baud", 19200 * local)), options.get("parity", "even")
        return cls(baud, parity, data_bits, int(options.get("stop_bits", 1)), rs485)

    @property
    def character_time(self) -> float:
        bits = 1 + self.data_bits + (self.parity != "none") + self.stop_bits
        return bits / self.baud if self.baud else 0.0


def _options(query: str) -> dict[str, str]:
    options: dict[str, str] = {}
    for name, value in parse_qsl(query.lower(), keep_blank_values=True):
        name = _SYNONYMS.get(re.sub(r"[-_\s]", "", name), name.strip())
        value = value.strip()
        if name == "parity":
            value = _PARITIES.get(value, value)
        if name in options:
            raise ValueError(f"the URL gives {name} twice; keep one")
        if name in _NUMBERS:
            least, most, wanted = _NUMBERS[name]
            if not (re.fullmatch("[0-9]{1,7}", value) and least <= int(value) <= most):
                raise ValueError(f"{name}={value!r} is not {wanted}")
        elif name not in _CHOICES:
            names = ", ".join(("baud", *_CHOICES, *list(_NUMBERS)[1:]))
            raise ValueError(f"the URL has no option {name!r}; use {names}")
        elif value not in _CHOICES[name]:
            raise ValueError(f"{name}={value!r} is wrong; use {' or '.join(_CHOICES[name])}")
        options[name] = value
    return options


def require_serial_port(path: str, scheme: str) -> str:
    if "\0" in path or not re.match(r"/|\\|COM[0-9]+$", path, re.IGNORECASE):
        raise ValueError(
            f"{path!r} is not a serial port; write {scheme}:///dev/ttyUSB0 with three slashes, "
            f"{scheme}://COM3, or {scheme}+tcp://HOST:PORT for a converter"
        )
    return path
