"""The URL of a device, or of a place where masters connect: a framing on a carrier."""

from typing import NamedTuple
from urllib.parse import unquote

from modware.endpoints.line_options import LineOptions, require_serial_port
from modware.protocol.limits import MAX_DIALLED
from modware.transport.address import DEFAULT_PORT, Address


class Scheme(NamedTuple):
    """By the names that schemes.py gives them."""

    framing: str
    carrier: str


SCHEMES = {
    "tcp": Scheme("mbap", "tcp"),
    "rtu+tcp": Scheme("rtu", "tcp"),
    "ascii+tcp": Scheme("ascii", "tcp"),
    "udp": Scheme("mbap", "udp"),
    "rtu+udp": Scheme("rtu", "udp"),
    "tls": Scheme("mbap", "tls"),
    "rtu": Scheme("rtu", "serial"),
    "ascii": Scheme("ascii", "serial"),
}
PLAIN_PORT, TLS_PORT = 502, 802
_FORMS = (
    "tcp://HOST:502 or rtu:///dev/ttyUSB0?baud=9600&parity=even, or begin it with one of "
    + ", ".join(f"{scheme}://" for scheme in SCHEMES if scheme not in ("tcp", "rtu"))
)


class EndpointUrl:
    def __init__(self, text: str) -> None:
        """Raises ValueError with the fix."""
        self.text = text.strip()
        scheme, _, rest = self.text.partition("://")
        place, _, query = rest.partition("?")
        self.scheme = scheme.lower()
        if self.scheme not in SCHEMES or not place:
            raise ValueError(f"{text!r} is not a device URL; write it as {_FORMS}")
        self.framing, self.carrier = SCHEMES[self.scheme]
        self.is_bus = self.framing != "mbap"
        """Serial framing: no transaction ids, and unit 0 means everybody."""
        self.is_datagram = self.carrier == "udp"
        self.address: Address | None = None
        self.path = ""
        self.alternatives: list[EndpointUrl] = []
        """Other addresses of the same device."""
        if self.carrier == "serial":
            self.path = require_serial_port(unquote(place), self.scheme)
        else:
            port = TLS_PORT if self.carrier == "tls" else PLAIN_PORT
            self.address = Address.parse(place.removesuffix("/"), port)
        self.line = LineOptions.parse(query, self.framing, local=bool(self.path))

    @classmethod
    def any_of(cls, texts: list[str]) -> "EndpointUrl":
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

    def require_dialable(self) -> None:
        """Raises ValueError with the fix."""
        for url in (self, *self.alternatives):
            if url.address:
                Address.parse_dialable(str(url.address))

    @property
    def character_time(self) -> float:
        return self.line.character_time

    @property
    def frame_gap(self) -> float:
        if not self.is_bus:
            return 0.0
        return 0.00175 if self.line.baud > 19200 else 3.5 * self.character_time

    @property
    def place(self) -> tuple[bool, object]:
        """What only one listener can hold."""
        return self.is_datagram, self.address or self.path

    def spoken_as(self, framing: str) -> str | None:
        """The URL of the same place for a peer with that framing, which may also be "tls"."""
        carrier = "tcp" if self.carrier == "tls" else self.carrier
        wanted = ("mbap", "tls") if (framing, carrier) == ("tls", "tcp") else (framing, carrier)
        scheme = next((name for name, pair in SCHEMES.items() if pair == wanted), self.scheme)
        return None if scheme == self.scheme else f"{scheme}://{self.text.partition('://')[2]}"

    def __str__(self) -> str:
        return " or ".join(url.text for url in (self, *self.alternatives))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EndpointUrl) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(self.text)


class ListenUrl(EndpointUrl):
    """HOST:PORT alone means tcp://."""

    def __init__(self, text: str) -> None:
        super().__init__(text if "://" in text else f"tcp://{Address.parse(text, DEFAULT_PORT)}")

    def name(self, bound: Address | None = None) -> str:
        """For logs and status. `bound` has the port that a listener on port 0 was given."""
        place = str(bound or self.address or self.path)
        return place if self.scheme == "tcp" else f"{self.scheme}://{place}"

    def __str__(self) -> str:
        return self.name()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ListenUrl) and (str(self), self.line) == (str(other), other.line)

    def __hash__(self) -> int:
        return hash(str(self))
