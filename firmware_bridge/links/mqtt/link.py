"""A link to a broker that outlives its connections."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import NoReturn

from paho.mqtt.client import MQTTMessage

from firmware_bridge.links.mqtt.aiomqtt_connection import AiomqttConnection
from firmware_bridge.links.mqtt.connection import TIMEOUT_S, Connection, OnMessage
from firmware_bridge.links.mqtt.paho_connection import PahoConnection
from firmware_bridge.links.mqtt.throttle import Throttle
from firmware_bridge.links.reconnect import Reconnector
from firmware_bridge.tasks import in_background
from schemas.endpoint import CA_FILE_VARIABLE, PASSWORD_VARIABLE, USERNAME_VARIABLE, Endpoint
from schemas.errors import InputError

log = logging.getLogger(__name__)

PING_S = 5
"""A broker that has been silent for this long is asked for a sign of life."""

SLOWEST_BYTES_PER_S = 1000
"""A broker gets the time to receive what is on its way at this rate, before it has to answer."""

LONGEST_PING_S = 40
"""The answer to a ping may be stuck behind a large message on a slow network. So each time that a broker misses a ping
and yet takes the next connection, it gets twice as long, up to this."""

_TICK_S = 1


class MqttLink:
    """A connection to the first of `endpoints` that answers, made afresh whenever it breaks.

    `will` is the topic and payload of a retained last will. On a link that is `lossy`, what is offered gives way to all
    other traffic when the network is slow. One that is `quiet` leaves it to its owner to report `problem`.
    """

    def __init__(
        self,
        endpoints: Sequence[Endpoint],
        name: str,
        *,
        subscriptions: Mapping[str, int] | None = None,
        on_message: OnMessage | None = None,
        on_connect: Callable[[], None] | None = None,
        will: tuple[str, bytes] | None = None,
        lossy: bool = False,
        quiet: bool = False,
    ) -> None:
        self.name = name
        self.throttle = Throttle() if lossy else None
        self._endpoints = list(endpoints)
        self._subscriptions = dict(subscriptions or {})
        self._subscriptions_changed = asyncio.Event()
        self._on_message: OnMessage = on_message or (lambda *_: None)
        self._on_connect = on_connect
        self._will = will
        self._reconnector = Reconnector(name, quiet=quiet)
        self._connection: Connection | None = None
        self._up = asyncio.Event()
        self._ping_timeout_s = TIMEOUT_S

    @property
    def connected(self) -> bool:
        """True once the subscriptions are in place."""
        return self._connection is not None and not self._connection.ended.done()

    @property
    def congested(self) -> bool:
        """An offer would be refused for want of room."""
        return self._connection is not None and (self.throttle or self._connection).congested

    @property
    def problem(self) -> str | None:
        return self._reconnector.problem

    async def wait_connected(self) -> None:
        await self._up.wait()

    async def run(self) -> NoReturn:
        await self._reconnector.run(self._session)

    def subscribe(self, topic: str, qos: int = 0) -> None:
        self._subscriptions[topic] = qos
        self._subscriptions_changed.set()

    def unsubscribe(self, topic: str) -> None:
        self._subscriptions.pop(topic, None)
        self._subscriptions_changed.set()

    def offer(self, topic: str, *payloads: bytes, retain: bool = False) -> bool:
        """Send at QoS 0 if there is room. False means that the messages were dropped."""
        connection = self._connection
        if connection is None or connection.ended.done() or (way := self.throttle or connection).congested:
            return False
        way.offer(topic, payloads, retain)
        return True

    def send(self, topic: str, payload: bytes, retain: bool = False) -> asyncio.Future[bool]:
        """Send at QoS 1. The result says whether the broker acknowledged it."""
        if self._connection is None or not self.connected:
            refused: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
            refused.set_result(False)
            return refused
        return self._connection.send(topic, payload, retain)

    async def publish(self, topic: str, payload: bytes, qos: int = 0, retain: bool = False) -> None:
        """Send, and wait for the PUBACK or, at QoS 0, for room on the socket. Raises `ConnectionError`."""
        if qos:
            sent = await self.send(topic, payload, retain)
        else:
            while self.connected and self.congested:
                await asyncio.sleep(0.002)
            sent = self.offer(topic, payload, retain=retain)
        if not sent:
            raise ConnectionError(self.problem or f"not connected to {self._endpoints[0]}")

    def _new_connection(self, endpoint: Endpoint) -> Connection:
        # These two carry the motion and the statuses.
        if self.throttle or self._will:
            return PahoConnection(endpoint, self._deliver, will=self._will, batch_all=True)
        return AiomqttConnection(endpoint, self._on_message)

    def _deliver(self, message: MQTTMessage) -> None:
        self._on_message(message.topic, bytes(message.payload), message.retain)

    async def _session(self) -> NoReturn:
        endpoint = self._endpoints[0]
        connection = self._new_connection(endpoint)
        try:
            async with connection.opened():
                checking = asyncio.create_task(self._check_liveness(connection))
                try:
                    await self._hold(connection)
                finally:
                    checking.cancel()
                    self._connection = None
                    self._up.clear()
            cause = connection.ended.result()
        except OSError as error:
            cause, self._ping_timeout_s = str(error) or type(error).__name__, TIMEOUT_S
        self._endpoints.append(self._endpoints.pop(0))
        raise ConnectionError(f"{endpoint}: {cause}")

    async def _hold(self, connection: Connection) -> None:
        """Keep the broker's subscriptions in step with ours until the connection ends."""
        held: set[str] = set()
        connection.ended.add_done_callback(lambda _: self._subscriptions_changed.set())
        while not connection.ended.done():
            self._subscriptions_changed.clear()
            wanted = dict(self._subscriptions)
            for topic, granted in [(t, connection.subscribe(t, qos)) for t, qos in wanted.items() if t not in held]:
                if not await granted:
                    connection.end(f"this account may not subscribe to {topic}")
                    return
            if dropped := held - wanted.keys():
                await connection.unsubscribe(list(dropped))
            held = set(wanted)
            if self._connection is None and not connection.ended.done():
                self._come_up(connection)
            await self._subscriptions_changed.wait()

    def _come_up(self, connection: Connection) -> None:
        log.debug("%s: connected to %s, with %d subscriptions", self.name, self._endpoints[0], len(self._subscriptions))
        self._connection = connection
        if self.throttle:
            self.throttle.start(connection)
        self._reconnector.connected()
        self._up.set()
        if self._on_connect:
            self._on_connect()

    async def _check_liveness(self, connection: Connection) -> None:
        """End a connection whose broker has stopped answering.

        Ticks are counted, not seconds, so that a process which was held up does not blame the broker.
        """
        quiet_s = waited_s = 0.0
        while True:
            answers, reads, waiting = connection.answers, connection.reads, bool(connection.unanswered)
            await asyncio.sleep(_TICK_S)
            answered, heard = connection.answers != answers, connection.reads != reads
            owed_bytes = sum(connection.unanswered.values())
            quiet_s = 0 if answered or heard else quiet_s + _TICK_S
            # Other messages show that the broker lives, but not that it takes ours.
            waited_s = waited_s + _TICK_S if waiting and not answered and (owed_bytes or not heard) else 0
            if owed_bytes and waited_s >= TIMEOUT_S + owed_bytes / SLOWEST_BYTES_PER_S:
                connection.end("the broker stopped acknowledging messages")
            elif not owed_bytes and waited_s >= self._ping_timeout_s:
                self._ping_timeout_s = min(2 * self._ping_timeout_s, LONGEST_PING_S)
                connection.end("the broker stopped answering")
            elif quiet_s >= PING_S and not connection.unanswered:
                connection.ping()


@asynccontextmanager
async def connect(
    endpoint: Endpoint, *, subscriptions: Mapping[str, int] | None = None, on_message: OnMessage | None = None
) -> AsyncIterator[MqttLink]:
    """A link for a command. If the first attempt fails it raises `InputError`; later breaks are mended."""
    link = MqttLink([endpoint], "broker", subscriptions=subscriptions, on_message=on_message, quiet=True)
    async with in_background(link.run()):
        while not link.connected:
            if link.problem:
                raise InputError(f"cannot use the broker: {link.problem}; {_remedy(link.problem)}")
            await asyncio.sleep(0.005)
        yield link


def _remedy(problem: str) -> str:
    if any(word in problem.lower() for word in ("authorized", "password", "account")):
        return f"set {USERNAME_VARIABLE} and {PASSWORD_VARIABLE} to an account with the right role"
    if "certificate" in problem.lower():
        return f"set {CA_FILE_VARIABLE} to the certificate of the broker's authority"
    return "start it (`headstream serve` has one built in), or give its address with --broker"
