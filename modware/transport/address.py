"""HOST:PORT, and the networks that masters may come from."""

import ipaddress
import re

DEFAULT_PORT = 5020

_HOST_NAME = re.compile(r"(?=.{1,253}\Z)(\w[\w-]{0,62}\.)*\w[\w-]{0,62}\.?", re.ASCII)
IpAddress = ipaddress.IPv4Address | ipaddress.IPv6Address


def ip_of(host: str) -> IpAddress | None:
    """None for a name. An IPv4-mapped address counts as IPv4."""
    try:
        ip = ipaddress.ip_address(host.partition("%")[0])
    except ValueError:
        return None
    return getattr(ip, "ipv4_mapped", None) or ip


class Address:
    __slots__ = ("host", "port")

    def __init__(self, host: str, port: int) -> None:
        self.host, self.port = host, port

    @classmethod
    def parse(cls, text: str, default_port: int = DEFAULT_PORT) -> "Address":
        """Raises ValueError with the fix. Port 0 lets a listener take any free port."""
        match = re.fullmatch(
            r"(?:\[([\w:.%-]+)\]|([^:]+))(?::([0-9]{1,5}))?", text.strip(), re.ASCII
        )
        if match:
            host, port = match[1] or match[2], int(match[3] or default_port)
            name = _HOST_NAME.fullmatch(host) and not re.fullmatch(r"[0-9.]+", host)
            if port <= 65535 and (name or (ip_of(host) and (match[1] or "%" not in host))):
                return cls(host, port)
        raise ValueError(
            f"{text!r} is not HOST:PORT; write it as 192.0.2.7:{default_port}, "
            f"plc1.example:{default_port} or [2001:db8::7]:{default_port}"
        )

    @classmethod
    def parse_dialable(cls, text: str, default_port: int = DEFAULT_PORT) -> "Address":
        address = cls.parse(text, default_port)
        ip = ip_of(address.host)
        if address.port == 0 or (ip and ip.is_unspecified):
            raise ValueError(
                f"{text!r} cannot be dialled; give the address that others reach it by"
            )
        return address

    @property
    def is_loopback(self) -> bool:
        ip = ip_of(self.host)
        return ip.is_loopback if ip else self.host == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    __repr__ = __str__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Address) and (self.host, self.port) == (other.host, other.port)

    def __hash__(self) -> int:
        return hash((self.host, self.port))


class Network:
    __slots__ = ("_network",)

    def __init__(self, text: str) -> None:
        try:
            self._network = ipaddress.ip_network(text.strip())
        except ValueError:
            raise ValueError(
                f"{text!r} is not a network; write one address, as 192.0.2.7, "
                "or a network with no host bits set, as 192.0.2.0/24"
            ) from None

    def __contains__(self, host: str) -> bool:
        ip = ip_of(host)
        return ip is not None and ip in self._network

    def overlaps(self, other: "Network") -> bool:
        return self._network.overlaps(other._network)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Network) and self._network == other._network

    def __hash__(self) -> int:
        return hash(self._network)

    def __repr__(self) -> str:
        return str(self._network)
