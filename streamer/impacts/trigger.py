"""Which samples belong to an impact: the triggers, and how they rise above a signal that never dies down."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from schemas.levels import Levels
from streamer.impacts import scan
from streamer.impacts.buffer import SIZES, SampleBuffer
from streamer.impacts.cfc import design

CLIP_S = 0.0009
"""Clipping for less than this cannot hide much from the filtered peak."""

CALM_S = 0.25
"""This long under both triggers ends a busy spell."""

PATIENCE_S = 3.0
"""How long a spell of separate impacts lasts before the triggers may rise."""

BACKGROUND_S = 1.0
REVIEW_S = 0.25
REARM_S = 0.1
DIP_S = 0.015
"""A level is passed afresh after REARM_S below it, or DIP_S below half of it."""

_NEVER = -(2**62)
_OVERSHOOT = 1.1  # the filter rings when a steady signal stops
_SAME_PERIOD = 0.001  # a device's measured rate wavers by less
_SPREADS = 3.5  # on Gaussian noise this puts the trigger about 6 standard deviations up


class Trigger:
    """Judges one unbroken stream, sample by sample, from `cursor` on."""

    def __init__(self, levels: Levels, range_g: float, buffer: SampleBuffer, period_s: float) -> None:
        self._buffer = buffer
        self.cursor = buffer.end
        self._range_g = range_g
        self._limits = np.zeros((scan.PEAK + 1, 2))
        self._latest = np.full(scan.LATEST_ENTRIES, _NEVER, np.int64)
        self._review_at: int | None = None
        self._raised = False
        self.period_s, self._counted_period_s = period_s, math.inf
        self.set_levels(levels)

    def set_levels(self, levels: Levels) -> None:
        """Judge by these from `cursor` on. Triggers that have risen stay up until their next review."""
        self.levels = levels
        self._trigger = trigger = levels.triggers
        limits = self._limits
        limits[scan.TRIGGER] = trigger
        limits[scan.RAISED_TRIGGER] = np.maximum(trigger, self._raised * limits[scan.RAISED_TRIGGER])
        limits[scan.LEVEL] = levels.linear_g, levels.angular_accel_rad_s2
        limits[scan.CLIP_SUPPORT] = min(trigger[0], self._range_g / 2), trigger[1]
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
        self.lookahead = max(self.filter.reach, self._spans.item(scan.CLIP_RUN) - 1)
        """How many later samples it takes to judge one."""
        gain = self.filter.largest_gain * 1.001
        self.loud = (self._trigger[0] / gain, self._trigger[1] / gain)
        """Raw resultants below these cannot reach a trigger once filtered."""

    @property
    def idle(self) -> bool:
        """No busy spell is going on, and nothing stored could start one."""
        last_loud = self._buffer.last_loud
        return self._review_at is None and (last_loud is None or last_loud + self.filter.reach < self.cursor)

    @property
    def oldest_needed(self) -> int:
        return self.cursor - (self.filter.reach if self._review_at is None else self.samples(BACKGROUND_S) + 1)

    @property
    def last_active(self) -> int:
        return self._latest.item(scan.LAST_ACTIVE)

    @property
    def last_passed_before(self) -> int:
        """The latest sample past an alert level, not counting the one just judged."""
        return self._latest.item(scan.LAST_PASSED_BEFORE)

    @property
    def peaks(self) -> list[float]:
        """The largest filtered resultants, g and rad/s², since `restart_peaks`."""
        peaks: list[float] = self._limits[scan.PEAK].tolist()
        return peaks

    def restart_peaks(self) -> None:
        """Count peaks from the sample just judged."""
        self._limits[scan.PEAK] = self._buffer.rows[self.cursor - 1 - self._buffer.base, SIZES : SIZES + 2]

    def advance(self, stop: int, wanted: int) -> int:
        """Judge at least one sample, and stop after one that shows a bit of `wanted`, or at `stop` at the latest.

        Returns the bits of `scan` that the last one showed. `wanted` must hold ACTIVE unless a window is open.
        """
        buffer = self._buffer
        if self._review_at is not None:
            stop = max(self.cursor + 1, min(stop, self._review_at, self._calm_at()))
        self.cursor, shown = scan.scan(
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
        if self._review_at is None:
            if shown & scan.ACTIVE:
                self._review_at = self.cursor + self.samples(PATIENCE_S)
        elif self.cursor >= self._calm_at():
            self._limits[scan.RAISED_TRIGGER] = self._trigger
            self._review_at, self._raised = None, False
        elif self.cursor >= self._review_at:
            self.review()
        return shown

    def review(self) -> None:
        """Put each trigger clear of what its signal has been doing for the last second."""
        first = max(self._buffer.base, self.cursor - self.samples(BACKGROUND_S))
        sizes = np.sort(self._buffer.between(first, self.cursor)[:, SIZES : SIZES + 2], axis=0)
        usual, high = sizes[len(sizes) // 2], sizes[len(sizes) * 9 // 10]
        trigger = self._limits[scan.TRIGGER]
        clear = _OVERSHOOT * high + _SPREADS * (high - usual) + trigger / 2
        self._limits[scan.RAISED_TRIGGER] = np.maximum(trigger, clear)
        self._review_at, self._raised = self.cursor + self.samples(REVIEW_S), True

    def _calm_at(self) -> int:
        return self._latest.item(scan.LAST_ABOVE) + self.samples(CALM_S) + 1
