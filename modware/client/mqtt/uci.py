"""Reads Open Modbus Gateway's configuration into the fields of an [mqtt] table.

Wherever the gateway and the bridge read a line differently, a warning names it. No error quotes a
line, or the value of a text option, since either may hold the password.
"""

import re
from typing import Any, NamedTuple

from modware.client.mqtt.gateway_reading import GatewayReading
from modware.errors import SetupError

_OPTIONS = {
    "mqtt": (
        "host", "port", "keepalive", "username", "password", "client_id", "qos", "retain",
        "clean_session", "mqtt_protocol", "tls_version", "ca_cert_path", "cert_path", "key_path",
        "verify", "request_topic", "response_topic",
    ),
    "rule": ("ip", "port", "slave_id", "function", "register_address"),
    "serial_gateway": (
        "id", "device", "ip", "port", "baudrate", "parity", "data_bits", "stop_bits", "slave_id",
    ),
}  # fmt: skip
_BOOLEANS = {
    **dict.fromkeys(("1", "true", "yes", "on", "enabled"), True),
    **dict.fromkeys(("0", "false", "no", "off", "disabled"), False),
}
_SECTION = re.compile(r"""config\s+['"]?(\w+)""")
_OPTION = re.compile(r"""option\s+(['"]?)([\w-]+)\1(?:\s+(.*))?""")
_QUOTED = re.compile(r"""(['"])((?>'\\''|.)*?)\1(?:\s+#.*|#[^'"]*)?""")


class Gateway(NamedTuple):
    fields: dict[str, Any]
    units: dict[str, int | None]
    """Each serial id, with its fixed slave_id if it has one."""
    warnings: list[str]


class _Section(NamedTuple):
    kind: str
    line: int
    options: dict[str, tuple[str, int]]  # with its line


def is_uci(text: str) -> bool:
    return any(_SECTION.match(line.strip()) for line in text.split("\n"))


def read(text: str, source: str, data: bytes | None = None) -> Gateway:
    """`data` is the file before decoding, since its line ends matter to the gateway."""
    return _Reader(source, text.encode() if data is None else data).read(text)


class _Reader:
    def __init__(self, source: str, data: bytes) -> None:
        self._source, self._theirs = source, GatewayReading(data)
        self._found = Gateway({"rule": [], "rules_count_from": 1}, {}, [])

    def _error(self, line: int, message: str) -> SetupError:
        return SetupError("bad_config", f"{self._source}: line {line}: {message}")

    def _warn(self, line: int, message: str) -> None:
        self._found.warnings.append(f"{self._source}: line {line}: {message}")

    def _compare(self, section: _Section, here: str) -> None:
        """`here` says what the bridge makes of the section, and what to do about that."""
        if found := self._theirs.difference(section.kind, section.line, section.options):
            line, why = found
            what = f"`config {section.kind}`"
            what = f"this {what}" if line == section.line else f"the {what} of line {section.line}"
            self._warn(line, f"the gateway does not apply {what} as written ({why}), but {here}")

    def read(self, text: str) -> Gateway:
        readers = {"mqtt": self._mqtt, "rule": self._rule, "serial_gateway": self._serial}
        for section in self._sections(text):
            readers[section.kind](section)
        fields = self._found.fields
        if ("username" in fields) != ("password" in fields):  # the gateway then sends neither
            fields.pop("username", None)
            fields.pop("password", None)
            self._found.warnings.append(
                f"{self._source}: username and password go together; connecting without either"
            )
        return self._found

    def _sections(self, text: str) -> list[_Section]:
        sections: list[_Section] = []
        current: _Section | None = None
        gap = False  # where the gateway takes the section to have ended
        for number, raw in enumerate(text.split("\n"), 1):
            line = raw.strip()
            if not line or line.startswith("#"):
                gap = gap or not raw or raw.startswith("#")
                if re.match(rf"#+\s*config\s+({'|'.join(_OPTIONS)})\s*$", raw):
                    current = None  # its options must not join the section above
            elif header := _SECTION.match(line):
                current, gap = None, False
                if header[1] in _OPTIONS:
                    sections.append(current := _Section(header[1], number, {}))
                else:
                    self._warn(number, f"ignoring the unknown section {header[1]!r}")
            elif option := _OPTION.fullmatch(line):
                if current:
                    self._option(current, option[2], option[3] or "", number, gap)
                else:
                    self._warn(number, "ignoring an option outside the known sections")
            elif re.match(r"(package|list)\s", line):
                self._warn(number, f"ignoring `{line.split()[0]}`")
            else:
                raise self._error(
                    number, "this is not UCI; write `config SECTION` or `option NAME 'VALUE'`"
                )
        return sections

    def _option(self, section: _Section, written: str, rest: str, line: int, gap: bool) -> None:
        # The gateway compares only the start of a name, so `hostname` and `verify_ca_cert` work.
        name = next((name for name in _OPTIONS[section.kind] if written.startswith(name)), None)
        if name is None:
            self._warn(line, f"ignoring an option that `config {section.kind}` does not have")
        elif gap and name in section.options:
            self._warn(line, f"ignoring a second {name}, after the end of its section")
        elif value := self._value(name, rest, line):
            section.options[name] = (value, line)

    def _value(self, name: str, rest: str, line: int) -> str:
        if quoted := _QUOTED.fullmatch(rest):
            return quoted[2].replace("'\\''", "'") if quoted[1] == "'" else quoted[2]
        if rest.startswith(("'", '"', "\u2018", "\u2019", "\u201c", "\u201d")):
            raise self._error(line, f"{name} is badly quoted; put it between two straight quotes")
        return rest.partition("#")[0].strip()

    def _number(self, name: str, value: str, line: int) -> int:
        if not re.fullmatch(r"\s*[0-9]{1,9}\s*", value):
            raise self._error(line, f"{name} {value!r} is wrong; use a whole number")
        return int(value)

    def _boolean(self, name: str, value: str, line: int) -> bool:
        if (meaning := _BOOLEANS.get(value.strip().lower())) is None:
            raise self._error(line, f"{name} {value!r} is wrong; use 'true' or 'false'")
        return meaning

    def _mqtt(self, section: _Section) -> None:
        fields = self._found.fields
        self._compare(section, "all of it counts here; check its options")
        for name, (value, line) in section.options.items():
            if name in ("port", "keepalive", "qos"):
                fields[name] = self._number(name, value, line)
            elif name == "verify":
                fields[name] = self._boolean(name, value, line)
            elif name == "retain":
                if self._boolean(name, value, line):
                    self._warn(line, "ignoring retain, as the gateway does")
            elif name == "clean_session":
                if not self._boolean(name, value, line):
                    self._warn(line, "ignoring clean_session, as the gateway does")
            elif name == "tls_version" and value.lower() in ("tlsv1", "tlsv1.0", "tlsv1.1"):
                self._warn(line, f"{value} is obsolete; the broker must offer TLS 1.2 or later")
            elif name in ("tls_version", "mqtt_protocol"):
                fields[name] = value.lower().removesuffix(".0")
            else:
                fields[name] = value

    def _rule(self, section: _Section) -> None:
        options = section.options
        needed = ["slave_id", "function", "register_address", *["port"] * ("ip" in options)]
        if missing := [name for name in needed if name not in options]:
            return self._warn(section.line, f"this rule has no {missing[0]}, so it allows nothing")
        rule = {name: value for name, (value, _) in options.items()}
        # From here on, a rule that is read more generously would allow what was blocked before.
        if "ip" in rule and not (":" in rule["ip"] and "/" in rule["ip"]):
            fix = "write it as '::ffff:192.0.2.7/128'"
            return self._warn(options["ip"][1], f"with this ip the rule allows nothing; {fix}")
        for name in ("slave_id", "function"):
            if several := re.match(r"\s*([0-9]+)\s*[-, ]\s*[0-9]", rule[name]):
                rule[name] = several[1]
                self._warn(options[name][1], f"only the first {name} counts; give each its rule")
        reach = "it is in force here"
        if "ip" not in rule:
            reach += ", for serial targets" + (" and host names" if "port" in rule else "")
        self._compare(section, f"{reach}; delete it unless it is meant to allow requests")
        self._found.fields["rule"].append(rule)

    def _serial(self, section: _Section) -> None:
        """The line's own settings now belong to the server's device URL."""
        if "id" not in section.options:
            raise self._error(section.line, "this serial_gateway has no id; add one")
        name = section.options["id"][0]
        value, line = section.options.get("slave_id", ("0", section.line))
        self._found.units[name] = self._number("slave_id", value, line) or None
        used = {key: each for key, each in section.options.items() if key in ("id", "slave_id")}
        self._compare(section._replace(options=used), "it counts here; check its id and slave_id")
