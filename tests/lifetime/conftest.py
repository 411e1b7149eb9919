import pytest

from tests.support.simulation.fleet import Fleet


@pytest.fixture
def fleet():
    """A simulated plant in which a master at hmi works with plc1, enrolled with its MAC."""
    with Fleet(servers=("plc1",)) as fleet:
        fleet.enroll("plc1", "--mac", fleet.mac("plc1"))
        fleet.enroll("hmi")
        fleet.allow("hmi", "plc1")
        fleet.run(1)
        assert fleet.poll("hmi", "plc1")
        yield fleet
        assert not fleet.world.crashes
