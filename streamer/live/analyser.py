"""Takes a rig's blocks from the backlog through the pipeline, and knows how far each stream is analysed."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial

from firmware_bridge.block import Block, Stream
from schemas.levels import Levels
from schemas.messages import Alert, Impact
from schemas.rig import Rig
from streamer.impacts.window import Window
from streamer.live.backlog import Arrival, Backlog
from streamer.live.events import Event, Publish
from streamer.live.hits import Hits
from streamer.live.motion import MotionFeed
from streamer.motion.result import WARMING_UP, Motion
from streamer.pipeline import Detection, Pipeline
from streamer.plausibility.wiring_monitor import WiringMonitor

CLOSE_AFTER_S = 1.0
CLOSE_BURST_AFTER_S = 0.1
"""An open window is closed once the next block is this much overdue: in general, and at the end of a whole burst."""

MAX_WINDOWS = 16
"""Closed windows that may wait to be measured. One more, and the oldest is measured at once."""

LevelsAt = Callable[[float], Levels]
"""The levels for samples of a Unix time. It gives the same object while they do not change."""


class Analyser:
    """It adds its alerts and impacts to `events`."""

    def __init__(
        self, rig_id: str, rig: Rig, method: str, levels_at: LevelsAt, backlog: Backlog, hits: Hits, events: list[Event]
    ) -> None:
        self.motion = MotionFeed(rig_id)
        self.wiring = WiringMonitor(rig)
        self.warming_up = False
        self.windows: deque[tuple[Window, list[int]]] = deque()
        """Closed but not measured, each with how far the streams were analysed before it closed."""
        self._levels_at, self._backlog, self._hits, self._events = levels_at, backlog, hits, events
        self._new_pipeline = partial(Pipeline, rig_id, rig_id, rig, method, backlog.levels)
        self._arrival: Arrival | None = None
        self._for_wiring: list[Block] = []
        self._earlier_glitches = 0
        self._decided = [0 for _ in Stream]
        """For each stream, its count up to which the pipeline has returned all that it ever will."""
        self._start_pipeline()

    @property
    def analysed(self) -> list[int]:
        """For each stream, its count up to which all alerts and impacts are published."""
        return self.windows[0][1] if self.windows else self._decided

    @property
    def flushed(self) -> bool:
        """Nothing has come since both streams were last closed."""
        return min(self._next_due_s) == math.inf

    @property
    def glitches(self) -> int:
        return self._earlier_glitches + self.pipeline.glitches

    def analyse_block(self, now_s: float) -> Arrival | None:
        """Estimate the motion of the backlog's next block, and publish its alerts. Returns it, unless all was shed."""
        if arrival := self._backlog.take(now_s):
            self._arrival, block = arrival, arrival.block
            detections = self.pipeline.feed(block, self._levels_at(block.start_time))
            self._next_due_s[block.stream] = now_s + len(block.samples) * block.period_s
            self._take(detections, block.stream, arrival.arrival_s)
            # Other rigs may have been struck in the same instant, and their alerts come first.
            if not arrival.loud:
                self.feed_wiring_monitor()
        if self._fed != self._backlog.passed:
            for stream in Stream:
                if self._fed[stream] < self._backlog.passed[stream]:  # samples were shed, which ends an open window
                    self.flush(stream)
        return arrival

    def measure_window(self) -> None:
        if impact := self._hits.take_window(self.windows.popleft()[0], to_pack=True):
            self._publish(impact, None)

    def close_overdue(self, stream: Stream, now_s: float, *, burst_ended: bool) -> None:
        """Close what a stream has left open, if it has stopped. `burst_ended` says that no more is on its way."""
        overdue_s = now_s - self._next_due_s[stream]
        whole = burst_ended and overdue_s > CLOSE_BURST_AFTER_S and self.pipeline.burst_complete(stream)
        if whole or overdue_s > CLOSE_AFTER_S:
            self.flush(stream)

    def flush(self, stream: Stream) -> None:
        self._next_due_s[stream] = math.inf
        self._take(self.pipeline.flush(stream), stream, None)

    def feed_wiring_monitor(self) -> None:
        blocks, self._for_wiring = self._for_wiring, []
        for block in blocks:
            self.wiring.feed(block)

    def restart(self) -> None:
        """After a fault, which may have left the pipeline in any state."""
        self._earlier_glitches = self.glitches
        self._start_pipeline()

    def _start_pipeline(self) -> None:
        self.pipeline = self._new_pipeline()
        self.pipeline.on_motion = self._take_motion
        self.pipeline.shelve()
        self._fed = self._backlog.passed.copy()
        """For each stream, its count when the pipeline last returned."""
        self._next_due_s = [math.inf for _ in Stream]

    def _take(self, detections: Iterable[Detection], stream: Stream, arrival_s: float | None) -> None:
        for detection in detections:
            if isinstance(detection, Window):
                self.windows.append((detection, self._decided.copy()))
            elif self._arrival and (alert := self._hits.take_alert(detection, self._arrival.block.period_s)):
                self._publish(alert, arrival_s)
        while len(self.windows) > MAX_WINDOWS:
            self.measure_window()
        self._fed[stream] = self._backlog.passed[stream]
        self._decided[stream] = self._fed[stream] - self.pipeline.undecided(stream)

    def _publish(self, message: Alert | Impact, arrival_s: float | None) -> None:
        self._events.append(Publish(message, self._hits.note_published(message.id).pack(), arrival_s))

    def _take_motion(self, block: Block, motion: Motion) -> None:
        if self._arrival and not self._arrival.replayed:
            self.warming_up = bool(int(motion.quality[-1]) & WARMING_UP)
            self.motion.put(block, motion)
            self._for_wiring.append(block)
