"""The asyncio adapter: feeds bytes to a session, hands records to a handler, keeps one timer."""

import asyncio
from collections import deque
from collections.abc import Callable, Coroutine
from time import monotonic
from typing import Any

from modware.errors import LinkError, ModwareError, ProtocolError
from modware.protocol import codec, control, frames, limits
from modware.protocol.frames import REKEY, Kind
from modware.protocol.handshake import encode_refusal, raise_refusal
from modware.protocol.records import REQUEST, RESPONSE
from modware.protocol.session import Session
from modware.protocol.times import DEFAULT_TIMES, LinkTimes
from modware.runtime.events import LinkBytes, log
from modware.transport import sockets
from modware.transport.address import Address
from modware.transport.handler import Handler

_BATCH = 6  # records in one write. More would leave the peer idle while we gather them
_OF_STREAMS = (int(Kind.STREAM_DATA), int(Kind.STREAM_RECEIPT))


class Connection(asyncio.Protocol):
    """Until `start`, frames are read on demand with `receive`. After it, records are pushed."""

    session: Session

    def __init__(self, on_open: Callable[["Connection"], None] | None = None) -> None:
        self.error: ModwareError | None = None
        """Why the connection is closed; None while it is open."""
        self.established = self.congested = self._ahead = False
        self.dialled = self.takes_refusals = on_open is None
        """Refusals do not count from a stranger, who must not choose the codes that we log."""
        self.times = DEFAULT_TIMES
        """Our end's. Change them with `set_times`."""
        self._bytes = LinkBytes()
        self._congested_at = self._arrived_at = 0.0
        self._unsent = 0
        self._on_open = on_open
        self._loop = asyncio.get_running_loop()
        self._handler = Handler()
        self._buffer = b""
        self._frames: deque[tuple[int, bytes]] = deque()
        self._changed = asyncio.Event()
        self._batch: list[bytes] = []
        self._task: asyncio.Task[None] | None = None
        self._timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: Any) -> None:
        self._transport: asyncio.Transport = transport
        self._write = transport.write
        transport.set_write_buffer_limits(limits.WRITE_BUFFER)
        self.remote: Address = sockets.endpoint(transport, "peername")
        self.local: Address = sockets.endpoint(transport, "sockname")
        if self._on_open:
            self._on_open(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self.close(LinkError("closed", "the peer closed the connection"))

    def close(self, error: ModwareError | None = None) -> None:
        if self.error:
            return
        self._flush()
        self.error = error or LinkError("done", "closed by this end")
        self._transport.abort()  # close() would wait for ever on a peer that does not read
        self._changed.set()
        if self._timer:
            self._timer.cancel()
        if self._task and self._task is not asyncio.current_task():
            self._task.cancel()
        handler, self._handler = self._handler, Handler()
        handler.on_closed(self.error)

    async def wait_closed(self) -> ModwareError:
        while not self.error:
            self._changed.clear()
            await self._changed.wait()
        return self.error

    def status(self, name: str) -> dict[str, Any]:
        """Of an established session, as `modware status` lists a peer."""
        session = self.session
        return {
            "name": name,
            "up": True,
            "address": str(self.remote),
            "session_age": monotonic() - session.started,
            "round_trip": session.round_trip or None,
            "heartbeat": session.keepalive.heartbeat,
            "patience": session.keepalive.patience,
            "error": None,
        }

    def set_times(self, times: LinkTimes) -> None:
        self.times = times
        if self.established and not self.error:
            self.send(self.session.declare(times, monotonic()))

    def peer_is_older(self) -> bool:
        """Whether it has not answered our link times, and so keeps to the default ones."""
        session = self.session
        keepalive, told_at = session.keepalive, session.told_at
        waited = told_at is not None and monotonic() - told_at > keepalive.patience
        return waited and bool(self.times) and not keepalive.agreed

    def count_in(self, link: LinkBytes) -> None:
        """Also what it has carried so far."""
        if link is not self._bytes:
            link.sent += self._bytes.sent
            link.received += self._bytes.received
            self._bytes = link

    def send_gently(self) -> None:
        """Keep few bytes in flight, or a long message fills a slow link's queue for minutes."""
        sockets.small_send_buffer(self._transport)

    @property
    def busy(self) -> bool:
        return self._task is not None

    def spawn(
        self, work: Coroutine[Any, Any, None], after: Callable[[], None] | None = None
    ) -> None:
        """Run a handshake, one at a time. It fails with the connection, and the other way round."""
        if self._task:
            work.close()
            raise ProtocolError("bad_record", "a handshake began during another")
        self._task = self._loop.create_task(self._supervise(work))
        self._task.add_done_callback(lambda _: work.close())  # if cancelled before it began
        if after:
            self._task.add_done_callback(lambda _: after())

    async def _supervise(self, work: Coroutine[Any, Any, None]) -> None:
        try:
            await work
        except ModwareError as error:
            self.close(error)
        except Exception:
            log.exception("internal error")
            self.close(LinkError("internal_error", "internal error"))
        finally:
            self._task = None

    # Sending

    def send(self, data: bytes) -> None:
        if self._batch:
            self._batch.append(data)
        elif data and not self.error:
            try:
                self._write(data)
                self._bytes.sent += len(data)
            except RuntimeError:
                pass  # uvloop's word for a closed transport; connection_lost is on its way

    def send_soon(self, data: bytes) -> None:
        """Batch this with the other records of this turn of the loop, into one write."""
        if not self._batch:
            self._loop.call_soon(self._flush)
        self._batch.append(data)
        if len(self._batch) >= _BATCH:
            self._flush()

    def _flush(self) -> None:
        if self._batch:
            batch, self._batch = self._batch, []
            self.send(b"".join(batch))

    def send_frame(self, kind: Kind, body: bytes) -> None:
        if not self.error:
            if self.established:
                self.send(self.session.records.seal(kind + REKEY, body))
            else:
                self.send(frames.frame(kind, body))

    def send_control(self, message: control.Control | bytes) -> None:
        if not self.error:
            body = message if isinstance(message, bytes) else codec.encode(message)
            self.send(self.session.seal_control(body))

    def refuse(self, error: ModwareError) -> None:
        detail = getattr(error, "detail", b"")
        self.send_frame(Kind.REFUSAL, encode_refusal(error.code, str(error), detail))

    def pause_writing(self) -> None:
        self.congested, self._congested_at = True, monotonic()
        if self.established and not self.session.records.initiator:
            self._transport.pause_reading()  # take no more requests until it reads the responses

    def resume_writing(self) -> None:
        self.congested = False
        if not self.error:
            if not self._ahead:
                self._transport.resume_reading()
            self._handler.on_writable()

    # Receiving

    async def receive(self, *kinds: Kind, within: float | None = None) -> tuple[int, bytes]:
        """The next handshake or VerifyHost frame, which must be one of `kinds` or a refusal.

        A link's patience stretches `within`. In a rekey only the session's own life counts.
        """
        began = monotonic()
        while not self._frames:
            if found := frames.next_frame(self._buffer):
                self._frames.append(found[:2])
                self._buffer = found[2]
            elif self.error:
                raise self.error
            else:
                self._read_on()
                await self._await_bytes(began, within)
        kind, body = self._frames.popleft()
        if kind == Kind.REFUSAL and self.takes_refusals:
            raise_refusal(body)
        if kind not in kinds:
            raise ProtocolError(
                "bad_frame", f"frame type {kind:#04x} came instead of {kinds[0].name}"
            )
        return kind, body

    async def _await_bytes(self, began: float, within: float | None) -> None:
        self._changed.clear()
        if within is None or self.established:
            await self._changed.wait()
            return
        step = max(within, self.times.patience)
        steps = limits.PATIENT_STEPS if self.times.patience else 1
        deadline = min(max(began, self._arrived_at) + step, began + steps * step)
        try:
            async with asyncio.timeout(deadline - monotonic()):
                await self._changed.wait()
        except TimeoutError:
            raise LinkError(
                "timeout", f"{self.remote} is silent; check that it is a Modware port"
            ) from None

    def start(self, session: Session, handler: Handler) -> None:
        if self.error:
            raise self.error
        self.session, self._handler, self.established = session, handler, True
        self._timer = self._loop.call_later(session.profile.heartbeat / 2, self._tick)
        self.set_times(self.times)
        self._read_on()
        early, self._buffer = self._buffer, b""
        if early:
            self._feed(early)

    def data_received(self, data: bytes) -> None:
        if type(data) is not bytes:  # Windows' event loop may give a bytearray
            data = bytes(data)
        self._bytes.received += len(data)
        if self.established:
            self._feed(data)
        else:
            self._received_early(data)

    def _feed(self, data: bytes) -> None:
        session, now = self.session, monotonic()
        self._arrived_at = now
        if len(data) > limits.TURN and not session.records.initiator:
            self._ahead = True
            self._transport.pause_reading()
            self._loop.call_soon(self._next_turn, data[limits.TURN :])
            data = data[: limits.TURN]
        try:
            for kind, reference, plaintext in session.records.feed(data):
                session.heard = now
                if kind == REQUEST or kind == RESPONSE:  # noqa: SIM109 (quicker than `in`)
                    self._handler.on_record(reference, plaintext, now)
                else:
                    self._on_other(kind, reference, plaintext, now)
                if self.error:
                    return
        except ModwareError as error:
            self.close(error)

    def _next_turn(self, rest: bytes) -> None:
        """A long read is handled in parts, or one busy peer would hold up all the others."""
        if not self.error:
            self._ahead = False
            self._feed(rest)
            if not (self._ahead or self.congested or self.error):
                self._transport.resume_reading()

    def _received_early(self, data: bytes) -> None:
        """A stranger may be one frame ahead. A responder may follow Attest with a whole roster."""
        size = len(self._buffer) + len(data)
        if size > 4 + limits.MAX_FRAME:
            if not self.takes_refusals:
                return self.close(frames.too_long(size))
            self._ahead = True
            self._transport.pause_reading()  # it has not proved who it is yet
        self._buffer += data
        self._arrived_at = monotonic()
        self._changed.set()

    def _read_on(self) -> None:
        if self._ahead:
            self._ahead = False
            self._transport.resume_reading()

    def _on_other(self, kind: int, reference: Any, plaintext: bytes, now: float) -> None:
        session = self.session
        if kind in _OF_STREAMS:
            self._handler.on_stream(kind, plaintext, now)
        elif kind == Kind.HEARTBEAT:
            if answer := session.on_heartbeat(plaintext, now):
                self.send_soon(answer)
            self._handler.on_heartbeat()
        elif kind in (Kind.CONTROL, Kind.CONTROL_PART):
            body = session.on_control(kind, plaintext)
            message = None if body is None else control.decode(body)
            if isinstance(message, control.SetTimes):
                self.send(session.on_times(LinkTimes(message.heartbeat, message.patience), now))
            elif message and body:
                self._handler.on_control(message, body)
        elif kind == Kind.SWITCH:
            if not session.records.initiator:
                self.send(session.records.switch(reference))
                session.keyed = now
        elif kind == Kind.REKEY_HELLO:
            self._handler.on_rekey(plaintext)
        elif Kind.REKEY_HELLO < kind <= Kind.REKEY_ATTEST or kind == Kind.REKEY_REFUSAL:
            if not self._task or self._frames:
                raise ProtocolError("bad_record", "a handshake record came out of turn")
            self._frames.append((kind - REKEY, plaintext))
            self._changed.set()
        # Any other type is from a later version, and is skipped.

    def _tick(self) -> None:
        self._timer = self._loop.call_later(self.session.profile.heartbeat / 2, self._tick)
        now, keepalive = monotonic(), self.session.keepalive
        keepalive.arriving = self._arrived_at
        if self.congested and keepalive.declared.patience:
            self._count_progress(now)
        try:
            limit = self.session.profile.heartbeat + keepalive.patience
            if self.congested and now - self._congested_at > limit:
                raise LinkError("not_reading", "the peer has stopped reading")
            if heartbeat := self.session.tick(now, not self.congested):
                self.send(heartbeat)
            self._handler.on_tick(now)
        except ModwareError as error:
            self.close(error)

    def _count_progress(self, now: float) -> None:
        """On a slow link a peer that keeps taking our bytes is alive, though we are not reading."""
        unsent, self._unsent = self._unsent, self._transport.get_write_buffer_size()
        if self._unsent < unsent:
            self._congested_at = self.session.heard = now
