"""What is read from disk."""

import atexit
import functools
import shutil
import tempfile
from functools import partial
from pathlib import Path

from modware.audit import chain, verify
from modware.cli import config
from modware.client.settings import ClientSettings
from modware.identity.directory import Enrollment
from modware.runtime import files
from modware.server.settings import ServerSettings
from tests.fuzz import Target
from tests.fuzz.protocol import CLIENT, KEYSERVER, SIGNATURE, credulity

SERVER_TOML = """keys = "keys/plc1"
listen = "[::]:5020"
metrics = 9100
max_offline = 60
[audit]
keep = 3
[[device]]
name = "pump"
url = "tcp://plc.example:502"
timeout = 1.0
max_in_flight = 4
[[device]]
name = "bus"
url = "rtu:///dev/ttyUSB0?baud=9600&parity=even"
echo = true
"""
CLIENT_TOML = """keys = 'keys'
sign_writes = true
[[route]]
listen = "192.0.2.1:502"
destination = "192.0.2.7:502"
server = "plc1"
allow_from = ["192.0.2.0/24"]
unit_map = { 1 = 255 }
on_failure = "close"
[mqtt]
host = "broker.example"
request_topic = "a/+/b"
qos = 1
target = [{ name = "192.0.2.7:502", server = "plc1" }]
[[mqtt.rule]]
ip = "192.0.2.0/24"
port = 502
slave_id = 1
function = "3,4"
register_address = "0-9"
"""


@functools.cache
def _scratch():
    directory = tempfile.mkdtemp(prefix="modware-fuzz-")
    atexit.register(shutil.rmtree, directory)
    return Path(directory) / "input"


def stored(data):
    _scratch().unlink(missing_ok=True)  # to overwrite it would wait for the disk
    _scratch().write_bytes(data)
    return _scratch()


def parse_settings(shape, data):
    path = stored(data)
    config.build(shape, config.read(path), path)


def _settings(shape, text):
    saved = (text.encode(), text.replace("\n", "\r\n").encode("utf-16"))
    return Target(partial(parse_settings, shape), lambda: saved)


def parse_identity(data):
    files.load(stored(data), Enrollment, "enroll again")


def identity_seeds():
    yield files.dump(Enrollment(files.FORMAT, "hmi", "client", KEYSERVER.der, ("192.0.2.1:5020",)))


def parse_audit(data):
    with credulity(verify):
        return verify.verify([stored(data)]).problems


def audit_seeds():
    signed = {"key": CLIENT.fingerprint.hex(), "signature": SIGNATURE[:4].hex()}
    write = {
        "event": "write", "client": "hmi", "device": "pump", "unit": 1, "function": 6,
        "addresses": "1", "pdu": "0600010002", "outcome": "ok", "session": "00" * 32,
        "serial": 1, "asked_device": "",
    }  # fmt: skip
    entries = (
        {"event": "file", "server": "plc1", "kept_from": 1},
        {"event": "start", "server": "plc1"},
        {"event": "key", "public_key": CLIENT.der.hex()},
        write | signed,
        {"event": "gap", "lost": 3},
        {"event": "stop"},
        {"event": "seal", "server": "plc1"} | signed,
    )
    log, previous = b"", chain.START
    for seq, entry in enumerate(entries, 1):
        line, previous = chain.encode(seq, "2026-01-01T00:00:00.000+00:00", entry, previous)
        log += line
    return log, log + b'{"v":1,"se'


TARGETS = {
    "server-toml": _settings(ServerSettings, SERVER_TOML),
    "client-toml": _settings(ClientSettings, CLIENT_TOML),
    "identity": Target(parse_identity, identity_seeds),
    "audit": Target(parse_audit, audit_seeds),
}
