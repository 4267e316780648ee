"""What is kept of a window's samples: a few figures for each of its `BINS` bins, gathered as the samples pass.

The figures stand in one table, with a column for each channel that exists.
"""

import math

import numpy as np
from numpy.typing import NDArray

from schemas.units import Floats
from streamer.compiled import kernel

BINS = 16

SUMS, BENDS, PEAKS, FIRSTS = range(0, 4 * BINS, BINS)
"""Where the rows for each bin begin: its sum, the sum of its squared second differences, how far it strays from the
middle of the range, and its first sample."""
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
