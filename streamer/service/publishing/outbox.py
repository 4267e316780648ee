"""Alerts and impacts on their way to the broker, each kept until the broker has passed it on."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import NoReturn

from firmware_bridge.links.mqtt import EchoLink
from firmware_bridge.tasks import in_background
from schemas import topics
from schemas.endpoint import Endpoint
from streamer.store.database import Kind, PackedMessage
from streamer.store.store import Store, StoreError, Write

log = logging.getLogger(__name__)

CAPACITY: dict[Kind, int] = {"alert": 10_000, "impact": 500}
"""What waits in memory. The rest waits in the store."""

IN_FLIGHT: dict[Kind, int] = {"alert": 20, "impact": 2}
"""Little of a backlog is on the wire at once, because on a slow network the next alert has to follow it."""

NEW_ALERTS_IN_FLIGHT = 200
"""Up to this many, a new alert does not wait for a backlog."""

REPEAT_AFTER_S = 5.0
REPEAT_BEFORE_S = 2.0
"""A subscriber may need longer than the service to find a broker that is back, and a dying broker may acknowledge what
it never passes on. So what was delivered this close to an outage is sent once more."""

MAX_ATTEMPTS = 5
SET_ASIDE_S = 30.0
"""An impact that keeps failing, as one too large for the broker does, is set aside for this long."""

_RETRY_S = 0.5


class _Queue:
    """The messages of one kind, by id. Of each id it sends the newest revision that it has been given."""

    def __init__(self, kind: Kind, link: EchoLink) -> None:
        self.kind = kind
        self.link = link
        self.waiting: dict[str, PackedMessage] = {}
        self.sending: dict[str, list[PackedMessage]] = {}
        self.in_flight = 0
        self.delivered: dict[str, tuple[float, PackedMessage]] = {}
        self.fetch_at_s: float | None = 0.0
        """When to look in the store, if it may hold more."""
        self.last_up_s: float | None = None
        self._repeat_at_s: float | None = None
        self._repeat_since_s = 0.0

    def __len__(self) -> int:
        return len(self.waiting) + self.in_flight

    def add(self, message: PackedMessage) -> None:
        for each in self.sending.get(message.id, ()):
            if each.revision > message.revision or each.payload == message.payload:
                return
        waiting, (_, delivered) = self.waiting.get(message.id, message), self.delivered.get(message.id, (0, message))
        if waiting.revision > message.revision or delivered.revision > message.revision:
            return
        self.waiting[message.id] = message
        if len(self.waiting) > CAPACITY[self.kind]:
            # The rig with the most waiting gives way, so that one rig cannot crowd out another.
            ((busiest, _),) = Counter(each.rig for each in self.waiting.values()).most_common(1)
            del self.waiting[next(each.id for each in self.waiting.values() if each.rig == busiest)]
            self.fetch_at_s = self.fetch_at_s or 0.0

    def start_sending(self, impact_id: str) -> PackedMessage:
        self.sending.setdefault(impact_id, []).append(message := self.waiting.pop(impact_id))
        self.in_flight += 1
        return message

    def end_sending(self, message: PackedMessage) -> None:
        self.sending[message.id].remove(message)
        self.in_flight -= 1
        if not self.sending[message.id]:
            del self.sending[message.id]

    def was_delivered(self, message: PackedMessage) -> bool:
        return message.id in self.delivered and self.delivered[message.id][1].revision >= message.revision

    def note_delivery(self, message: PackedMessage, now_s: float) -> None:
        _, known = self.delivered.pop(message.id, (0, message))
        self.delivered[message.id] = now_s, max(message, known, key=lambda each: each.revision)
        if len(self.delivered) > CAPACITY[self.kind]:
            del self.delivered[next(iter(self.delivered))]

    def plan_repeat(self, since_s: float, now_s: float) -> None:
        self._repeat_since_s = since_s if self._repeat_at_s is None else min(since_s, self._repeat_since_s)
        self._repeat_at_s = now_s + REPEAT_AFTER_S

    def repeat(self, now_s: float, *, may_forget: bool) -> None:
        """Queue the planned repeat if it is due. With none planned, forget what is too old to be repeated."""
        if self._repeat_at_s is None:
            if may_forget:
                oldest_s = now_s - 2 * REPEAT_AFTER_S
                self.delivered = {key: entry for key, entry in self.delivered.items() if entry[0] >= oldest_s}
        elif now_s >= self._repeat_at_s:
            self._repeat_at_s = None
            for when_s, message in self.delivered.values():
                if when_s >= self._repeat_since_s:
                    self.add(message)


class Outbox:
    """Publishes first and stores second. Alerts have a connection to themselves, `link`, which the owner runs."""

    def __init__(
        self,
        endpoints: Sequence[Endpoint],
        store: Store,
        rigs: Sequence[str],
        *,
        on_delivered: Callable[[str, bytes], None],
        make_link: Callable[[Sequence[Endpoint], Kind, Callable[[], None]], EchoLink] = EchoLink,
    ) -> None:
        self._queues = {
            kind: _Queue(kind, make_link(endpoints, kind, partial(self._connected, kind))) for kind in CAPACITY
        }
        self._alerts, self._impacts = self._queues["alert"], self._queues["impact"]
        self.link = self._alerts.link
        self._store = store
        self._rigs = rigs
        self._on_delivered = on_delivered
        self._attempts: Counter[str] = Counter()

    def depth(self, kind: Kind) -> int:
        return len(self._queues[kind])

    @property
    def empty(self) -> bool:
        return not self._alerts and not self._impacts

    @property
    def problem(self) -> str | None:
        """A sentence that says why alerts or impacts do not get out."""
        if not self.link.connected:
            return "Alerts cannot be published: their connection to the broker is down."
        return self.link.refused or self._impacts.link.refused

    def put(self, message: PackedMessage) -> Write:
        queue = self._queues[message.kind]
        queue.add(message)
        has_room = queue.in_flight < NEW_ALERTS_IN_FLIGHT and self.link.connected
        if queue is self._alerts and has_room and message.id in queue.waiting:
            self._send(queue, message.id)
        else:
            self._pump()
        return self._store.add(message)

    def refetch(self) -> None:
        """Take up what the store has marked as unsent, such as corrections."""
        for queue in self._queues.values():
            queue.fetch_at_s = 0.0

    async def run(self) -> NoReturn:
        async with in_background(self._impacts.link.run()):
            while True:
                for queue in self._queues.values():
                    due = queue.fetch_at_s is not None and _now() >= queue.fetch_at_s
                    if due and len(queue) < CAPACITY[queue.kind] // 2:
                        await self._fetch(queue)
                    if queue.link.connected:
                        queue.last_up_s = _now()
                        queue.repeat(_now(), may_forget=not self._store.problem)
                self._pump()
                await asyncio.sleep(_RETRY_S)

    async def _fetch(self, queue: _Queue) -> None:
        """Take up what an earlier run, a correction or a full queue left in the store."""
        queue.fetch_at_s = None
        limit, asked_s = CAPACITY[queue.kind] // 2, _now()
        try:
            unsent = await self._store.read(lambda database: database.unsent(self._rigs, queue.kind, limit))
        except StoreError:
            queue.fetch_at_s = asked_s + 1
            return
        # While the disk fails, the store does not hear of deliveries, and would offer the same ones again.
        if len(unsent) == limit or self._store.problem:
            queue.fetch_at_s = asked_s + (SET_ASIDE_S if self._store.problem else 0)
        for message in unsent:
            if not queue.was_delivered(message):
                queue.add(message)
                queue.plan_repeat(asked_s, _now())

    def _connected(self, kind: Kind) -> None:
        queue = self._queues[kind]
        if queue.last_up_s is not None or queue:
            queue.plan_repeat((queue.last_up_s or 0) - REPEAT_BEFORE_S, _now())
        queue.last_up_s = _now()
        self._pump()

    def _pump(self) -> None:
        for queue in self._queues.values():
            while queue.waiting and queue.in_flight < IN_FLIGHT[queue.kind] and queue.link.connected:
                first = next(iter(queue.waiting))
                # An impact that has failed goes alone, so that it is known which one breaks the connection.
                suspects = self._attempts.keys() & {first, *queue.sending}
                if queue is self._impacts and queue.sending and suspects:
                    break
                self._send(queue, first)
            # Impacts leave the network to alerts, unless those cannot get through anyway.
            if self._alerts and not self.link.refused:
                return

    def _send(self, queue: _Queue, impact_id: str) -> None:
        message = queue.start_sending(impact_id)
        sent = queue.link.send(topics.rig(message.rig, message.kind), message.payload)
        sent.add_done_callback(partial(self._take_result, queue, message))

    def _take_result(self, queue: _Queue, message: PackedMessage, sent: asyncio.Future[bool]) -> None:
        queue.end_sending(message)
        if not sent.cancelled() and sent.result():
            log.debug("%s: the broker passed on %s %s", message.rig, message.kind, message.id)
            if queue is self._impacts:
                self._attempts.pop(message.id, None)
            queue.note_delivery(message, _now())
            self._store.mark_sent(message)
            self._on_delivered(topics.rig(message.rig, message.kind), message.payload)
            self._pump()
            return
        log.debug("%s: %s %s did not get through", message.rig, message.kind, message.id)
        if queue is self._impacts:
            self._attempts[message.id] += 1
            if self._attempts[message.id] >= MAX_ATTEMPTS and not self._store.problem:
                del self._attempts[message.id]
                queue.fetch_at_s = _now() + SET_ASIDE_S
                log.warning("the broker does not take impact %s (%d bytes)", message.id, len(message.payload))
                return
        queue.add(message)


def _now() -> float:
    return asyncio.get_running_loop().time()
