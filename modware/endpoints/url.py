"""Device URLs."""

import re
from urllib.parse import parse_qsl, unquote

from modware.protocol.limits import MAX_DIALLED
from modware.transport.address import Address

_FORMS = "tcp://HOST:502, rtu+tcp://HOST:PORT, rtu:///dev/ttyUSB0?baud=9600&parity=even or ascii:///dev/ttyS0"
_CHOICES = {"parity": ("none", "even", "odd"), "data_bits": ("7", "8"), "stop_bits": ("1", "2")}
# As a device's manual writes them in "8E1", and as pyserial and Open Modbus Gateway name them.
_PARITIES = {"n": "none", "no": "none", "e": "even", "o": "odd"}
_SYNONYMS = {
    "baudrate": "baud",
    "bytesize": "data_bits",
    "databits": "data_bits",
    "stopbits": "stop_bits",
}


class DeviceUrl:
    """Line settings default to the Modbus standard's: 19200 baud, even parity, one stop bit."""

    def __init__(self, text: str) -> None:
        """Raises ValueError with the fix."""
        self.text = text.strip()
        scheme, _, rest = self.text.partition("://")
        place, _, query = rest.partition("?")
        self.scheme = scheme.lower()
        self.address: Address | None = None
        self.path = ""
        self.alternatives: list[DeviceUrl] = []
        """Other addresses of the same device."""
        if self.scheme in ("tcp", "rtu+tcp") and place:
            self.address = Address.parse_dialable(place.removesuffix("/"), 502)
        elif self.scheme in ("rtu", "ascii") and place and "\0" not in unquote(place):
            self.path = unquote(place)
            if not re.match(r"/|\\|COM[0-9]+$", self.path, re.IGNORECASE):
                raise ValueError(
                    f"{place!r} is not a serial port; write {self.scheme}:///dev/ttyUSB0 with "
                    f"three slashes, {self.scheme}://COM3, or rtu+tcp://HOST:PORT for a converter"
                )
        else:
            raise ValueError(f"{text!r} is not a device URL; write it as {_FORMS}")
        options = self._options(query)
        self.baud = int(options.get("baud", 19200 if self.path else 0))
        self.parity = options.get("parity", "even")
        self.data_bits = int(options.get("data_bits", 7 if self.scheme == "ascii" else 8))
        self.stop_bits = int(options.get("stop_bits", 1))
        if self.data_bits == 7 and self.scheme != "ascii":
            raise ValueError("RTU needs 8 data bits; remove data_bits, or use ascii://")

    @classmethod
    def any_of(cls, texts: list[str]) -> "DeviceUrl":
        """Raises ValueError with the fix."""
        if not 0 < len(texts) <= MAX_DIALLED:
            raise ValueError(f"a list of urls needs 1 to {MAX_DIALLED}; correct it")
        first, *others = urls = [cls(text) for text in texts]
        kinds = {(url.scheme, url.character_time) for url in urls}
        if others and (len(kinds) > 1 or first.path):
            raise ValueError(
                "these urls are not one device's network addresses; make them differ only in "
                "host and port, or give each its own [[device]]"
            )
        first.alternatives = others
        return first

    def _options(self, query: str) -> dict[str, str]:
        options: dict[str, str] = {}
        for name, value in parse_qsl(query.lower(), keep_blank_values=True):
            name = _SYNONYMS.get(re.sub(r"[-_\s]", "", name), name.strip())
            value = value.strip()
            if name == "parity":
                value = _PARITIES.get(value, value)
            if name in options:
                raise ValueError(f"the URL gives {name} twice; keep one")
            if name == "baud":
                if not (re.fullmatch("[0-9]{2,7}", value) and 50 <= int(value) <= 4_000_000):
                    raise ValueError(f"baud={value!r} is not a line speed; write it as baud=9600")
            elif name not in _CHOICES:
                raise ValueError(f"the URL has no option {name!r}; use baud, {', '.join(_CHOICES)}")
            elif value not in _CHOICES[name]:
                raise ValueError(f"{name}={value!r} is wrong; use {' or '.join(_CHOICES[name])}")
            options[name] = value
        return options

    @property
    def is_bus(self) -> bool:
        """Serial framing: no transaction ids, and unit 0 means everybody."""
        return self.scheme != "tcp"

    @property
    def character_time(self) -> float:
        bits = 1 + self.data_bits + (self.parity != "none") + self.stop_bits
        return bits / self.baud if self.baud else 0.0

    @property
    def frame_gap(self) -> float:
        if not self.is_bus:
            return 0.0
        return 0.00175 if self.baud > 19200 else 3.5 * self.character_time

    def __str__(self) -> str:
        return " or ".join(url.text for url in (self, *self.alternatives))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DeviceUrl) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(self.text)
