"""Whether a rig is being monitored now, and when it was not."""

import math
from collections import deque
from typing import NamedTuple

from firmware_bridge.block import Block
from firmware_bridge.wire.frames import Frame
from schemas import flags

# The causes of spans, as the store and the reports have them.
SILENT = "Nothing was heard from the device"
LOST = "Frames were lost on the way"
OVERLOADED = "Samples were dropped under overload"
NOT_WORN = "The device was not worn"
NOT_RUNNING = "The service was not running"
ASLEEP = "The computer was asleep"
HELD_UP = "The service was held up"

SHORTEST_PAUSE_S = 0.5
"""A shorter sleep is not told from the jitter of the clocks."""

SILENT_AFTER_S = 1.5
HEARTBEATS_MISSED = 2.5
"""A rig is silent after the first or, if it sends bursts, after this many of its intervals between heartbeats."""

LONGEST_INTERVAL_S = 15.0
ASSUMED_INTERVAL_S = 5.0
"""Between heartbeats: the most that is believed, and what is taken until a second one has come."""

STREAM_S = 2.0
"""A run of samples this long is no burst."""

LOSS_SECONDS = 10
LOSSY_SECONDS = 3
LOSS_SHARE = 0.01
"""Loss is sustained if, of the last 10 seconds, 3 lost samples, and this share of all is still missing."""

SHORTEST_SPAN_S = 0.01
MAX_SPANS = 512
"""The newest spans of a rig, which samples that come late can still shorten."""

JOIN_WITHIN_S = 2.0
JOIN_AFTER_S = 10.0
"""Losses this close together become one span, once the frames have had this long to come after all."""


class Span(NamedTuple):
    """A time in which a hit could have gone unseen."""

    start: float
    end: float
    cause: str


class Presence:
    """What a device's frames say of it. Times are on the steady clock."""

    def __init__(self) -> None:
        self.streams = False
        """It sends every sample, as against bursts."""
        self.latest: Frame | None = None
        """The newest frame, for what the device says of itself. One that is sent again says what was true long ago."""
        self._heard_s = self._flowed_s = -math.inf
        self._run_s = 0.0
        self._samples = 0
        self._heartbeat: Frame | None = None
        self._intervals_s: deque[float] = deque(maxlen=8)
        self._interval_s = 0.0
        self._totals: deque[tuple[float, int, int]] = deque(maxlen=LOSS_SECONDS + 1)

    @property
    def patience_s(self) -> float:
        return SILENT_AFTER_S if self.streams else max(SILENT_AFTER_S, HEARTBEATS_MISSED * self._interval_s)

    @property
    def silent_from_s(self) -> float:
        return self._heard_s + self.patience_s

    def present(self, now_s: float) -> bool:
        return now_s < self.silent_from_s

    def hear(self, frame: Frame, arrival_s: float) -> None:
        self._heard_s, latest = arrival_s, self.latest
        self._samples += len(frame.counts)
        if not len(frame.counts):
            self._beat(frame, arrival_s)
        if not (latest and frame.wants_receipt and len(frame.counts)):
            self.latest = frame
        elif frame.boot_id == latest.boot_id:
            self.latest = max(frame, latest, key=lambda each: each.clock_us)
        elif self._heartbeat is None:
            self.latest = frame

    def flow(self, block: Block, arrival_s: float) -> None:
        """Take a block of the live stream."""
        self._run_s = len(block.samples) * block.period_s + (0 if block.restart else self._run_s)
        self._flowed_s = arrival_s
        if self._run_s > STREAM_S:
            self.streams = True

    def sustained_loss(self, lost: int, now_s: float) -> float | None:
        """The share of recent samples that is missing, if that has gone on. `lost` is the running total."""
        totals = self._totals
        if totals and now_s - totals[-1][0] > LOSS_SECONDS:
            totals.clear()
        if not totals or now_s - totals[-1][0] >= 1:
            totals.append((now_s, lost, self._samples))
        missing, came = lost - totals[0][1], self._samples - totals[0][2]
        if missing <= LOSS_SHARE * (missing + came):
            return None
        lossy = sum(totals[at][1] < totals[at + 1][1] for at in range(len(totals) - 1))
        return missing / (missing + came) if lossy >= LOSSY_SECONDS else None

    def _beat(self, frame: Frame, arrival_s: float) -> None:
        last, self._heartbeat = self._heartbeat, frame
        if arrival_s - self._flowed_s > SILENT_AFTER_S / 2:
            self.streams = False
        if last and last.boot_id == frame.boot_id:
            interval_s = (frame.clock_us - last.clock_us) / 1e6
            if SILENT_AFTER_S / HEARTBEATS_MISSED / 2 < interval_s <= LONGEST_INTERVAL_S:
                self._intervals_s.append(interval_s)
        # The longest may be a heartbeat that was lost, and the short ones those that announce stored bursts.
        self._interval_s = min(sorted(self._intervals_s)[-2:], default=ASSUMED_INTERVAL_S)


class Coverage:
    """The spans in which a hit could have gone unseen, in Unix time. Every moment up to `until` has been judged."""

    def __init__(self, now: float) -> None:
        self.spans: list[Span] = []
        self.until = self._began = now
        self._evidence_until = self._samples_until = self._woke = -math.inf
        self._saved: set[Span] = set()
        self._committing: tuple[set[Span], set[Span]] = set(), set()
        self._changed = self._monitored = False

    @property
    def unmonitored_since(self) -> float | None:
        since = self.until
        for span in () if self._monitored else reversed(self.spans):
            if span.end < since - SHORTEST_SPAN_S:
                break
            since = span.start
        return since if since < self.until else None

    def restore(self, spans: list[Span], until: float | None) -> None:
        """Take up what an earlier run stored, and the moment up to which it had judged."""
        spans = [span for span in spans if span.end <= self._began]
        self._saved.update(spans)
        if until is not None and until < self._began:
            spans.append(Span(until, self._began, NOT_RUNNING))
        self.spans[:0] = spans
        self._changed = True

    def take_block(self, block: Block, patience_s: float) -> None:
        """Samples have been analysed. `patience_s` is the longest that the device is quiet while all is well."""
        start, end = block.start_time, block.start_time + len(block.samples) * block.period_s
        if block.backfill:
            if block.worn is not False:
                self._clear(start, end)
            return
        if not block.restart:
            if self._samples_until > self._woke or start - self._samples_until < SHORTEST_PAUSE_S / 2:
                start = min(start, self._samples_until)
        elif flags.GAP not in block.flags:
            start = self._bridge(start, patience_s)
        elif flags.SHED in block.flags or 0 < start - self._samples_until < SILENT_AFTER_S:
            # Heartbeats may have vouched for this time, but the samples are missing.
            since = self._samples_until if self._samples_until > -math.inf else self.until
            self._mark(since, start, OVERLOADED if flags.SHED in block.flags else LOST)
        self._samples_until = end
        self._take_evidence(start, end, block.worn)

    def take_heartbeat(self, sent: float, patience_s: float, worn: bool | None) -> None:
        if sent > self._evidence_until:
            self._take_evidence(self._bridge(sent, patience_s), sent, worn)

    def take_pause(self, span: Span) -> None:
        """The service stood still. Samples that waited in a buffer meanwhile may be dated as if they came after it."""
        self._mark(min(self.until, span.start), span.end, span.cause)
        self._woke, self._monitored = span.end, False

    def tick(self, now: float, silent: bool) -> None:
        if silent:
            self._monitored = False
            self._mark(self.until, now, SILENT)
        # The host's clock may have been set back.
        self.until = min(self.until, now + SILENT_AFTER_S)

    def take_changes(self) -> tuple[list[Span], list[Span]]:
        """The spans to delete from the store, and then those to add."""
        if not self._changed:
            return [], []
        joined: list[Span] = []
        for span in self.spans:
            if (
                joined
                and joined[-1].cause == span.cause == LOST
                and span.start - joined[-1].end < JOIN_WITHIN_S
                and span.end < self.until - JOIN_AFTER_S
            ):
                span = span._replace(start=joined.pop().start)
            joined.append(span)
        self.spans, self._changed = joined, False
        self._committing = deleted, added = self._saved - set(joined), set(joined) - self._saved
        self._saved = set(joined)
        return list(deleted), list(added)

    def committed(self, *, saved: bool) -> None:
        (deleted, added), self._committing = self._committing, (set(), set())
        if not saved:
            self._saved, self._changed = self._saved - added | deleted, True

    def _bridge(self, start: float, patience_s: float) -> float:
        since = self._evidence_until
        return since if since > self._woke and 0 < start - since <= patience_s else start

    def _take_evidence(self, start: float, end: float, worn: bool | None) -> None:
        if start > self.until:
            self._mark(self.until, start, SILENT)
        self._monitored = worn is not False
        if self._monitored:
            self._clear(start, end)
        else:
            self._mark(start, end, NOT_WORN)
        self._evidence_until, self.until = max(self._evidence_until, end), max(self.until, end)

    def _mark(self, start: float, end: float, cause: str) -> None:
        spans = self.spans
        if spans and spans[-1].cause == cause and spans[-1].start <= start <= spans[-1].end + SHORTEST_SPAN_S:
            spans[-1] = spans[-1]._replace(end=max(end, spans[-1].end))
        elif end - start >= SHORTEST_SPAN_S:
            self._clear(start, end)
            self.spans.append(Span(start, end, cause))
            self.spans.sort()
        else:
            return
        self.until, self._changed = max(self.until, end), True
        while len(self.spans) > MAX_SPANS:
            self._saved.discard(self.spans.pop(0))

    def _clear(self, start: float, end: float) -> None:
        at = len(self.spans)
        while at and self.spans[at - 1].end > start:
            at -= 1
            if (span := self.spans[at]).start < end:
                parts = span._replace(end=start), span._replace(start=end)
                self.spans[at : at + 1] = [part for part in parts if part.end - part.start >= SHORTEST_SPAN_S]
                self._changed = True
