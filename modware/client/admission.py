"""Which masters a route or a stream takes."""

from modware.transport.address import Address, Network, ip_of


def require_allow_from(listen: Address, allow_from: tuple[Network, ...], flag: str = "") -> None:
    """Raises ValueError with the fix."""
    if not (allow_from or listen.is_loopback):
        raise ValueError(
            f"anybody who reaches {listen} could use this client's keys; say who may, "
            f'with allow_from = ["192.0.2.0/24"]{flag and " or "}{flag}'
        )


def admits(allow_from: tuple[Network, ...], host: str) -> bool:
    return not allow_from or any(host in network for network in allow_from)


def as_in_packets(destination: Address | None) -> Address | None:
    """In the spelling that the kernel's answer will have. Raises ValueError with the fix."""
    if destination is None:
        return None
    if not (ip_of(destination.host) and destination.port):
        raise ValueError("destination is matched against packets; write it as IP:PORT")
    return Address(str(ip_of(destination.host)), destination.port)
