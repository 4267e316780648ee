"""A worker's rigs, each with its links and its runner."""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from heapq import heappop, heappush
from typing import Any

from firmware_bridge.links.mqtt import RawIntake, session_key
from firmware_bridge.links.open import Source, open_source
from firmware_bridge.raw import RawRecorder
from firmware_bridge.wire.frames import Frame
from firmware_bridge.wire.receipts import Receipt, encode_receipt
from schemas.endpoint import Endpoint
from schemas.messages import Alert, Impact
from schemas.rig import Rig
from schemas.site import Site, SiteRig
from streamer.service.rigs.journal import Confirm
from streamer.service.rigs.keeper import DISK_WAIT_S, Keeper
from streamer.service.rigs.motion_feed import Offer
from streamer.service.rigs.rig_runner import LevelsAt, Publish, RigRunner
from streamer.service.rigs.scheduler import Scheduler, guarded
from streamer.store.store import Store
from streamer.store.unmonitored import Span

log = logging.getLogger(__name__)

CROWD = 20
"""With more rigs than this streaming, the scheduler works for economy."""

BLOCKS_PER_S = 1000
LONGEST_GATHER_S = 0.2
"""In a crowd, quiet frames are gathered so that all rigs together give about this many blocks, but for no longer."""

CLOCK_STEP_S = 0.05
"""Times follow the host's clock once it has moved this far against the monotonic one."""


@dataclass(eq=False)
class _Links:
    """How one rig's frames come. Every rig may use MQTT, since a device sends a frame again through any link."""

    intake: RawIntake
    source: Source | None
    predecessor: "_Links | None"
    """The links that these replace, which must have let go of the port first."""
    task: asyncio.Task[None] | None = None


def _wiring(entry: SiteRig) -> dict[str, object]:
    return entry.model_dump(exclude={"athlete", "file", "alerts"})


class Squad:
    """`on_change` is given the id of a rig whose status should go out at once."""

    def __init__(
        self,
        site: Site,
        rigs: Mapping[str, Rig],
        endpoints: Sequence[Endpoint],
        scheduler: Scheduler,
        recorder: RawRecorder | None,
        *,
        publish: Publish,
        offer: Offer,
        on_change: Callable[[str], None],
        store: Store,
        levels_at: LevelsAt | None = None,
    ) -> None:
        def publish_and_store(message: Alert | Impact, arrival_s: float | None) -> bool:
            refused = store.refused
            publish(message, arrival_s)
            return store.refused == refused

        self.runners: dict[str, RigRunner] = {}
        self.look_for_pause: Callable[[], None] = lambda: None
        """Is called when the host's clock has moved, and should call `take_pause` if a sleep moved it."""
        self._new_runner = partial(
            RigRunner,
            publish=publish_and_store,
            offer=offer,
            wake=scheduler.wake,
            recorder=recorder,
            levels_at=levels_at,
        )
        self._endpoints = endpoints
        self._session = session_key(store.data_dir)
        self._scheduler = scheduler
        self._on_change = on_change
        self._keeper = Keeper(store, scheduler.stand_back)
        self._method = site.method
        self._links: dict[str, _Links] = {}
        self._tasks: asyncio.TaskGroup | None = None
        self._streaming: set[str] = set()
        self._flowing: set[str] = set()
        """Those of them that send every sample."""
        self._ticks: list[tuple[float, str]] = []
        """A heap of times and rigs. An entry is stale unless its time is still the rig's `next_tick_s`."""
        self._epoch_s = time.time() - time.monotonic()
        self._gather_s = 0.0
        self._finished = False
        self.apply(site, rigs)

    @property
    def subscribed(self) -> bool:
        """Whether the broker passes on the frames of every rig."""
        return all(links.intake.connected for links in self._links.values())

    def apply(self, site: Site, rigs: Mapping[str, Rig]) -> None:
        """Serve those of the site's rigs that are in `rigs`. What has not changed runs on undisturbed.

        A rig that goes, or whose rig file or method changes, finishes its open impacts first. One that stays is then
        started as after a restart, which completes them.
        """
        entries = {entry.id: entry for entry in site.rigs if entry.id in rigs}
        for rig_id, runner in list(self.runners.items()):
            if rigs.get(rig_id) != runner.rig or rig_id not in entries or site.method != self._method:
                self._finish([runner])
                self._keeper.remove(self.runners.pop(rig_id))
        self._method = site.method
        for rig_id in self._links.keys() - entries.keys():
            self._disconnect(self._links.pop(rig_id))
            self._streaming.discard(rig_id)
            self._flowing.discard(rig_id)
        for rig_id, entry in entries.items():
            if known := self.runners.get(rig_id):
                rewired = _wiring(entry) != _wiring(known.entry)
                known.follow(site, entry)
                if rewired:
                    self._connect(known)
            else:
                self.runners[rig_id] = runner = self._new_runner(site, entry, rigs[rig_id])
                runner.timeline.epoch_s = self._epoch_s
                runner.set_pace(self._gather_s)
                runner.on_tick_planned = partial(self._plan_tick, runner)
                self._plan_tick(runner)
                self._keeper.add(runner)
                self._connect(runner)
        self.runners = {rig_id: self.runners[rig_id] for rig_id in entries}

    async def run(self) -> None:
        """Take frames, and give their promises, until cancelled."""
        try:
            async with asyncio.TaskGroup() as self._tasks:
                for rig_id, links in self._links.items():
                    links.task = self._tasks.create_task(self._listen(self.runners[rig_id], links))
                await self._keeper.run()
        finally:
            self._tasks = None

    def tick(self, now_s: float) -> None:
        self._follow_clock()
        self._keeper.tick(now_s)
        due = []
        while self._ticks and self._ticks[0][0] <= now_s:
            due.append(heappop(self._ticks))
        for due_s, rig in due:
            if (runner := self.runners.get(rig)) and runner.next_tick_s == due_s:
                self._note_streaming(rig, streaming := runner.streaming(now_s) and not self._finished)
                (self._flowing.add if streaming and not runner.sends_bursts else self._flowing.discard)(rig)
                guarded(runner, runner.tick, now_s)
        self._follow_crowd()
        self._scheduler.tick(now_s)

    def take_pause(self, span: Span) -> None:
        """This process stood still until now, as when the computer sleeps."""
        before_s = self._epoch_s
        for runner in self.runners.values():
            guarded(runner, runner.reception.take_gathered)
        self._set_epoch()
        for runner in self.runners.values():
            runner.timeline.add_sleep(max(0.0, self._epoch_s - before_s))
            runner.coverage.take_pause(span)

    def finish(self) -> None:
        """No more frames will come: work through what waits, and close the impacts that are open."""
        self._finish(list(self.runners.values()))
        self._finished = True
        for rig in self.runners:
            self._note_streaming(rig, False)

    async def close(self) -> None:
        """After `finish`, and while the store still runs: save what the next start needs."""
        await self._keeper.close()

    def describe(self, rig: str) -> dict[str, Any]:
        """The keys of a rig's status, less what only the worker knows. A model would triple their cost."""
        runner, links, now = self.runners[rig], self._links[rig], time.monotonic()
        problems = runner.problems.sentences(now)
        if problem := (links.source or links.intake).problem:
            problems.append(f"No link: {problem}")
        if links.source:
            problems += links.source.other_problems
        latest = runner.presence.latest
        return {
            "rig": rig,
            "time": time.time(),
            "state": "streaming" if rig in self._streaming else "silent",
            "rate_hz": runner.timeline.rate_hz,
            "frames": runner.reception.frames,
            "bad_frames": runner.reception.bad_frames + (links.source.bad_frames if links.source else 0),
            "lost_samples": runner.lost_samples,
            "flags": runner.problems.flags(now),
            "shed_samples": runner.inbox.shed_samples,
            "problems": problems,
            "battery_percent": latest.battery_percent if latest else None,
            "temperature_c": latest.temperature_c if latest else None,
            "worn": latest.worn if latest else None,
            "glitches": runner.glitches,
            "unmonitored_since": runner.coverage.unmonitored_since,
        }

    def _plan_tick(self, runner: RigRunner) -> None:
        heappush(self._ticks, (runner.next_tick_s, runner.entry.id))

    def _note_streaming(self, rig: str, streaming: bool) -> None:
        if streaming != (rig in self._streaming):
            self._streaming ^= {rig}
            self._on_change(rig)

    def _finish(self, runners: Sequence[RigRunner]) -> None:
        for step in (RigRunner.release, RigRunner.flush):
            for runner in runners:
                guarded(runner, step, runner)
            self._scheduler.drain()

    def _connect(self, runner: RigRunner) -> None:
        def reply_on_mqtt(receipt: Receipt) -> None:
            intake.send_receipt(encode_receipt(receipt))

        def take_payload(payload: bytes, confirm: Confirm | None) -> None:
            if self._links.get(entry.id) is links:
                self._follow_clock()
                guarded(runner, runner.reception.take_payload, payload, confirm, reply_on_mqtt)
                self._scheduler.hurry(runner)

        def take_frame(frame: Frame, arrival_s: float) -> None:
            if source and self.runners.get(entry.id) is runner:
                self._follow_clock()
                guarded(runner, runner.reception.take_frame, frame, arrival_s, source.send_receipt)

        entry = runner.entry
        if old := self._links.get(entry.id):
            self._disconnect(old)
        intake = RawIntake(self._endpoints, entry.id, take_payload, session=self._session)
        source = None if entry.source == "mqtt" else open_source(entry, runner.rig, take_frame)
        self._links[entry.id] = links = _Links(intake, source, old)
        if self._tasks:
            links.task = self._tasks.create_task(self._listen(runner, links))

    @staticmethod
    def _disconnect(links: _Links) -> None:
        if links.task:
            links.task.cancel()

    async def _listen(self, runner: RigRunner, links: _Links) -> None:
        if links.predecessor and links.predecessor.task:
            await asyncio.wait([links.predecessor.task])
        links.predecessor = None
        async with asyncio.TaskGroup() as tasks:
            # Frames that came before the earlier hits are known could be given second ids.
            tasks.create_task(self._keeper.restore(runner, tried := asyncio.Event()))
            with suppress(TimeoutError):
                await asyncio.wait_for(tried.wait(), DISK_WAIT_S)
            tasks.create_task(links.intake.run())
            if links.source:
                tasks.create_task(links.source.run())

    def _follow_crowd(self) -> None:
        self._scheduler.crowded = crowded = len(self._flowing) > CROWD
        if (gather_s := crowded * min(len(self._flowing) / BLOCKS_PER_S, LONGEST_GATHER_S)) != self._gather_s:
            self._gather_s = gather_s
            for runner in self.runners.values():
                runner.set_pace(gather_s)

    def _follow_clock(self) -> None:
        """Also before each frame: after a sleep, one may come before the next tick, and would be dated before it."""
        if abs(self._clock_moved_s()) > CLOCK_STEP_S:
            self.look_for_pause()
            if abs(moved_s := self._clock_moved_s()) > CLOCK_STEP_S:
                log.warning("the host's clock moved by %+.2f s; times follow it", moved_s)
                self._set_epoch()

    def _clock_moved_s(self) -> float:
        return time.time() - time.monotonic() - self._epoch_s

    def _set_epoch(self) -> None:
        self._epoch_s += self._clock_moved_s()
        for runner in self.runners.values():
            runner.timeline.epoch_s = self._epoch_s
