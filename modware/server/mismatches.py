"""Where a server's configuration and the KeyServer's idea of it disagree."""

from collections.abc import Collection, Iterator

from modware.identity.dial import addresses
from modware.identity.link import KeyServerLink
from modware.transport.address import Address, ip_of

_MOST = 10


def mismatches(
    link: KeyServerLink, listen: Address, devices: Collection[str], streams: Collection[str]
) -> list[str]:
    """Warnings and no more: a port may be forwarded, and a rule may precede its device."""
    found = []
    for enrolled in addresses([link.info.address]):
        if not _reaches(enrolled, listen):
            found.append(
                f"clients dial {enrolled}, but this server listens on {listen}; unless that is "
                f"forwarded, change listen, or run: keyserver set {link.identity.name} --address"
            )
    rules = [(name, r) for name, entry in link.in_force.roster.clients.items() for r in entry.rules]
    found += _missing("device", devices, {n: who for who, rule in rules for n in rule.devices})
    found += _missing("stream", streams, {n: who for who, rule in rules for n in rule.streams})
    return found


def _missing(kind: str, present: Collection[str], named: dict[str, str]) -> Iterator[str]:
    """`named` has, for each name in a rule, a client with such a rule."""
    for name in sorted(named.keys() - present)[:_MOST]:
        twin = next((each for each in present if each.lower() == name.lower()), None)
        fix = f"its {kind}s are {', '.join(present)[:200]}" if present else f"add a [[{kind}]]"
        fix = f"did you mean {twin}?" if twin else fix
        yield f"a rule of {named[name]} names the {kind} {name}, which this server lacks; {fix}"


def _reaches(dialled: Address, listen: Address) -> bool:
    ip, own = ip_of(dialled.host), ip_of(listen.host)
    return dialled.port == listen.port and (not ip or not own or own.is_unspecified or ip == own)
