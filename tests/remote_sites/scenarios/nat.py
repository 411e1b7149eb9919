"""A site behind a carrier's NAT, whose server dials out."""

import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from modware.protocol import calls, codec, frames, limits
from modware.protocol.frames import Kind
from tests.remote_sites.load import Load
from tests.remote_sites.plant import eventually, remote_plant
from tests.support.emulator import CELLULAR, RADIO, Nature
from tests.support.master import Master, write
from tests.support.middlebox import receive_frame
from tests.support.tools import key, need
from tests.support.wan import CENTRE, NEXT_PUBLIC, PUBLIC, SITE

QUICK = ("--heartbeat", "2", "--patience", "4")
SIGNATURE = 3072 // 8  # bytes


def enroll(plant, times, *clients):
    plant.wan.start_nat()
    plant.enroll_site("--dial-out", *times, clients=clients)
    for name in clients:
        plant.administer("set", name, "--address", f"{CENTRE}:{plant.ports[name, 'accept']}")
    plant.keyserver = plant.start_keyserver()


def start_client(plant, name, timeout=3):
    accept = f"{CENTRE}:{plant.ports[name, 'accept']}"
    return plant.start_client({"timeout": timeout}, name, accept=accept)


def caller(client):
    """The host from which the server has called, if there is a session."""
    (peer,) = client.status()["peers"]
    return peer["up"] and peer["address"].partition(":")[0]


def test_a_server_behind_nat_serves_two_clients_and_outlives_its_mapping_and_address(tmp_path):
    need("conntrack")
    with remote_plant(tmp_path, CELLULAR) as plant:
        enroll(plant, QUICK, "hmi", "historian")
        server = plant.start_server(wait=False)
        clients = [start_client(plant, name) for name in ("hmi", "historian")]
        plain = plant.add_device(host=SITE)
        for address in (SITE, PUBLIC):
            with pytest.raises(TimeoutError):
                Master(plain.port, address, timeout=0.5)
        since, written = time.monotonic(), []

        def both_write():
            for client in clients:
                written.append(write(0, len(written)))
                assert plant.served(client.name).ask(written[-1]) == written[-1]

        both_write()
        for fault, address in (
            (plant.wan.forget_mappings, PUBLIC),
            (plant.wan.change_public_address, NEXT_PUBLIC),
        ):
            goal, began = server.sessions_opened() + 2, time.monotonic()
            fault()
            # No master asks meanwhile, so the server has to notice by itself.
            eventually(lambda: server.sessions_opened() >= goal, 60, "new calls")  # noqa: B023
            print(f"{fault.__name__}: both were back after {time.monotonic() - began:.1f} s")
            both_write()
            assert [caller(client) for client in clients] == [address] * 2
            eventually(
                lambda: (
                    plant.packets.connections(plant.ports["keyserver"], since=began)  # noqa: B023
                    and server.status()["keyserver"]["up"]
                ),
                60,
                "a new session with the KeyServer",
            )
        assert plant.device.writes == written
        assert plant.packets.connections(outward=True, since=since) == 0


def test_a_key_is_rotated_and_check_passes_behind_nat_on_the_radio(tmp_path):
    with remote_plant(tmp_path, RADIO) as plant:
        enroll(plant, ("--heartbeat", "60", "--patience", "30"), "hmi")
        client, server = start_client(plant, "hmi", timeout=30), plant.start_server()
        began = time.monotonic()
        plant.served(seconds=600)
        print(f"from the server's start to the first reply: {time.monotonic() - began:.1f} s")
        assert (report := plant.check("hmi"))["ok"], report
        with Load(plant, [1]) as load:
            plant.cli("rotate", "plc1", "--wait", "0")
            eventually(lambda: client.lines("VerifyHost passed")[1:], 600, "the new key verified")
            eventually(lambda: len(plant.data_dir.fleet().live_keys("plc1")) == 1, 600, "its end")
            load.wait_for_more(600)
        assert load.violations(timeout=30) == {}
        assert server.sessions_opened() == 1


class Impostor:
    """Calls hmi from the site as plc1, with a key of its own."""

    CALL = calls.encode(calls.Call("plc1", "hmi"))

    def __init__(self, plant):
        with plant.wan.site.inside():
            self._socket = socket.create_connection((CENTRE, plant.ports["hmi", "accept"]), 60)
        plant.cleanup.enter_context(self._socket)
        self._socket.sendall(frames.frame(Kind.CALL, self.CALL))

    def prove(self, claimed_key=None):
        challenge = receive_frame(self._socket)
        assert challenge[3] == Kind.CALL_CHALLENGE
        proof = codec.decode(calls.prove(self.CALL, challenge[4:], key("hmi")), calls.CallProof)
        proof = calls.CallProof(claimed_key or proof.public_key, proof.signature)
        self._socket.sendall(frames.frame(Kind.CALL_PROOF, codec.encode(proof)))
        return self

    def rest(self):
        """The frames that it is sent until the client hangs up."""
        found = []
        with pytest.raises(ConnectionError):
            while True:
                found.append(receive_frame(self._socket))
        return found


def test_a_caller_without_the_servers_key_gets_nothing_and_keeps_nobody_out(tmp_path):
    with remote_plant(tmp_path, Nature(delay=0.15)) as plant:
        enroll(plant, QUICK, "hmi")
        client = start_client(plant, "hmi")
        client.logged("roster applied")
        servers_key = plant.data_dir.fleet().live_keys("plc1")[0].der

        def gets_nothing(impostors):
            for impostor in impostors:
                found = impostor.rest()
                assert {frame[3] for frame in found} <= {Kind.CALL_CHALLENGE, Kind.REFUSAL}
                assert sum(map(len, found)) < SIGNATURE

        gets_nothing([Impostor(plant).prove(), Impostor(plant).prove(servers_key)])
        assert not plant.keyserver.lines("ticket")

        # In each round trip, more callers than may wait under one name arrive and fall silent.
        # They share the real server's address, as a carrier's other customers do.
        server, crowd, silent = plant.start_server(), limits.MAX_PATIENT_PER_NAME + 2, []

        def keep_calling():
            while not server.sessions_opened():
                assert len(silent) < 500, "the real server is kept out"
                silent.append(Impostor(plant))

        with ThreadPoolExecutor(crowd) as pool:
            for calling in [pool.submit(keep_calling) for _ in range(crowd)]:
                calling.result()
        assert len(silent) > crowd
        assert plant.keyserver.lines("ticket")
        master = plant.served()
        gets_nothing([Impostor(plant).prove(), Impostor(plant).prove(servers_key), *silent])
        assert master.ask(write(0, 1)) == write(0, 1)
        assert server.sessions_opened() == 1
