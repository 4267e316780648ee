"""The retained status of the worker and of each of its rigs."""

import asyncio
import time
from collections.abc import Callable, Collection
from functools import partial
from itertools import islice, takewhile
from operator import itemgetter

from firmware_bridge.links.mqtt import MqttLink
from schemas import topics
from schemas.messages import RigStatus, WorkerStatus

EVERY_S = 1.0
"""A rig's status goes out this often, and at once when its state or its open alerts change."""

MOST_PER_S = 500
"""With more rigs than this, their regular statuses are further apart: 2 s on the largest site."""

MOST_AT_ONCE = 25
"""Statuses in one tick."""

SLOW_S = 0.25
"""While a status has been on its way for this long, no rig's is sent, which leaves a slow network to the alerts."""


class StatusBoard:
    """At most one status for each rig is on its way, so a slow broker gets the newest rather than a backlog."""

    def __init__(
        self,
        worker: str,
        link: MqttLink,
        pack_status: Callable[[str], bytes],
        on_send: Callable[[str, bytes], None],
    ) -> None:
        self._worker_topic = topics.worker_status(worker)
        self._link = link
        self._pack_status = pack_status
        self._on_send = on_send
        self._every_s = EVERY_S
        self._due_s: dict[str, float] = {}
        """In the order in which they fall due."""
        self._departed: dict[str, RigStatus] = {}
        self._in_flight: dict[str, float] = {}
        self._changed: dict[str, None] = {}
        self._worker_sent: WorkerStatus | None = None

    @property
    def up_to_date(self) -> bool:
        """Every change has been sent."""
        return not self._changed

    @property
    def announced(self) -> bool:
        return self._worker_sent is not None

    @property
    def signed_off(self) -> bool:
        """The broker has every status, and knows that the worker is offline."""
        return not self._in_flight and self._worker_sent is not None and not self._worker_sent.online

    def set_rigs(self, rigs: Collection[str]) -> None:
        self._every_s = max(EVERY_S, len(rigs) / MOST_PER_S)
        # Spread over the second, so that a large squad's statuses are no burst.
        fresh = {rig: time.monotonic() + self._every_s * index / len(rigs) for index, rig in enumerate(rigs)}
        self._due_s = dict(sorted(((rig, self._due_s.get(rig, fresh[rig])) for rig in rigs), key=itemgetter(1)))
        self._changed = {rig: None for rig in self._changed if rig in self._due_s}
        self._departed = {rig: status for rig, status in self._departed.items() if rig not in rigs}

    def retire(self, status: RigStatus) -> None:
        """Leave this as the last word on a rig that is no longer served. An empty message would trip subscribers."""
        self._departed[status.rig] = status

    def changed(self, rig: str) -> None:
        """Send this rig's status on the next tick."""
        if rig in self._due_s:
            self._changed[rig] = None

    def forget(self) -> None:
        """The broker may have lost what it retained."""
        self._worker_sent = None
        for rig in self._due_s:
            self.changed(rig)

    def tick(self, now_s: float) -> None:
        if now_s - next(iter(self._in_flight.values()), now_s) > SLOW_S:
            return
        # A squad that changes all at once is reported over some ticks, so that no frame waits long behind it.
        most = min(8 + len(self._due_s) // 10, MOST_AT_ONCE)
        due = islice(takewhile(lambda rig: now_s >= self._due_s[rig], self._due_s), most)
        for rig in islice(dict.fromkeys([*islice(self._changed, most), *due]), most):
            if self._send(topics.rig(rig, "status"), partial(self._pack_status, rig)):
                self._changed.pop(rig, None)
                # Each keeps its place in the second, or those that once changed together would stay together.
                if (late_s := now_s - self._due_s[rig]) >= 0:
                    del self._due_s[rig]
                    self._due_s[rig] = now_s + self._every_s - late_s % self._every_s
        for rig, status in list(self._departed.items()):
            if self._send(topics.rig(rig, "status"), status.pack):
                del self._departed[rig]

    def announce(self, status: WorkerStatus) -> None:
        if status != self._worker_sent and self._send(self._worker_topic, status.pack):
            self._worker_sent = status

    def _send(self, topic: str, pack: Callable[[], bytes]) -> bool:
        if topic in self._in_flight or not self._link.connected:
            return False
        payload = pack()
        self._in_flight[topic] = time.monotonic()
        sent: asyncio.Future[bool] = self._link.send(topic, payload, retain=True)
        sent.add_done_callback(lambda _: self._in_flight.pop(topic))
        self._on_send(topic, payload)
        return True
