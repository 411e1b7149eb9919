"""What an MQTT 5 broker, or a publisher behind it, may ask of the bridge."""

import paho.mqtt.client as paho
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from tests.support.broker import (
    ODD_PROPERTY,
    PASSWORD,
    USER,
    ScriptedBroker,
    packet,
    publish_packet,
    tcp,
)
from tests.support.device import TcpServer
from tests.support.tools import until

GUARDED = {"username": USER, "password": PASSWORD, "mqtt_protocol": "5"}
PING, PUBLISH_AT_QOS_1 = 0xC0, 0x32
NONSENSE = publish_packet(b"?", properties=b"")


def scripted(rig, properties, **mqtt):
    broker = rig.enter(ScriptedBroker(properties))
    rig.launch(port=broker.port, mqtt_protocol="5", **mqtt)
    rig.healthy()
    return broker


def test_a_request_is_answered_whatever_its_properties_hold(rig):
    rig.start(mqtt_protocol="5")
    controller = rig.controller(protocol=paho.MQTTv5)
    for name, value in [
        ("UserProperty", ("k", "\ufeff")), ("UserProperty", ("\ufeffk", "v" * 60_000)),
        ("ContentType", "\ufefftext"), ("ResponseTopic", "\ufeff"), ("CorrelationData", b"\0\xff"),
    ]:  # fmt: skip
        properties = Properties(PacketTypes.PUBLISH)
        setattr(properties, name, value)
        assert controller.ask(tcp(1, "3 1 1"), properties=properties) == "1 OK 0"
    assert len(rig.local.lines("subscribed")) == 1


def test_a_broker_that_takes_only_qos_0_gets_its_responses_at_qos_0(rig):
    port = rig.start_broker("max_qos 0").guarded_port
    controller = rig.start(port=port, **GUARDED)
    for cookie in range(30):  # more than may be in flight, and none is acknowledged
        assert controller.ask(tcp(cookie, "3 1 1")) == f"{cookie} OK 0"
    assert controller.ask("nonsense") == "0 ERROR: INVALID REQUEST"
    assert controller.last.qos == 0


def test_values_that_exceed_the_brokers_packet_size_become_an_error(rig):
    rig.start_broker("max_packet_size 100")
    controller = rig.start(mqtt_protocol="5")
    assert controller.ask(tcp(1, "3 1 125")) == "1 ERROR: Response too long"
    assert controller.ask(tcp(22, "3 1 40")) == "22 OK" + " 0" * 40  # a packet of 100 bytes
    assert controller.ask(tcp(333, "3 1 40")) == "333 ERROR: Response too long"
    assert (rig.count("response_too_long"), len(rig.local.lines("subscribed"))) == (2, 1)


def test_a_response_that_the_brokers_acl_refuses_is_reported(rig, tmp_path):
    (tmp_path / "acl").write_text(f"user {USER}\ntopic read request\n")
    port = rig.start_broker(f"acl_file {tmp_path / 'acl'}").guarded_port
    rig.start(port=port, **GUARDED).send(tcp(1, "3 1 1"))
    assert rig.local.logged("Not authorized; check its ACL")["reason"] == "response_dropped"


def test_no_more_responses_are_in_flight_than_the_brokers_receive_maximum(rig):
    broker = scripted(rig, b"\x21\0\2", ping_interval=0.1)
    broker.inject(NONSENSE * 5)
    until(lambda: rig.count("invalid_request") == 5)
    for acknowledged in range(4):
        pings = len(broker.bodies(PING))
        until(lambda pings=pings: len(broker.bodies(PING)) >= pings + 2)  # all before it has come
        responses = broker.bodies(PUBLISH_AT_QOS_1)
        assert len(responses) == acknowledged + 2
        broker.inject(packet(0x40, responses[acknowledged][10:12]))
    broker.inject(packet(0x40, responses[-1][10:12]))


def test_the_brokers_keep_alive_shortens_the_pings(rig):
    broker = scripted(rig, ODD_PROPERTY + b"\x13\0\1", ping_interval=60)
    assert until(lambda: broker.bodies(PING)[1:])


def test_nothing_is_sent_that_is_over_the_brokers_packet_size(rig):
    broker = scripted(rig, b"\x27\0\0\0\x20")
    broker.inject(NONSENSE)
    until(lambda: rig.count("response_dropped"))
    assert broker.bodies(PUBLISH_AT_QOS_1) == []


def test_the_reason_that_a_broker_gives_for_closing_is_passed_on(rig):
    scripted(rig, b"").inject(packet(0xE0, b"\x8e" + bytes((len(ODD_PROPERTY),)) + ODD_PROPERTY))
    assert rig.local.logged("Session taken over")["reason"] == "broker_lost"


def test_at_qos_0_a_broker_that_never_reads_cannot_grow_the_bridge(rig):
    class Deaf(TcpServer):
        def serve(self, sock):
            for answer in (packet(0x20, b"\0\0\2\x24\0"), packet(0x90, b"\0\1\0\0")):
                sock.recv(4096)
                sock.sendall(answer)
            while True:
                sock.sendall(NONSENSE * 100)

    def held_back():
        """The bytes that wait to be written, once the bridge has stopped reading."""
        connection = rig.bridge._link.connection
        transport = connection and connection._stream._transport
        return transport and not transport.is_reading() and transport.get_write_buffer_size()

    port = rig.enter(Deaf()).port
    rig.launch(port=port, mqtt_protocol="5", response_topic="t" * 1000, ping_interval=60)
    assert until(lambda: rig.local.call(held_back), what="a pause in reading") < 2**17
