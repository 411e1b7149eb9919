"""Files that mean less to the gateway than to the bridge, as seen with openmmg 0.3.0."""

import pytest
from structlog.testing import capture_logs

from modware.cli import mqtt as command

BROKER = "config mqtt\n\toption port '1884'\n\n"
RULE = """config rule
\toption ip '::ffff:192.0.2.7/128'
\toption port '502'
\toption slave_id '1'
\toption function '6'
\toption register_address '100-109'
"""  # lines 4 to 9, after BROKER
SERIAL = "config serial_gateway\n\toption id 'a'\n\toption device '/dev/a'\n\toption slave_id '1'\n"


@pytest.fixture
def read(tmp_path):
    def read(content, encoding="utf-8"):
        """The rules that are in force, and each warning from its line on."""
        (tmp_path / "file").write_bytes(content.encode(encoding))
        with capture_logs() as logs:
            settings = command.load(tmp_path / "file", (), {"keys": "keys"}, {})
        return settings.mqtt.rule, [each["event"].partition("file: ")[2] for each in logs]

    return read


def changed(old, new):
    assert old in RULE
    return BROKER + RULE.replace(old, new)


@pytest.mark.parametrize(
    ("content", "line", "words"),
    [
        (changed("config", " config"), 4, "exactly `config rule`"),
        (changed("rule", "'rule'"), 4, "exactly `config rule`"),
        (changed("config ", "config  "), 4, "exactly `config rule`"),
        (changed("config ", "config\t"), 4, "exactly `config rule`"),
        ((BROKER + RULE + "\n" + RULE).replace("\n", "\r\n"), 4, "with LF and not CRLF"),
        (BROKER + RULE + RULE, 4, "the next rule starts at line 10"),
        (BROKER + RULE + "\t\n" + RULE, 4, "the next rule starts at line 11"),
        (BROKER + RULE + "\t# next\n" + RULE, 4, "the next rule starts at line 11"),
        (changed("\toption slave", "# note\n\toption slave"), 8, "ends it at line 7"),
        (changed("\toption slave", "\n\toption slave"), 8, "ends it at line 7"),
        (changed("100-109", "1-65536"), 9, "65536 as 0"),
        (changed("100-109", "0-65536"), 9, "65536 as 0"),
        (changed("100-109", "1,2,3,4,5,6,7,8,9"), 9, "more than 8 ranges"),
        (changed("\toption ip", "\t# option ip"), 4, "serial targets and host names"),
        (changed("option function", "option 'function'"), 8, "does not take this function"),
        (changed("'::ffff", "' ::ffff"), 5, "cannot read this ip"),
        (changed("::ffff:192.0.2.7", "fe80::7%eth0"), 5, "cannot read this ip"),
        (changed("'6'", "'\u00a06'"), 8, "only looks like a space"),
        (changed("\toption reg", " " * 480 + "option reg"), 9, "cuts or unquotes"),
        (changed("'6'", "'6' #" + "x" * 489), 9, "ends it at line 8"),
        (BROKER + RULE + "config other\n\toption port '80'\n", 6, "line 11 replaces its port"),
    ],
    ids=lambda value: "" if "\n" in str(value) else None,
)
def test_a_rule_that_the_gateway_ignores_gets_a_warning_that_names_the_line(
    read, content, line, words
):
    rules, warnings = read(content)
    [warning] = [each for each in warnings if "in force here" in each]
    assert rules and warning.startswith(f"line {line}: ") and words in warning


@pytest.mark.parametrize(
    ("ending", "encoding"), [("\n", "utf-8-sig"), ("\n", "utf-16"), ("\r", "utf-8")]
)
def test_so_does_a_rule_in_a_file_that_the_gateway_cannot_read(read, ending, encoding):
    _, warnings = read((RULE + "\n" + BROKER).replace("\n", ending), encoding)
    assert "the gateway does not apply" in warnings[0] and "in force here" in warnings[0]


@pytest.mark.parametrize(
    ("content", "line"),
    [
        (BROKER + "\toption request_topic 'other'\n", 4),
        (BROKER + SERIAL.replace("\toption slave", "# note\n\toption slave"), 8),
        (BROKER + SERIAL + SERIAL.replace("'a'", "'b'"), 4),
    ],
)
def test_so_does_a_topic_or_a_fixed_unit_that_the_gateway_ignores(read, content, line):
    [warning] = read(content)[1]
    assert warning.startswith(f"line {line}: the gateway does not apply")


@pytest.mark.parametrize(
    "content",
    [
        BROKER + RULE + "\n" + RULE + "\n" + SERIAL,
        BROKER + RULE + "# next\n" + RULE.rstrip(),
        (BROKER + RULE).replace("\n", "\r\n"),  # the last rule ends with the file
        BROKER.rstrip() + "\n" + RULE,
        changed("rule", "rule 'pump'"),
        changed("\toption slave", "\t# note\n \noption  slave"),
        changed("'100-109'", '"0-65535, 7" # all'),
    ],
)
def test_a_file_that_both_read_alike_gets_no_warning(read, content):
    rules, warnings = read(content)
    assert rules and warnings == []
