"""Alerts that nobody has acknowledged yet."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress

from schemas.errors import InputError
from schemas.messages import Ack, Alert
from streamer.store.database import Database
from streamer.store.store import Store, StoreError

log = logging.getLogger(__name__)

MAX_OPEN = 1000
"""For each rig. Older ones stay in the store, and are listed again as newer ones are acknowledged."""

MAX_ACK_BYTES = 16_384
MAX_ACKS_PER_S = 500
"""Acknowledgements of alerts that are not open, which can only set a note, are dropped beyond this rate."""


class OpenAlerts:
    """Kept in memory, so that they are listed even while the disk fails."""

    def __init__(self, rigs: Sequence[str], store: Store, on_change: Callable[[str], None]) -> None:
        self.bad_acks = 0
        self._open: defaultdict[str, dict[str, Alert]] = defaultdict(dict)
        self._store = store
        self._on_change = on_change
        self._rigs = set(rigs)
        self._more_in_store = set(rigs)
        self._unchecked: dict[str, str] = {}
        self._closed: dict[str, None] = {}
        self._loaded = False
        self._second = 0
        self._notes = 0

    def of(self, rig: str) -> list[Alert]:
        return list(self._open.get(rig, {}).values())

    def ids(self, rig: str) -> list[str]:
        return list(self._open.get(rig, ()))

    def add_rig(self, rig: str) -> None:
        """List this rig's stored alerts too, from the next `load` on."""
        if rig not in self._rigs:
            self._rigs.add(rig)
            self._more_in_store.add(rig)

    def add(self, alert: Alert) -> None:
        """A later revision replaces an alert that is open, and opens none."""
        alerts = self._open[alert.rig]
        if known := alerts.get(alert.id):
            alerts[alert.id] = max(known, alert, key=lambda each: each.revision)
        elif not alert.revision and alert.id not in self._closed:
            alerts[alert.id] = alert
            self._unchecked[alert.id] = alert.rig
        if len(alerts) > MAX_OPEN:
            self._unchecked.pop(alerts.pop(next(iter(alerts))).id, None)
            self._more_in_store.add(alert.rig)
        self._on_change(alert.rig)

    def take_ack(self, rig: str, payload: bytes) -> Ack | None:
        """Handle whatever arrived on a rig's `ack` topic. Returns the acknowledgement, if it was taken."""
        try:
            if len(payload) > MAX_ACK_BYTES:
                raise InputError(f"{len(payload)} bytes is more than the limit of {MAX_ACK_BYTES}")
            ack = Ack.unpack(payload).model_copy(update={"time": time.time()})
        except InputError as error:
            self.bad_acks += 1
            if self.bad_acks.bit_count() == 1:
                log.warning("rig %s: an acknowledgement was refused (%d so far): %s", rig, self.bad_acks, error)
            return None
        if self._open.get(rig, {}).pop(ack.id, None):
            self._close(rig, ack.id)
        elif not self._within_rate():
            self.bad_acks += 1
            return None
        self._store.acknowledge(rig, ack)
        return ack

    async def drop_erased(self) -> None:
        """Forget those that the store no longer has, because their athlete was erased."""
        asked = [(rig, alert_id) for rig, alerts in self._open.items() for alert_id in alerts]
        with suppress(StoreError):
            gone = await self._store.read(lambda database: [each for each in asked if not database.rig_of(each[1])])
            # While the disk fails, an alert may be missing only because it has not been saved.
            for rig, alert_id in () if self._store.problem else gone:
                self._open[rig].pop(alert_id, None)
                self._close(rig, alert_id)

    async def reload(self) -> None:
        """Read the open alerts from the store again, because some have been given to another athlete."""
        self._more_in_store |= self._rigs | self._open.keys()
        await self.load()

    async def load(self) -> None:
        """Take up what the store holds beyond those in memory, if it can be read."""
        rigs = [rig for rig in self._more_in_store if len(self._open[rig]) < MAX_OPEN]
        if not rigs:
            return

        def query(database: Database) -> tuple[list[str], dict[str, list[bytes]]]:
            # A hit that was acknowledged just before a kill may be detected again, and must not open for a moment.
            closed = [] if self._loaded else database.lately_acknowledged(MAX_OPEN)
            return closed, {rig: database.open_alerts(rig, MAX_OPEN) for rig in rigs}

        try:
            closed, stored = await self._store.read(query)
        except StoreError:
            return
        self._loaded = True
        self._closed |= dict.fromkeys(closed)
        for rig, payloads in stored.items():
            older: dict[str, Alert] = {
                alert.id: alert for alert in map(Alert.unpack, payloads) if alert.id not in self._closed
            }
            for alert in self._open[rig].values():
                older[alert.id] = max(alert, older.get(alert.id, alert), key=lambda each: each.revision)
            merged = list(older.items())
            self._open[rig] = dict(merged[-MAX_OPEN:])
            if len(payloads) < MAX_OPEN and len(merged) <= MAX_OPEN:
                self._more_in_store.discard(rig)
            self._on_change(rig)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(1)
            await self.load()
            await self.check()

    async def check(self) -> None:
        """Close new alerts that were acknowledged long ago. A burst may come again after its hit is forgotten."""
        if not (asked := dict(self._unchecked)):
            return

        with suppress(StoreError):
            for alert_id in await self._store.read(lambda database: database.acknowledged(list(asked))):
                self._open[asked[alert_id]].pop(alert_id, None)
                self._close(asked[alert_id], alert_id)
            self._unchecked = {each: rig for each, rig in self._unchecked.items() if each not in asked}

    def _close(self, rig: str, alert_id: str) -> None:
        # Remembered, because the store may still list the alert as open if its disk fails.
        self._closed[alert_id] = None
        self._unchecked.pop(alert_id, None)
        if len(self._closed) > 10 * MAX_OPEN:
            del self._closed[next(iter(self._closed))]
        self._on_change(rig)

    def _within_rate(self) -> bool:
        if (second := int(time.monotonic())) != self._second:
            self._second, self._notes = second, 0
        self._notes += 1
        return self._notes <= MAX_ACKS_PER_S
