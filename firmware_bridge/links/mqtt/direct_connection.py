"""A connection that reads and writes packets straight on the event loop's transport. Three kinds of traffic need it.

- Frames are confirmed to the broker only once they are safe, and aiomqtt confirms on arrival.
- An alert is written before the call returns. aiomqtt writes three turns of the event loop later, and each turn may be
  filled with other rigs' frames.
- Motion and statuses are most of what the service publishes, and through aiomqtt each would cost a task.
"""

import asyncio
import math
import socket
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial
from typing import cast

from firmware_bridge.links.mqtt import packets
from firmware_bridge.links.mqtt.connection import (
    GOODBYE_S,
    KEEPALIVE_S,
    NO_DELAY,
    TIMEOUT_S,
    Connection,
    random_client_id,
)
from firmware_bridge.links.mqtt.packets import WELCOME_ID, Answer, Message, PacketReader
from firmware_bridge.links.mqtt.tls import tls_context
from schemas.endpoint import Endpoint

Confirm = Callable[[], None]
"""Tells the broker that it may forget a message. Calls may come in any order, twice, or too late."""

OnDelivery = Callable[[Message, Confirm | None], None]
"""A message at QoS 0 comes with nothing to confirm."""

WILL_KEEPALIVE_S = 5
"""The end of a connection with a will should be known soon, so the broker is told to expect more frequent pings."""

MAX_PAYLOAD_BYTES = 2**20

_LARGEST_BATCH = 64
_WRITE_EVERY_S = 0.001
_LAST_PACKET_ID = 65_535


@dataclass(slots=True)
class _Delivery:
    packet_id: int
    done: bool = False


class DirectConnection(Connection, asyncio.Protocol):
    """Given a `session`, which is its client id, the broker keeps subscriptions and unconfirmed messages for it.

    `will` is the topic and payload of a retained last will. A payload that comes is cut at `most_bytes`, and
    `packets_per_turn` stops a flood from keeping the event loop.

    A write costs as much as all the work on a frame. So a message that follows another within a millisecond joins a
    batch, which is written a millisecond after the last write or at the end of the event loop's turn. If the
    connection is `batched`, every message waits for the end of the turn.
    """

    _transport: asyncio.Transport

    def __init__(
        self,
        endpoint: Endpoint,
        on_delivery: OnDelivery,
        session: str | None = None,
        *,
        will: tuple[str, bytes] | None = None,
        batched: bool = False,
        most_bytes: int = MAX_PAYLOAD_BYTES,
        packets_per_turn: int = 64,
    ) -> None:
        super().__init__()
        self._endpoint = endpoint
        self._on_delivery = on_delivery
        self._keepalive_s = WILL_KEEPALIVE_S if will else KEEPALIVE_S
        self._greeting = packets.connect(
            session or random_client_id(),
            persistent=session is not None,
            keepalive_s=self._keepalive_s,
            username=endpoint.username,
            password=endpoint.password,
            will=will,
        )
        self._reader = PacketReader(most_bytes)
        self._packets_per_turn = packets_per_turn
        self._write_every_s, self._written_s = math.inf if batched else _WRITE_EVERY_S, 0.0
        self._batch: list[bytes] = []
        self._awaiting_room = self._reading_later = False
        self._requests: dict[int | None, asyncio.Future[bool]] = {}
        self._packet_id = 0
        self._closed: asyncio.Future[None] = self._loop.create_future()
        # MQTT wants messages confirmed in the order of their arrival.
        self._unconfirmed: deque[_Delivery] = deque()

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        host, context = self._endpoint.host, tls_context(self._endpoint)
        welcome = self._requests[WELCOME_ID] = self._request()
        # On a thread of its own, because the event loop would look up the names of all links on a few.
        link = await self._loop.run_in_executor(None, socket.create_connection, (host, self._endpoint.port), TIMEOUT_S)
        link.setsockopt(*NO_DELAY)
        link.setblocking(False)
        # When a socket of aiomqtt's breaks, aiomqtt may still ask the loop to watch that descriptor, whose number
        # this socket may have by then. The loop would call it without pause.
        self._loop.remove_writer(link.fileno())
        async with asyncio.timeout(TIMEOUT_S):
            await self._loop.create_connection(
                lambda: self, sock=link, ssl=context, server_hostname=host if context else None
            )
        pinging = self._loop.create_task(self._keep_alive())
        try:
            await asyncio.wait([welcome], timeout=TIMEOUT_S)
            if self.ended.done() or not welcome.done():
                raise ConnectionError(self.ended.result() if self.ended.done() else "the broker does not answer")
            yield
        finally:
            pinging.cancel()
            self._batch.append(packets.DISCONNECT)
            self._flush()
            self.end("the connection was closed")
            self._transport.close()
            try:
                await asyncio.wait([self._closed], timeout=GOODBYE_S)
            finally:
                self._transport.abort()

    @property
    def congested(self) -> bool:
        return self._awaiting_room

    def offer(self, topic: str, payloads: Sequence[bytes], retain: bool) -> None:
        self._write(packets.publish(topic, payloads, retain))

    def send(self, topic: str, payload: bytes, retain: bool) -> asyncio.Future[bool]:
        return self._ask(packets.publish(topic, [payload], retain, self._next_id()), len(payload))

    def subscribe(self, topic: str, qos: int) -> asyncio.Future[bool]:
        return self._ask(packets.subscribe(self._next_id(), topic, qos))

    def unsubscribe(self, topics: Sequence[str]) -> asyncio.Future[bool]:
        return self._ask(packets.unsubscribe(self._next_id(), topics))

    # The event loop calls these five.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        # Whatever the socket does not take at once counts as congestion. It also makes uvloop write within the call.
        self._transport.set_write_buffer_limits(1, 0)
        self._write(self._greeting)

    def connection_lost(self, exc: Exception | None) -> None:
        self.end("the broker closed the connection")
        self._closed.set_result(None)

    def pause_writing(self) -> None:
        self._awaiting_room = True

    def resume_writing(self) -> None:
        self._awaiting_room = False

    def data_received(self, data: bytes) -> None:
        self.reads += 1
        if self._reading_later:
            self._reader.read(data, 0)
        else:
            self._read(data)

    def _read(self, data: bytes = b"") -> None:
        try:
            found = self._reader.read(data, self._packets_per_turn)
        except ConnectionError as error:
            self.end(str(error))
            self._transport.abort()
            return
        for packet in found:
            if isinstance(packet, Message):
                self._deliver(packet)
            else:
                self._take_answer(packet)
        more = len(found) == self._packets_per_turn
        if (more or self._reading_later) and not self._transport.is_closing():
            if more != self._reading_later:
                self._reading_later = more
                (self._transport.pause_reading if more else self._transport.resume_reading)()
            if more:
                self._loop.call_soon(self._read)

    def _take_answer(self, answer: Answer) -> None:
        if answer.packet_id == WELCOME_ID and answer.refusal:
            self.end(answer.refusal)
        if request := self._requests.pop(answer.packet_id, None):
            self._answer(request, not answer.refusal)

    def _deliver(self, message: Message) -> None:
        confirm = None
        if message.packet_id is not None:
            self._unconfirmed.append(delivery := _Delivery(message.packet_id))
            confirm = partial(self._confirm, delivery)
        try:
            self._on_delivery(message, confirm)
        except Exception as error:
            # Left unconfirmed, the message would hold back every later one.
            if confirm:
                confirm()
            self._loop.call_exception_handler({"message": f"a message on {message.topic} failed", "exception": error})

    def _confirm(self, delivery: _Delivery) -> None:
        delivery.done = True
        while self._unconfirmed and self._unconfirmed[0].done:
            self._write(packets.confirm(self._unconfirmed.popleft().packet_id))

    def _next_id(self) -> int:
        """Links keep far fewer requests open than there are ids."""
        self._packet_id = self._packet_id % _LAST_PACKET_ID + 1
        return self._next_id() if self._packet_id in self._requests else self._packet_id

    def _ask(self, packet: bytes, size: int = 0) -> asyncio.Future[bool]:
        request = self._requests[self._packet_id] = self._request(size)
        self._write(packet)
        return request

    def _write(self, packet: bytes) -> None:
        self._batch.append(packet)
        if time.monotonic() - self._written_s > self._write_every_s or len(self._batch) >= _LARGEST_BATCH:
            self._flush()
        elif len(self._batch) == 1:
            self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        batch, self._batch = self._batch, []
        if batch and not self._transport.is_closing():
            self._transport.write(b"".join(batch))
            self._written_s = time.monotonic()

    async def _keep_alive(self) -> None:
        while True:
            await asyncio.sleep(self._keepalive_s / 2)
            self._write(packets.PING)
