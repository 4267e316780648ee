"""Feeds each `LiveRig` from its links and the clock, and carries out its events."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

from firmware_bridge.links.mqtt import RawIntake, session_key
from firmware_bridge.links.source import Source, open_source
from firmware_bridge.raw import RawRecorder
from firmware_bridge.tasks import wait_at_most
from firmware_bridge.wire.frames import Frame
from firmware_bridge.wire.receipts import Receipt, encode_receipt
from schemas import topics
from schemas.endpoint import Endpoint
from schemas.levels import Levels
from schemas.messages import Alert, Impact
from schemas.rig import Rig
from schemas.site import Site, SiteRig
from streamer.live import events
from streamer.live.coverage import Span
from streamer.live.events import Acknowledge, Event, RigState
from streamer.live.frame_log import KEEP_S
from streamer.live.rig import LiveRig, Work
from streamer.service.scheduler import Scheduler
from streamer.service.sleep import Clock
from streamer.service.unsaved_hits import UnsavedHits
from streamer.store.journal import forget_frames, read_state, write_state
from streamer.store.store import RETRY_S, Store, StoreError, Write

log = logging.getLogger(__name__)

CROWD = 20
"""With more rigs than this streaming, the worker saves processor time at the cost of fresh motion."""

BATCH_S_PER_RIG = 0.004
LONGEST_BATCH_S = 0.3
"""Quiet frames wait this much longer for each rig beyond the crowd, up to the second. A longer batch saves processor
time, but a hit has to wait until the estimator is through the quiet frames before it."""

DISK_WAIT_S = 3.0
"""The longest that a start or a stop waits for the store."""

_TIMER_SLACK_S = 0.001  # a loop may round a timer down by this much, and call before anything is due
_PRUNE_EVERY_S = 3600.0
_NOT_WIRING = {"athlete", "file", "alerts"}


@dataclass(frozen=True, slots=True)
class Outlets:
    """Where the events of all rigs go."""

    publish: Callable[[Alert | Impact, float | None], Write]
    """Takes a message and, where a frame caused it, how long ago that came. It queues it for the store too."""
    offer: Callable[[str, list[bytes]], bool]
    """Takes a topic and motion messages, or returns False."""
    on_change: Callable[[str], None]
    """Is given the id of a rig whose status should go out at once."""
    store: Store
    recorder: RawRecorder | None = None


class Driver:
    """A worker's rigs. `levels_at` gives the levels for a rig's samples of a Unix time."""

    def __init__(
        self,
        endpoints: Sequence[Endpoint],
        scheduler: Scheduler,
        outlets: Outlets,
        levels_at: Callable[[str, float], Levels],
    ) -> None:
        self.rigs: dict[str, RigDriver] = {}
        self.endpoints, self.scheduler, self.outlets = endpoints, scheduler, outlets
        self.session = session_key(outlets.store.data_dir)
        self.clock = Clock(self._take_pause)
        self.tasks: asyncio.TaskGroup | None = None
        self._levels_at = levels_at
        self._method = ""
        self._stopped: dict[str, RigDriver] = {}
        self._flowing: set[str] = set()
        self._batch_s = 0.0

    @property
    def subscribed(self) -> bool:
        """Whether the broker passes on the frames of every rig."""
        return all(each.intake.connected for each in self.rigs.values())

    def apply(self, site: Site, rigs: Mapping[str, Rig]) -> None:
        """Serve those of the site's rigs that are in `rigs`. What has not changed runs on undisturbed.

        A rig that goes, or whose rig file or method changes, finishes its open impacts first. One that stays is then
        started as after a restart, which completes them.
        """
        entries = {entry.id: entry for entry in site.rigs if entry.id in rigs}
        self._stopped = {rig_id: each for rig_id, each in self._stopped.items() if not each.closed.is_set()}
        for rig_id, each in list(self.rigs.items()):
            if rig_id not in entries or rigs[rig_id] != each.rig or site.method != self._method:
                each.stop()
                self._stopped[rig_id] = self.rigs.pop(rig_id)
        self._method = site.method
        for rig_id, entry in entries.items():
            if known := self.rigs.get(rig_id):
                known.set_entry(entry)
            else:
                levels_at, rig = partial(self._levels_at, rig_id), rigs[rig_id]
                live = LiveRig(self.clock.now(), rig_id, rig, site.method, levels_at, self._disk_fails)
                live.batcher.wait_s = self._batch_s
                self.rigs[rig_id] = RigDriver(self, entry, rig, live, self._stopped.get(rig_id))
            self.rigs[rig_id].live.motion.rate_hz = site.motion_rate_hz
        self.rigs = {rig_id: self.rigs[rig_id] for rig_id in entries}

    async def run(self) -> NoReturn:
        """Take frames until cancelled."""
        try:
            async with asyncio.TaskGroup() as self.tasks:
                for each in self.rigs.values():
                    each.listen()
                while True:
                    # Also those of rigs that nobody serves any more.
                    self.outlets.store.write(partial(forget_frames, time.time() - KEEP_S))
                    await asyncio.sleep(_PRUNE_EVERY_S)
        finally:
            self.tasks = None

    async def stop(self) -> None:
        """Once `run` has been cancelled, and while the store still runs: finish open impacts, and save the journal."""
        rigs = [*self._stopped.values(), *self.rigs.values()]
        for each in self.rigs.values():
            each.stop()
        with suppress(TimeoutError):
            async with asyncio.timeout(0 if self.outlets.store.problem else DISK_WAIT_S):
                for each in rigs:
                    await each.closed.wait()
        for each in rigs:
            each.close()

    def note_flow(self, rig_id: str, flowing: bool) -> None:
        """Whether a rig is sending every sample."""
        if flowing != (rig_id in self._flowing):
            self._flowing ^= {rig_id}
            self.scheduler.crowded = (beyond := len(self._flowing) - CROWD) > 0
            self._batch_s = min(max(0, beyond) * BATCH_S_PER_RIG, LONGEST_BATCH_S)
            for each in self.rigs.values():
                each.live.batcher.wait_s = self._batch_s

    def _disk_fails(self) -> bool:
        return self.outlets.store.problem is not None

    def _take_pause(self, span: Span) -> None:
        for each in self.rigs.values():
            each.take_pause(span)


class RigDriver:
    """One rig, with its links and its timer. Every rig may use MQTT, since a device may resend through any link.

    Its `predecessor` had the same id, and has to let go of the port and save its state first.
    """

    intake: RawIntake
    _source: Source | None

    def __init__(
        self, driver: Driver, entry: SiteRig, rig: Rig, live: LiveRig, predecessor: "RigDriver | None"
    ) -> None:
        self.rig, self.live = rig, live
        self.closed = asyncio.Event()
        self._driver, self._entry, self._predecessor = driver, entry, predecessor
        self._outlets, self._now = driver.outlets, driver.clock.now
        self._motion_topic = topics.rig(entry.id, "motion")
        self._unsaved_hits = UnsavedHits(driver.outlets.store.data_dir, entry.id)
        self._writes: dict[str, list[Write]] = {}
        """Of each hit's messages, until a commit has covered them all."""
        self._listening: asyncio.Task[None] | None = predecessor._listening if predecessor else None
        self._committing: asyncio.Task[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due_s = math.inf
        self._stopping = False
        self._make_links()
        self._carry_out([])

    @property
    def work(self) -> Work | None:
        return None if self._stopping else self.live.work

    def status(self) -> dict[str, Any]:
        """The keys of the rig's status, less what only the worker knows."""
        keys = self.live.status(self._now())
        if problem := (self._source or self.intake).problem:
            keys["problems"].append(f"No link: {problem}")
        if self._source:
            keys["problems"] += self._source.other_problems
            keys["bad_frames"] += self._source.bad_frames
        return keys

    def set_entry(self, entry: SiteRig) -> None:
        before, self._entry = self._entry, entry
        if entry.model_dump(exclude=_NOT_WIRING) != before.model_dump(exclude=_NOT_WIRING):
            self._make_links()

    def take_turn(self) -> None:
        self._carry_out(self.live.advance(self._now()))

    def take_pause(self, span: Span) -> None:
        self._timer_due_s = math.inf  # the loop's timers may have stood still
        self._carry_out(self.live.take_pause(self._now(), span))

    def stop(self) -> None:
        """The rig is `closed` once its last commit has returned."""
        self._stopping = True
        if self._listening:
            self._listening.cancel()
        self._carry_out(self.live.stop(self._now()))
        self._driver.note_flow(self.live.id, False)

    def close(self) -> None:
        self._stopping = True
        for each in (self._timer, self._committing):
            if each:
                each.cancel()
        self._unsaved_hits.close()
        self.closed.set()

    # The links

    def _make_links(self) -> None:
        entry, driver = self._entry, self._driver
        self.intake = RawIntake(driver.endpoints, entry.id, self._take_payload, session=driver.session)
        self._source = None if entry.source == "mqtt" else open_source(entry, self.rig, self._take_frame)
        self.listen()

    def listen(self) -> None:
        if self._driver.tasks:
            if self._listening:
                self._listening.cancel()
            self._listening = self._driver.tasks.create_task(self._listen(self._listening))

    async def _listen(self, earlier: asyncio.Task[None] | None) -> None:
        if earlier:
            await asyncio.wait([earlier])
        async with asyncio.TaskGroup() as tasks:
            # Frames that came before the earlier hits are known could be given second ids.
            tasks.create_task(self._restore(tried := asyncio.Event()))
            await wait_at_most(DISK_WAIT_S, tried)
            tasks.create_task(self.intake.run())
            if self._source:
                tasks.create_task(self._source.run())

    async def _restore(self, tried: asyncio.Event) -> None:
        """Give the rig what an earlier run saved, once the store can be read."""
        if self._predecessor:
            await self._predecessor.closed.wait()
            self._predecessor = None
        unsaved = [] if self.live.restored else self._unsaved_hits.open()
        while not self.live.restored:
            try:
                state = await self._outlets.store.read(partial(read_state, self.live.id))
            except StoreError:
                tried.set()
                await asyncio.sleep(RETRY_S)
            else:
                self._wake(self.live.restore(self._now(), state, unsaved))
        tried.set()

    def _take_payload(self, payload: bytes, acknowledge: Acknowledge | None) -> None:
        if not self._stopping:
            due = self.live.receive(self._now(), payload, self._send_receipt_on_mqtt, acknowledge)
            # Most frames of a crowd only make a waiting batch longer.
            if due or self.live.batcher.due or len(self.live.batcher) < 2:
                self._wake(due)

    def _take_frame(self, frame: Frame, arrival_s: float) -> None:
        if self._source and not self._stopping:
            self._wake(self.live.receive(self._driver.clock.at(arrival_s), frame, self._source.send_receipt))

    def _send_receipt_on_mqtt(self, receipt: Receipt) -> None:
        self.intake.send_receipt(encode_receipt(receipt))

    # The events

    def _wake(self, due: list[Event]) -> None:
        self._carry_out(due)
        self._driver.scheduler.wake(self)

    def _carry_out(self, due: list[Event]) -> None:
        for event in due:
            try:
                self._carry_out_one(event)
            except Exception as error:
                self.live.problems.note_fault(self._now().steady_s, error)
        if (due_s := self.live.deadline_s) < self._timer_due_s and not self._stopping:
            if self._timer:
                self._timer.cancel()
            wait_s = max(0.0, due_s - self._now().steady_s) + _TIMER_SLACK_S
            self._timer, self._timer_due_s = asyncio.get_running_loop().call_later(wait_s, self._tick), due_s

    def _carry_out_one(self, event: Event) -> None:
        outlets, live = self._outlets, self.live
        match event:
            case events.Record():
                if recorder := outlets.recorder:
                    for frame, arrival_s, payload in event.received:
                        recorder.write(live.id, frame, arrival_s + event.epoch_s, payload)
            case events.OfferMotion():
                if not outlets.offer(self._motion_topic, event.payloads):
                    live.motion.dropped += len(event.payloads)
            case events.Publish():
                self._publish(event)
            case events.Commit():
                if self._committing:
                    self._committing.cancel()
                write = self._write(event.state)
                self._committing = asyncio.create_task(self._await_commit(write, self._unsaved_hits.written))
            case events.SendReceipt():
                event.link(event.receipt)
            case events.AcknowledgeFrames():
                event.acknowledge()
            case events.StatusChanged():
                outlets.on_change(live.id)

    def _tick(self) -> None:
        self._timer, self._timer_due_s = None, math.inf
        if not self._stopping:
            self._wake(self.live.tick(self._now()))
            self._driver.note_flow(self.live.id, self.live.streaming and not self.live.sends_bursts)

    def _publish(self, event: events.Publish) -> None:
        message = event.message
        self._unsaved_hits.add(event.hit)
        writes = self._writes.setdefault(message.id, [])
        writes.append(Write.discarded())  # in case publishing raises
        waited_s = None if event.arrival_s is None else self._now().steady_s - event.arrival_s
        writes[-1] = self._outlets.publish(message, waited_s)
        if isinstance(message, Impact):
            # Were the store to have the impact and not know it, a restart could replace it with a truncated one.
            self._write(RigState(message.rig, hits={message.id: event.hit}))

    def _write(self, state: RigState) -> Write:
        """It is discarded if a message of one of its hits is."""
        after = [write for hit_id in state.hits for write in self._writes.get(hit_id, ())]
        size = sum(frame.counts.nbytes for frame, _ in state.frames)
        return self._outlets.store.write(partial(write_state, state), size, after=after)

    async def _await_commit(self, write: Write, hits_written: int) -> None:
        if saved := await self._outlets.store.committed(write):
            self._unsaved_hits.clear(hits_written)
        self._committing, covered = None, set(write.after)
        self._writes = {key: rest for key, writes in self._writes.items() if (rest := [*{*writes} - covered])}
        self._wake(self.live.committed(self._now(), saved=saved))
        if self.live.stopped:
            self.close()
