"""The recent samples of one unbroken stream, addressed by their index since boot."""

from functools import reduce
from operator import or_

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.block import Block
from schemas import flags
from schemas.units import Floats, G
from streamer.compiled import kernel
from streamer.motion.result import SATURATED, SENSOR_FAULT, Motion, quality_flags

LINEAR, ALPHA, OMEGA = 0, 3, 6
"""The first column of each raw vector in a row: g, rad/s² and rad/s."""

SIGNALS = 9
TIME = 9
SIZES = 10
"""The filtered resultants of LINEAR and ALPHA. They are filled in only for rows that have been scanned."""

FALLEN = 12
"""For how many seconds the device has been falling freely. See `suspect.time_fall`."""

GLITCH = 128
"""A bit of `quality` beside the estimator's: a reading of this sample was replaced."""

_COLUMNS = 13
_ABSURD = 1e12
_SPARE_ROWS = 256  # more would save little copying, and a squad's rows would crowd the processor's cache


@kernel
def _store(
    rows: Floats,
    qualities: NDArray[np.uint8],
    first_row: int,
    acceleration: Floats,
    alpha: Floats,
    omega: Floats,
    quality: NDArray[np.uint8],
    first: int,
    stop: int,
    start_time: float,
    period_s: float,
    loud_g: float,
    loud_rad_s2: float,
) -> int:
    """Fill the rows from `first_row` on. Returns the last that is saturated or loud, or -1."""
    last_loud = -1
    for n in range(first, stop):
        row = first_row + n - first
        linear = angular = turning = 0.0
        for axis in range(3):
            a, b, c = acceleration[n, axis] * (1 / G), alpha[n, axis], omega[n, axis]
            rows[row, LINEAR + axis] = a
            rows[row, ALPHA + axis] = b
            rows[row, OMEGA + axis] = c
            linear += a * a
            angular += b * b
            turning += c * c
        rows[row, TIME] = start_time + n * period_s
        qualities[row] = quality[n]
        if not linear + angular + turning < _ABSURD**2:
            # A value that is no number would spread through the filter and hide a real hit beside it.
            qualities[row] |= SENSOR_FAULT
            for column in range(SIGNALS):
                if not -_ABSURD < rows[row, column] < _ABSURD:
                    rows[row, column] = 0.0
        if not (linear < loud_g * loud_g and angular < loud_rad_s2 * loud_rad_s2) or quality[n] & SATURATED:
            last_loud = row
    return last_loud


class SampleBuffer:
    """Row r of `rows` and `quality` is sample `base + r`, for samples from `base` up to `end`."""

    def __init__(self, first_sample: int) -> None:
        self.rows: Floats = np.empty((0, _COLUMNS))
        self.quality = np.empty(0, np.uint8)
        self.base = self.end = first_sample
        self.last_loud: int | None = None
        """The latest sample that was saturated, or whose raw resultants reached the figures given to `append`."""
        self._flagged: list[tuple[int, int, frozenset[str]]] = []

    def has_room(self, count: int) -> bool:
        return self.end + count - self.base <= len(self.quality)

    def make_room(self, count: int, keep_from: int) -> None:
        """Forget the samples before `keep_from`, and size the arrays for the rest, `count` and some more."""
        keep_from = max(keep_from, self.base)
        rows, quality = self.between(keep_from, self.end), self.quality[keep_from - self.base : self.end - self.base]
        wanted = 2 * len(rows) + count + min(3 * count, _SPARE_ROWS)
        if not 3 * len(rows) // 2 + count <= len(self.quality) <= 4 * wanted:
            self.rows, self.quality = np.empty((wanted, _COLUMNS)), np.empty(wanted, np.uint8)
        self.rows[: len(rows)], self.quality[: len(rows)] = rows, quality
        self.base = keep_from
        self._flagged = [span for span in self._flagged if span[1] > keep_from]

    def append(self, block: Block, motion: Motion, first: int, stop: int, loud: tuple[float, float]) -> None:
        """Add the block's samples from `first` up to `stop`. There must be room."""
        signals = motion.acceleration, motion.angular_acceleration, motion.angular_velocity, motion.quality
        timing = float(block.start_time), float(block.period_s)
        row = _store(self.rows, self.quality, self.end - self.base, *signals, first, stop, *timing, *loud)
        if row >= 0:
            self.last_loud = self.base + row
        start, self.end = self.end, self.end + stop - first
        if block.flags:
            # The gap that a restart reports lies before the block, as it does before every burst.
            words = block.flags - {flags.GAP} if block.restart else block.flags
            if self._flagged and self._flagged[-1][1:] == (start, words):
                start = self._flagged.pop()[0]
            self._flagged.append((start, self.end, words))

    def between(self, first: int, stop: int) -> Floats:
        return self.rows[first - self.base : stop - self.base]

    def time(self, sample: int) -> float:
        return self.rows.item(sample - self.base, TIME)

    def flags(self, first: int, stop: int) -> set[str]:
        """Every flag that holds for a sample from `first` up to `stop`."""
        bits = reduce(or_, set(self.quality[first - self.base : stop - self.base].tobytes().strip(b"\0")), 0)
        words = set(quality_flags(bits) if bits else ())
        if bits & GLITCH:
            words.add(flags.GLITCH)
        for start, end, spanned in self._flagged:
            if start < stop and end > first:
                words |= spanned
        return words
