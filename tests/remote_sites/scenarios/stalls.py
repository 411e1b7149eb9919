"""A link that stops for a while, and the soak's promises on one that also loses packets."""

import contextlib
import time

import pytest

from tests.remote_sites.load import LAG, Load
from tests.remote_sites.plant import eventually, remote_plant
from tests.soak.ledger import OK, UNKNOWN
from tests.support.emulator import CELLULAR, RADIO, SATELLITE, Nature
from tests.support.master import write


@contextlib.contextmanager
def stalled(link, seconds):
    link.stall(seconds)
    yield
    time.sleep(seconds)


@contextlib.contextmanager
def blacked_out(link, seconds):
    """Unlike in a stall the packets are lost, so TCP backs off and takes longer to resume."""
    nature = link.nature
    link.nature = nature._replace(loss=1)
    yield
    time.sleep(seconds)
    link.nature = nature


def connections_opened_after(path, fault, *flags):
    """For 20 s of it, under load. A session that is lost needs a new connection."""
    with remote_plant(path, CELLULAR) as plant:
        plant.enroll_site(*plant.address(), *flags)
        plant.start({"timeout": 3})
        plant.served()
        plain, plain_device = plant.plain_modbus()
        opened = plant.packets.connections()
        with Load(plant, [1], pause=0.2) as load:
            load.wait_for_more(30)
            with fault(plant.link, 20):
                plain.send(write(0, 1))
            ended = time.monotonic()
            load.wait_for_more(60)

        def keyserver_heard():
            return time.monotonic() - plant.server.status()["keyserver"]["last_contact_age"] > ended

        eventually(keyserver_heard, 60, "the site hearing the KeyServer again")
        assert load.violations(timeout=3) == {}
        # Plain Modbus outlives it too, but does the write however late it is.
        assert plain.receive()[7:] == write(0, 1)
        assert plain_device.heard[0].time > ended - LAG
        return plant.packets.connections() - opened


def test_a_stall_of_twenty_seconds_costs_no_session(tmp_path):
    assert connections_opened_after(tmp_path, stalled, "--patience", "30") == 0


def test_without_patience_that_stall_costs_both_sessions(tmp_path):
    assert connections_opened_after(tmp_path, stalled) >= 2


def test_twenty_seconds_in_which_every_packet_is_lost_cost_no_session(tmp_path):
    # TCP doubles its waits, so its first attempt afterwards may come almost as long again later.
    assert connections_opened_after(tmp_path, blacked_out, "--patience", "45") == 0


def keep_promises(path, nature, timeout, patience):
    with remote_plant(path, nature) as plant:
        plant.key_age = 2 * timeout
        plant.enroll_site(*plant.address(), "--patience", patience)
        plant.start({"timeout": timeout})
        recovery = 60 + 10 * patience
        plant.served(seconds=recovery)
        plant.client.rekey_often()
        with Load(plant, [1, 4]) as load:
            for fault, seconds in (
                (stalled, 0.8 * timeout),  # writes arrive around their deadlines
                (stalled, timeout + LAG + 0.5),  # and after them
                (blacked_out, timeout),
                (stalled, patience + 3),  # the session ends, with writes still on the link
            ):
                load.wait_for_more(recovery)
                with fault(plant.link, seconds):
                    pass
            load.wait_for_more(recovery)
        assert load.violations(timeout) == {}
        outcomes = load.outcomes()
        print(f"outcomes {dict(outcomes)}, {plant.server.sessions_opened()} sessions")
        assert outcomes[OK] and outcomes[UNKNOWN]
        assert plant.link.lost and plant.server.sessions_opened() > 1


def test_no_write_is_doubled_reordered_or_late_on_a_poor_link(tmp_path):
    radio_but_quicker = Nature(delay=0.05, loss=0.02, bit_rate=256e3, half_duplex=True)
    keep_promises(tmp_path, radio_but_quicker, timeout=1, patience=4)


@pytest.mark.parametrize(
    ("nature", "timeout", "patience"),
    [(SATELLITE, 3, 30), (RADIO, 15, 30)],
    ids=["satellite", "radio"],
)
def test_no_write_is_doubled_reordered_or_late_on_a_slow_link(tmp_path, nature, timeout, patience):
    keep_promises(tmp_path, nature, timeout, patience)
