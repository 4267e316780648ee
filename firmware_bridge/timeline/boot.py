"""The frames of one boot of a device: puts them in order, drops repeats, and tells a loss from a silence."""

import math
from bisect import bisect_right
from dataclasses import replace
from typing import NamedTuple

from firmware_bridge.block import BURST_S, INDEX_MODULUS
from firmware_bridge.timeline.block_builder import FrameSamples
from firmware_bridge.timeline.clocks import LATE_S, PAUSE_S, DeviceClock
from firmware_bridge.timeline.seen_frames import MissingRanges, Witnesses
from firmware_bridge.wire.frames import Frame

HOLD_S = 0.05
"""How long a frame waits for an earlier one. It delays alerts, so it is little more than one usual frame."""

PATIENT_HOLD_S = 0.25
"""The wait of a frame that is late already, and of a boot's first frames, which lack a period and a heartbeat."""

LONGEST_OPENING_S = 2.0
"""How long a boot's first frames wait for a backlog to end, since only its end shows how old they are."""

MAX_HELD_FRAMES = 2048
MAX_HELD_SAMPLES = 65_536
_LONGEST_BURST_S = 1.0
_HALF_MODULUS = INDEX_MODULUS // 2

Released = FrameSamples | Frame
"""Samples that have not come before or, bare, a frame that has none such."""


class BootMemory(NamedTuple):
    """What dates a boot's samples after the service has restarted. Plain numbers, which suit JSON."""

    device_boot_id: int
    boot_id: int
    clock_s: float
    """The latest time by the device's clock, ..."""
    time: float
    """... and that moment in Unix seconds."""
    pace: float
    period_s: float
    sample: int | None
    sample_clock_s: float
    """The first sample of the newest frame, if there was one, and its time by the device's clock."""
    bursts: bool


class Boot:
    """`boot_id` is what its blocks carry. It is `device_boot_id`, unless the device has used that before."""

    def __init__(self, device_boot_id: int, boot_id: int, nominal_period_s: float, arrival_s: float) -> None:
        self.device_boot_id = device_boot_id
        self.boot_id = boot_id
        self.clock = DeviceClock(nominal_period_s)
        self.holes = MissingRanges()
        self.witnesses = Witnesses()
        self.bursts = False
        """Whether it sends heartbeats or keeps its frames, and so may be silent on purpose."""
        self.reuses_id = False
        """It was seen to begin under the id of an earlier boot."""
        self.heartbeat_s = -math.inf
        """The device's clock in its latest heartbeat."""
        self.first_heard_s = self.heard_s = arrival_s
        """`heard_s` is when it last got further: with a later heartbeat, or a higher index."""
        self.awake_s = -math.inf
        """The same, leaving out whatever may have been stored."""
        self.ended_by_s = math.inf
        """For a boot of which only stored frames have come, the time on the host by which it had ended."""
        self.deadline_s = math.inf
        """When `release` is next due."""
        self.newest_end: int | None = None
        self._released: FrameSamples | None = None
        self._held: list[tuple[FrameSamples, float]] = []
        self._held_samples = 0
        self._wrapped_s = 0.0
        self._run_began_s = 0.0

    @classmethod
    def restored(cls, memory: BootMemory, nominal_period_s: float, epoch_s: float) -> "Boot":
        """A boot that can be dated, and of which no sample has come."""
        heard_s = memory.time - epoch_s
        boot = cls(memory.device_boot_id, memory.boot_id, nominal_period_s, heard_s)
        boot.bursts, boot.newest_end = memory.bursts, memory.sample
        if memory.sample is not None:
            boot.clock.advance(memory.sample, memory.sample_clock_s, may_pause=True)
        boot.clock.period_s, boot.clock.host.pace = memory.period_s, memory.pace
        boot.clock.host.observe(memory.clock_s, heard_s)
        return boot

    def memory(self, epoch_s: float) -> BootMemory:
        clock, host = self.clock, self.clock.host
        ids, time = (self.device_boot_id, self.boot_id), host.host_s(host.device_s) + epoch_s
        sample_s = 0.0 if clock.index is None else clock.time_s
        return BootMemory(*ids, host.device_s, time, host.pace, clock.period_s, clock.index, sample_s, self.bursts)

    def expects(self, frame: Frame) -> bool:
        """Whether the frame starts where the newest one ended."""
        return self.newest_end is not None and frame.first_index == self.newest_end % INDEX_MODULUS

    def start_of(self, frame: Frame) -> int:
        """The frame's first index, counted on through any wraps."""
        if self.newest_end is None:
            return frame.first_index
        return self.newest_end + (frame.first_index - self.newest_end + _HALF_MODULUS) % INDEX_MODULUS - _HALF_MODULUS

    def stamp_of(self, frame: Frame, arrival_s: float) -> float:
        """The frame's clock in seconds, counted on through any wraps."""
        return self.clock.unwrap(frame.clock_us / 1e6, self.start_of(frame) if len(frame.counts) else None, arrival_s)

    def lacks(self, start: int, end: int) -> bool:
        """Whether any of these samples has yet to be released."""
        return self._released is None or end > self._released.end or self.holes.overlap(start, end)

    def beat(self, frame: Frame, arrival_s: float) -> None:
        self.bursts = True
        if self.ended_by_s < math.inf:
            self.ended_by_s = math.inf
            self.clock.host.forget()
        stamp_s = self.stamp_of(frame, arrival_s)
        if stamp_s > self.heartbeat_s or not self.clock.trusted:
            self.heartbeat_s, self.heard_s, self.awake_s = stamp_s, arrival_s, arrival_s
        if self.clock.trusted:
            self.clock.host.observe(stamp_s, arrival_s, prompt=True)

    def take_next(self, frame: Frame, arrival_s: float) -> FrameSamples | None:
        """A short `take` and `release`, if the frame follows straight on from the last that was released."""
        last = self._released
        if last is None or last.end != self.newest_end or frame.first_index != last.end % INDEX_MODULUS:
            return None
        stamp_s = frame.clock_us / 1e6 + self._wrapped_s
        if not -PAUSE_S < stamp_s - self._ends_s(last) < PAUSE_S:
            return None
        part = self._released = self._accept(frame, last.end, stamp_s, arrival_s)
        return part

    def take(self, frame: Frame, arrival_s: float) -> bool:
        """Hold a frame's samples for `release`, or return False if they have all come before."""
        start = self.start_of(frame)
        end = start + len(frame.counts)
        position = bisect_right(self._held, start, key=lambda held: held[0].start)
        if not self.lacks(start, end) or (position and self._held[position - 1][0].end >= end):
            return False
        part = self._accept(frame, start, self.stamp_of(frame, arrival_s), arrival_s)
        deadline_s = arrival_s + self._wait_s(part)
        self._held.insert(position, (part, deadline_s))
        self._held_samples += end - start
        self.deadline_s = min(self.deadline_s, deadline_s)
        if len(self._held) >= MAX_HELD_FRAMES or self._held_samples >= MAX_HELD_SAMPLES:
            self._held[-1] = self._held[-1][0], -math.inf  # which releases all before it too
            self.deadline_s = -math.inf
        elif self._opening:
            backlog_ends_s = min(self.clock.host.caught_up_s, self.first_heard_s + LONGEST_OPENING_S)
            self.deadline_s = max(self.deadline_s, backlog_ends_s)
        return True

    def release(self, now_s: float) -> list[Released]:
        """The samples that need wait no longer, in order."""
        due = max((part.start for part, deadline_s in self._held if deadline_s <= now_s), default=-math.inf)
        ready: list[Released] = []
        count = 0
        for part, _ in self._held:
            if part.start > due and (self._released is None or part.start > self._released.end):
                break
            count += 1
            self._held_samples -= part.end - part.start
            ready += self._new_samples(part) or [part.frame]
        del self._held[:count]
        self.deadline_s = min((deadline_s for _, deadline_s in self._held), default=math.inf)
        return ready

    @property
    def _opening(self) -> bool:
        return self._released is None and self.heartbeat_s == -math.inf

    def _wait_s(self, part: FrameSamples) -> float:
        """How long samples wait for those before them."""
        last = self._released
        if last is not None and part.start <= last.end:
            return -math.inf
        if self._opening or part.arrival_s - self.clock.host.host_s(self._ends_s(part)) > LATE_S:
            return PATIENT_HOLD_S
        # Nothing is expected before a burst. If this is not its first frame after all, backfill mends it.
        begins_burst = self.bursts and (last is None or part.clock_s - self._ends_s(last) > BURST_S)
        return -math.inf if begins_burst else HOLD_S

    def _accept(self, frame: Frame, start: int, stamp_s: float, arrival_s: float) -> FrameSamples:
        """Remember a frame, and show its stamp and its arrival to the clocks."""
        clock, host, end = self.clock, self.clock.host, start + len(frame.counts)
        self.witnesses.add(start, frame.counts)
        if frame.wants_receipt:
            self.bursts = True
        newest = clock.index is None or start > clock.index
        clock_s = clock.advance(start, stamp_s, self.bursts) if newest else clock.place(start, stamp_s)
        sent_s = clock_s + (end - start - 1) * clock.period_s
        delay_s = arrival_s - sent_s - host.offset_s
        if newest and delay_s > PAUSE_S and not clock.trusted:
            host.forget()
            delay_s = 0.0
        if self.ended_by_s < arrival_s:
            host.observe(sent_s, self.ended_by_s)
        elif delay_s <= LATE_S or not self.bursts:  # a stored burst says nothing about the link
            host.observe(sent_s, arrival_s)
        if self.newest_end is None or end > self.newest_end:
            self.newest_end, self.heard_s, self._wrapped_s = end, arrival_s, stamp_s - frame.clock_us / 1e6
            if -LATE_S < delay_s < LATE_S:
                self.awake_s = arrival_s
        return FrameSamples(frame, self.boot_id, clock, start, end, clock_s, arrival_s)

    def _new_samples(self, part: FrameSamples) -> list[FrameSamples]:
        last = self._released
        found = []
        if last is not None and part.start < last.end:
            filled = self.holes.fill(part.start, min(part.end, last.end))
            found = [replace(part.cut(*span), backfill=True) for span in filled]
            if part.end <= last.end:
                return found
            part = part.cut(last.end, part.end)
        if last is None:
            self._run_began_s = part.clock_s
            self.holes.add(None, part.start, lost=False)
        else:
            part.after_loss = part.start > last.end if part.continues(last) else not self._between_bursts(last, part)
            if part.start > last.end:
                self.holes.add(last.end, part.start, part.after_loss)
        self._released = part
        return [*found, part]

    def _ends_s(self, part: FrameSamples) -> float:
        return part.clock_s + (part.end - part.start) * self.clock.period_s

    def _between_bursts(self, last: FrameSamples, part: FrameSamples) -> bool:
        ended_s = self._ends_s(last)
        run_s = ended_s - self._run_began_s
        long_silence = abs(part.clock_s - ended_s) > BURST_S
        if run_s <= _LONGEST_BURST_S:
            between = self.bursts and (long_silence or run_s > 0.9 * BURST_S)
        else:
            # A device that streams may send heartbeats too. One in the silence shows that the link was up.
            between = long_silence and self.heartbeat_s > ended_s + BURST_S
        if between or long_silence:
            self._run_began_s = part.clock_s
        return between
