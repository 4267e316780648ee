"""The usual connection, made by aiomqtt. A message reaches the socket a few turns of the event loop after the call."""

import asyncio
import errno
import logging
import math
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress

import aiomqtt

from firmware_bridge.links.mqtt.connection import (
    BROKER_CLOSED,
    GOODBYE_S,
    KEEPALIVE_S,
    NO_DELAY,
    TIMEOUT_S,
    Connection,
    OnMessage,
    random_client_id,
    tls_context,
)
from schemas.endpoint import Endpoint

MAX_UNWRITTEN = 256
MAX_UNWRITTEN_BYTES = 2**20
"""Past either, the connection is congested."""

# Links report their own problems, once. The library would repeat them for every attempt.
_library_log = logging.Logger("aiomqtt", logging.CRITICAL)


def _is_news(record: logging.LogRecord) -> bool:
    """aiomqtt has the loop watch a socket one turn after a publish. If the broker has gone by then, the loop fails."""
    error = record.exc_info[1] if record.exc_info else None
    return not (isinstance(error, OSError) and error.errno == errno.EBADF and "add_writer" in str(record.msg))


logging.getLogger("asyncio").addFilter(_is_news)


class AiomqttConnection(Connection):
    def __init__(self, endpoint: Endpoint, on_message: OnMessage) -> None:
        super().__init__()
        self._on_message = on_message
        self._tasks: set[asyncio.Task[None]] = set()
        self._unwritten = self._unwritten_bytes = 0
        self._client = aiomqtt.Client(
            endpoint.host,
            endpoint.port,
            identifier=random_client_id(),
            username=endpoint.username,
            password=endpoint.password,
            tls_context=tls_context(endpoint),
            keepalive=KEEPALIVE_S,
            timeout=TIMEOUT_S,
            logger=_library_log,
            queue_type=_passing_on(self._take),
            max_inflight_messages=0,
            socket_options=[NO_DELAY],
        )

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        stack = AsyncExitStack()
        try:
            await stack.enter_async_context(self._client)
        except aiomqtt.MqttError as error:
            raise ConnectionError(str(error)) from error
        # From here on the link decides how long to wait, since it knows how much is on its way.
        self._client.timeout = math.inf
        self._start(self._await_break())
        try:
            yield
        finally:
            self.end("the connection was closed")
            self._client.timeout = GOODBYE_S
            try:
                await asyncio.sleep(0)  # what was offered in this turn goes before the goodbye
                with suppress(aiomqtt.MqttError, OSError):
                    await stack.aclose()
            finally:
                for task in self._tasks:
                    task.cancel()

    @property
    def congested(self) -> bool:
        return self._unwritten >= MAX_UNWRITTEN or self._unwritten_bytes >= MAX_UNWRITTEN_BYTES

    def offer(self, topic: str, payloads: Sequence[bytes], retain: bool) -> None:
        for payload in payloads:
            self._unwritten += 1
            self._unwritten_bytes += len(payload)
            self._start(self._write(topic, payload, retain))

    def send(self, topic: str, payload: bytes, retain: bool) -> asyncio.Future[bool]:
        return self._ask(lambda: self._client.publish(topic, payload, 1, retain), len(payload))

    def subscribe(self, topic: str, qos: int) -> asyncio.Future[bool]:
        return self._ask(lambda: self._client.subscribe(topic, qos))

    def unsubscribe(self, topics: Sequence[str]) -> asyncio.Future[bool]:
        return self._ask(lambda: self._client.unsubscribe(list(topics)))

    def _start(self, work: Coroutine[object, object, None]) -> None:
        task = self._loop.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _write(self, topic: str, payload: bytes, retain: bool) -> None:
        try:
            await self._client.publish(topic, payload, 0, retain)
        except aiomqtt.MqttError:
            self.end(BROKER_CLOSED)
        finally:
            self._unwritten -= 1
            self._unwritten_bytes -= len(payload)

    def _ask(
        self, call: Callable[[], Coroutine[object, object, Sequence[object] | None]], size: int = 0
    ) -> asyncio.Future[bool]:
        request = self._request(size)

        async def ask() -> None:
            try:
                codes = await call()
            except aiomqtt.MqttError:
                self.end(BROKER_CLOSED)
            else:
                # A refused subscription is returned, not raised.
                self._answer(request, not any(getattr(code, "is_failure", False) for code in codes or ()))

        self._start(ask())
        return request

    def _take(self, message: aiomqtt.Message) -> None:
        self.reads += 1
        # Not at once, so that a receiver's exception cannot break the connection.
        self._loop.call_soon(self._on_message, message.topic.value, message.payload, message.retain)

    async def _await_break(self) -> None:
        with suppress(aiomqtt.MqttError):
            await anext(self._client.messages)
        self.end(BROKER_CLOSED)


def _passing_on(take: Callable[[aiomqtt.Message], None]) -> type[asyncio.Queue[aiomqtt.Message]]:
    """A queue for aiomqtt that keeps nothing. Its own is unbounded, and reading it costs a task for each message."""

    class PassingOn(asyncio.Queue[aiomqtt.Message]):
        def put_nowait(self, item: aiomqtt.Message) -> None:
            take(item)

    return PassingOn
