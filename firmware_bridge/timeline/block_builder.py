"""Turns frames that are already in order into the blocks of one stream: dates them, and bridges short gaps."""

import math
from dataclasses import dataclass, replace

import numpy as np

from firmware_bridge.block import Block, Stream
from firmware_bridge.timeline.clocks import CREEP, JITTER_S, LATE_S, PAUSE_S, WIDEST_DRIFT, DeviceClock
from firmware_bridge.wire.frames import Counts, Frame
from schemas.flags import GAP, LATE
from schemas.rig import Rig
from schemas.units import Floats, G

BRIDGE_S = 0.005
"""The longest gap that is filled with a straight line."""

STALL_S = 0.7
"""After this long without samples, whoever reads a stream may have closed the impact that was open."""

_FAR_S = 0.1
_NO_FLAGS: frozenset[str] = frozenset()


@dataclass(slots=True, eq=False)
class FrameSamples:
    """The samples of a frame, or some of them, with an index that does not wrap."""

    frame: Frame
    boot_id: int
    clock: DeviceClock
    start: int
    end: int
    clock_s: float
    """When the first was taken, by the device's clock."""
    arrival_s: float
    after_loss: bool = False
    """Samples just before these were lost, as against never meant to be sent."""
    backfill: bool = False
    """They came after later ones, or belong to an earlier boot."""
    skipped: int = 0
    """The frame's samples before these."""

    @property
    def counts(self) -> Counts | Floats:
        return self.frame.counts[self.skipped : self.skipped + self.end - self.start]

    def cut(self, start: int, end: int) -> "FrameSamples":
        more = start - self.start
        clock_s = self.clock_s + more * self.clock.period_s
        return replace(self, start=start, end=end, clock_s=clock_s, skipped=self.skipped + more)

    def pause_s(self, before: "FrameSamples") -> float:
        """How much longer after `before` these were taken than their index, and the clock's faults, explain."""
        clock = self.clock
        if not clock.trusted:
            return 0.0
        expected_s = (self.start - before.start) * clock.period_s
        return self.clock_s - before.clock_s - (1 + WIDEST_DRIFT) * expected_s - 2 * clock.ragged_s

    def continues(self, before: "FrameSamples") -> bool:
        """Whether the two belong to one run of samples, once a short gap is bridged."""
        missing_s = (self.start - before.end) * self.clock.period_s
        return self.clock is before.clock and 0 <= missing_s <= BRIDGE_S * 1.01 and self.pause_s(before) <= PAUSE_S


class BlockBuilder:
    def __init__(self, rig: Rig, stream: Stream) -> None:
        self.last: FrameSamples | None = None
        self._backfill = stream is Stream.BACKFILL
        sizes = rig.count_sizes()
        self._count_size = sizes if np.ptp(sizes) else np.array(sizes[0, 0])  # one value is multiplied much faster
        self._time_s = -math.inf

    def append(self, part: FrameSamples, epoch_s: float, *, afresh: bool = False) -> Block:
        """The next block. It restarts if `afresh` is set, or if `part` does not continue the last."""
        last, self.last = self.last, part
        frame, clock, start = part.frame, part.clock, part.start
        period_s = clock.period_s
        samples = part.counts.astype(float)
        samples *= G if frame.in_g else self._count_size

        time_s = clock.host.host_s(part.clock_s if clock.trusted else clock.by_index(start))
        delay_s = part.arrival_s - (part.end - start - 1) * period_s - time_s
        if delay_s < 0:
            time_s += delay_s
        gap, restart = part.after_loss, True
        if last is not None and not afresh:
            step_s = (start - last.start) * period_s
            due_s = self._time_s + step_s * clock.host.pace
            on_time = abs(time_s - due_s) + abs(part.clock_s - last.clock_s - step_s) < JITTER_S
            if on_time and start == last.end and clock is last.clock:
                gap = restart = False  # as for most frames
            elif part.continues(last):
                # Without a clock, only the arrivals can show that the samples stopped for a while.
                restart = not clock.trusted and time_s - due_s > LATE_S
                gap = restart or start > last.end or (clock.measured and part.pause_s(last) > JITTER_S)
                if gap or _jumps(time_s - due_s, part):
                    due_s = time_s
            if not restart:
                # A small error is worked off slowly, and by less than a period, so that samples keep their order.
                limit_s = CREEP * step_s
                if time_s > due_s + limit_s:
                    time_s = due_s + limit_s
                elif time_s < due_s:
                    time_s = max(time_s, due_s - limit_s, due_s - 0.9 * period_s)
        self._time_s = time_s

        if not restart and last is not None and start > last.end:
            before = last.counts[-1] * (G if last.frame.in_g else self._count_size)
            samples = np.concatenate((np.linspace(before, samples[0], start - last.end + 2)[1:-1], samples))
            start, time_s = last.end, time_s - (start - last.end) * period_s
        flags = frozenset({LATE}) if delay_s > LATE_S else _NO_FLAGS
        if gap:
            flags |= {GAP}
        return Block(
            samples,
            part.boot_id,
            start,
            time_s + epoch_s,
            period_s,
            restart,
            self._backfill,
            flags,
            frame.temperature_c,
            frame.worn,
        )


def _jumps(error_s: float, part: FrameSamples) -> bool:
    """Whether an error in the time of a run is too large to be worked off slowly."""
    clock = part.clock
    # A step back waits until the clock is known not to be stuck, and until a backlog has ended and shown its length.
    settled = (clock.measured or clock.ragged_s > JITTER_S) and part.arrival_s > clock.host.caught_up_s
    return error_s > _FAR_S or (error_s < -_FAR_S and (settled or not clock.trusted))
