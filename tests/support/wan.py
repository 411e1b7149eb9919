"""A control centre and a remote site, with an emulated link and the site's router between them.

    centre ---- emulated link ---- router ---- cable ---- site

The addresses are those reserved for documentation, and no route leads out of the three namespaces.
"""

import contextlib

from tests.support.emulator import PORT, EmulatedLink
from tests.support.netns import Namespace
from tests.support.tools import need

CENTRE = "192.0.2.1"
PUBLIC, NEXT_PUBLIC = "198.51.100.1", "198.51.100.2"
SITE, SITE_SPARE = "203.0.113.2", "203.0.113.3"
_GATEWAY = "203.0.113.1"
# Linux's default, named so that the results do not depend on what this machine has chosen.
_TCP = "congctl cubic"

# The hardest kind to live behind: what has no mapping vanishes, and nobody is sent a reset.
_NAT = f"""
table ip nat {{
    chain out {{ type nat hook postrouting priority srcnat; oifname {PORT} masquerade random; }}
    chain own {{ type filter hook input priority filter; iifname {PORT} drop; }}
    chain through {{
        type filter hook forward priority filter; policy drop;
        ct state established accept
        iifname != {PORT} ct state new accept
    }}
}}
"""


def _load_rules(namespace, rules):
    namespace.run(need("nft"), "-f", "-", input=rules)


def _drop(namespace, hook, match):
    chain = f"chain {hook}s {{ type filter hook {hook} priority filter; {match} drop; }}"
    _load_rules(namespace, f"table ip faults {{\n{chain}\n}}\n")


class Wan:
    def __init__(self, nature, seed=1):
        with contextlib.ExitStack() as cleanup:
            self.centre, self.router, self.site = (
                cleanup.enter_context(contextlib.closing(Namespace())) for _ in range(3)
            )
            self.link = EmulatedLink(self.centre, self.router, nature, seed)
            cleanup.callback(self.link.close)
            self.router.cable("lan0", self.site)
            self.router.address("lan0", f"{_GATEWAY}/24")
            self.router.address(PORT, PUBLIC)
            self.router.ip(f"route add default dev {PORT}")
            self.router.sysctl("ipv4/ip_forward", 1)
            self.centre.address(PORT, CENTRE)
            self.centre.ip(f"route add default dev {PORT} {_TCP}")
            self.site.address("eth0", f"{SITE}/24", f"{SITE_SPARE}/24")
            self.site.ip(f"route add default via {_GATEWAY} {_TCP}")
            self._cleanup = cleanup.pop_all()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._cleanup.close()

    def acknowledge_at_once(self):
        """TCP at its most expensive: no acknowledgement waits to travel with a reply."""
        self.centre.ip(f"route replace default dev {PORT} {_TCP} quickack 1")
        self.site.ip(f"route replace default via {_GATEWAY} {_TCP} quickack 1")

    def start_nat(self):
        """From now on the site can only dial out."""
        _load_rules(self.router, _NAT)
        self.router.sysctl("netfilter/nf_conntrack_tcp_loose", 0)  # only a SYN makes a mapping

    def forget_mappings(self):
        self.router.run(need("conntrack"), "--flush")

    def change_public_address(self):
        """The kernel forgets the mappings of the old one."""
        self.router.address(PORT, NEXT_PUBLIC)
        self.router.ip(f"address delete {PUBLIC}/32 dev {PORT}")

    def lose_site_address(self, address):
        """Packets to and from it vanish."""
        for end in ("saddr", "daddr"):
            _drop(self.router, "forward", f"ip {end} {address}")

    def block_within_centre(self, port):
        """The centre's own processes cannot reach this port of it any more. The site still can."""
        for end in ("sport", "dport"):
            _drop(self.centre, "input", f"iifname lo tcp {end} {port}")
