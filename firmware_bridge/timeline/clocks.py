"""Time: from a sample's index to the device's clock, and from that clock to the host's.

Both steps are the same problem. A stamp is taken at or after its sample, and a frame arrives at or after its stamp,
so errors only ever make things later. The truth is therefore the lower edge of the points, which `Envelope` follows.
No single stamp or arrival decides a rate: the nominal one holds until several steps agree on another.

The period of the samples comes from the stamps alone, so a peak never depends on when frames arrived.
"""

import math
from collections import deque
from collections.abc import Collection
from itertools import accumulate
from statistics import median

import numpy as np

from firmware_bridge.block import BURST_S

JITTER_S = 0.02
"""A stamp may be this far out without meaning anything."""

PAUSE_S = 0.25
"""A stamp this much later than its index implies, beyond the clock's usual raggedness, begins a new run of samples."""

LATE_S = 1.0
"""Samples that arrive this long after they were taken are flagged."""

CREEP = 0.02
"""How fast an estimate may move towards later times, in seconds a second. A faster change is a growing delay."""

WIDEST_RATIO = 8
"""A device's rate is believed if it is within this factor of the nominal one."""

WIDEST_DRIFT = 0.1
"""A device's clock is followed if its pace is this close to the host's. Beyond that, the link is too slow or fast."""

_CATCH_UP_S = 0.25  # a backlog is over once no frame has overtaken the schedule for this long
_TICK_S = 1e-6
_WRAP_S = 2**32 / 1e6
_BUCKET_S = 0.5
_STEPS = 40
_AGREEING_STEPS = 3
_LONGEST_CLUMP_S = 1.5
_PATIENCE_S = 1.5
_HOST_SLACK_S = 0.05
_HOST_BUCKET_S = 5.0
_CRYSTAL_DRIFT = 2e-4
_OSCILLATOR_DRIFT = 0.005
_ANCHOR_S = 60.0
_MAX_ANCHORS = 128

Step = tuple[float, float]
"""How far two clocks moved between two points: the reference, and the one that is measured against it."""


def fit_slope(steps: Collection[Step], slack_s: float) -> float:
    """The mean slope of the steps, less the odd ones. It is 1 unless they show more than `slack_s` of difference."""
    middle = median([dy / dx for dx, dy in steps])
    errors_s = [abs(dy - middle * dx) for dx, dy in steps]
    scatter_s = median(errors_s)
    limit_s = 5 * scatter_s + slack_s + JITTER_S / 4
    run_s = rise_s = 0.0
    for (dx, dy), error_s in zip(steps, errors_s, strict=True):
        if error_s <= limit_s:
            run_s, rise_s = run_s + dx, rise_s + dy
    return rise_s / run_s if abs(rise_s - run_s) > 3 * scatter_s + slack_s + _TICK_S else 1.0


def _believable(slope: float) -> bool:
    return 1 / WIDEST_RATIO <= slope <= WIDEST_RATIO


class Envelope:
    """The slope of y against x over the last 20 s, from the lowest point of each half second."""

    def __init__(self) -> None:
        self.slope = 1.0
        self.steps: deque[Step] = deque(maxlen=_STEPS)
        self._unfitted = 0
        self.cut()

    def cut(self) -> None:
        """The next point is not to be compared with those before it."""
        self._previous: Step | None = None
        self._lowest: Step | None = None
        self._height_s = math.inf
        self._bucket_ends_s = -math.inf

    def observe(self, x_s: float, y_s: float, slack_s: float) -> bool:
        """Take a point with a larger x than the last. Returns whether `slope` was fitted afresh."""
        fitted = False
        if x_s >= self._bucket_ends_s:
            if self._previous and self._lowest:
                fitted = self._add(self._lowest[0] - self._previous[0], self._lowest[1] - self._previous[1], slack_s)
            self._previous, self._height_s, self._bucket_ends_s = self._lowest, math.inf, x_s + _BUCKET_S
        height_s = y_s - self.slope * x_s
        if height_s < self._height_s:
            self._height_s, self._lowest = height_s, (x_s, y_s)
        return fitted

    def shows_drift(self) -> bool:
        """Whether the points lie so near a line that its slope, and not chance, has taken them away from slope 1."""
        if len(self.steps) < 2 * _AGREEING_STEPS and abs(self.slope - 1) <= WIDEST_DRIFT:
            return False
        heights_s = list(accumulate((dy - self.slope * dx for dx, dy in self.steps), initial=0.0))
        return 3 * (max(heights_s) - min(heights_s)) < abs(self.slope - 1) * sum(dx for dx, _ in self.steps)

    def _add(self, dx: float, dy: float, slack_s: float) -> bool:
        steps = self.steps
        steps.append((dx, dy))
        self._unfitted += 1
        if len(steps) < _AGREEING_STEPS:
            return False
        if abs(dy - self.slope * dx) > CREEP * dx + slack_s / 5:
            latest = list(steps)[-_AGREEING_STEPS:]
            errors = [(dy - self.slope * dx) / (CREEP * dx + slack_s / 5) for dx, dy in latest]
            if min(errors) > 1 or max(errors) < -1:
                # One odd step is a pause. Several alike are a change of rate.
                steps = self.steps = deque(latest, _STEPS)
        if self._unfitted < len(steps) // 3:
            return False  # the longer the baseline, the less one more step can change
        self.slope, self._unfitted = fit_slope(steps, slack_s), 0
        return True


class HostClock:
    """When, on the host's clock, the device's clock showed a given time.

    The offset between the two is that of the fastest arrival in the last 5 to 10 s. One is kept from each minute, so
    that old samples are dated as they would have been at the time.
    """

    def __init__(self) -> None:
        self.envelope = Envelope()
        self.pace = 1.0
        """Seconds of the host's for each of the device's."""
        self.device_s = -math.inf
        """The latest time that the device is known to have reached."""
        self.caught_up_s = -math.inf
        """Until this time on the host, frames seem to be a backlog: they come faster than they can be sampled."""
        self._arrival_s = -math.inf
        self._following = True
        self.forget()

    def forget(self) -> None:
        """Let the next arrival set the offset, however late it seems."""
        self.offset_s = self._older_s = self._newer_s = math.inf
        self._bucket_ends_s = self._anchor_due_s = -math.inf
        self._anchors: list[tuple[float, float]] = []

    def observe(self, sent_s: float, arrival_s: float, *, prompt: bool = False) -> None:
        """Something that cannot have left the device before `sent_s` has arrived. A heartbeat is `prompt`."""
        ahead_s, offset_s = sent_s - self.device_s, arrival_s - sent_s
        if self.offset_s == math.inf:
            self.device_s = sent_s
        elif ahead_s <= 0:
            offset_s -= (self.pace - 1) * ahead_s
        else:
            if sent_s >= self._anchor_due_s:
                self._drop_anchor()
            rise_s = (self.pace - 1) * ahead_s
            if self.offset_s + rise_s - offset_s > 2 * WIDEST_DRIFT * ahead_s:
                self.caught_up_s = arrival_s + _CATCH_UP_S
            if self.envelope.observe(sent_s, arrival_s, _HOST_SLACK_S):
                rise_s += self._change_pace()
            self._older_s += rise_s
            self._newer_s += rise_s
            if prompt:
                rise_s += CREEP * ahead_s
            elif self._following:
                # The first frame after a silence may head a backlog, and must not be taken for drift.
                waited_s = arrival_s - self._arrival_s
                both_s = ahead_s if ahead_s < waited_s else waited_s
                rise_s += CREEP * both_s if both_s < 1 else CREEP + _CRYSTAL_DRIFT * ahead_s
            self.offset_s += rise_s
            self.device_s = sent_s
        if arrival_s > self._arrival_s:
            self._arrival_s = arrival_s
        if arrival_s >= self._bucket_ends_s and ahead_s > 0:
            self._older_s = self._newer_s if arrival_s < self._bucket_ends_s + _HOST_BUCKET_S else math.inf
            self._newer_s, self._bucket_ends_s = offset_s, arrival_s + _HOST_BUCKET_S
        elif offset_s < self._newer_s:
            self._newer_s = offset_s
        # This runs for every frame, and comparisons take a fifth of the time of `min`.
        lowest_s = self._older_s if self._older_s < self._newer_s else self._newer_s
        if lowest_s < self.offset_s:
            self.offset_s = lowest_s

    def host_s(self, device_s: float) -> float:
        ago_s = self.device_s - device_s
        if ago_s < 2 * _HOST_BUCKET_S:
            return device_s + self.offset_s - (self.pace - 1) * ago_s
        times_s, offsets_s = zip(*self._sound_anchors(), (self.device_s, self.offset_s), strict=True)
        earlier_s = max(0.0, times_s[0] - device_s)
        return float(device_s + np.interp(device_s, times_s, offsets_s) - (self.pace - 1) * earlier_s)

    def device_now_s(self, now_s: float) -> float:
        """What the device's clock shows at this time on the host."""
        return self.device_s + (now_s - self.device_s - self.offset_s) / self.pace

    def _change_pace(self) -> float:
        """Take the envelope's slope. Returns how far the offset may have fallen behind for want of it."""
        before = self.pace
        self._following = abs(self.envelope.slope - 1) <= WIDEST_DRIFT
        if self.envelope.slope == 1 or (self._following and self.envelope.shows_drift()):
            self.pace = self.envelope.slope
        return max(0.0, self.pace - before) * 2 * _HOST_BUCKET_S

    def _drop_anchor(self) -> None:
        self._anchors = [*self._sound_anchors(), (self.device_s, self.offset_s)]
        self._anchor_due_s = self.device_s + _ANCHOR_S
        if len(self._anchors) > _MAX_ANCHORS:
            del self._anchors[1 : _MAX_ANCHORS // 2 : 2]

    def _sound_anchors(self) -> list[tuple[float, float]]:
        """An offset further above the present one than drift explains was measured in a backlog."""
        drift = _OSCILLATOR_DRIFT + max(0.0, 1 - self.pace)
        return [
            (time_s, offset_s)
            for time_s, offset_s in self._anchors
            if offset_s - self.offset_s <= drift * (self.device_s - time_s)
        ]


class DeviceClock:
    """One boot's clock: the period of its samples, and when by that clock a sample was taken.

    While the stamps are of no use, it counts samples in their place.
    """

    def __init__(self, nominal_period_s: float) -> None:
        self.host = HostClock()
        self.period_s = nominal_period_s
        self.trusted = True
        """False while the stamps are stuck, random or in the wrong unit."""
        self.measured = False
        """Whether `period_s` rests on more than the first second or two."""
        self.ragged_s = 0.0
        """How much later than its samples a stamp has lately been, as when it is taken on draining a FIFO."""
        self.index: int | None = None
        self.time_s = -math.inf
        """The first sample of the newest frame, and when it was taken."""
        self._nominal_period_s = nominal_period_s
        self._stamp_s = 0.0
        self._envelope = Envelope()
        self._first_steps: deque[Step] = deque(maxlen=_STEPS)
        self._step_began = 0, 0.0
        self._fallen_s = self._stuck_s = self._untrusted_s = 0.0
        self._odd_steps = 0

    @property
    def broken(self) -> bool:
        """The stamps have been of no use for long enough to say so."""
        return self._untrusted_s > _PATIENCE_S

    def by_index(self, index: int) -> float:
        return self.time_s + (index - (self.index or 0)) * self.period_s

    def unwrap(self, stamp_s: float, index: int | None, arrival_s: float) -> float:
        """A stamp, plus as many turns of a 32-bit counter of microseconds as its index or its arrival calls for."""
        if stamp_s >= _WRAP_S or self.host.offset_s == math.inf or not self.trusted:
            return stamp_s
        now_s, latest_s = self.host.device_now_s(arrival_s), self.host.device_s
        for expected_s in (now_s,) if index is None or self.index is None else (self.by_index(index), now_s):
            time_s = stamp_s + _WRAP_S * round((expected_s - stamp_s) / _WRAP_S)
            if abs(time_s - expected_s) < 2 * LATE_S + _OSCILLATOR_DRIFT * abs(expected_s - latest_s):
                return time_s
        # Neither tells, so it is a stored burst: take the last time that the clock showed this, going by its past.
        turns = math.floor((max(latest_s + _ANCHOR_S, min(now_s, stamp_s)) - stamp_s) / _WRAP_S)
        unseen_turn = turns < 0 and not self.host.envelope.steps and self.index is not None
        return stamp_s if unseen_turn or latest_s > 1000 * _WRAP_S else stamp_s + _WRAP_S * turns

    def place(self, index: int, stamp_s: float) -> float:
        """When a sample from before the newest frame was taken."""
        counted_s = self.by_index(index)
        return counted_s if not self.trusted or 0 < stamp_s - counted_s <= self.ragged_s else stamp_s

    def advance(self, index: int, stamp_s: float, may_pause: bool) -> float:
        """Take the stamp of the newest frame, and return when its first sample was taken.

        `may_pause` says that the device may have stopped counting since the last frame, as one that sends bursts may.
        """
        if self.index is None:
            self.index, self.time_s, self._stamp_s, self._step_began = index, stamp_s, stamp_s, (index, stamp_s)
            return stamp_s
        expected_s, elapsed_s = (index - self.index) * self.period_s, stamp_s - self._stamp_s
        counted_s, excess_s = self.time_s + expected_s, elapsed_s - expected_s
        self.index, self._stamp_s = index, stamp_s
        if self._fallen_s or self._odd_steps or not self.trusted or abs(excess_s) > CREEP * expected_s:
            self._judge(expected_s, elapsed_s, may_pause)

        if may_pause and excess_s > PAUSE_S + self.ragged_s + WIDEST_DRIFT * expected_s and self.trusted:
            self._envelope.cut()
            self._step_began = index, stamp_s
        if self._envelope.observe(index * self._nominal_period_s, stamp_s, self.ragged_s):
            self.ragged_s *= 0.9
            if _believable(self._envelope.slope):
                self.period_s, self.measured = self._envelope.slope * self._nominal_period_s, True
                if _believable(self._envelope.steps[-1][1] / self._envelope.steps[-1][0]) and not self._stuck_s:
                    self._trust(True)
        elif not self.measured:
            self._estimate(index, stamp_s)

        if not self.trusted:
            self.time_s = counted_s
        elif 0 < stamp_s - counted_s <= 2 * self.ragged_s:
            self.time_s = min(stamp_s, counted_s + CREEP * expected_s)
        else:
            self.time_s = stamp_s
        return self.time_s

    def _judge(self, expected_s: float, elapsed_s: float, may_pause: bool) -> None:
        """Learn from a step of the stamps that does not match its samples, or from one soon after."""
        excess_s = elapsed_s - expected_s
        self._stuck_s = self._stuck_s - excess_s if elapsed_s * WIDEST_RATIO < expected_s else 0.0
        if not self.trusted:
            self._untrusted_s += min(expected_s, 1.0)
            self._odd_steps = self._odd_steps + 1 if abs(excess_s) < WIDEST_DRIFT * expected_s else 0
            self._trust(self._odd_steps >= _AGREEING_STEPS)
            return
        racing = elapsed_s > WIDEST_RATIO * expected_s and (expected_s < 0.75 * BURST_S or not may_pause)
        self._odd_steps = self._odd_steps + 1 if racing else 0
        # Stamps that fall behind and then make it up come in clumps. A jump with no fall before it is a pause.
        self.ragged_s = max(self.ragged_s, min(self._fallen_s, excess_s))
        self._fallen_s = min(max(0.0, self._fallen_s - excess_s - CREEP * expected_s), _LONGEST_CLUMP_S)
        self._trust(self._odd_steps < _AGREEING_STEPS and self._stuck_s < _LONGEST_CLUMP_S and elapsed_s > -PAUSE_S)

    def _trust(self, trusted: bool) -> None:
        if trusted != self.trusted:
            self.trusted = trusted
            self._fallen_s = self._untrusted_s = self.ragged_s = self._odd_steps = 0
            self.host.forget()
            self.host.envelope.cut()

    def _estimate(self, index: int, stamp_s: float) -> None:
        """The period from frame to frame, for the first seconds and for a device that counts only within bursts."""
        run_s = (index - self._step_began[0]) * self._nominal_period_s
        if run_s < JITTER_S / 2:
            return
        steps = self._first_steps
        steps.append((run_s, stamp_s - self._step_began[1]))
        self._step_began = index, stamp_s
        if len(steps) > 1:
            slope = fit_slope(steps, 2 * self.ragged_s)
            # If the odd steps make up for the others, they are the ends of clumps and not pauses.
            overall = sum(dy for _, dy in steps) / sum(dx for dx, _ in steps)
            sound = _believable(slope) and abs(overall - 1) > abs(slope - 1) / 2
            self.period_s = self._nominal_period_s * (slope if sound else 1.0)
