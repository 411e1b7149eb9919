"""A replica follows the history, which an older release on the same database writes too."""

from tests.support.master import read, registers, write


def test_a_replica_follows_the_commands_of_the_release(plant, device):
    master = plant.start_all(device.url, access="read").wait_until_served()
    assert master.ask(write(0, 0)) != write(0, 0)

    def command(*words):
        assert "Confirmed by hmi, plc1" in plant.cli(*words, "--wait", 30, release=True).stdout

    command("allow", "hmi", "plc1", "--access", "write")
    assert master.ask(write(0, 0)) == write(0, 0)
    command("revoke", "hmi")
    assert master.ask(read()) != registers(0)
