"""A request whose path dies before the reply is never sent again on the second path."""

from tests.remote_sites.plant import remote_plant
from tests.support.emulator import CELLULAR
from tests.support.master import failure, write
from tests.support.wan import SITE, SITE_SPARE

# Long enough for the second path to be up while the request is still within its deadline.
PATIENT = {"timeout": 30}


def test_failing_over_to_a_servers_second_address_resends_nothing(tmp_path):
    with remote_plant(tmp_path, CELLULAR) as plant:
        plant.enroll_site(*plant.address(SITE), *plant.address(SITE_SPARE))
        plant.start(PATIENT)
        master, device = plant.served(), plant.device

        def address():
            return plant.client.status()["peers"][0]["address"].partition(":")[0]

        def lose_the_reply(heard):
            plant.wan.lose_site_address(SITE)
            device.script = device.answer
            return device.answer(heard)

        assert address() == SITE
        device.script = lose_the_reply
        assert master.ask(write(0, 1)) == failure(write(0, 1), 0x0B)
        assert plant.served().ask(write(0, 2)) == write(0, 2)
        assert address() == SITE_SPARE
        assert device.writes == [write(0, 1), write(0, 2)]


def test_failing_over_to_a_devices_second_url_resends_nothing(tmp_path):
    with remote_plant(tmp_path, CELLULAR) as plant:
        first, second = plant.device, plant.add_device()
        plant.enroll_site(*plant.address())
        plant.start(PATIENT, {"url": [first.url, second.url]})
        master = plant.served()
        assert master.ask(write(0, 1)) == write(0, 1)
        assert not second.connections
        first.script = lambda _: first.stop()
        assert master.ask(write(0, 2)) == failure(write(0, 2), 0x0B)
        assert plant.served().ask(write(0, 3)) == write(0, 3)
        assert (first.writes, second.writes) == ([write(0, 1), write(0, 2)], [write(0, 3)])
