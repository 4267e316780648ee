"""A connection on which the event loop drives paho directly. Three kinds of traffic cannot go through aiomqtt.

- A frame's PUBACK may go only once the frame is safe, and aiomqtt acknowledges on arrival.
- An alert is written before the call returns. aiomqtt writes three turns of the event loop later, and each turn may be
  filled with other rigs' frames.
- Motion and statuses are most of what the service publishes, and through aiomqtt each would cost a task.

paho holds a lock while it calls back, and can deadlock if it has to write from there. So its callbacks only take notes.

paho reads each message whole before it shows it, and holds about four copies of it meanwhile. Only the broker's limit
on the size of a packet bounds that memory.
"""

import asyncio
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from typing import cast

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from firmware_bridge.links.mqtt.connection import (
    BROKER_CLOSED,
    GOODBYE_S,
    KEEPALIVE_S,
    NO_DELAY,
    PING_TOPIC,
    TIMEOUT_S,
    Connection,
    random_client_id,
    tls_context,
)
from schemas.endpoint import Endpoint

WILL_KEEPALIVE_S = 5
"""The end of a connection with a will should be known soon, so the broker is told to expect more frequent pings."""

BYTES_PER_TURN = 65_536
"""With this much read, a connection leaves the rest for the event loop's next turn."""

EXCESS_BYTES_PER_S = 10_000_000
"""paho cannot stop inside a message, and takes about 3 ms for a megabyte. A connection that has read more than a turn's
share rests as if the excess came at this rate, so a flood of huge messages gets a few percent of the time."""

_LARGEST_BATCH = 64
_LOOK_FOR_MORE_EVERY = 8
_NOT_MQTT = "what answers there does not speak MQTT 3.1.1"

_TCP_CORK: int | None = getattr(socket, "TCP_CORK", None)
"""paho writes each packet by itself. On Linux, this option joins a batch of them into one segment."""


class PahoConnection(Connection):
    """A message at QoS 1 is written within the call, unless `batch_all`. All else waits for the end of the loop's turn.

    Given a `session`, which is its client id, the broker keeps subscriptions and messages for it, each message until
    `acknowledge` is called. `will` is the topic and payload of a retained last will. `messages_per_turn` stops a flood
    from keeping the event loop.
    """

    def __init__(
        self,
        endpoint: Endpoint,
        on_message: Callable[[MQTTMessage], None],
        *,
        session: str | None = None,
        will: tuple[str, bytes] | None = None,
        messages_per_turn: int = 64,
        batch_all: bool = False,
    ) -> None:
        super().__init__()
        self._endpoint = endpoint
        self._on_message = on_message
        self._messages_per_turn = messages_per_turn
        self._keepalive_s = WILL_KEEPALIVE_S if will else KEEPALIVE_S
        self._socket: socket.socket | None = None
        self._connack: asyncio.Future[bool] = self._request()
        self._closed: asyncio.Future[None] = self._loop.create_future()
        self._by_packet_id: dict[int | None, asyncio.Future[bool]] = {}
        self._arrived: list[MQTTMessage] = []
        self._batched = 0
        self._batch_all = batch_all
        self._awaiting_room = self._behind = False

        self._client = client = Client(
            CallbackAPIVersion.VERSION2,
            session or random_client_id(),
            clean_session=session is None,
            manual_ack=session is not None,
            reconnect_on_failure=False,
        )
        client.connect_timeout = TIMEOUT_S
        client.max_inflight_messages = 0
        client.username_pw_set(endpoint.username, endpoint.password)
        if context := tls_context(endpoint):
            client.tls_set_context(context)
        if will:
            client.will_set(*will, qos=1, retain=True)
        client.on_connect = lambda _client, _data, _flags, code, _properties: self._take_connack(code)
        client.on_message = lambda _client, _data, message: self._arrived.append(message)
        client.on_subscribe = client.on_unsubscribe = self._take_suback
        client.on_socket_register_write = lambda *_: self._write_soon()
        client.on_socket_close = lambda *_: self._close()

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        await self._connect()
        pinging = self._loop.create_task(self._keep_alive())
        try:
            await asyncio.wait([self._connack], timeout=TIMEOUT_S)
            if not self._connack.done():
                self.end(_NOT_MQTT if self.reads else "the broker does not answer")
            if self.ended.done():
                raise ConnectionError(self.ended.result())
            yield
        finally:
            pinging.cancel()
            self.end("the connection was closed")
            self._write()
            self._client.disconnect()
            self._write()
            try:
                await asyncio.wait([self._closed], timeout=GOODBYE_S)
            finally:
                self._close()

    @property
    def congested(self) -> bool:
        return self._awaiting_room

    def offer(self, topic: str, payloads: Sequence[bytes], retain: bool) -> None:
        for payload in payloads:
            self._client.publish(topic, payload, 0, retain)
        self._batched += len(payloads)
        if self._batched >= _LARGEST_BATCH:
            self._write()

    def send(self, topic: str, payload: bytes, retain: bool) -> asyncio.Future[bool]:
        self._client.on_publish = self._take_puback
        request = self._await_answer(self._client.publish(topic, payload, 1, retain).mid, len(payload))
        self._batched += 1
        if not self._batch_all:
            self._write()
        return request

    def subscribe(self, topic: str, qos: int) -> asyncio.Future[bool]:
        return self._await_answer(self._client.subscribe(topic, qos)[1])

    def unsubscribe(self, topics: Sequence[str]) -> asyncio.Future[bool]:
        return self._await_answer(self._client.unsubscribe(list(topics))[1])

    def acknowledge(self, packet_id: int) -> None:
        """Send the PUBACK of a message that came at QoS 1, if the connection is still open."""
        if self._socket:
            self._client.ack(packet_id, 1)
            self._batched += 1

    # The broker's answers

    def _await_answer(self, packet_id: int | None, size: int = 0) -> asyncio.Future[bool]:
        request = self._by_packet_id[packet_id] = self._request(size)
        return request

    def _take_connack(self, code: ReasonCode) -> None:
        if code.is_failure:
            self.end(str(code))
        self._answer(self._connack, not code.is_failure)

    def _take_suback(self, _client: Client, _data: object, packet_id: int, codes: list[ReasonCode], _: object) -> None:
        """An UNSUBACK too, which has no codes."""
        if request := self._by_packet_id.pop(packet_id, None):
            self._answer(request, not any(code.is_failure for code in codes))

    def _take_puback(self, client: Client, _data: object, packet_id: int, _code: ReasonCode, _: object) -> None:
        if request := self._by_packet_id.pop(packet_id, None):
            self._answer(request, True)
        # paho also calls this for each message at QoS 0, and building the arguments costs more than the message.
        if not self._by_packet_id:
            client.on_publish = None

    # The socket

    async def _connect(self) -> None:
        """paho blocks until TCP and TLS are up. In a shared pool, the alerts' link could wait behind every rig's."""
        thread = ThreadPoolExecutor(1, "mqtt-connect")
        attempt = thread.submit(self._client.connect, self._endpoint.host, self._endpoint.port, self._keepalive_s)
        thread.shutdown(wait=False)
        try:
            await asyncio.wrap_future(attempt)
        except asyncio.CancelledError:
            attempt.add_done_callback(lambda _: self._abandon())
            raise
        self._socket = link = cast(socket.socket, self._client.socket())
        link.setsockopt(*NO_DELAY)
        # When a socket of aiomqtt's breaks, aiomqtt may still ask the loop to watch that descriptor, whose number
        # this socket may have by then. The loop would call it without pause.
        self._loop.remove_writer(link.fileno())
        self._loop.add_reader(link.fileno(), self._read)
        self._write()

    def _abandon(self) -> None:
        if link := self._client.socket():
            link.close()

    async def _keep_alive(self) -> None:
        """Not paho's `loop_misc`: it pings at the last moment, and takes a slow network for a dead broker."""
        while True:
            await asyncio.sleep(self._keepalive_s / 2)
            self._client.unsubscribe(PING_TOPIC)

    def _read(self) -> None:
        self.reads += 1
        messages = size = 0
        # Finding that no second message waits costs a fifth as much as reading the first, so that is seldom tried.
        most = self._messages_per_turn if self._behind or not self.reads % _LOOK_FOR_MORE_EVERY else 1
        while messages < most and size < BYTES_PER_TURN:
            answers = self.answers
            self._check(self._client.loop_read())
            if not self._arrived and answers == self.answers:
                break
            arrived, self._arrived = self._arrived, []
            for message in arrived:
                messages, size = messages + 1, size + len(message.payload)
                try:
                    self._on_message(message)
                except Exception as error:
                    self._loop.call_exception_handler({"message": "a message's receiver failed", "exception": error})
        self._behind = messages > 1
        # What TLS has already decrypted does not make the socket readable.
        decrypted = isinstance(self._socket, ssl.SSLSocket) and self._socket.pending()
        if self._socket and (decrypted or size > BYTES_PER_TURN):
            self._loop.remove_reader(self._socket.fileno())
            self._loop.call_later(max(0, size - BYTES_PER_TURN) / EXCESS_BYTES_PER_S, self._resume_reading)

    def _resume_reading(self) -> None:
        if self._socket:
            self._loop.add_reader(self._socket.fileno(), self._read)
            self._read()

    def _write_soon(self) -> None:
        # Without a socket, this is the connecting thread, whose CONNECT is written once it has returned.
        if self._socket:
            self._loop.call_soon(self._write)

    def _write(self) -> None:
        if not self._socket:
            return
        batched, self._batched = self._batched, 0
        if batched > 1:
            self._cork(True)
        self._check(self._client.loop_write())
        if batched > 1:
            self._cork(False)
        if self._socket and self._client.want_write() != self._awaiting_room:
            self._awaiting_room = not self._awaiting_room
            if self._awaiting_room:
                self._loop.add_writer(self._socket.fileno(), self._write)
            else:
                self._loop.remove_writer(self._socket.fileno())

    def _cork(self, corked: bool) -> None:
        if self._socket and _TCP_CORK is not None:
            self._socket.setsockopt(socket.IPPROTO_TCP, _TCP_CORK, corked)

    def _check(self, result: MQTTErrorCode) -> None:
        if result:
            self.end(_NOT_MQTT if result == MQTTErrorCode.MQTT_ERR_PROTOCOL else BROKER_CLOSED)

    def _close(self) -> None:
        if link := self._socket:
            self._socket = None
            self._loop.remove_reader(link.fileno())
            self._loop.remove_writer(link.fileno())
            link.close()
            self._closed.set_result(None)
