"""The `keyserver` and `modware join` commands without the cost of a process, and key checks."""

import contextlib
import itertools
import json
import sys
import time
from unittest import mock

from click.testing import CliRunner

from keyserver.cli import keyserver
from keyserver.fleet import enrollment
from keyserver.storage import schema
from modware.cli import common
from modware.cli.join import join
from modware.daemon import process
from modware.identity.dial import dial_keyserver
from modware.identity.directory import read_enrollment
from modware.identity.keyring import KeyRing
from modware.protocol.crypto import PublicKey, SoftwareKey, sha256
from modware.transport.address import Address
from tests.support import site as sites
from tests.support import tools
from tests.support.tools import HOST, until

_generate, _spares = SoftwareKey.generate, []


@contextlib.contextmanager
def spare_keys():
    """Inside, "new" keys are ones that earlier tests made, which saves most of a test's time."""
    numbers = itertools.count()

    def spare():
        number = next(numbers)
        while len(_spares) <= number:
            _spares.append(_generate())
        return _spares[number]

    def named(name):  # kept for all later tests, so it must never be a spare
        with mock.patch.object(SoftwareKey, "generate", _generate):
            return tools.key(name)

    with mock.patch.object(SoftwareKey, "generate", spare), mock.patch.object(sites, "key", named):
        yield


def _invoke(command, words, stdin, env):
    """Returns the exit status, stdout and stderr. An exception is a traceback, and fails."""
    with (
        CliRunner().isolation(stdin, env) as streams,
        mock.patch.object(sys, "argv", [command.name, *map(str, words)]),
        mock.patch.object(common, "logs"),
    ):
        try:
            common.run(command, command.name)
        except SystemExit as stop:
            sys.stdout.flush()
            sys.stderr.flush()
            return stop.code or 0, streams[0].getvalue().decode(), streams[1].getvalue().decode()


def _output(status, out, err):
    assert status == 0, out + err
    return out


def _one_line(status, out, err):
    assert status in (1, 2) and not out, out + err
    assert err.startswith("error: ") and err.count("\n") == 1, err
    assert "; " in err, f"no fix is offered: {err}"
    return err


class Admin:
    """Works on a Site's KeyServer, or on another `directory`."""

    def __init__(self, site, directory=None):
        self.site, self.directory = site, directory or site.directory

    def _run(self, words, env):
        return _invoke(keyserver, [*words, "--dir", self.directory], None, env)

    def __call__(self, *words, env=None):
        return _output(*self._run(words, env))

    def fails(self, *words, env=None):
        return _one_line(*self._run(words, env))

    def json(self, *words):
        return json.loads(self(*words, "--json"))

    def show(self, name):
        return self.json("show", name)

    def actions(self):
        return [(change["action"], change["subject"]) for change in self.json("history")]

    def token(self, name, role="client", *flags):
        return self("enroll", name, "--role", role, *flags).strip()

    def _join(self, token, keys, flags, stdin):
        return _invoke(join, [token, "--keys", self.site.path / keys, *flags], stdin, None)

    def join(self, token, keys, *flags, stdin=None):
        return _output(*self._join(token, keys, flags, stdin))

    def join_fails(self, token, keys, *flags):
        return _one_line(*self._join(token, keys, flags, None))

    def wait_until_confirmed(self, *names):
        def confirmed():
            proxies = {proxy["name"]: proxy for proxy in self.json("list")}
            return all(proxies[n]["online"] and proxies[n]["confirmed"] for n in names)

        patiently(confirmed, f"confirmation by {names}")


def patiently(condition, what):
    """`until` for a condition that costs a database query, or waits for RSA keys to be made."""
    return until(lambda: condition() or time.sleep(0.08), 90, what)


def live_keys(site, name):
    """Fingerprints, newest first."""
    fleet = site.data_dir.fleet()
    if name == "keyserver":
        return [fleet.fingerprint]
    return [key.fingerprint for key in fleet.live_keys(name)]


def key_files(path):
    return sorted(file.name for file in path.glob("private-*.pem"))


def newest_key(path, passphrase=None):
    return KeyRing(path, passphrase).first()


def pinned(path):
    return sha256(read_enrollment(path).keyserver_key)


def make_older(site, days):
    """Every key, the KeyServer's too."""
    with site.change() as change:
        for table in (schema.keys, schema.authority):
            change.db.execute(table.update().values(created=table.c.created - days * 86400))
        change.record("test", "time passes")


def ask_to_rotate(site, *names):
    """Returns the fingerprints that are on their way out."""
    old = {name: live_keys(site, name)[0] for name in names}
    with site.change() as change:
        for name in names:
            enrollment.ask_to_rotate(change, name)
    return old


def wait_until_rotated(site, old):
    """The old keys are gone from the database and from the boxes."""
    for name, fingerprint in old.items():
        patiently(
            lambda n=name, f=fingerprint: (
                f not in live_keys(site, n) and len(key_files(site.path / n)) == 1
            ),
            f"the end of the rotation of {name}",
        )


def greet_keyserver(site, name, key, replica="keyserver"):
    """A handshake and no more. Raises Refused."""

    async def greet():
        address = Address(HOST, site.ports[replica])
        public = site.data_dir.fleet().chain[-1].public_key
        connection, _ = await dial_keyserver(address, name, [key], PublicKey(public))
        connection.close()

    process.run(greet())
