"""Replaces single bad readings, such as a failed bus read leaves, before the estimator sees them.

A rigid body cannot jolt one sensor alone: the layout bounds what each sensor can feel by what the others feel. So
however short a true pulse is, it is spared. A sample of one sensor is a glitch when all three of these hold:

1. It leaves the line through the two samples before it, by more than the other sensors allow.
2. It also leaves the line between its two neighbours, by more than the other sensors allow. Or the next sample
   cannot tell, because in it another sensor alone fails the first test.
3. It lies beyond both neighbours, so it is a spike, and not a step or a sample that was read twice.

The first test needs no later sample, and sound data fails it, so sound data never waits. A sample that passes it at
the very end of a block is held until the next sample has come.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.block import Block
from schemas.rig import Rig
from schemas.units import Floats, G
from streamer.compiled import helper, kernel

SMALLEST_G = 2.0
SMALLEST_SD = 12.0
"""A glitch is larger than both: the first in g, the second in standard deviations of its sensor's noise."""

_MARGIN = 2.0  # on what the layout allows, for sensors that are not read at one instant
_NONE = -1

Mended = tuple[Block, NDArray[np.bool_] | None]
"""Samples fit for the estimator, and which of them had a reading replaced, if any had."""


@helper
def _departure(value: Floats, first: Floats, second: Floats, weight: float, present: Floats, sensor: int) -> float:
    """The squared distance of a sensor's value from `first + weight * (second - first)`."""
    total = 0.0
    for axis in range(3):
        expected = first[sensor, axis] + weight * (second[sensor, axis] - first[sensor, axis])
        total += (present[sensor, axis] * (value[sensor, axis] - expected)) ** 2
    return total


@helper
def _lone_sensor(
    value: Floats, first: Floats, second: Floats, weight: float, present: Floats, smallest: Floats, leverage: Floats
) -> int:
    """The sensor that leaves a line through two other samples by more than the rest allow, or _NONE."""
    furthest, largest, total = 0, 0.0, 0.0
    for sensor in range(len(value)):
        departure = _departure(value, first, second, weight, present, sensor)
        total += departure
        if departure > largest:
            furthest, largest = sensor, departure
    allowed = smallest[furthest] + leverage[furthest] * math.sqrt(max(total - largest, 0.0))
    return furthest if largest > allowed * allowed else _NONE


@helper
def _replace_spikes(value: Floats, older: Floats, before: Floats, after: Floats, sensor: int, smallest: float) -> bool:
    """Put each channel that lies beyond both its neighbours on the parabola through the other three samples."""
    replaced = False
    for axis in range(3):
        left, right = before[sensor, axis], after[sensor, axis]
        if abs(value[sensor, axis] - (left + right) / 2) - abs(right - left) / 2 > smallest / 2:
            value[sensor, axis] = left + (right - older[sensor, axis]) / 3
            replaced = True
    return replaced


@helper
def _next_rough(readings: Floats, first: int, last: int, smallest: Floats) -> int:
    """The next sample that could pass the first test, whatever the other sensors allow, or else `last`."""
    values, channels = readings.reshape(-1), np.uint64(3 * len(smallest))  # unsigned, so that none counts from the end
    for n in range(first, last):
        for sensor in range(len(smallest)):
            bend = 0.0
            for axis in range(3):
                at = np.uint64(n) * channels + np.uint64(3 * sensor + axis)
                second_difference = values[at] - 2 * values[at - channels] + values[at - channels - channels]
                bend += second_difference * second_difference
            if bend > 0.999 * smallest[sensor] * smallest[sensor]:
                return n
    return last


@kernel
def _mend(
    readings: Floats,
    stop: int,
    history: Floats,
    fresh: bool,
    present: Floats,
    smallest: Floats,
    leverage: Floats,
    replaced: NDArray[np.bool_],
) -> tuple[int, int]:
    """Mend `readings` in place up to `stop`, and keep the last two samples in `history`.

    Returns how many samples were judged, which is one short if the last must wait, and how many were glitches.
    `fresh` says that nothing came before the first sample, and that `history` holds the readings of no acceleration.
    """
    older, before = history[0], history[1]
    n, glitches = 0, 0
    while n < stop:
        if n >= 2:
            n = _next_rough(readings, n, stop - 1, smallest)
            older, before = readings[n - 2], readings[n - 1]
        value = readings[n]
        sensor = _lone_sensor(value, older, before, 2.0, present, smallest, leverage)
        if sensor != _NONE:
            if n + 1 == len(readings):
                break
            after = readings[n + 1]
            if fresh and n == 0:
                older = before = after
            next_lone = _lone_sensor(after, older, before, 3.0, present, smallest, leverage)
            another = next_lone != _NONE and next_lone != sensor
            if another or _lone_sensor(value, before, after, 0.5, present, smallest, leverage) == sensor:
                replaced[n] = _replace_spikes(value, older, before, after, sensor, smallest[sensor])
                glitches += replaced[n]
        older, before = (value if fresh and n == 0 else before), value
        n += 1
    for sensor in range(len(present)):
        for axis in range(3):
            history[0, sensor, axis] = older[sensor, axis]
            history[1, sensor, axis] = before[sensor, axis]
    return n, glitches


def _leverages(rig: Rig) -> Floats:
    """(sensors,): the most that rigid motion can make each sensor read, for each unit that the others read.

    Sensors of a smaller range may have clipped, so they do not count among the others.
    """
    model, ranges_g = rig.rigid_model(), rig.per_channel("range_g")[:, 0]
    leverages = np.empty(len(model))
    for sensor, response in enumerate(model):
        others = model[(np.arange(len(model)) != sensor) & (ranges_g >= ranges_g[sensor])].reshape(-1, 6)
        information = others.T @ others + 1e-12 * np.eye(6)
        leverages[sensor] = math.sqrt(np.linalg.eigvalsh(response @ np.linalg.solve(information, response.T))[-1])
    return np.maximum(leverages, 1)


class GlitchFilter:
    """Mends one stream of blocks. The samples that come out do not depend on how the stream was cut."""

    def __init__(self, rig: Rig) -> None:
        self.count = 0
        """The samples in which a reading was replaced."""
        noise_g = rig.per_channel("noise_g_per_root_hz")[:, 0] * math.sqrt(rig.sample_rate_hz / 2)
        step_g = rig.per_channel("g_per_count")[:, 0]
        smallest = np.maximum(SMALLEST_G, SMALLEST_SD * np.hypot(noise_g, step_g / math.sqrt(12))) * G
        self._limits = rig.present().astype(np.float64), smallest, _MARGIN * _leverages(rig)
        self._zeros = rig.zeros()
        self._history = np.array([self._zeros, self._zeros])
        self._fresh = True
        self._next: tuple[int, int] | None = None
        self._held: Block | None = None

    @property
    def holding(self) -> bool:
        return self._held is not None

    def feed(self, block: Block) -> list[Mended]:
        """A sample that was held, if one was, and then the block, less its last sample if that must wait."""
        follows = not block.restart and self._next == (block.boot_id, block.first_sample)
        self._next = block.boot_id, block.first_sample + len(block.samples)
        mended = self._release_held(block.samples[0] if follows else None) if self._held else []
        if not follows:
            self._history[:], self._fresh = self._zeros, True

        count = len(block.samples)
        readings = np.array(block.samples, np.float64, order="C")
        judged, replaced = self._judge(readings, count)
        if judged < count:
            self._held = replace(
                block,
                samples=readings[judged:],
                first_sample=block.first_sample + judged,
                start_time=block.start_time + judged * block.period_s,
                restart=block.restart and not judged,
            )
        if judged == count and replaced is None:
            mended.append((block, None))
        elif judged:
            mended.append((replace(block, samples=readings[:judged]), replaced))
        return mended

    def flush(self) -> list[Mended]:
        """The sample that is held, if one is. With nothing after it to bear it out, it is taken for a glitch."""
        return self._release_held(None)

    def _release_held(self, after: Floats | None) -> list[Mended]:
        held, self._held = self._held, None
        if held is None:
            return []
        readings = np.array([held.samples[0], self._history[1] if after is None else after])
        _, replaced = self._judge(readings, 1)
        return [(replace(held, samples=readings[:1]), replaced)]

    def _judge(self, readings: Floats, stop: int) -> tuple[int, NDArray[np.bool_] | None]:
        replaced = np.zeros(stop, np.bool_)
        judged, glitches = _mend(readings, stop, self._history, self._fresh, *self._limits, replaced)
        self._fresh &= not judged
        self.count += glitches
        return judged, replaced[:judged] if glitches else None
