"""A change costs what it touches, and a fleet that follows changes equals one loaded afresh."""

import contextlib
import random
import shutil
import sqlite3
from types import SimpleNamespace

import pytest
import sqlalchemy as sa

from keyserver.fleet import changes, enrollment, policy, upkeep
from keyserver.fleet.directory import set_addresses
from keyserver.fleet.enrollment import Description
from keyserver.fleet.rows import Rows
from keyserver.fleet.snapshot import Fleet
from keyserver.replica import rotations
from keyserver.storage import schema
from modware.errors import ModwareError, SetupError
from modware.protocol.crypto import sha256
from modware.protocol.rules import Rule
from tests.support.admin import (
    Admin,
    ask_to_rotate,
    live_keys,
    make_older,
    pinned,
    wait_until_rotated,
)
from tests.support.crowd import enroll_crowd
from tests.support.local import LocalPlant
from tests.support.tools import key, until

CLIENTS, SERVERS = ("hmi", "a-historian", "Zed"), ("plc1", "plc2", "Boiler")


def any_change(change, chance):
    client, server = chance.choice(CLIENTS), chance.choice(SERVERS)
    name = chance.choice((client, server))
    der = chance.randbytes(40)
    new = SimpleNamespace(der=der, fingerprint=sha256(der))
    live = [each.fingerprint for each in Fleet(change.db).live_keys(name)] or [b""]
    rule = Rule(chance.choice(("read", "write")))

    def enroll():
        # Now and then a name that was removed comes back in the other role.
        role = "client" if (name == client) == (chance.random() < 0.9) else "server"
        enrollment.register(change, name, role, Description(), replace=True)
        token = enrollment.issue_token(change, name, 60)
        if chance.random() < 0.8:
            enrollment.join(change, *token, new)

    def describe():
        addresses = chance.sample(["a:1", "b:2"], chance.randint(0, 2))
        dial_out, heartbeat = chance.choice((None, True, False)), chance.choice((0, 60))
        enrollment.describe(change, name, Description(addresses, None, heartbeat, 0, dial_out))

    weighted = {
        enroll: 4,
        describe: 3,
        lambda: set_addresses(change, [f"k:{chance.randint(1, 9)}"]): 1,
        lambda: policy.allow(change, client, server, rule): 5,
        lambda: policy.allow(change, client, server, rule.ending(change.now + 9, 9)): 2,
        lambda: policy.deny(change, client, server): 1,
        lambda: enrollment.seen_at(change, name, f"c:{chance.randint(1, 9)}"): 1,
        lambda: enrollment.revoke(change, name): 1,
        lambda: enrollment.remove(change, name): 1,
        lambda: enrollment.ask_to_rotate(change, name): 2,
        lambda: enrollment.accept_new_key(change, name, live[0], new, None): 4,
        lambda: enrollment.retire(change, name, live[-1], "forced"): 2,
    }
    chance.choices(list(weighted), weighted.values())[0]()


def contents(fleet):
    held = ("moment", "addresses", "proxies", "links", "keys", "tokens", "timed_rules", "rotating")
    return {each: getattr(fleet, each) for each in held}, {
        name: (fleet.rules(name), fleet.keys_of(name), fleet.roster(name))
        for name in CLIENTS + SERVERS
    }


def test_a_fleet_that_follows_changes_equals_one_loaded_afresh(local, database):
    local.init(database=database)
    chance, fleet, spared = random.Random(1), local.data_dir.fleet(), 0
    for _ in range(120):
        before = {name: fleet.roster(name) for name in CLIENTS + SERVERS}
        for _ in range(chance.choice((1, 1, 4))):
            with contextlib.suppress(ModwareError), local.change() as change:
                any_change(change, chance)
        with local.data_dir.store.read() as db:
            touched = changes.touched_since(db, fleet.moment)
            affected = fleet.take(Rows(db, touched))
            afresh, name = Fleet(db), chance.choice(CLIENTS + SERVERS)
            assert Fleet(db, [name]).roster(name) == afresh.roster(name)
        assert contents(fleet) == contents(afresh)
        others = set() if affected is None else before.keys() - affected
        assert all(before[name] == afresh.roster(name) for name in others)
        spared += len(others)
    assert spared > 400


def test_a_new_rule_affects_its_pair_and_not_their_other_peers(local):
    local.enroll_pair()
    local.enroll("plc2", "server")
    fleet = local.data_dir.fleet()
    local.allow(server="plc2")
    with local.data_dir.store.read() as db:
        rows = Rows(db, changes.touched_since(db, fleet.moment))
        assert fleet.take(rows) == {"hmi", "plc2"}


def test_a_part_of_the_fleet_refuses_to_guess_the_roster_of_a_peer(local):
    local.enroll_pair()
    with pytest.raises(AssertionError, match="plc1 is not loaded"):
        local.data_dir.fleet(["hmi"]).roster("plc1")


@pytest.mark.parametrize(
    "make",
    [
        lambda change: change.record("restore", "keyserver"),
        lambda change: change.record("of a later release", "all of area 7"),
        lambda change: [change.record("seen", "hmi") for _ in range(3)],
    ],
    ids=["a restore", "of an unknown kind", "of very many"],
)
def test_some_changes_may_have_touched_anything(local, monkeypatch, make):
    monkeypatch.setattr(changes, "_MOST_ENTRIES", 3)
    local.enroll_pair()
    since = local.data_dir.fleet().moment
    with local.change() as change:
        make(change)
        assert changes.touched_since(change.db, since) is None


def test_a_replica_notices_an_earlier_database_that_has_since_counted_further(local):
    """As after PostgreSQL has failed over to a standby that lacks the last changes."""
    local.enroll_pair(access=None)
    local.enroll("plc2", "server")
    watcher = local.start_keyserver().watcher
    local.allow(server="plc1")
    until(lambda: watcher.fleet.rules("plc1"))
    with local.change() as change:
        change.db.execute(schema.rules.delete())
        change.db.execute(schema.history.delete().where(schema.history.c.action == "allow"))
        for _ in range(2):
            enrollment.issue_token(change, "plc2", 60)
    until(lambda: not watcher.fleet.rules("plc1"))


@pytest.mark.parametrize(("changed", "keys_left"), [("plc2", 1), ("plc1", 2), ("hmi", 2)])
def test_an_old_key_is_retired_unless_a_later_change_concerns_it(local, changed, keys_left):
    local.enroll_pair()
    local.enroll("plc2", "server")
    old = ask_to_rotate(local, "plc1")["plc1"]
    with local.change() as change:
        enrollment.accept_new_key(change, "plc1", old, key("stranger").public, None)
    as_of = local.data_dir.fleet().moment
    with local.change() as change:
        enrollment.describe(change, changed, Description(heartbeat=60))
    upkeep.retire(local.data_dir, [upkeep.Finished("plc1", old, ["hmi"])], as_of)
    assert len(live_keys(local, "plc1")) == keys_left


def test_a_replica_forgets_a_token_a_month_after_its_end_without_loading_the_fleet(local, admin):
    local.init()
    admin.token("hmi"), admin.token("other")
    watcher = local.start_keyserver().watcher
    fleet, tokens = watcher.fleet, schema.tokens
    with local.data_dir.store.write() as db:
        db.execute(tokens.update().where(tokens.c.name == "hmi").values(expires=0))
    until(lambda: [token.name for token in list(watcher.fleet.tokens.values())] == ["other"])
    assert watcher.fleet is fleet


def test_a_replica_follows_its_own_new_key_without_loading_the_fleet(local, admin, device):
    local.start_all(device.url)
    fleet, old = local.keyserver.watcher.fleet, pinned(local.path / "hmi")
    admin("rotate", "keyserver")
    until(lambda: pinned(local.path / "hmi") != old)
    assert local.keyserver.watcher.fleet is fleet


@pytest.mark.parametrize("words", ["show", "remove", "rotate --force"])
def test_a_name_that_is_not_text_gets_an_error_and_not_a_query(local, admin, words):
    local.enroll_pair()
    assert "plc" in admin.fails(*words.split(), "plc\udcff")


def test_many_rotations_are_reviewed_in_turn_and_all_stay_reported(local, monkeypatch):
    monkeypatch.setattr(rotations, "_AT_ONCE", 2)
    local.init()
    names = enroll_crowd(local, 6)
    ask_to_rotate(local, *names)
    keyserver = local.start_keyserver(upkeep.RotationPolicy(rotation_grace=0))
    until(lambda: local.status(keyserver)["rotations_stuck"] == sorted(names))
    with local.change() as change:
        enrollment.revoke(change, names.pop())
    until(lambda: local.status(keyserver)["rotations_stuck"] == sorted(names))


def test_proxies_finish_their_rotations_while_the_keyservers_own_fails(
    local, admin, device, monkeypatch
):
    async def fail(_self):
        raise SetupError("cannot_write", "the disk is full")

    monkeypatch.setattr(rotations.Rotations, "_rotate_own_key", fail)
    local.start_all(device.url)
    old = {"hmi": live_keys(local, "hmi")[0]}
    make_older(local, 366)
    wait_until_rotated(local, old)
    local.logged("the disk is full")


@pytest.fixture
def database_steps():
    """Counts the instructions of SQLite's virtual machine, so a scan of any table shows."""
    steps = []

    def count(connection, _record):
        if isinstance(connection, sqlite3.Connection):
            connection.set_progress_handler(lambda: steps.append(1), 1)

    sa.event.listen(sa.Engine, "connect", count)
    yield steps
    sa.event.remove(sa.Engine, "connect", count)


def test_commands_and_upkeep_read_no_more_of_a_large_fleet_than_of_a_small(
    tmp_path, database_steps
):
    def costs(count):
        (path := tmp_path / "site").mkdir()
        with LocalPlant(path) as site:
            site.init()
            enroll_crowd(site, count)
            admin, fleet = Admin(site), site.data_dir.fleet()
            for words in (
                "enroll new --role server --address b:1",
                "allow client1 new --for 1h",
                "set server1 --heartbeat 60",
                "rotate server1",
                "show server1",
                "deny client2 server2",
                "revoke client3",
                "remove server4",
            ):
                database_steps.clear()
                admin(*words.split())
                upkeep.maintain(site.data_dir, upkeep.RotationPolicy())
                with site.change() as change:
                    new = SimpleNamespace(der=b"", fingerprint=sha256(words.encode()))
                    enrollment.install_key(change, "client0", new)
                with site.data_dir.store.read() as db:
                    rows = Rows(db, changes.touched_since(db, fleet.moment))
                    fleet.take(rows)
                yield words, len(database_steps)
        shutil.rmtree(path)

    small, large = dict(costs(20)), dict(costs(2000))
    assert all(small.values())
    assert large == pytest.approx(small, abs=200)
