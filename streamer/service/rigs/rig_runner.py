"""One rig inside the service: from its frames to its alerts, impacts and motion."""

import asyncio
import logging
import math
import time
import zlib
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace

from firmware_bridge.block import Block, Lane
from firmware_bridge.raw import RawRecorder
from firmware_bridge.timeline.timeline import Timeline
from firmware_bridge.wire.frames import Frame, FrameError
from schemas import flags
from schemas.levels import Levels
from schemas.messages import Alert, Impact
from schemas.rig import Rig
from schemas.site import Site, SiteRig
from streamer.impacts.identity import Hit, Hits
from streamer.impacts.window import Window
from streamer.motion.result import WARMING_UP, Motion
from streamer.pipeline import Detection, Pipeline
from streamer.plausibility.watch import PlausibilityWatch
from streamer.service.rigs.gatherer import Gatherer
from streamer.service.rigs.inbox import MAX_BLOCKS, MAX_SAMPLES, Inbox
from streamer.service.rigs.journal import SAVE_AT_FRAMES, Commit, Confirm, Journal, Reply
from streamer.service.rigs.motion_feed import MotionFeed, Offer
from streamer.service.rigs.problems import Problems
from streamer.service.rigs.reception import Reception
from streamer.service.rigs.watch import Coverage, Presence
from streamer.store.journal import RigState

log = logging.getLogger(__name__)

CLOSE_AFTER_S = 1.0
CLOSE_BURST_AFTER_S = 0.1
"""An open window is closed once the next block is this much overdue: in general, and at the end of a whole burst."""

MAX_WINDOWS = 16
"""Closed windows that may wait to be measured. One more, and the oldest is measured at once."""

BACKLOG_SAMPLES = MAX_SAMPLES // 8
"""While more than this waits for the estimator, no promise is given, so that a backlog stays with its sender."""

_EXAMINED_WITHIN_S = 10.0  # far longer than the timeline holds a frame and a window stays open
_SHORTEST_TIMER_S = 0.001  # a loop may round a shorter one to nothing, and spin
_TICK_S, _IDLE_TICK_S = 0.2, 1.0
_PROBLEMS_EVERY_S = 0.5

Publish = Callable[[Alert | Impact, float | None], object]
"""Takes a message and, where a frame caused it, that frame's arrival on the monotonic clock. It queues the message for
the store, or returns False."""

LevelsAt = Callable[[str, float], Levels]
"""The levels for a rig's samples of a Unix time. It gives the same object while they do not change."""


class RigRunner:
    """Intake is quick and only queues. The scheduler then calls for the work, most urgent first."""

    def __init__(
        self,
        site: Site,
        entry: SiteRig,
        rig: Rig,
        *,
        publish: Publish,
        offer: Offer,
        wake: Callable[["RigRunner"], None],
        recorder: RawRecorder | None,
        levels_at: LevelsAt | None = None,
    ) -> None:
        self.entry, self.rig = entry, rig
        self.next_tick_s = 0.0
        """When `tick` is due. That is never later than the moment at which the rig falls silent or is heard again."""
        self.on_tick_planned: Callable[[], None] = lambda: None
        self.on_changes: Callable[[], None] = lambda: None
        """Is called when `take_changes` may come to have something, so that nobody has to keep asking an idle rig."""
        self.on_naming: Callable[[Hit], None] = lambda hit: None
        """Is told of a hit just before it is published."""
        self.on_pressing: Callable[[], None] = lambda: None
        """Is called when `take_changes` should come soon."""
        self._levels, self._method = site.levels(entry), site.method
        self._levels_at = levels_at or (lambda rig_id, time: self._levels)
        self.timeline: Timeline = Timeline(rig, needed=lambda frame: self.journal.holds(frame))
        self.inbox = Inbox(rig, self._levels)
        self.motion = MotionFeed(entry.id, site.motion_rate_hz, offer)
        self.windows: deque[Window] = deque()
        self.problems = Problems(entry.id)
        self.presence = Presence()
        self.coverage = Coverage(time.time())
        self.hits: Hits = Hits(self.timeline.device_boot_id, lambda *where: self.journal.marks(*where))
        self.journal: Journal = Journal(self.hits, rig.sample_rate_hz)
        self._pipeline = self._new_pipeline()
        self.plausibility = PlausibilityWatch(rig)
        self._publish = publish
        self._wake = wake
        self._changed_hits: dict[Hit, None] = {}
        self._fed_until_s = dict.fromkeys(Lane, math.inf)
        self._restored_s = self._held_until_s = self._problems_due_s = -math.inf
        self._replaying = False
        self._not_yet_watched: list[Block] = []
        self._phase = zlib.crc32(entry.id.encode()) / 2**32  # keeps the ticks of a large site from coming all at once
        self._period_s = 1 / rig.sample_rate_hz
        self.gatherer = Gatherer(rig, self._phase)
        self.gatherer.set_loud(self.inbox.loud)
        self.reception = Reception(
            entry.id, self.gatherer, self.timeline, self.problems, recorder, self._take, self._gathered
        )
        self._quality = self._shed_seen = self._earlier_glitches = self._lost_in_replay = 0
        self._poll: asyncio.TimerHandle | None = None
        self._poll_due_s = math.inf

    @property
    def lost_samples(self) -> int:
        return max(0, self.timeline.lost_samples - self._lost_in_replay)

    @property
    def glitches(self) -> int:
        return self._earlier_glitches + self._pipeline.glitches

    @property
    def restored(self) -> bool:
        return self._restored_s > -math.inf

    @property
    def has_changes(self) -> bool:
        return bool(self._changed_hits) or (self.journal.pending and self.inbox.samples < BACKLOG_SAMPLES)

    @property
    def urgent(self) -> bool:
        """What waits may hold a hit. A rig that sends too much gets no priority."""
        return self.inbox.urgent or (self.gatherer.loud and not self.inbox.allowance.exceeded)

    @property
    def _tick_s(self) -> float:
        """A stream that comes in longer blocks has less to be looked at."""
        return _TICK_S + self.gatherer.gather_s * self.presence.streams

    @property
    def sends_bursts(self) -> bool:
        return self.timeline.bursts and not self.presence.streams

    def streaming(self, now_s: float) -> bool:
        """Frames that wait for a late worker show that as well as those that it has taken."""
        return self.presence.present(now_s) or bool(self.gatherer.runs)

    def follow(self, site: Site, entry: SiteRig) -> None:
        """Take up new settings that leave the rig and the method as they are."""
        self.entry, self._levels = entry, site.levels(entry)
        self.motion.rate_hz = site.motion_rate_hz

    def set_pace(self, gather_s: float) -> None:
        self.gatherer.set_pace(self._period_s, gather_s)

    def process_one(self) -> None:
        """Estimate the motion of the next block, and publish its alerts."""
        if self.gatherer.runs:
            self.reception.take_gathered(open_too=False)
        if (arrival := self.inbox.take(now := time.monotonic())) is None:
            return
        block = arrival.block
        self._period_s, self._replaying = block.period_s, arrival.arrival_s == self._restored_s
        if detections := self._pipeline.feed(block, self._levels_at(self.entry.id, block.start_time)):
            self._dispatch(detections, arrival.arrival_s)
        self._fed_until_s[block.lane] = now + len(block.samples) * block.period_s
        if self._replaying:
            return
        if not block.backfill:
            self.presence.flow(block, arrival.arrival_s)
        self.coverage.take_block(block, self.presence.patience_s)
        for word in block.flags:
            self.problems.note(word, now)
        # Other rigs may have been struck in the same instant, and their alerts come first.
        if not arrival.loud:
            self._watch_plausibility()

    def measure_one(self) -> None:
        if impact := self.hits.take_window(self.windows.popleft(), to_pack=True):
            self._announce(impact, None)

    def tick(self, now_s: float) -> None:
        """Close windows that the stream has left open, and bring the journal and the problems up to date."""
        if (run := self.gatherer.open_run) and now_s - run[-1][1] > self.gatherer.gather_s:
            self.reception.take_gathered()
        self.set_pace(self.gatherer.gather_s)
        waiting = bool(self.inbox or self.gatherer)
        idle = not (waiting or self.windows or self.journal.pending or min(self._fed_until_s.values()) < math.inf)
        self._plan_tick(now_s, _IDLE_TICK_S if idle else self._tick_s)
        if idle:
            self._pipeline.shelve()
        for lane, flush in ((Lane.LIVE, self._pipeline.flush_live), (Lane.BACKFILL, self._pipeline.flush_backfill)):
            overdue_s = now_s - self._fed_until_s[lane]
            if overdue_s > CLOSE_BURST_AFTER_S and not waiting:
                ended = self.sends_bursts and not self.timeline.holding and self._pipeline.burst_complete(lane)
                if ended or overdue_s > CLOSE_AFTER_S:
                    self._fed_until_s[lane] = math.inf
                    self._dispatch(flush())
        self._settle(now_s)
        if self.journal.pending:
            self.on_changes()
        if self._not_yet_watched:
            self._watch_plausibility()
            self._wake(self)
        if self.inbox.shed_samples > self._shed_seen:
            self._shed_seen = self.inbox.shed_samples
            cause = "the rig sends too much" if self.inbox.allowance.exceeded else "the worker is overloaded"
            self.problems.note(flags.SHED, now_s, f"Samples are being dropped: {cause}.")
        streaming = self.streaming(now_s)
        self.coverage.tick(now_s + self.timeline.epoch_s, silent=not streaming)
        if streaming and now_s >= self._problems_due_s:
            self._problems_due_s = now_s + _PROBLEMS_EVERY_S
            self._note_problems(now_s)

    def release(self) -> None:
        """Stop waiting for more frames, and for those that are out of order."""
        self.reception.take_gathered()
        self._queue(self.timeline.poll(math.inf), time.monotonic())

    def flush(self) -> None:
        self._dispatch(self._pipeline.flush())

    def recover(self, error: Exception) -> None:
        """After a fault in this rig's work, save what can be saved and start its pipeline afresh."""
        if self.problems.note("fault", time.monotonic(), f"Processing failed and was restarted: {error!r}", flag=False):
            log.error("rig %s: where it failed", self.entry.id, exc_info=error)
        self._earlier_glitches = self.glitches
        failed, self._pipeline = self._pipeline, self._new_pipeline()
        self._dispatch(failed.flush())

    def take_changes(self, now_s: float, with_spans: bool, last: bool = False) -> tuple[RigState, Commit]:
        """What to write to the store, and what may be promised once that is committed."""
        for hit in self._changed_hits:
            if not hit.whole:
                self.journal.hold(hit)
        hits = {hit.id: self.hits.pack(hit) for hit in self._changed_hits}
        self._settle(now_s)
        commit, epoch_s = self.journal.take_commit(math.inf if last else now_s), self.timeline.epoch_s
        state = RigState(
            self.entry.id,
            frames=[(frame, arrival_s + epoch_s) for frame, arrival_s in commit.save],
            hits=hits,
            obsolete_frames=commit.delete,
        )
        self._changed_hits = {}
        # Until the earlier run's are restored, these would overwrite them.
        if (with_spans or last or commit.save) and self.restored:
            state.obsolete_spans, state.spans = self.coverage.take_changes()
            state.judged_until, state.boots = self.coverage.until, self.timeline.memory()
            state.unexamined_from = self.journal.unexamined_from_s(now_s) + epoch_s
        return state, commit

    def restore(self, state: RigState, unsaved: Iterable[Hit]) -> None:
        """Go on from what an earlier run saved: know its hits again, and process its journal."""
        self._restored_s = now = time.monotonic()
        self.coverage.restore(state.spans, state.judged_until)
        for packed in state.hits.values():
            with suppress(ValueError):
                self.hits.restore(Hit.unpack(packed))
        self._changed_hits |= dict.fromkeys(map(self.hits.restore_unsaved, unsaved))
        self.on_changes()
        self.timeline.restore(state.boots)
        blocks, lost, epoch_s = [], self.timeline.lost_samples, self.timeline.epoch_s
        frames = [(frame, arrival - epoch_s) for frame, arrival in state.frames]
        for frame, arrival_s in self.journal.restore(frames, state.unexamined_from - epoch_s):
            with suppress(FrameError):
                blocks += self.timeline.push(frame, min(arrival_s, now))
        blocks += self.timeline.poll(math.inf)
        self._lost_in_replay = self.timeline.lost_samples - lost
        self._queue([replace(block, flags=block.flags | {flags.LATE}) for block in blocks], now)

    def _gathered(self, arrival_s: float) -> None:
        if self.gatherer.runs:
            self._wake(self)
        elif self.next_tick_s > arrival_s + _TICK_S + self.gatherer.gather_s:
            self._tick_at(arrival_s + _TICK_S)

    def _take(self, frame: Frame, arrival_s: float, reply: Reply | None, confirm: Confirm | None) -> bool:
        """Returns whether the frame should be recorded. A flood would push the other rigs' recordings off the disk."""
        inbox, journal, count = self.inbox, self.journal, len(frame.counts)
        # The broker need not keep what the device keeps.
        if confirm and (frame.wants_receipt or journal.full or not count):
            confirm()
            confirm = None
        if frame.wants_receipt and count:
            inbox.allowance.refill(arrival_s)
            crowded = 2 * inbox.samples > MAX_SAMPLES or 2 * len(inbox) > MAX_BLOCKS
            if crowded or inbox.allowance.exceeded or journal.full:
                # It would risk being shed, and the device will offer it again.
                self.problems.note(
                    "deferred", arrival_s, "Frames must be sent again: too many came at once.", flag=False
                )
                return False
        blocks = []
        for context in journal.wake(frame) if count else ():
            blocks += self.timeline.push(context, arrival_s)
        blocks += self.timeline.push(frame, arrival_s)
        if not self.presence.present(arrival_s):
            self._tick_at(0.0)
        self.presence.hear(frame, arrival_s)
        self._queue(blocks, arrival_s)
        if not blocks:
            inbox.allowance.refill(arrival_s)
            if not inbox.allowance.exceeded:
                inbox.allowance.spend(0)
        if not count:
            if (sent := self.timeline.heartbeat_time) is not None and not self.presence.streams:
                self.coverage.take_heartbeat(sent, self.presence.patience_s, frame.worn)
        elif not journal.full:
            journal.add(frame, arrival_s, reply if frame.wants_receipt else None, confirm)
            if journal.pending:
                self.on_changes()
                if journal.owed >= SAVE_AT_FRAMES:
                    self.on_pressing()
        return not inbox.allowance.exceeded

    def _new_pipeline(self) -> Pipeline:
        pipeline = Pipeline(self.entry.id, self.entry.label, self.rig, self._method, self._levels)
        pipeline.on_motion = self._take_motion
        pipeline.shelve()
        return pipeline

    def _take_motion(self, block: Block, motion: Motion) -> None:
        if not self._replaying:
            self._quality = int(motion.quality[-1])
            self.motion.put(block, motion)
            self._not_yet_watched.append(block)

    def _watch_plausibility(self) -> None:
        blocks, self._not_yet_watched = self._not_yet_watched, []
        for block in blocks:
            self.plausibility.feed(block)

    def _plan_tick(self, now_s: float, every_s: float) -> None:
        due_s, silent_s = now_s + every_s - (now_s + self._phase) % every_s, self.presence.silent_from_s
        self._tick_at(silent_s if now_s < silent_s < due_s else due_s)

    def _tick_at(self, due_s: float) -> None:
        self.next_tick_s = due_s
        self.on_tick_planned()

    def _settle(self, now_s: float) -> None:
        if self.windows:
            return
        before_s = self.inbox.waiting_since_s
        # Frames that the timeline held enter the inbox later than they arrived.
        if self.timeline.holding or before_s <= self._held_until_s or self._pipeline.window_open:
            before_s = min(now_s, before_s) - _EXAMINED_WITHIN_S
        if before_s > self._restored_s:
            self.journal.settle(before_s, now_s)

    def _note_problems(self, now_s: float) -> None:
        if problem := self.timeline.problem:
            self.problems.note("clock", now_s, f"{problem[0].upper()}{problem[1:]}.", flag=False)
        if share := self.presence.sustained_loss(self.timeline.lost_samples, now_s):
            sentence = (
                f"{share:.0%} of the frames are being lost, so a hit may be missed; check the link and its range."
            )
            self.problems.note("loss", now_s, sentence, flag=False)
        faulty = ", ".join(str(index + 1) for index in self._pipeline.faulty_sensors)
        self.problems.hold(flags.SENSOR_FAULT, f"Sensor {faulty} is not working, and is left out." if faulty else None)
        self.problems.hold(flags.IMPLAUSIBLE, self.plausibility.problem)
        self.problems.hold(flags.WARMING_UP, "" if self._quality & WARMING_UP and not self.sends_bursts else None)

    def _queue(self, blocks: list[Block], arrival_s: float) -> None:
        if self._poll:
            self._held_until_s = arrival_s
        for block in blocks:
            if (levels := self._levels_at(self.entry.id, block.start_time)) is not self.inbox.levels:
                self.inbox.tune(levels)
                self.gatherer.set_loud(self.inbox.loud)
            self.inbox.put(block, arrival_s, irreplaceable=block.backfill or self.sends_bursts)
        if blocks:
            if self.next_tick_s > arrival_s + self._tick_s:
                self._tick_at(arrival_s + _TICK_S)
            self._wake(self)
        if (due_s := self.timeline.due_s) != self._poll_due_s:
            if self._poll:
                self._poll.cancel()
            self._poll, self._poll_due_s = None, due_s
            if due_s < math.inf:
                wait_s = max(due_s - time.monotonic(), _SHORTEST_TIMER_S)
                self._poll = asyncio.get_running_loop().call_later(wait_s, self._poll_timeline)

    def _poll_timeline(self) -> None:
        self._poll, self._poll_due_s = None, math.inf
        self._held_until_s = now = time.monotonic()
        self._queue(self.timeline.poll(now), now)

    def _dispatch(self, detections: Iterable[Detection], arrival_s: float | None = None) -> None:
        for detection in detections:
            if not isinstance(detection, Alert):
                self.windows.append(detection)
                self._wake(self)
                if len(self.windows) > MAX_WINDOWS:
                    self.measure_one()
            elif alert := self.hits.take_alert(detection, self._period_s):
                self._announce(alert, arrival_s)

    def _announce(self, message: Alert | Impact, arrival_s: float | None) -> None:
        hit = self.hits.by_id[message.id]
        self.on_naming(hit)
        if self._publish(message, arrival_s) is False and isinstance(message, Impact):
            self.hits.unmeasure(hit)
        self._changed_hits[hit] = None
        self.on_changes()
        self.on_pressing()
