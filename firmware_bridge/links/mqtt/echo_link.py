"""A link that believes a message to be published only once it has heard it back.

MQTT 3.1.1 has no way to refuse a message. A broker acknowledges one that its access rules deny, and then drops it.
"""

import asyncio
import logging
import secrets
from collections.abc import Callable, Sequence
from typing import NoReturn
from weakref import WeakValueDictionary

import msgpack

from firmware_bridge.links.mqtt.connection import Connection
from firmware_bridge.links.mqtt.link import MqttLink
from firmware_bridge.links.mqtt.paho_connection import PahoConnection
from firmware_bridge.tasks import in_background
from schemas import topics
from schemas.endpoint import Endpoint

log = logging.getLogger(__name__)

ECHO_S = 2.0
"""How long after its PUBACK a message may still come back, as it does through a cluster."""

PROBE_EVERY_S = 10.0
_PROBE = msgpack.packb({"v": 1})


class EchoLink(MqttLink):
    """Publishes the rigs' messages of one `kind`, which is `alert` or `impact`.

    The link for alerts also sends probes, so that an account with the wrong role is found out before the first hit.
    """

    def __init__(self, endpoints: Sequence[Endpoint], kind: str, on_connect: Callable[[], None]) -> None:
        self._for_alerts = kind == "alert"
        name = "broker" if self._for_alerts else kind
        super().__init__(endpoints, name, on_message=self._hear, on_connect=on_connect, quiet=not self._for_alerts)
        self._kind = kind
        self._probe_topic = f"{topics.ROOT}/worker/{secrets.token_hex(8)}/probe"
        self._echoes: WeakValueDictionary[tuple[str, bytes], asyncio.Future[None]] = WeakValueDictionary()
        self._checks: set[asyncio.Task[bool]] = set()
        self._refused_topics: set[str] = set()

    @property
    def refused(self) -> str | None:
        """A sentence, for as long as there is a topic whose last message did not come back."""
        if not self._refused_topics:
            return None
        return (
            f"The broker does not pass on what the service publishes on {min(self._refused_topics)}."
            f" Let the service's account read and write {topics.ROOT}/#."
        )

    async def run(self) -> NoReturn:
        async with in_background(self._probe()):
            await super().run()

    def send(self, topic: str, payload: bytes, retain: bool = False) -> asyncio.Future[bool]:
        """Send at QoS 1. The result says whether the broker acknowledged the message and passed it on."""
        connection = self._connection
        acknowledged = super().send(topic, payload, retain)
        return acknowledged if connection is None else self._expect(connection, acknowledged, topic, payload)

    def _new_connection(self, endpoint: Endpoint) -> Connection:
        return PahoConnection(endpoint, self._deliver) if self._for_alerts else super()._new_connection(endpoint)

    def _come_up(self, connection: Connection) -> None:
        # Not among the link's subscriptions, because a refusal must not keep alerts from going out.
        self._listening = connection.subscribe(topics.rig("+", self._kind), 0)
        if self._for_alerts:
            connection.subscribe(self._probe_topic, 0)
        super()._come_up(connection)

    async def _probe(self) -> None:
        while self._for_alerts:
            await self.wait_connected()
            if connection := self._connection:
                connection.offer(self._probe_topic, [_PROBE], retain=False)
                await self._expect(connection, connection.ping(), self._probe_topic, _PROBE)
            await asyncio.sleep(PROBE_EVERY_S)

    def _hear(self, topic: str, payload: bytes, _retained: bool) -> None:
        if echo := self._echoes.pop((topic, payload), None):
            echo.set_result(None)

    def _expect(
        self, connection: Connection, acknowledged: asyncio.Future[bool], topic: str, payload: bytes
    ) -> asyncio.Future[bool]:
        loop = acknowledged.get_loop()
        echo, passed_on = self._echoes.setdefault((topic, payload), loop.create_future()), loop.create_future()

        def conclude(result: bool) -> None:
            if result and topic in self._refused_topics:
                self._refused_topics.remove(topic)
                if not self._refused_topics:
                    log.info("the broker passes on %ss again", self._kind)
            if not passed_on.done():
                passed_on.set_result(result)

        def answered(_: object) -> None:
            # The echo usually comes with the PUBACK, and then needs no task.
            if echo.done() or not acknowledged.result():
                conclude(acknowledged.result())
            else:
                self._checks.add(check := asyncio.create_task(self._await_echo(connection, echo, topic)))
                check.add_done_callback(self._checks.discard)
                check.add_done_callback(lambda _: conclude(not check.cancelled() and check.result()))

        acknowledged.add_done_callback(answered)
        return passed_on

    async def _await_echo(self, connection: Connection, echo: asyncio.Future[None], topic: str) -> bool:
        if not await self._listening:
            return True
        either: list[asyncio.Future[None] | asyncio.Future[str]] = [echo, connection.ended]
        await asyncio.wait(either, timeout=ECHO_S, return_when=asyncio.FIRST_COMPLETED)
        # The ping's answer comes behind an echo that is still on a slow network.
        if not echo.done() and await connection.ping() and not echo.done():
            was_refused = self.refused
            self._refused_topics.add(topic)
            if not was_refused:
                log.error("%s", self.refused)
        return echo.done()
