"""One rig as a state machine: frames and the time go in, and events come out.

Theory of operation
-------------------
A rig does nothing by itself. Its driver calls `receive` with each message, `advance` for as long as there is `work`,
`tick` at the deadline, and `committed` with the outcome of each `Commit`. Each call is short, so that many rigs can
take turns, and returns the events that the driver is to carry out, in order.

==========  ========================  ============================================  ==============================
A frame is  It is with                It moves on when                              Only then
==========  ========================  ============================================  ==============================
Received    `batcher`, the timeline   it is in order, or has waited long enough
Ordered     `backlog`, `analyser`     the pipeline has returned from it             its alerts are out
Passed      `commits`                 it is in the journal or, once all around it
                                      is analysed, its impacts are in the store
Safe                                                                                its receipt and PUBACK go out
==========  ========================  ============================================  ==============================

`frame_log` keeps the frame throughout. An exception in any step starts the pipeline afresh, and the frames that were
not yet analysed are delivered again. A commit that was not saved leaves its frames unsafe.

A broker holds back further frames while too many lack their PUBACK. So that it never holds back a hit, a journalled
frame gets its PUBACK before it has passed the pipeline, and so does an unsaved one while the disk fails or hangs.
"""

import math
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from enum import IntEnum
from functools import wraps
from typing import Any, Concatenate, ParamSpec

from firmware_bridge.block import Block, Stream
from firmware_bridge.wire.frames import MAX_FRAME_BYTES, Frame, FrameError, decode_frame
from schemas import flags
from schemas.rig import Rig
from streamer.live.analyser import Analyser, LevelsAt
from streamer.live.backlog import Backlog
from streamer.live.batcher import Batch, FrameBatcher
from streamer.live.commits import Commits, next_multiple
from streamer.live.coverage import Coverage, Presence, Span
from streamer.live.events import Acknowledge, Event, Instant, Link, OfferMotion, Record, RigState, StatusChanged
from streamer.live.frame_log import FrameLog
from streamer.live.hits import Hit
from streamer.live.problems import Problems

_OWING_TICK_S, _TICK_S, _IDLE_TICK_S = 0.1, 0.2, 4.0  # a problem stays in the status for 5 s
_PHASES = 40  # the ticks of a large site come in this many groups a second, which share a wake-up


class Work(IntEnum):
    """What a rig's next turn would be for, the most urgent first."""

    LOUD_SAMPLES = 0
    SAMPLES = 1
    RESULTS = 2
    MOTION = 3
    DIAGNOSIS = 4


Arguments = ParamSpec("Arguments")


def _step(
    method: Callable[Concatenate["LiveRig", Instant, Arguments], None],
) -> Callable[Concatenate["LiveRig", Instant, Arguments], list[Event]]:
    """Makes a method return the events that it caused, also those from before an exception."""

    @wraps(method)
    def step(rig: "LiveRig", now: Instant, /, *arguments: Arguments.args, **options: Arguments.kwargs) -> list[Event]:
        rig._now_s, rig._frames.epoch_s = now
        try:
            method(rig, now, *arguments, **options)
        except Exception as error:
            with suppress(Exception):
                rig._recover(error)
        events = rig._events.copy()
        rig._events.clear()
        return events

    return step


class LiveRig:
    """`levels_at` and `disk_fails` look up what may change at any moment, and do nothing else."""

    def __init__(
        self,
        now: Instant,
        rig_id: str,
        rig: Rig,
        method: str,
        levels_at: LevelsAt,
        disk_fails: Callable[[], bool] = lambda: False,
    ) -> None:
        self.id = rig_id
        self.streaming = False
        self._now_s = self._tick_s = now.steady_s
        self._phase = zlib.crc32(rig_id.encode()) % _PHASES / _PHASES
        self._levels_at = levels_at
        self._events: list[Event] = []
        self._last_acknowledge: Acknowledge | None = None
        self._received = self._refused = 0

        self.batcher = FrameBatcher(rig, self._phase)
        self._frames = FrameLog(rig)
        self._timeline = self._frames.timeline
        self.backlog = Backlog(rig, levels_at(now.unix))
        self._analyser = Analyser(rig_id, rig, method, levels_at, self.backlog, self._frames.hits, self._events)
        self.motion = self._analyser.motion
        self._presence = Presence()
        self.coverage = Coverage(now.unix)
        self.problems = Problems(rig_id)
        self._commits = Commits(rig_id, self._frames, self.coverage, self._events, self._phase, disk_fails)
        self.batcher.set_loud(self.backlog.loud)

    @property
    def work(self) -> Work | None:
        backlog, batcher = self.backlog, self.batcher
        if backlog.samples or batcher.due:
            # A rig that sends too much gets no priority.
            loud = (backlog.loud_blocks or batcher.loud) and not backlog.rate_limit.exceeded
            return Work.LOUD_SAMPLES if loud else Work.SAMPLES
        if self._analyser.windows or self._commits.pressing(self._now_s):
            return Work.RESULTS
        if self.motion.waiting:
            return Work.MOTION
        return Work.DIAGNOSIS if self._analyser.wiring.busy else None

    @property
    def deadline_s(self) -> float:
        """When `tick` is due. That is at once when the rig is heard again, and within 25 ms of its falling silent."""
        return min(self._tick_s, self._frames.due_s)

    @property
    def restored(self) -> bool:
        return self._commits.restored

    @property
    def stopped(self) -> bool:
        return self._commits.finished

    @property
    def sends_bursts(self) -> bool:
        return self._timeline.bursts and not self._presence.streams

    def status(self, now: Instant) -> dict[str, Any]:
        """The keys of a `RigStatus` that the rig knows. A model would triple their cost."""
        latest = self._presence.latest
        return {
            "rig": self.id,
            "time": now.unix,
            "state": "streaming" if self.streaming else "silent",
            "rate_hz": self._timeline.rate_hz,
            "frames": self._received,
            "bad_frames": self._refused,
            "lost_samples": self._frames.lost_samples,
            "flags": self.problems.flags(now.steady_s),
            "shed_samples": self.backlog.shed_samples,
            "problems": self.problems.sentences(now.steady_s),
            "battery_percent": latest.battery_percent if latest else None,
            "temperature_c": latest.temperature_c if latest else None,
            "worn": latest.worn if latest else None,
            "glitches": self._analyser.glitches,
            "unmonitored_since": self.coverage.unmonitored_since,
        }

    # The steps

    @_step
    def restore(self, now: Instant, state: RigState, unsaved: Iterable[Hit]) -> None:
        """Go on from what an earlier run saved, and from the hits that it had published but not saved."""
        self._commits.restored = True
        self.coverage.restore(state.spans, state.judged_until)
        for packed in state.hits.values():
            with suppress(ValueError):
                self._frames.hits.restore(Hit.unpack(packed))
        for hit in unsaved:
            self._frames.hits.restore_unsaved(hit)
        self._timeline.restore(state.boots, now.epoch_s)
        frames = [(frame, arrival - now.epoch_s) for frame, arrival in state.frames]
        blocks = self._frames.restore(frames, state.unanalysed_from - now.epoch_s, now.steady_s)
        self._queue([replace(each, flags=each.flags | {flags.LATE}) for each in blocks], now.steady_s, replayed=True)

    @_step
    def receive(self, now: Instant, message: bytes | Frame, link: Link, acknowledge: Acknowledge | None = None) -> None:
        """Take a payload from the broker, which may be anything, or a frame that its link has decoded."""
        self._last_acknowledge = acknowledge
        if (frame := self._admit(message)) is None:
            if acknowledge:
                self._order(self.batcher.take())
                self._commits.owe_puback(None, acknowledge)
                self._commits.give_pubacks(now.steady_s)
            return
        received = frame, now.steady_s, message if isinstance(message, bytes) else None
        # A boot's rate and identity are found soonest from frame to frame, but a crowd cannot afford that.
        period_s = 1 / self._timeline.rate_hz if self.batcher.wait_s else self._timeline.period_s
        if batches := self.batcher.add(received, period_s, acknowledge):
            self._order(batches, link)
        if not self.streaming:
            self._order(self.batcher.take())
            self._tick_within(0.0)
        elif len(self.batcher) == 1:
            self._tick_within(_TICK_S + self.batcher.wait_s)

    @_step
    def advance(self, now: Instant) -> None:
        """Do a little of the most urgent `work`."""
        match self.work:
            case Work.LOUD_SAMPLES | Work.SAMPLES:
                self._analyse_block()
            case Work.RESULTS if self._analyser.windows:
                self._analyser.measure_window()
            case Work.RESULTS:
                self._settle_and_commit()
            case Work.MOTION:
                self._events.append(OfferMotion(self.motion.take()))
            case Work.DIAGNOSIS:
                self._analyser.wiring.think()

    @_step
    def tick(self, now: Instant) -> None:
        """Do what waits for a time and not for a frame."""
        now_s, analyser = now.steady_s, self._analyser
        if self._frames.due_s <= now_s:
            self._queue(self._frames.poll(now_s), now_s)
        if now_s < self._tick_s:
            return
        self._plan_tick()
        # Frames that wait for a late service show that the device is there as well as those that it has taken.
        self._note_streaming(self._presence.present(now_s) or len(self.batcher) > 0)
        self.coverage.tick(now.unix, silent=not self.streaming)
        if not self.backlog.samples:
            burst_ended = self.sends_bursts and self._frames.due_s == math.inf
            for stream in (Stream.BACKFILL,) if len(self.batcher) else Stream:
                analyser.close_overdue(stream, now_s, burst_ended=burst_ended)
        if now_s - self.batcher.arrival_s > self.batcher.wait_s:
            self._order(self.batcher.take())
        if analyser.windows:
            analyser.measure_window()  # under overload, there may never be a turn for it
        analyser.feed_wiring_monitor()
        if self.streaming:
            self._note_problems()
        self._settle_and_commit()

    @_step
    def committed(self, now: Instant, *, saved: bool) -> None:
        """The last `Commit` is on the disk with all the messages before it or, if not `saved`, none of it is."""
        self._commits.end(now.steady_s, saved=saved)
        self._settle()

    @_step
    def take_pause(self, now: Instant, span: Span) -> None:
        """The service stood still until now, as when the computer sleeps."""
        self._order(self.batcher.take())
        self.coverage.take_pause(span)

    def stop(self, now: Instant) -> list[Event]:
        """No more frames will come: analyse what waits, close what is open, and commit. The rig is then `stopped`."""
        events = []
        for stage in (LiveRig._stop_waiting, LiveRig._close_windows):
            events += _step(stage)(self, now)
            while self.backlog.samples or self._analyser.windows:
                events += self.advance(now)
        return events + _step(LiveRig._commit_last)(self, now)

    def _stop_waiting(self, now: Instant) -> None:
        self._order(self.batcher.take())
        self._queue(self._frames.poll(math.inf), now.steady_s)

    def _close_windows(self, now: Instant) -> None:
        for stream in Stream:
            self._analyser.flush(stream)

    def _commit_last(self, now: Instant) -> None:
        self._note_streaming(False)
        self._settle()
        self._commits.begin(now.steady_s, last=True)
        while self.motion.waiting:
            self._events.append(OfferMotion(self.motion.take()))

    # A frame's way

    def _admit(self, message: bytes | Frame) -> Frame | None:
        try:
            if isinstance(message, bytes) and len(message) > MAX_FRAME_BYTES:
                raise FrameError(f"a message is longer than the largest frame, {MAX_FRAME_BYTES} bytes")
            frame = decode_frame(message) if isinstance(message, bytes) else message
            self._timeline.check(frame)
        except FrameError as error:
            self._refused += 1
            self.problems.note("bad_frames", self._now_s, f"Frames are being refused: {error}", flag=False)
            return None
        self._received += 1
        if frame.wants_receipt and len(frame.counts) and (self.backlog.crowded(self._now_s) or self._frames.full):
            # It would risk being shed, and the device will offer it again.
            self.problems.note("deferred", self._now_s, "Frames must be sent again: too many came at once.", flag=False)
            return None
        return frame

    def _order(self, batches: list[Batch], link: Link | None = None) -> None:
        for frame, arrival_s, acknowledge, received in batches:
            if not self.backlog.rate_limit.exceeded:  # a flood would push the other rigs' recordings off the disk
                self._events.append(Record(received, self._frames.epoch_s))
            self._presence.hear(frame, arrival_s)
            entry, blocks = self._frames.add(frame, arrival_s)
            self._queue(blocks, arrival_s)
            if not entry and (sent_s := self._timeline.heartbeat_s) is not None and not self._presence.streams:
                self.coverage.take_heartbeat(sent_s + self._frames.epoch_s, self._presence.patience_s, frame.worn)
                self._tick_within(self._presence.patience_s + 1 / _PHASES)
            if not blocks:
                self.backlog.rate_limit.spend_on_nothing(arrival_s)
            if entry and link and frame.wants_receipt:
                self._commits.owe_receipt(entry, link)
            if acknowledge:
                # The broker need not keep what the device keeps.
                self._commits.owe_puback(None if frame.wants_receipt else entry, acknowledge, len(received))
                self._commits.give_pubacks(self._now_s)
            if self._commits.owing:
                self._tick_within(_OWING_TICK_S)
            if self._frames.full:
                self._frames.settle(self._now_s, self._analyser.analysed)

    def _queue(self, blocks: list[Block], arrival_s: float, *, replayed: bool = False) -> None:
        for block in blocks:
            if (levels := self._levels_at(block.start_time)) is not self.backlog.levels:
                self.backlog.tune(levels)
                self.batcher.set_loud(self.backlog.loud)
            self.backlog.put(block, arrival_s, irreplaceable=block.backfill or self.sends_bursts, replayed=replayed)
            self._tick_within(_TICK_S + self.batcher.wait_s)

    def _analyse_block(self) -> None:
        if self.batcher.loud or (self.batcher.due and not self.backlog.samples):
            self._order(self.batcher.take())
        if (arrival := self._analyser.analyse_block(self._now_s)) and not arrival.replayed:
            if not arrival.block.backfill:
                self._presence.flow(arrival.block, arrival.arrival_s)
            self.coverage.take_block(arrival.block, self._presence.patience_s)
            for word in arrival.block.flags:
                self.problems.note(word, self._now_s)

    def _settle(self) -> None:
        """Find the frames that have become safe, and tell their senders."""
        self._frames.settle(self._now_s, self._analyser.analysed)
        if self._commits.owing:
            self._commits.give_pubacks(self._now_s)
            self._commits.give_receipts(self.backlog.passed)

    def _settle_and_commit(self) -> None:
        self._settle()
        # A long backlog is not journalled, so that the rest of it stays with the broker.
        if not self.backlog.long:
            self._commits.begin(self._now_s)

    def _recover(self, error: Exception) -> None:
        self.problems.note_fault(self._now_s, error)
        if self._last_acknowledge and not len(self.batcher):  # its frame may be what failed
            self._commits.owe_puback(None, self._last_acknowledge, 0)
        self._frames.retry(self.backlog.passed, self._now_s)
        self._analyser.restart()

    # Time and status

    def _plan_tick(self) -> None:
        now_s = self._now_s
        if self._commits.owing or self._frames.journal.to_save:
            every_s = _OWING_TICK_S
        elif self.work is not None or len(self.batcher) or not self._analyser.flushed:
            every_s = _TICK_S + self.batcher.wait_s * self._presence.streams
        else:
            every_s = _IDLE_TICK_S
            self._analyser.pipeline.shelve()
        silent_s = self._presence.silent_from_s
        silent_s = math.ceil(silent_s * _PHASES) / _PHASES if silent_s > now_s else now_s
        due_s = next_multiple(now_s, every_s, self._phase), silent_s, self._commits.spans_due_s
        self._tick_s = min(each for each in due_s if each > now_s)

    def _tick_within(self, seconds: float) -> None:
        if self._tick_s > self._now_s + seconds:
            self._tick_s = self._now_s + seconds

    def _note_streaming(self, streaming: bool) -> None:
        if streaming != self.streaming:
            self.streaming = streaming
            self._events.append(StatusChanged())

    def _note_problems(self) -> None:
        now_s, problems, analyser = self._now_s, self.problems, self._analyser
        if self.backlog.take_shedding():
            cause = "the rig sends too much" if self.backlog.rate_limit.exceeded else "the worker is overloaded"
            problems.note(flags.SHED, now_s, f"Samples are being dropped: {cause}.")
        if problem := self._timeline.problem:
            problems.note("clock", now_s, f"{problem[0].upper()}{problem[1:]}.", flag=False)
        if share := self._presence.sustained_loss(self._timeline.lost_samples, now_s):
            loss = f"{share:.0%} of the frames are being lost, so a hit may be missed; check the link and its range."
            problems.note("loss", now_s, loss, flag=False)
        faulty = ", ".join(str(index + 1) for index in analyser.pipeline.faulty_sensors)
        left_out = f"Sensor {faulty} is not working, and is left out." if faulty else None
        problems.hold(flags.SENSOR_FAULT, now_s, left_out)
        problems.hold(flags.IMPLAUSIBLE, now_s, analyser.wiring.problem)
        problems.hold(flags.WARMING_UP, now_s, "" if analyser.warming_up and not self.sends_bursts else None)
