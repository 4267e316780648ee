"""Which samples belong to an impact: the triggers, and how they rise above a signal that never dies down."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from schemas.levels import Levels
from schemas.units import Floats
from streamer.compiled import kernel
from streamer.impacts.buffer import ALPHA, LINEAR, SIZES, SampleBuffer
from streamer.impacts.cfc import design
from streamer.motion.result import SATURATED

CLIP_S = 0.0009
"""Clipping for less than this cannot hide much from the filtered peak."""

CALM_S = 0.25
"""This long under both triggers ends a busy spell."""

PATIENCE_S = 3.0
"""How long a spell of separate impacts lasts before the triggers may rise."""

BACKGROUND_S = 1.0
RAISE_EVERY_S = 0.25
REARM_S = 0.1
DIP_S = 0.015
"""A level is passed afresh after REARM_S below it, or DIP_S below half of it."""

_NEVER = -(2**62)
_OVERSHOOT = 1.1  # the filter rings when a steady signal stops
_SAME_PERIOD = 0.001  # a device's measured rate wavers by less
_SPREADS = 3.5  # on Gaussian noise this puts the trigger about 6 standard deviations up

# What a sample shows. The first three bits also number the three tests: 1 << test.
PASSED_LINEAR = 1
PASSED_ANGULAR = 2
CLIPPED = 4
ACTIVE = 8
"""The sample opens a window, or keeps one open."""

# Rows of `limits`, each for the linear and the angular resultant.
TRIGGER, RAISED_TRIGGER, LEVEL, CLIP_SUPPORT, PEAK = range(5)

# Entries of `spans`, in samples.
CLIP_RUN, REARM, DIP = range(3)

# Entries of `latest`: sample indices. The last three have an entry for each test.
LAST_ABOVE, LAST_ACTIVE, LAST_PASSED_BEFORE, LAST_PASSED, LAST_HIGH, LAST_DIP = 0, 1, 2, 3, 6, 9
LATEST_ENTRIES = 12


@kernel
def _scan(
    rows: Floats,
    quality: NDArray[np.uint8],
    base: int,
    end: int,
    first: int,
    stop: int,
    taps: Floats,
    limits: Floats,
    spans: NDArray[np.int64],
    latest: NDArray[np.int64],
    raised: bool,
    wanted: int,
) -> tuple[int, int]:
    """Filter and judge the samples from `first` until one shows a bit of `wanted`, or up to `stop`.

    Returns the next sample to judge, and the bits of the last one judged. Updates `latest`, the PEAK row of `limits`
    and the SIZES of `rows`. Beyond `base` and `end` the signal is held.
    """
    reach = taps.shape[0] // 2
    last_row = end - base - 1
    shown = 0
    for sample in range(first, stop):
        row = sample - base
        ax = ay = az = bx = by = bz = 0.0
        for offset in range(reach + 1):
            # Unsigned indices spare numba its check for negative ones.
            early = np.uint64(row - offset if row > offset else 0)
            late = np.uint64(row + offset if row + offset < last_row else last_row)
            weight = taps[np.uint64(reach + offset)] if offset else taps[reach] / 2
            ax += weight * (rows[early, LINEAR] + rows[late, LINEAR])
            ay += weight * (rows[early, LINEAR + 1] + rows[late, LINEAR + 1])
            az += weight * (rows[early, LINEAR + 2] + rows[late, LINEAR + 2])
            bx += weight * (rows[early, ALPHA] + rows[late, ALPHA])
            by += weight * (rows[early, ALPHA + 1] + rows[late, ALPHA + 1])
            bz += weight * (rows[early, ALPHA + 2] + rows[late, ALPHA + 2])
        linear, angular = math.sqrt(ax * ax + ay * ay + az * az), math.sqrt(bx * bx + by * by + bz * bz)
        rows[row, SIZES] = linear
        rows[row, SIZES + 1] = angular

        # Clipping counts when it lasts, and the head is moving: a glitch or a sensor stuck at its limit is neither.
        clipped = linear >= limits[CLIP_SUPPORT, 0] or angular >= limits[CLIP_SUPPORT, 1]
        for ahead in range(row, row + spans[CLIP_RUN]):
            if not clipped or (ahead <= last_row and not quality[ahead] & SATURATED):
                clipped = False
                break

        shown = ACTIVE if clipped and not raised else 0
        if clipped:
            latest[LAST_ABOVE] = sample
        for test in range(3):
            passed = high = clipped
            if test < 2:
                size = rows[row, SIZES + test]
                passed, high = size >= limits[LEVEL, test], 2 * size >= limits[LEVEL, test]
                if size > limits[PEAK, test]:
                    limits[PEAK, test] = size
                if size >= limits[TRIGGER, test]:
                    latest[LAST_ABOVE] = sample
                if size >= limits[RAISED_TRIGGER, test]:
                    shown |= ACTIVE

            # However high the trigger has been raised, passing a level afresh opens a window.
            previous = latest[LAST_PASSED + test]
            if latest[LAST_PASSED_BEFORE] < previous < sample:
                latest[LAST_PASSED_BEFORE] = previous
            if passed:
                shown |= 1 << test
                if sample - previous > spans[REARM] or latest[LAST_DIP + test] > previous:
                    shown |= ACTIVE
                latest[LAST_PASSED + test] = sample
            if high:
                latest[LAST_HIGH + test] = sample
            elif sample - latest[LAST_HIGH + test] >= spans[DIP]:
                latest[LAST_DIP + test] = sample

        if shown & ACTIVE:
            latest[LAST_ACTIVE] = sample
        if shown & wanted:
            return sample + 1, shown
    return stop, shown


class Trigger:
    """Judges one unbroken stream, sample by sample, from `cursor` on."""

    def __init__(self, levels: Levels, range_g: float, buffer: SampleBuffer, period_s: float) -> None:
        self._buffer = buffer
        self.cursor = buffer.end
        self._range_g = range_g
        self._limits = np.zeros((PEAK + 1, 2))
        self._latest = np.full(LATEST_ENTRIES, _NEVER, np.int64)
        self._raise_at: int | None = None
        self._raised = False
        self.period_s, self._counted_period_s = period_s, math.inf
        self.set_levels(levels)

    def set_levels(self, levels: Levels) -> None:
        """Judge by these from `cursor` on. Triggers that have risen stay up until they are next set."""
        self.levels = levels
        self._trigger = trigger = levels.triggers
        limits = self._limits
        limits[TRIGGER] = trigger
        limits[RAISED_TRIGGER] = np.maximum(trigger, self._raised * limits[RAISED_TRIGGER])
        limits[LEVEL] = levels.linear_g, levels.angular_accel_rad_s2
        limits[CLIP_SUPPORT] = min(trigger[0], self._range_g / 2), trigger[1]
        self._tuned_period_s = math.inf
        self.tune(self.period_s)

    def tune(self, period_s: float, keep_filter: bool = False) -> None:
        """Follow the device's clock. A window keeps its filter, so that it is measured as it was judged."""
        self.period_s = period_s
        if abs(self._counted_period_s / period_s - 1) >= _SAME_PERIOD:
            self._counted_period_s = period_s
            self.samples: Callable[[float], int] = cache(lambda seconds: max(1, round(seconds / period_s)))
            """How many samples one of the fixed durations takes."""
        if keep_filter or abs(self._tuned_period_s / period_s - 1) < _SAME_PERIOD:
            return
        self._tuned_period_s = period_s
        self.filter = design(self.levels.filter, 1 / period_s)
        self._spans = np.array([math.ceil(CLIP_S / period_s), self.samples(REARM_S), self.samples(DIP_S)], np.int64)
        self.lookahead = max(self.filter.reach, self._spans.item(CLIP_RUN) - 1)
        """How many later samples it takes to judge one."""
        gain = self.filter.largest_gain * 1.001
        self.loud = (self._trigger[0] / gain, self._trigger[1] / gain)
        """Raw resultants below these cannot reach a trigger once filtered."""

    @property
    def idle(self) -> bool:
        """No busy spell is going on, and nothing stored could start one."""
        last_loud = self._buffer.last_loud
        return self._raise_at is None and (last_loud is None or last_loud + self.filter.reach < self.cursor)

    @property
    def oldest_needed(self) -> int:
        return self.cursor - (self.filter.reach if self._raise_at is None else self.samples(BACKGROUND_S) + 1)

    @property
    def last_active(self) -> int:
        return self._latest.item(LAST_ACTIVE)

    @property
    def last_passed_before(self) -> int:
        """The latest sample past an alert level, not counting the one just judged."""
        return self._latest.item(LAST_PASSED_BEFORE)

    @property
    def peaks(self) -> list[float]:
        """The largest filtered resultants, g and rad/s², since `restart_peaks`."""
        peaks: list[float] = self._limits[PEAK].tolist()
        return peaks

    def restart_peaks(self) -> None:
        """Count peaks from the sample just judged."""
        self._limits[PEAK] = self._buffer.rows[self.cursor - 1 - self._buffer.base, SIZES : SIZES + 2]

    def advance(self, stop: int, wanted: int) -> int:
        """Judge at least one sample, and stop after one that shows a bit of `wanted`, or at `stop` at the latest.

        Returns the bits that the last one showed. `wanted` must hold ACTIVE unless a window is open.
        """
        buffer = self._buffer
        if self._raise_at is not None:
            stop = max(self.cursor + 1, min(stop, self._raise_at, self._calm_at()))
        self.cursor, shown = _scan(
            buffer.rows,
            buffer.quality,
            buffer.base,
            buffer.end,
            self.cursor,
            stop,
            self.filter.taps,
            self._limits,
            self._spans,
            self._latest,
            self._raised,
            wanted,
        )
        if self._raise_at is None:
            if shown & ACTIVE:
                self._raise_at = self.cursor + self.samples(PATIENCE_S)
        elif self.cursor >= self._calm_at():
            self._limits[RAISED_TRIGGER] = self._trigger
            self._raise_at, self._raised = None, False
        elif self.cursor >= self._raise_at:
            self.raise_above_background()
        return shown

    def raise_above_background(self) -> None:
        """Put each trigger clear of what its signal has been doing for the last second."""
        first = max(self._buffer.base, self.cursor - self.samples(BACKGROUND_S))
        sizes = np.sort(self._buffer.between(first, self.cursor)[:, SIZES : SIZES + 2], axis=0)
        usual, high = sizes[len(sizes) // 2], sizes[len(sizes) * 9 // 10]
        trigger = self._limits[TRIGGER]
        clear = _OVERSHOOT * high + _SPREADS * (high - usual) + trigger / 2
        self._limits[RAISED_TRIGGER] = np.maximum(trigger, clear)
        self._raise_at, self._raised = self.cursor + self.samples(RAISE_EVERY_S), True

    def _calm_at(self) -> int:
        return self._latest.item(LAST_ABOVE) + self.samples(CALM_S) + 1
