"""The few readings that say most about a rig: how it reads at rest, and its briskest turns.

Samples are averaged into windows of `BINS` bins. Readings are in m/s² and uncalibrated, with one column for each
channel that exists. All that is kept is bounded, however long the rig runs.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.block import Block
from schemas.rig import Rig
from schemas.units import Floats, G
from streamer.compiled import kernel
from streamer.plausibility.turn_fit import BINS

BIN_S = 0.01
STILL_S = 0.9
"""How long steady readings take to count as a pose. Twice as long if the rig may be falling."""
LEAD_IN_S = 0.015
"""The least that counts as a steady start of a burst or a file."""
SLOWEST_HZ = 200
"""Below this rate, vibration can pass for any motion, so only rest is judged."""
MOST_KEPT = 6
"""Of poses, and of turns."""
HALF_LIFE_S = 300.0
"""A kept turn gives way to one that is half as brisk after this many seconds of samples."""
FALLING_G = 0.3

SUMS, BENDS, PEAKS, FIRSTS = range(0, 4 * BINS, BINS)
"""A window is kept as one table. These are where the rows for each bin begin: its sum, the sum of its squared second
differences, how far it strays from the middle of the range, and its first sample."""
LAST, STEP, MIDDLES, ROWS = range(4 * BINS, 4 * BINS + 4)
"""The newest sample, by how much it passed the one before, and the middle of the range."""


@kernel
def gather(samples: Floats, channels: NDArray[np.intp], filled: int, per_bin: int, table: Floats) -> None:
    """Add samples (n, sensors, 3) to a window that holds `filled` already, and has room for them."""
    start = 0
    while start < len(samples):
        index, within = (filled + start) // per_bin, (filled + start) % per_bin
        bending = filled + start >= 2  # a window's first two samples have no second difference
        stop = min(start + (per_bin - within if bending else 1), len(samples))
        for column in range(len(channels)):
            sensor, axis = np.uintp(channels[column] // 3), np.uintp(channels[column] % 3)
            if within == 0:
                table[SUMS + index, column] = table[BENDS + index, column] = table[PEAKS + index, column] = 0.0
                table[FIRSTS + index, column] = samples[start, sensor, axis]
            total, bends, peak = 0.0, 0.0, table[PEAKS + index, column]
            last, step, middle = table[LAST, column], table[STEP, column], table[MIDDLES, column]
            for n in range(np.uintp(start), np.uintp(stop)):  # unsigned, or each index is checked for a minus sign
                value = samples[n, sensor, axis]
                total += value
                bends += (value - last - step) ** 2
                peak = abs(value - middle) if abs(value - middle) > peak else peak
                last, step = value, value - last
            table[SUMS + index, column] += total
            table[BENDS + index, column] += bends if bending else 0.0
            table[PEAKS + index, column], table[LAST, column], table[STEP, column] = peak, last, step
        start = stop


@kernel
def summarise(table: Floats, count: int, per_bin: int, shared: Floats, mean: Floats) -> tuple[float, float, float]:
    """Fill in the `mean` of the first `count` bins. The rows of `shared` span what all sensors may read alike.

    Returns three root mean squares: of the swings of the bins' means about `mean`, of the part of those swings that
    the sensors do not share, and of the noise in a bin's mean, as the bends show it.
    """
    channels, bends = len(mean), 0.0
    for channel in range(channels):
        total = 0.0
        for index in range(count):
            total += table[SUMS + index, channel]
            bends += table[BENDS + index, channel]
        mean[channel] = total / (count * per_bin)
    swings = alike = 0.0
    for index in range(count):
        x = y = z = 0.0
        for channel in range(channels):
            swing = table[SUMS + index, channel] * (1 / per_bin) - mean[channel]
            swings += swing**2
            x, y, z = x + swing * shared[0, channel], y + swing * shared[1, channel], z + swing * shared[2, channel]
        alike += x**2 + y**2 + z**2
    noise = bends / (channels * (count * per_bin - 2) * 6 * per_bin)
    cells = count * channels
    return math.sqrt(swings / cells), math.sqrt(max(swings - alike, 0.0) / cells), math.sqrt(noise)


@dataclass(eq=False, slots=True)
class Pose:
    """The mean of steady readings."""

    mean: Floats
    seconds: float
    up: Floats | None = None
    """Which way was up, in head axes, if someone has said so."""

    @property
    def brief(self) -> bool:
        """Too short to be sure that it is rest. An athlete may have been running, or the rig falling."""
        return self.seconds < STILL_S


@dataclass(eq=False, slots=True)
class Turn:
    """A window in which the sensors read differently, as they do while a rig's spin changes."""

    means: Floats
    """(BINS, channels)."""
    variances: Floats
    """(BINS, channels): what a sound rig may be off by. Infinite where a channel clipped."""
    bin_s: float
    briskness: float


@dataclass(slots=True)
class _Window:
    """A stream's newest samples, until there are enough to judge."""

    table: Floats
    per_bin: int
    period_s: float
    early: list[Floats] | None
    """The samples themselves, in a run's first window only: if the run ends there, they go into shorter bins."""
    filled: int = 0
    steady: Pose | None = None


def distance(first: Floats, second: Floats) -> float:
    """The root mean square of the differences between two readings."""
    return math.dist(first.tolist(), second.tolist()) / math.sqrt(len(first))


def warm_up() -> None:
    """Compile the kernels that gather evidence."""
    table, mean = np.zeros((ROWS, 3)), np.zeros(3)
    gather(np.zeros((BINS, 1, 3)), np.arange(3, dtype=np.intp), 0, 1, table)
    summarise(table, BINS, 1, np.eye(3), mean)


class Evidence:
    """Gathers `poses` and `turns` from blocks. `changes` counts what has been added or dropped."""

    def __init__(self, rig: Rig) -> None:
        self.poses: list[Pose] = []
        self.turns: list[Turn] = []
        self.changes = 0
        present = rig.present()
        self._channels = np.flatnonzero(present)
        self._zeros = rig.zeros()[present]
        self._middles = rig.middles()[present]
        self._clip_limits = rig.clip_limits()[present]
        self._gain_errors = np.hypot(2 * rig.per_channel("gain_error")[present], 0.02)
        self._noise_density = math.sqrt(np.square(rig.per_channel("noise_g_per_root_hz")[present] * G).mean())
        self._rounding = np.square(rig.count_sizes()[present] / 10)
        self._mean_rounding = float(self._rounding.mean())
        self._shared = np.linalg.qr(rig.directions()[present]).Q.T.copy()
        self._windows: dict[bool, _Window] = {}
        """By whether the stream is the backfill."""

    def feed(self, block: Block) -> None:
        samples, window = np.ascontiguousarray(block.samples, np.float64), self._windows.get(block.backfill)
        if window is None or block.restart:
            if window:
                self._close(window)
            table, per_bin = np.zeros((ROWS, len(self._channels))), max(1, round(BIN_S / block.period_s))
            table[MIDDLES] = self._middles
            window = self._windows[block.backfill] = _Window(table, per_bin, block.period_s, [])
        while len(samples) >= (room := BINS * window.per_bin - window.filled):
            gather(samples[:room], self._channels, window.filled, window.per_bin, window.table)
            samples, window.filled, window.period_s = samples[room:], 0, block.period_s
            self._take(window)
        if len(samples):
            gather(samples, self._channels, window.filled, window.per_bin, window.table)
            window.filled += len(samples)
            if window.early is not None:
                window.early.append(samples.copy())

    def flush(self) -> None:
        """The samples have ended."""
        while self._windows:
            self._close(self._windows.popitem()[1])

    def forget(self, but: Pose | None = None) -> None:
        self.poses, self.turns = [but] if but else [], []
        self.changes += 1

    def _close(self, window: _Window) -> None:
        """Use a run of samples that ended before it had filled one window, in shorter bins."""
        if window.early and window.filled >= 2 * BINS:
            window.per_bin = window.filled // BINS
            samples = np.concatenate(window.early)[: BINS * window.per_bin]
            gather(samples, self._channels, 0, window.per_bin, window.table)
            self._take(window)

    def _take(self, window: _Window) -> None:
        mean, per_bin = np.empty(len(self._channels)), window.per_bin
        wobble, briskness, noise = summarise(window.table, BINS, per_bin, self._shared, mean)
        if not math.isfinite(wobble):
            if window.early:
                window.early.clear()  # the next window counts as the first
            return
        size, bin_s = self._size(mean), per_bin * window.period_s
        if wobble <= self._allowance(size, bin_s) and (per_bin == 1 or wobble <= self._allowance(size, bin_s, noise)):
            self._take_steady(window, mean, size, BINS * bin_s)
        else:
            window.steady = None
        if window.early is not None:
            window.early = None
            self._take_lead_in(window, bin_s)
        if window.period_s * SLOWEST_HZ < 1.01:
            fading = 0.5 ** (BINS * bin_s / HALF_LIFE_S)
            for turn in self.turns:
                turn.briskness *= fading
            outdone = len(self.turns) == MOST_KEPT and briskness < 1.2 * self.turns[-1].briskness
            if not outdone and briskness >= 1.5 * math.sqrt(noise**2 + self._mean_rounding / per_bin):
                self._take_turn(window, bin_s, briskness)

    def _size(self, reading: Floats) -> float:
        """Of the acceleration that gives this reading."""
        return distance(reading, self._zeros) * math.sqrt(3)

    def _allowance(self, size: float, seconds: float, noise: float | None = None) -> float:
        """How far means over `seconds` may wander at rest: by the `noise` that was found, or else by the rig file's."""
        if noise is None:
            # A scale that is too large multiplies the noise along with gravity.
            noise = self._noise_density / math.sqrt(2 * seconds) * (size / G if size > G else 1.0)
        return 0.03 * (size if size < 10 * G else 10 * G) + 1.5 * noise + 1e-9

    def _take_steady(self, window: _Window, mean: Floats, size: float, seconds: float) -> None:
        steady = window.steady
        if steady is None or distance(mean, steady.mean) > self._allowance(size, seconds):
            steady = window.steady = Pose(mean, seconds)
        else:
            steady.seconds += seconds
            steady.mean += (mean - steady.mean) * (seconds / steady.seconds)
        if not steady.brief and (steady.seconds >= 2 * STILL_S or self._size(steady.mean) >= FALLING_G * G):
            window.steady = None
            self._keep(steady)

    def _take_lead_in(self, window: _Window, bin_s: float) -> None:
        """All the rest that a short file or a burst holds is the moment before its hit."""
        means = window.table[SUMS : SUMS + BINS] / window.per_bin
        limit = 1.5 * self._allowance(self._size(means[0]), bin_s)
        count = next((index for index in range(1, BINS) if distance(means[index], means[0]) > limit), BINS)
        count -= 1  # the last of them may hold the foot of the hit
        if LEAD_IN_S <= count * bin_s < STILL_S and all(pose.brief for pose in self.poses):
            mean = np.empty(len(self._channels))
            wobble, _, noise = summarise(window.table, count, window.per_bin, self._shared, mean)
            if wobble <= self._allowance(self._size(mean), bin_s, noise if window.per_bin > 1 else None):
                self._keep(Pose(mean, count * bin_s))

    def _keep(self, pose: Pose) -> None:
        kept = [each for each in self.poses if each.brief == pose.brief]
        near = 0.1 * distance(pose.mean, self._zeros) + 0.01 * G
        if all(distance(pose.mean, each.mean) > near for each in kept):
            self.poses = [*kept, pose][-MOST_KEPT:]
            self.changes += 1

    def _take_turn(self, window: _Window, bin_s: float, briskness: float) -> None:
        table, per_bin, channels = window.table, window.per_bin, len(self._channels)
        means = table[SUMS : SUMS + BINS] / per_bin
        noise = (table[BENDS : BENDS + BINS].sum(axis=0) / (6 * (BINS * per_bin - 2)) + self._rounding) / per_bin
        readings = means - self._zeros
        departures = readings - readings @ self._shared.T @ self._shared
        # Sensors that are read a little apart differ by as much as the readings change in that time.
        skews = (table[FIRSTS + 1 : LAST + 1] - table[FIRSTS:LAST]) * (0.4 / per_bin)
        squares = np.square([readings, 0.07 * departures, skews]).sum(axis=2, keepdims=True) / channels
        variances = noise + 3 * self._gain_errors**2 * squares[0] + squares[1] + squares[2]
        # A reading far past the range has not clipped: its scale is wrong.
        peaks = table[PEAKS : PEAKS + BINS]
        variances[(peaks >= self._clip_limits) & (peaks <= 1.05 * self._clip_limits)] = np.inf
        turns = [*self.turns, Turn(means, variances, bin_s, briskness)]
        self.turns = sorted(turns, key=lambda turn: -turn.briskness)[:MOST_KEPT]
        self.changes += 1
