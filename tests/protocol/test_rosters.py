"""A roster sent as a change."""

from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from modware.protocol import codec, limits, rosters
from modware.protocol.control import Roster, RosterClient
from modware.protocol.crypto import sha256
from modware.protocol.rules import Rule

OWN = (bytes(32),)


def roster(accesses):
    clients = {
        name: RosterClient((bytes(422),), (Rule(access),))
        for name, access in sorted(accesses.items())
    }
    return Roster(OWN, clients=clients)


def change(old, new):
    marks = rosters.split(rosters.held(old).marks)
    return rosters.change_to(new, sha256(codec.encode(new)), marks)


some_rosters = st.dictionaries(st.sampled_from("abcdeF"), st.sampled_from(["read", "all"])).map(
    roster
)


@given(some_rosters, some_rosters)
def test_a_change_gives_exactly_the_new_roster(old, new):
    assert rosters.apply(old, change(old, new)) == new


@given(some_rosters, some_rosters, some_rosters)
def test_a_change_to_another_roster_than_the_held_one_gives_the_new_or_nothing(old, held, new):
    assert rosters.apply(held, change(old, new)) in (new, None)


def test_a_revoked_client_cannot_survive_in_a_roster_that_the_keyserver_did_not_know_of():
    known, held = roster({"hmi": "read"}), roster({"hmi": "read", "stolen": "all"})
    assert rosters.apply(held, change(known, replace(known, rotate=True))) is None


def test_a_revocation_among_200_clients_takes_few_bytes():
    accesses = {f"c{number}": "read" for number in range(200)}
    old = roster(accesses)
    del accesses["c7"]
    assert len(codec.encode(change(old, roster(accesses)))) < 150 < len(codec.encode(old)) / 500


def test_the_marks_of_any_roster_fit_one_message_and_a_change_still_fits_them():
    large = roster({f"c{number}": "read" for number in range(1500)})
    assert len(codec.encode(rosters.held(large))) <= limits.MAX_CONTROL
    assert rosters.apply(large, change(large, large)) == large
