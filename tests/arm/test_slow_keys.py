"""A processor that takes minutes to make an RSA key. Here a key takes until the test says so."""

import signal
import subprocess
import sys
import threading
from unittest import mock

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from keyserver.fleet import authority
from modware.errors import ProtocolError
from modware.identity import keyfile, pkcs11
from modware.protocol.crypto import Label, SoftwareKey
from modware.runtime import notices
from tests.support.admin import Admin, ask_to_rotate, key_files, live_keys, make_older
from tests.support.tools import key, until


@pytest.fixture
def slow(monkeypatch):
    """The next key is made only once `finish` is set. Any further ones come at once."""
    for name in ("keyserver", "hmi", "plc1"):
        key(name)
    made, state = key("slow"), mock.Mock(begun=threading.Event(), finish=threading.Event())
    further = iter([key("hmi"), key("plc1")])

    def generate():
        if state.begun.is_set():
            return next(further)
        state.begun.set()
        state.finish.wait(60)
        return made

    monkeypatch.setattr(SoftwareKey, "generate", generate)
    state.fingerprint = made.public.fingerprint
    yield state
    state.finish.set()


def start_rotating_keyserver(local, slow):
    local.init()
    make_older(local, 366)
    service = local.start_keyserver()
    until(slow.begun.is_set)
    return service


def test_a_box_joins_while_the_keyserver_makes_its_next_key(local, slow):
    start_rotating_keyserver(local, slow)
    admin = Admin(local)
    assert "Joined as client hmi" in admin.join(admin.token("hmi"), "hmi")
    assert live_keys(local, "keyserver") == [key("keyserver").public.fingerprint]
    slow.finish.set()
    until(lambda: live_keys(local, "keyserver") == [slow.fingerprint])


def test_a_rotation_by_hand_may_overtake_the_key_that_is_being_made(local, slow):
    service = start_rotating_keyserver(local, slow)
    authority.rotate(local.data_dir, local.data_dir.fleet(), "test")
    until(lambda: key_files(local.directory) == ["private-2.pem"])
    with mock.patch.object(authority, "rotate", wraps=authority.rotate) as rotate:
        slow.finish.set()
        until(lambda: rotate.called)
        local.run(service.watcher.write(int))  # it is behind the rotation in the queue
    assert live_keys(local, "keyserver") == [key("hmi").public.fingerprint]
    assert key_files(local.directory) == ["private-2.pem"]
    assert not local.lines("upkeep failed")


_NEVER_A_KEY = """
import threading
from modware.cli.main import main
from modware.protocol.crypto import SoftwareKey
def generate():
    print("begun", flush=True)
    threading.Event().wait()
SoftwareKey.generate = generate
main()
"""


@pytest.mark.parametrize("command", ["join", "client"])
def test_a_process_stops_in_the_middle_of_making_a_key(local, command):
    local.enroll_pair()
    if command == "join":
        words = [Admin(local).token("panel"), "--keys", local.path / "panel"]
        stop, status = signal.SIGINT, 130
    else:
        ask_to_rotate(local, "hmi")
        local.start_keyserver()
        words, stop, status = ["--config", local.client_config()], signal.SIGTERM, 0
    with subprocess.Popen(
        [sys.executable, "-c", _NEVER_A_KEY, command, *words], stdout=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a parent may ignore it
    ) as process:  # fmt: skip
        try:
            assert process.stdout.readline() == b"begun\n"
            process.send_signal(stop)
            assert process.wait(20) == status
        finally:
            process.kill()


@pytest.mark.parametrize("command", ["init", "enroll", "rotate", "join"])
def test_a_slow_command_says_on_stderr_that_it_makes_a_key(local, slow, monkeypatch, command):
    local.init()
    admin, said = Admin(local), []
    token = admin.token("hmi")
    if command == "join":
        local.start_keyserver()

    def echo(text, err):
        said.append((text, err))
        slow.finish.set()

    monkeypatch.setattr(notices, "_OTHERWISE", 0.01)
    monkeypatch.setattr(notices, "click", mock.Mock(echo=echo))
    printed = {
        "init": lambda: Admin(local, local.path / "new")("init", "--address", "127.0.0.1:1"),
        "enroll": lambda: admin("enroll", "new", "--role", "client", "--out", local.path / "new"),
        "rotate": lambda: admin("rotate", "keyserver"),
        "join": lambda: admin.join(token, "hmi"),
    }[command]()
    assert said == [("Making an RSA key. On a small computer this can take minutes.", True)]
    assert printed.count("\n") == 1


def test_the_primes_of_a_key_to_escrow_are_tested_in_another_process():
    """In this one the test would hold the GIL, and so starve the watchdog."""
    load = serialization.load_pem_private_key
    with mock.patch.object(serialization, "load_pem_private_key", wraps=load) as loaded:
        assert keyfile.parse_untrusted(key("plc1").pem()).public.der == key("plc1").public.der
    assert [call.kwargs for call in loaded.mock_calls] == [{"unsafe_skip_rsa_key_validation": True}]


def test_a_key_to_escrow_whose_numbers_do_not_fit_is_still_refused():
    n = key("plc1")._key.private_numbers()
    wrong = rsa.RSAPrivateNumbers(n.p, n.q, n.d, n.dmp1 + 2, n.dmq1, n.iqmp, n.public_numbers)
    pem = SoftwareKey(wrong.private_key(unsafe_skip_rsa_key_validation=True)).pem()
    with pytest.raises(ProtocolError, match="not an RSA private key"):
        keyfile.parse_untrusted(pem)


def test_a_key_in_a_token_answers_its_first_ticket_without_making_a_key(monkeypatch):
    label, n = next(iter(Label)), key("plc1")._key.private_numbers()
    wrapped = int.from_bytes(key("plc1").public.wrap(label, b"secret"))
    padded = pow(wrapped, n.d, n.public_numbers.n).to_bytes(384)
    pkcs11._scratch_key.cache_clear()
    monkeypatch.delattr(rsa, "generate_private_key")
    assert pkcs11._decode_oaep(label, padded) == b"secret"
