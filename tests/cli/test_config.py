from pathlib import Path

import pytest

from modware.audit.settings import AuditSettings
from modware.cli import config, mqtt
from modware.client.masters.settings import RouteSettings
from modware.client.settings import ClientSettings
from modware.runtime import files
from modware.server.devices.settings import DeviceSettings
from modware.server.settings import ServerSettings
from modware.transport.address import Address
from tests.support.errors import fails_with

SERVER = """\
keys = "keys/plc1"   # Pumpe für Halle 2
listen = "0.0.0.0:5020"

[[device]]
name = "pump"
url = "tcp://127.0.0.1:502"
timeout = 1.0
max_in_flight = 1
"""
CLIENT = """\
keys = "keys/hmi"

[[route]]
listen = "127.0.0.1:5020"
server = "plc1"
device = "pump"
timeout = 1.5
allow_from = ["192.0.2.0/24"]
"""


@pytest.fixture
def load(tmp_path):
    def load(content, shape=None):
        path = tmp_path / "site.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        shape = shape or (ClientSettings if b"route" in path.read_bytes() else ServerSettings)
        return config.build(shape, config.read(path), path)

    return load


def test_paths_are_relative_to_the_file(load, tmp_path):
    assert load(SERVER).keys == tmp_path / "keys" / "plc1"
    assert load(SERVER.replace("keys/plc1", "/var/keys")).keys == Path("/var/keys")


def test_the_defaults_are_those_of_the_manual(load):
    server = load('keys = "k"\n[[device]]\nurl = "tcp://plc"')
    [route], [device] = load('keys = "k"\n[[route]]\nserver = "plc1"').route, server.device
    assert (str(server.listen), str(device.url.address)) == ("0.0.0.0:5020", "plc:502")
    assert (device.timeout, device.max_in_flight, server.metrics) == (1.0, 1, None)
    assert (str(route.listen), route.timeout, route.on_failure) == (
        "127.0.0.1:5020",
        1.5,
        "exception",
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_file_saved_by_notepad_reads_like_any_other(load, encoding):
    assert load(SERVER.replace("\n", "\r\n").encode(encoding)) == load(SERVER)


@pytest.mark.parametrize(
    ("comment", "encoding"),
    [('Bob\'s "Süd" \u2013 20 °C', "cp1252"), ("насос", "cp1251"), ("ポンプ表", "shift_jis")],
)
def test_a_comment_may_be_in_any_code_page(load, comment, encoding):
    plain = SERVER.replace("ü", "u")
    commented = "".join(f"{line} # {comment}\r\n" for line in plain.splitlines())
    assert load(commented.encode(encoding)) == load(SERVER)


@pytest.mark.parametrize(
    ("value", "line"),
    [
        ('"Süd"', 2),
        ("'a # Süd'", 2),
        (r'"a\" # Süd"', 2),
        ('"""a\n# Süd"""', 3),
        ("'''it's\n# Süd'''", 3),
        ('"a"\nSüd = 1', 3),
    ],
)
def test_a_legacy_code_page_is_not_guessed_in_a_value(load, value, line):
    with fails_with("bad_encoding", f"line {line} is not UTF-8; save it as UTF-8"):
        load(f"# Süd\nkey_log = {value}\n{SERVER}".encode("cp1252"))


def load_gateway(tmp_path, password):
    path = tmp_path / "openmmg.conf"
    text = f"# Süd\nconfig mqtt\n\toption username 'a' # Süd\n\toption password {password}\n"
    path.write_bytes(text.encode("cp1252"))
    return mqtt.load(path, (), {"keys": tmp_path}, {}).mqtt


def test_a_gateway_file_may_have_such_comments_too(tmp_path):
    settings = load_gateway(tmp_path, "'b#c'")
    assert (settings.username, settings.password) == ("a", "b#c")


@pytest.mark.parametrize("password", ["'geheimü'", "geheimü", "'geheim#ü'", "'geheim's #ü'"])
def test_a_gateways_password_is_neither_guessed_nor_shown(tmp_path, password):
    with fails_with("bad_encoding", "is not UTF-8; save") as caught:
        load_gateway(tmp_path, password)
    assert "geheim" not in str(caught.value)


def test_a_passphrase_has_no_comments():
    with fails_with("bad_encoding"):
        files.decode_text("pass #wört".encode("cp1252"), "passphrase")


@pytest.mark.parametrize(
    "written",
    [
        *(rf'"D:\{name}"' for name in ("temp", "bin", "new", "files", "run", "etc", "x64", "keys")),
        r'"D:\u00e9tage"',
        r'"D:\U0001F600"',
        r'"keys\u2024"',
        r'".\uface"',
        r'"D:\\plant\u0041"',
        r'"D:\\plant\temp"',
        r'"\\nas\backup"',
        r'"\\nas\uface"',
        r'"/srv\temp"',
        r'"D:\"',
        r'"D:\" # the "',
        '"""D:\\\nkeys"""',
    ],
)
@pytest.mark.parametrize(
    "text",
    [
        "keys = PATH",
        "keys = 'k'\nkey_log = PATH",
        "keys = 'k'\n[[device]]\nurl = 'tcp://plc'\n[audit]\ndir = PATH",
        "keys = 'k'\nroute = []\n[mqtt]\nca_cert_path = PATH",
        "keys = 'k'\nroute = []\nmqtt.cert_path = PATH",
        "keys = 'k'\nroute = []\nmqtt = { key_path = PATH }",
    ],
    ids=["keys", "key_log", "dir", "ca_cert_path", "cert_path", "key_path"],
)
def test_a_windows_path_in_double_quotes_names_its_backslashes(load, text, written):
    with pytest.raises(config.SetupError, match=r"backslashes .* in single quotes"):
        load(text.replace("PATH", written))


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (r"'D:\temp\bin'", r"D:\temp\bin"),
        (r'"D:\\temp\\bin"', r"D:\temp\bin"),
        (r'"\\\\nas\\backup"', r"\\nas\backup"),
        (r'"D:\\S\u00fcd \u2013 2"', "D:\\Süd \u2013 2"),
        (r'"D:/S\u00fcd"', "D:/Süd"),
        (r'"S\u00fcd"', "Süd"),
        (r'"/srv/\"a\" \u0026 b"', '/srv/"a" & b'),
    ],
)
def test_a_path_that_is_escaped_on_purpose_is_kept(load, tmp_path, written, meant):
    assert load(SERVER.replace('"keys/plc1"', written)).keys == tmp_path / meant


def test_what_is_no_path_may_hold_any_escape(load):
    settings = load(CLIENT + '[mqtt]\nusername = "\\u0041"\npassword = "D:\\temp"').mqtt
    assert (settings.username, settings.password) == ("A", "D:\temp")


def test_fixed_choices_take_any_letter_case(load):
    settings = load(CLIENT + 'on_failure = "Silence"\n[mqtt]\ntls_version = "TLSv1.3"')
    assert (settings.route[0].on_failure, settings.mqtt.tls_version) == ("silence", "tlsv1.3")


@pytest.mark.parametrize("value", ["9520", '"9520"', '":9520"', '"127.0.0.1"'])
def test_metrics_are_on_loopback_unless_a_host_is_given(load, value):
    assert load(f"metrics = {value}\n{SERVER}").metrics == Address("127.0.0.1", 9520)


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (SERVER, "timeout", "timeuot", "device #1: unknown key 'timeuot'; did you mean 'timeout'?"),
        (SERVER, "listen", "colour", "unknown key 'colour'; the keys here are keys, "),
        (SERVER, "timeout = 1.0", "dry_run = true", "'dry_run'; move it to the top of the file"),
        (SERVER, "1.0", '"1s"', "device #1, timeout: '1s' is wrong; use a number, without quotes"),
        (SERVER, "1.0", "0", "timeout: 0 is wrong; use at least 0.01 (seconds)"),
        (SERVER, "1.0", "1500", "timeout: 1500 is wrong; use at most 1000 (seconds)"),
        (SERVER, "1.0", "nan", "timeout: nan is wrong"),
        (SERVER, "= 1\n", "= true\n", "max_in_flight: True is wrong; use a whole number"),
        (SERVER, "[[device]]", "[device]", "use double brackets, as [[device]]"),
        (SERVER, "tcp://", "", "device #1, url: '127.0.0.1:502' is not a device URL; write it as"),
        (SERVER, ":502\"", ":70000\"", "url: '127.0.0.1:70000' is not HOST:PORT; write it as"),
        (SERVER, '"0.0.0.0:5020"', "5020", "listen: 5020 is wrong; write it as text in quotes"),
        (SERVER, "0.0.0.0:5020", "5020", "listen: '5020' is not HOST:PORT"),
        (SERVER, '"pump"', '"main pump"', "name: 'main pump' is not a valid name; use up to 63"),
        (SERVER, "url =", "#", "device #1: the key 'url' is missing; add it"),
        (SERVER, "keys =", "#", "the key 'keys' is missing; add it"),
        (SERVER, "[[device]]", '[[device]]\nname="pump"\nurl="tcp://a"\n[[device]]', "two devices"),
        (SERVER, "[[device]]", "[audit]\nkeep = 0\n[[device]]", "audit, keep: 0 is wrong; use at"),
        (SERVER, '"keys/plc1"', '"C:\\keys"', "put a Windows path in single quotes"),
        (SERVER, "tcp://127.0.0.1:502", r"rtu://\\.\bth0", "url: this reads as"),
        (SERVER, "keys =", "```toml\nkeys =", "remove the lines of backticks"),
        (SERVER, "timeout = 1.0", "echo = True # C:\\", "write true and false in lower case"),
        (SERVER, '"pump"', "\u201cpump\u201d", "replace the curly quotes"),
        (SERVER, '"pump"', "pump", "is not valid TOML: Invalid value (at line 5, column 8)"),
        (CLIENT, ".0/24", ".7/24", "route #1, allow_from #1: '192.0.2.7/24' is not a network"),
        (CLIENT, '["192.0.2.0/24"]', '"192.0.2.0/24"', "is wrong; use a list, in [ ]"),
        (CLIENT, "timeout = 1.5", 'on_failure = "quiet"', "'quiet' is wrong; use 'close' or"),
        (CLIENT, "timeout = 1.5", "unit_map = { 1 = 256 }", "unit_map: this is wrong; use at"),
        (CLIENT, "timeout = 1.5", "unit_map = { x = 2 }", "unit_map has the key 'x'; write it as"),
        (CLIENT, "[[route]]", '[[route]]\nserver = "a"\n[[route]]', "two routes listen on 127.0"),
    ],
    ids=lambda value: "" if value in (SERVER, CLIENT) else value[:20],
)  # fmt: skip
def test_a_mistake_names_the_file_the_key_and_the_fix(load, tmp_path, text, old, new, message):
    with pytest.raises(config.SetupError) as caught:
        load(text.replace(old, new))
    assert str(caught.value).startswith(str(tmp_path / "site.toml"))
    assert message in str(caught.value)


def test_listening_off_loopback_needs_allow_from(load):
    open_to_all = CLIENT.replace("127.0.0.1", "0.0.0.0")
    assert load(open_to_all).route[0].allow_from
    with fails_with("bad_config", "say who may, with allow_from"):
        load(open_to_all.replace("allow_from", "#"))


def test_the_manual_lists_every_key():
    manual = (Path(__file__).parents[2] / "docs" / "configuration.md").read_text()
    shapes = (ServerSettings, DeviceSettings, AuditSettings, ClientSettings, RouteSettings)
    keys = {key for shape in shapes for key in shape.__struct_fields__}
    assert {
        key for key in keys if not any(f"`{f}`" in manual for f in (key, f"[{key}]", f"[[{key}]]"))
    } == set()
