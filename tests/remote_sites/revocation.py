"""A revocation that only the site can enforce."""

from concurrent.futures import ThreadPoolExecutor
from time import monotonic

from tests.remote_sites.plant import eventually, is_outage
from tests.support.master import write


def revoke_the_client(plant, master, seconds):
    """Asserts that its writes stop, and returns how many bytes the KeyServer sent for that."""
    port, before = plant.ports["keyserver"], plant.device.writes
    # The client must not hear of it, or it would stop by itself and the site would prove nothing.
    plant.wan.block_within_centre(port)
    assert plant.server.status()["peers"]
    began = monotonic()
    with ThreadPoolExecutor() as pool:  # the command itself waits for the site
        command = pool.submit(plant.cli, "revoke", "hmi")
        eventually(lambda: not plant.server.status()["peers"], seconds, "the site dropping hmi")
        bit = monotonic()
        command.result()
    sent = [each for each in plant.packets.select(port, True, began) if each.payload]
    print(
        f"the revocation bit {bit - began:.1f} s after the command was started, "
        f"and {bit - sent[0].time:.1f} s after it left the KeyServer"
    )
    assert is_outage(write(0, 99), master.ask(write(0, 99)))
    assert plant.device.writes == before
    return sum(len(each.payload) for each in sent)
