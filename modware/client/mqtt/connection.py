"""One MQTT session with the broker: its subscription, its pings and its responses."""

import asyncio
import math
import ssl
from collections import deque
from collections.abc import Callable
from time import monotonic
from typing import Any, NamedTuple

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from modware.client.mqtt import packets, stream
from modware.client.mqtt.settings import MqttSettings
from modware.errors import LinkError, ModwareError, ProtocolError
from modware.runtime import tasks

MAX_UNSENT = 1024  # responses that the broker has not acknowledged
_MAX_IN_FLIGHT = 20  # of those, on the wire; an MQTT 3 broker cannot say how many it takes
_PATIENCE = 20  # seconds for any answer from the broker, unless keepalive is shorter
_CHECK_LOGIN = "check username, password, client_id and mqtt_protocol"
_VERSIONS = {"3.1": paho.MQTTv31, "3.1.1": paho.MQTTv311, "5": paho.MQTTv5}


class Delivery(NamedTuple):
    message: bytes
    sent: float
    """When the broker sent it, on our clock, to within about the ping interval."""
    retained: bool
    replayed: bool
    """The broker says that this comes from its store, or that it has sent it before."""


class Connection:
    """Always a clean session at QoS 0, so that the broker stores, queues and repeats nothing.

    That also keeps messages in order with the answers to our pings: whatever follows an answer
    left the broker after that ping left us. This is how a message gets its date.
    """

    def __init__(
        self,
        settings: MqttSettings,
        client_id: str,
        tls: ssl.SSLContext | None,
        deliver: Callable[[Delivery], None],
        on_ready: Callable[["Connection"], None],
        on_dropped: Callable[[str], None],
    ) -> None:
        """`on_ready` is called once it is subscribed. `on_dropped` hears why a response is lost."""
        self._settings, self._tls = settings, tls
        self._deliver, self._on_ready, self._on_dropped = deliver, on_ready, on_dropped
        self._version5 = settings.mqtt_protocol == "5"
        self._patience = min(settings.keepalive or _PATIENCE, _PATIENCE)
        self._limits = packets.BrokerLimits()
        self._reader = packets.PacketReader()
        self._accepted = self._subscribed = False
        self._asked = -math.inf  # when we sent the last ping
        self._vouched = -math.inf  # the latest date that a message can get
        self._answered = asyncio.Event()
        self._delivered: deque[Delivery] = deque()
        self._waiting: deque[str] = deque()
        self._in_flight: set[int] = set()
        self._failure: asyncio.Future[ModwareError] = asyncio.get_running_loop().create_future()
        self._client = self._new_client(client_id)
        self._stream = stream.Stream(self._client, self._on_data, self._send, self._on_lost)

    def _new_client(self, client_id: str) -> paho.Client:
        client = paho.Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=None if self._version5 else True,  # in MQTT 5 a first connect is clean
            protocol=_VERSIONS[self._settings.mqtt_protocol],
            reconnect_on_failure=False,
        )
        if self._settings.username:
            client.username_pw_set(self._settings.username, self._settings.password)
        client.max_inflight_messages = 0  # we count: paho's is fixed before the broker names its
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_subscribe, client.on_publish = self._on_subscribe, self._on_publish
        client.on_message = self._on_message
        return client

    async def run(self) -> ModwareError:
        """Connect, subscribe and deliver, until it fails. Returns why."""
        serving = asyncio.create_task(self._serve())
        try:
            return await asyncio.shield(self._failure)
        finally:
            healthy = self._subscribed and not self._failure.done()
            self._fail("stopping", "the bridge is stopping")
            serving.cancel()
            await self._stream.close(politely=healthy)
            await tasks.cancel([serving])

    def _fail(self, code: str, message: str) -> None:
        if not self._failure.done():
            self._failure.set_result(LinkError(code, message))

    def _fail_with(self, error: Exception) -> None:
        explained = stream.explain(error)
        self._fail(explained.code, str(explained))

    async def _serve(self) -> None:
        settings = self._settings
        try:
            await self._stream.open(settings.host, settings.port, settings.keepalive, self._tls)
            self._stream.flush()
            while not self._subscribed:
                await self._answer()
            await self._ping()
        except Exception as error:  # whatever it is, the link must try again
            self._fail_with(error)

    # Pings

    @property
    def _interval(self) -> float:
        """Half of a keep-alive, since brokers round theirs to whole seconds."""
        keepalives = (self._settings.keepalive, self._limits.keepalive)
        return min([self._settings.ping_interval, *(each / 2 for each in keepalives if each)])

    async def _ping(self) -> None:
        while True:
            # After a stall, wait a whole interval: a broker that was frozen answers a ping before
            # it has passed on its backlog, and that backlog must keep the old date.
            elapsed = monotonic() - self._asked
            await asyncio.sleep(self._interval - (elapsed if elapsed < self._interval else 0))
            self._answered.clear()
            self._asked = monotonic()
            self._stream.flush(packets.PING)
            await self._answer()

    async def _answer(self) -> None:
        async with asyncio.timeout(self._patience):
            await self._answered.wait()
        self._answered.clear()

    def _on_answer(self) -> None:
        due = self._asked + self._interval
        self._vouched = due if monotonic() < due else self._asked
        self._answered.set()

    # Responses

    @property
    def _qos(self) -> int:
        """1, as the gateway's, where the broker takes it."""
        return min(1, self._limits.qos)

    @property
    def unsent(self) -> int:
        return len(self._waiting) + len(self._in_flight)

    def fits(self, response: str) -> bool:
        size = packets.publish_size(self._settings.response_topic, response, self._qos)
        return size <= self._limits.packet_size

    def respond(self, response: str) -> None:
        if not self.fits(response):
            self._on_dropped("it is over the broker's maximum packet size; raise that")
        elif self.unsent >= MAX_UNSENT:
            self._on_dropped("the broker is far behind; check the link to it, or poll less")
        else:
            self._waiting.append(response)
            self._send()

    def _send(self) -> None:
        window = min(_MAX_IN_FLIGHT, self._limits.in_flight)
        while self._waiting and self._stream.writable and len(self._in_flight) < window:
            topic = self._settings.response_topic
            sent = self._client.publish(topic, self._waiting.popleft(), self._qos)
            if sent.rc:
                self._on_dropped("the connection is failing; the controller must ask again")
            elif self._qos:
                self._in_flight.add(sent.mid)
            self._stream.flush()

    # What the broker sends

    def _on_data(self, data: bytes) -> None:
        try:
            for packet in self._reader.feed(data):
                if self._failure.done():
                    return
                self._on_packet(packet)
        except ProtocolError as error:
            self._fail(error.code, f"{error}; check that this is an MQTT broker's port")
        except Exception as error:  # the library raises many kinds on a malformed packet
            why = f"cannot handle what it sent ({type(error).__name__})"
            self._fail("bad_broker", f"{why}; check that this is an MQTT broker's port")
        else:
            self._stream.flush()
            self._send()

    def _on_packet(self, packet: packets.Packet) -> None:
        if (packet.kind == packets.CONNACK) == self._accepted:
            raise ProtocolError("bad_broker", "it must send one CONNACK, before all else")
        if packet.kind == packets.CONNACK and self._version5:
            self._limits = packets.limits_of(packet)
        elif packet.kind == packets.CONNACK and packet.body == b"\0\1":  # paho would not say so
            return self._fail("broker_refused", f"it refuses this MQTT version; {_CHECK_LOGIN}")
        elif packet.kind == packets.PINGRESP and self._subscribed:
            self._on_answer()
        if not self._stream.hand_to_paho(packets.simplified(packet, self._version5)):
            raise ProtocolError("bad_broker", "it sent a malformed packet")
        while self._delivered:
            self._deliver(self._delivered.popleft())

    def _on_lost(self, error: Exception | None) -> None:
        if isinstance(error, ssl.SSLError) and not isinstance(error, ssl.SSLEOFError):
            return self._fail_with(error)
        fix = "see its log, and whether another client has the same client_id"
        if not self._accepted:
            fix = f"{stream.CHECK_LISTENER}, and whether it wants a client certificate"
        self._fail("broker_lost", f"it closed the connection; {fix}")

    # paho's callbacks, which start with the client and its user data. None may send a response:
    # paho holds a lock meanwhile, and takes it again to write at QoS 0.

    def _on_connect(self, _: Any, __: Any, flags: Any, reason: ReasonCode, *___: Any) -> None:
        if reason.is_failure:
            return self._fail("broker_refused", f"it says: {reason}; {_CHECK_LOGIN}")
        self._accepted, self._asked = True, monotonic()
        self._answered.set()
        # Only MQTT 5 can mark a retained message that is delivered as it is published.
        options = SubscribeOptions(qos=0, retainAsPublished=True, retainHandling=2)
        topic = self._settings.request_topic
        self._client.subscribe(topic, options=options if self._version5 else None)

    def _on_subscribe(
        self, _: Any, __: Any, mid: int, granted: list[ReasonCode], *___: Any
    ) -> None:
        if not granted or granted[0].is_failure:
            topic = self._settings.request_topic
            self._fail("broker_refused", f"it refuses a subscription to {topic}; check its ACL")
        elif not self._subscribed:
            self._subscribed = True
            self._on_answer()
            self._on_ready(self)

    def _on_message(self, _: Any, __: Any, message: paho.MQTTMessage) -> None:
        sent = min(monotonic(), self._vouched)
        replayed = message.dup or (message.retain and not self._version5)
        self._delivered.append(Delivery(bytes(message.payload), sent, message.retain, replayed))

    def _on_publish(self, _: Any, __: Any, mid: int, reason: ReasonCode, *___: Any) -> None:
        self._in_flight.discard(mid)
        if reason.is_failure:
            self._on_dropped(f"the broker says: {reason}; check its ACL and its limits")

    def _on_disconnect(
        self, _: Any, __: Any, flags: paho.DisconnectFlags, reason: ReasonCode, *___: Any
    ) -> None:
        if flags.is_disconnect_packet_from_server:
            fix = "see its log, and whether another client has the same client_id"
            self._fail("broker_lost", f"it closed the connection and says: {reason}; {fix}")
