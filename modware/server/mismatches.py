"""Where a server's configuration and the KeyServer's idea of it disagree."""

from collections.abc import Collection

from modware.identity.dial import addresses
from modware.identity.link import KeyServerLink
from modware.transport.address import Address, ip_of

_MOST = 10


def mismatches(link: KeyServerLink, listen: Address, devices: Collection[str]) -> list[str]:
    """Warnings and no more: a port may be forwarded, and a rule may precede its device."""
    found = []
    for enrolled in addresses([link.info.address]):
        if not _reaches(enrolled, listen):
            found.append(
                f"clients dial {enrolled}, but this server listens on {listen}; unless that is "
                f"forwarded, change listen, or run: keyserver set {link.identity.name} --address"
            )
    named = {
        name: client
        for client, entry in link.in_force.roster.clients.items()
        for rule in entry.rules
        for name in rule.devices
        if name not in devices
    }
    for name, client in sorted(named.items())[:_MOST]:
        twin = next((device for device in devices if device.lower() == name.lower()), None)
        fix = f"did you mean {twin}?" if twin else f"its devices are {', '.join(devices)[:200]}"
        found.append(f"a rule of {client} names the device {name}, which this server lacks; {fix}")
    return found


def _reaches(dialled: Address, listen: Address) -> bool:
    ip, own = ip_of(dialled.host), ip_of(listen.host)
    return dialled.port == listen.port and (not ip or not own or own.is_unspecified or ip == own)
