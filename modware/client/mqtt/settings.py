"""The [mqtt] table of client.toml. Its keys are the gateway's own: docs/mqtt-reference.md."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta

from modware.client.mqtt.rules import Rule, parse_network, parse_ranges, why_all_is_blocked
from modware.client.mqtt.text import Place, tcp_place
from modware.client.sessions.settings import SessionSettings
from modware.daemon.settings import Table, repeated
from modware.protocol.codec import Name
from modware.transport.address import Address, ip_of

_LEVEL = r"[^/+#]*"
_FILTER = re.compile(rf"(({_LEVEL}|\+)/)*({_LEVEL}|\+|#)")
_MAX_TEXT = 1024  # bytes in a topic, a client id or a user name


def parse_place(name: str) -> Place:
    """Raises ValueError with the fix."""
    if ":" not in name and not ip_of(name) and re.fullmatch(r"[!-~]+", name):
        return name
    try:
        address = Address.parse_dialable(name, 0)
    except ValueError:
        raise ValueError(
            f"{name!r} is neither HOST:PORT nor a serial id; "
            "write it as 192.0.2.7:502, [2001:db8::7]:502 or ttyusb0"
        ) from None
    return tcp_place(address.host, address.port)


class TargetSettings(Table, frozen=True):
    name: str
    server: Name
    device: Name | None = None
    slave_id: Annotated[int, Meta(ge=1, le=255)] | None = None

    def __post_init__(self) -> None:
        parse_place(self.name)

    @property
    def place(self) -> Place:
        return parse_place(self.name)


class RuleSettings(Table, frozen=True):
    slave_id: int | str
    function: int | str
    register_address: int | str
    ip: str | None = None
    port: int | str | None = None

    def __post_init__(self) -> None:
        if self.ip is not None and self.port is None:
            raise ValueError("a rule with an ip needs a port; add port = 502")
        self.rule()

    def rule(self) -> Rule:
        return Rule(
            None if self.ip is None else parse_network(self.ip),
            () if self.port is None else parse_ranges("port", self.port, 65535),
            parse_ranges("slave_id", self.slave_id, 255),
            parse_ranges("function", self.function, 255),
            parse_ranges("register_address", self.register_address, 65536),
        )


class MqttSettings(Table, frozen=True):
    host: str = "localhost"
    port: Annotated[int, Meta(ge=1, le=65535)] = 1883
    mqtt_protocol: Literal["3.1", "3.1.1", "5"] = "3.1.1"
    keepalive: Annotated[int, Meta(ge=0, le=65535)] = 60
    ping_interval: Annotated[float, Meta(ge=0.1, le=60)] = 1.0
    client_id: str | None = None
    username: str | None = None
    password: Any = None  # checked below, since the usual error would quote a wrong value
    ca_cert_path: Path | None = None
    cert_path: Path | None = None
    key_path: Path | None = None
    verify: bool = True
    tls_version: Literal["tlsv1.2", "tlsv1.3"] = "tlsv1.2"
    request_topic: str = "request"
    response_topic: str = "response"
    qos: Literal[0, 1, 2] = 0
    rules_count_from: Literal[0, 1] = 0
    target: tuple[TargetSettings, ...] = ()
    rule: tuple[RuleSettings, ...] = ()

    def __post_init__(self) -> None:
        try:
            Address.parse_dialable(str(self.broker))
        except ValueError:
            raise ValueError("host is wrong; give the broker's name or IP, and no more") from None
        for key in ("client_id", "username", "request_topic", "response_topic"):
            text = getattr(self, key)
            if text is not None and not (
                text.isprintable() and 0 < len(text.encode()) <= _MAX_TEXT
            ):
                raise ValueError(f"{key} is wrong; use 1 to {_MAX_TEXT} bytes of printable text")
        if not _FILTER.fullmatch(self.request_topic):
            raise ValueError("request_topic is wrong; + and # must fill a level, and # the last")
        if re.search("[+#]", self.response_topic):
            raise ValueError("response_topic has a wildcard; name one topic")
        if self.password is not None:
            if not isinstance(self.password, str) or len(self.password.encode()) > 65535:
                raise ValueError("password is wrong; use text in quotes, of at most 65535 bytes")
            if not self.username:
                raise ValueError("there is a password and no username; add the username")
        if bool(self.cert_path) != bool(self.key_path):
            raise ValueError("cert_path and key_path go together; give both or neither")
        if self.cert_path and not self.ca_cert_path:
            raise ValueError("cert_path needs TLS; add ca_cert_path, which turns it on")
        if place := repeated(target.place for target in self.target):
            raise ValueError(f"two targets are named {place}; remove one")

    def __repr__(self) -> str:
        return f"MqttSettings({self.broker})"  # never the password

    @property
    def broker(self) -> Address:
        return Address(self.host, self.port)

    def blocked(self, units: Iterable[tuple[Place, int | None]]) -> list[str]:
        """A warning for each of these places, with its fixed unit, that no request can reach."""
        rules = [each.rule() for each in self.rule]
        found = (why_all_is_blocked(rules, *each, self.rules_count_from) for each in units)
        return [warning for warning in found if warning]

    def warnings(self) -> list[str]:
        found = self.blocked((target.place, target.slave_id) for target in self.target)
        if self.ca_cert_path and not self.verify:
            found.append("verify is off, so any certificate from the broker's CA is accepted")
        return found

    def for_broker(self) -> tuple[object, ...]:
        """What cannot change without a new connection."""
        ours = ("qos", "rules_count_from", "target", "rule")
        return tuple(getattr(self, key) for key in self.__struct_fields__ if key not in ours)


class BridgeSettings(SessionSettings, frozen=True):
    """As much of client.toml as the bridge reads."""

    mqtt: MqttSettings | None = None
