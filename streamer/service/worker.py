"""One worker: its rigs, and the links, store and outbox that they share."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NoReturn

from firmware_bridge.links.mqtt import MqttLink
from firmware_bridge.raw import RawRecorder
from schemas import flags, topics
from schemas.endpoint import Endpoint
from schemas.errors import InputError
from schemas.messages import Alert, Impact, RigStatus, WorkerStatus, pack_map
from schemas.rig import Rig
from schemas.site import Site, SiteRig
from schemas.version import __version__
from streamer.roster.site_rigs import adopted_rigs, site_problems
from streamer.service.driver import Driver, Outlets
from streamer.service.publishing.history_replies import HistoryReplies
from streamer.service.publishing.json_mirror import JsonMirror
from streamer.service.publishing.open_alerts import OpenAlerts
from streamer.service.publishing.outbox import Outbox
from streamer.service.publishing.pushes import Pushes
from streamer.service.publishing.status import StatusBoard
from streamer.service.roster.cache import RosterCache
from streamer.service.roster.requests import RosterRequests
from streamer.service.roster.unlisted import UnlistedRigs
from streamer.service.scheduler import Scheduler
from streamer.service.site_file import LoadedSite, Shard
from streamer.store.database import Database, PackedMessage
from streamer.store.store import Store, StoreError, Write
from streamer.upkeep.retention import keep_for

log = logging.getLogger(__name__)

TICK_S = 0.025
RESTART_S = 5.0

ANNOUNCE_EVERY_S = 0.2
"""How often the worker looks whether its own status has changed."""

READY_WITHIN_S = 10.0
"""A worker is online once every MQTT rig is subscribed, or after this long, so that one rig cannot hold it back."""

STORE_WAIT_S = 10.0
"""How long a worker that is starting waits for the roster. Until it has come, athletes are as the site file says."""

PUSHED_FOR_S = 900.0
"""At a start or a correction, open alerts up to this old are pushed: the last run may have ended before it could."""

FLUSH_S = 3.0
"""How long a worker that is stopping waits for the broker. What is left goes out after the next start."""

_DEPARTED = "This rig is no longer served."
_OFFLINE = WorkerStatus(online=False, version=__version__)


class Worker:
    def __init__(
        self,
        name: str,
        site: Site,
        rigs: Mapping[str, Rig],
        endpoints: Sequence[Endpoint],
        scheduler: Scheduler,
        recorder: RawRecorder | None,
        shard: Shard | None = None,
    ) -> None:
        self.name = name
        self.recorder = recorder
        self.on_alert_sent: Callable[[float], None] = lambda latency_s: None
        self.online = False
        self.other_problems: Callable[[], list[str]] = list
        self._listed = LoadedSite(site, dict(rigs), shard or Shard())
        self._adopted: tuple[SiteRig, ...] = ()
        self._adoption_problems: list[str] = []
        self._roster_problems: list[str] = []
        self._site_rigs = {entry.id for entry in site.rigs}
        self._erasures = 0
        self._former_rigs: set[str] = set()
        # The rigs that this worker answers for: its own, and those that have left the site with impacts in the store.
        self._ids = ids = list(rigs)
        self._scheduler = scheduler
        self._mirror = None
        if site.broker.json_mirror:
            self._mirror = JsonMirror(MqttLink(endpoints, "mirror", lossy=True, quiet=True))
        self.motion_link = MqttLink(endpoints, "motion", lossy=True, quiet=True)
        self._control = MqttLink(
            endpoints,
            "status",
            subscriptions={topics.rig("+", "ack"): 0, topics.worker_status(name): 0},
            on_message=self._take_control,
            on_connect=self._connected,
            will=(topics.worker_status(name), _OFFLINE.pack()),
            quiet=True,
        )
        self.store = Store(site.data_dir, scheduler.stand_back)
        self.outbox = Outbox(endpoints, self.store, ids, on_delivered=self._copy)
        self._board = StatusBoard(name, self._control, self._pack_status, partial(self._copy, retain=True))
        self._board.set_rigs(rigs)
        self.alerts = OpenAlerts(ids, self.store, self._board.changed)
        self._history = HistoryReplies(name, endpoints, ids, self.store, self.alerts)
        self.roster = RosterCache(site, self.store, ids, on_change=self._roster_changed, on_correction=self._corrected)
        self._requests = RosterRequests(name, endpoints, self.roster, self.store, lambda: self._listed.site, self._copy)
        self._unlisted = UnlistedRigs(endpoints, lambda rig: rig in self._site_rigs)
        self._pushes = Pushes(
            site.notify, lambda: self.roster.current, lambda each: each.id in self.alerts.ids(each.rig)
        )
        outlets = Outlets(self._publish, self._offer_motion, self._board.changed, self.store, recorder)
        self.driver = Driver(endpoints, scheduler, outlets, self.roster.levels_at)
        self.driver.apply(site, rigs)
        self._suspend_detector = self.driver.clock.suspend_detector
        self._connected_s = self._announce_at_s = 0.0
        self._was_online = False
        self._stopping = False

    async def run(self) -> None:
        """Serve until cancelled; then finish open impacts, and hand all that waits to the broker and the disk."""
        with suppress(TimeoutError, StoreError):
            async with asyncio.timeout(STORE_WAIT_S):
                await self._take_up_store()
        self._push_recent()
        days = self._listed.site.retention_days
        shared: list[Callable[[], Awaitable[object]]] = [
            self._tick,
            self.store.run,
            self.outbox.run,
            self.outbox.link.run,
            self.alerts.run,
            self._history.run,
            self._history.link.run,
            partial(_keep_going, self.roster.run),
            partial(_keep_going, self._requests.run),
            partial(_keep_going, self._pushes.run),
            *([partial(_keep_going, partial(keep_for, days, self.store))] if days else []),
            # Each worker would hear the same devices.
            *([partial(_keep_going, self._unlisted.run)] if self._listed.shard.number == 1 else []),
            self._control.run,
            self.motion_link.run,
            *([self._mirror.run, self._mirror.link.run] if self._mirror else []),
        ]
        core: list[asyncio.Future[object]] = [asyncio.ensure_future(start()) for start in shared]
        intake: list[asyncio.Future[object]] = [asyncio.ensure_future(self.driver.run())]
        try:
            done, _ = await asyncio.wait(core + intake, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            await self._finish(intake)
            await _cancel(core + intake)
            await self.store.close()

    def follow(self, listed: LoadedSite) -> None:
        """Take up a changed site file. A rig whose entry has not changed is not disturbed."""
        self._listed = listed
        self._arrange()
        self.roster.set_site(listed.site)
        self._pushes.configure(listed.site.notify)
        self._roster_changed()

    def problems(self) -> list[str]:
        """Sentences for a person, about the worker as a whole."""
        problems = [*self.disk_faults().values(), *filter(None, [self.outbox.problem, self._suspend_detector.problem])]
        if self._control.connected and self._requests.link.problem:
            problems.append(f"Dashboards cannot see or change the roster: {self._requests.link.problem}")
        if self.roster.unsaved:
            problems.append("Changes to the roster are in force but not yet saved. They are lost if the service stops.")
        problems += self.other_problems() + self._adoption_problems + self._roster_problems
        return problems + self._unlisted.problems + self._pushes.problems

    def describe(self, rig: str) -> RigStatus:
        return RigStatus(**self._status_keys(rig))

    def disk_faults(self) -> dict[str, str]:
        """Sentences by flag."""
        faults = {
            flags.STORE_FAULT: self.store.problem,
            flags.RECORDING_FAULT: self.recorder.problem if self.recorder else None,
        }
        return {word: sentence for word, sentence in faults.items() if sentence}

    async def _take_up_store(self) -> None:
        await self.alerts.load()
        with _logged():
            await self.roster.sync()
        self._former_rigs |= await self.store.read(Database.rigs)
        self._answer_for_rigs()
        await self.alerts.load()

    def _roster_changed(self) -> None:
        roster, site = self.roster.current, self._listed.site
        if adopted_rigs(roster, site) != self._adopted:
            self._arrange()
        self._roster_problems = site_problems(roster, site)
        self._requests.changed()
        for rig in self.driver.rigs:
            self._board.changed(rig)

    async def _corrected(self) -> None:
        self.outbox.refetch()
        if self.roster.current.erasures != self._erasures:
            self._erasures = self.roster.current.erasures
            await self.alerts.drop_erased()
        await self.alerts.reload()
        self._push_recent()

    def _push_recent(self) -> None:
        for alert in (alert for rig in self._ids for alert in self.alerts.of(rig)):
            if alert.time > time.time() - PUSHED_FOR_S:
                self._pushes.offer(alert)

    def _arrange(self) -> None:
        """Serve this worker's share of the site file's rigs and of the adopted ones."""
        self._adopted = adopted_rigs(self.roster.current, self._listed.site)
        served, self._adoption_problems = self._listed.with_adopted(self._adopted)
        self._site_rigs = {entry.id for entry in served.site.rigs}
        for rig in self.driver.rigs.keys() - self._site_rigs:
            last = {"state": "silent", "athlete": rig, "athlete_id": None, "flags": [], "problems": [_DEPARTED]}
            self._board.retire(self.describe(rig).model_copy(update=last))
        self._former_rigs |= self.driver.rigs.keys()
        self.driver.apply(served.site, served.rigs)
        self._board.set_rigs(self.driver.rigs)
        self._answer_for_rigs()

    def _answer_for_rigs(self) -> None:
        ids = [*self.driver.rigs, *sorted(self._former_rigs - self._site_rigs)]
        if ids != self._ids:
            self._ids[:] = ids
            for rig in ids:
                self.alerts.add_rig(rig)
            self.outbox.refetch()

    def _publish(self, message: Alert | Impact, waited_s: float | None) -> Write:
        message.athlete, message.athlete_id = self.roster.wearer(message.rig, message.time)
        write = self.outbox.put(PackedMessage.of(message))
        if isinstance(message, Alert):
            self.alerts.add(message)
            if waited_s is not None:
                self.on_alert_sent(waited_s)
            self._pushes.offer(message)
        return write

    def _status_keys(self, rig: str) -> dict[str, Any]:
        keys = self.driver.rigs[rig].status()
        keys["athlete"], keys["athlete_id"] = self.roster.wearer(rig)
        keys["flags"] += self.disk_faults()
        return {"v": 1, "worker": self.name, "open_alerts": self.alerts.ids(rig), **keys}

    def _pack_status(self, rig: str) -> bytes:
        return pack_map({key: value for key, value in self._status_keys(rig).items() if value is not None})

    def _offer_motion(self, topic: str, payloads: list[bytes]) -> bool:
        if self._mirror:
            self._mirror.offer(topic, payloads)
        return self.motion_link.offer(topic, *payloads)

    def _copy(self, topic: str, payload: bytes, retain: bool = False) -> None:
        if self._mirror:
            self._mirror.put(topic, payload, retain)

    def _take_control(self, topic: str, payload: bytes, retained: bool) -> None:
        match topics.split(topic):
            case ("rig", rig, "ack") if rig in self._ids:
                if ack := self.alerts.take_ack(rig, payload):
                    self._copy(topic, ack.pack())
            case ("worker", _, "status") if not retained and not self._stopping:
                # The will of a connection that broke may arrive after the next one has said "online".
                with suppress(InputError):
                    if self.online and not WorkerStatus.unpack(payload).online:
                        self._board.forget()

    def _connected(self) -> None:
        self._connected_s = time.monotonic()
        self.online = False
        self._board.forget()

    async def _tick(self) -> None:
        while True:
            await self._scheduler.stand_back()
            self._suspend_detector.look()
            now = time.monotonic()
            self._board.tick(now)
            self._announce(now)
            await asyncio.sleep(TICK_S)

    def _announce(self, now_s: float) -> None:
        if self._stopping or not self._control.connected:
            self.online = False
        elif not self.online and self.outbox.link.connected:
            ready = self.motion_link.connected and self._history.link.connected and self.driver.subscribed
            self.online = ready or now_s - self._connected_s > READY_WITHIN_S
            if self.online and not self._was_online:
                log.info("online")
                self._was_online = True
        if self.online and (now_s >= self._announce_at_s or not self._board.announced):
            self._announce_at_s = now_s + ANNOUNCE_EVERY_S
            status = WorkerStatus(
                online=True,
                version=__version__,
                rigs=list(self.driver.rigs),
                problems=self.problems(),
                unlisted_rigs=self._unlisted.ids,
            )
            self._board.announce(status)
        elif self._stopping and self.outbox.empty and self._board.up_to_date:
            self._board.announce(_OFFLINE.model_copy(update={"rigs": list(self.driver.rigs)}))

    async def _finish(self, intake: Sequence[asyncio.Future[object]]) -> None:
        # A moment for frames that have already reached the machine.
        await asyncio.sleep(2 * TICK_S)
        await _cancel(intake)
        await self.driver.stop()
        self._stopping = True
        deadline = time.monotonic() + FLUSH_S
        while time.monotonic() < deadline and (self._control.connected or self.outbox.link.connected):
            await asyncio.sleep(2 * TICK_S)
            if self.outbox.empty and self._board.signed_off and (not self._mirror or self._mirror.empty):
                return
        # Leaving in good order sends no will, so the broker has to be told.
        self._control.offer(topics.worker_status(self.name), _OFFLINE.pack(), retain=True)


@contextmanager
def _logged() -> Iterator[None]:
    """Alerts go on without the roster, the pushes and the retention, so a fault in those does not end the worker."""
    try:
        yield
    except Exception:
        log.exception("a part of the service failed, and will be started again")


async def _keep_going(start: Callable[[], Awaitable[object]]) -> NoReturn:
    while True:
        with _logged():
            await start()
        await asyncio.sleep(RESTART_S)


async def _cancel(tasks: Sequence[asyncio.Future[object]]) -> None:
    for task in tasks:
        task.cancel()
    if tasks:
        await asyncio.wait(tasks, timeout=1)
