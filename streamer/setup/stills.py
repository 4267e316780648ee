"""Finding the stretches of a recording in which the rig is at rest."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from firmware_bridge.block import Block
from schemas.errors import InputError
from schemas.units import Floats, G

PART_S = 0.2
SHORTEST_S = 1.4
"""Of a stretch, once its first and last part have been cut off."""
SWAY_G = 0.01
"""Allowed beyond the noise. A sway of a degree shortens the mean of gravity by under 0.02%."""
LONGEST_RECORDING_S = 3600
MOST_STILLS = 100


@dataclass(frozen=True)
class Still:
    start_s: float
    """Since the recording began."""
    seconds: float
    mean_g: Floats
    """(sensors, 3), as read."""
    noise_g_per_root_hz: Floats
    """(sensors, 3)"""


@dataclass(frozen=True)
class _Part:
    start_s: float
    seconds: float
    mean_g: Floats
    white_variance: Floats
    """What the variance of `mean_g` would be if the scatter within the part were white noise."""


def find_stills(blocks: Iterable[Block], name: str) -> list[Still]:
    """In order of time; the longest `MOST_STILLS` if there are more. Needs no calibration, and no noise figure."""
    parts = list(_parts(blocks, name))
    if len(parts) < 2:
        return []
    # Sensors filter their own output, so the means may vary more than white noise would; but not without limit.
    white = float(np.quantile([part.white_variance.mean() for part in parts], 0.25))
    steps = np.square(np.diff([part.mean_g for part in parts], axis=0)).mean(axis=(1, 2)) / 2
    variance = min(max(white, float(np.quantile(steps, 0.25))), 25 * white)
    stills = [_still(run[1:-1]) for run in _runs(parts, variance, white) if (len(run) - 2) * PART_S >= SHORTEST_S]
    return sorted(sorted(stills, key=lambda still: -still.seconds)[:MOST_STILLS], key=lambda still: still.start_s)


def _parts(blocks: Iterable[Block], name: str) -> Iterator[_Part]:
    left_over: Floats | None = None
    first_time: float | None = None
    total_s = 0.0
    for block in blocks:
        if block.backfill:
            continue
        first_time = block.start_time if first_time is None else first_time
        total_s += len(block.samples) * block.period_s
        if total_s > LONGEST_RECORDING_S:
            raise InputError(f"{name}: longer than an hour, the limit for calibrating; record the poses alone")
        samples = block.samples if left_over is None or block.restart else np.concatenate([left_over, block.samples])
        start_s = block.start_time - first_time - (len(samples) - len(block.samples)) * block.period_s
        size = max(2, round(PART_S / block.period_s))
        whole = len(samples) // size
        left_over = samples[whole * size :]
        if whole:
            cut = samples[: whole * size].reshape(whole, size, -1, 3) / G
            seconds = size * block.period_s
            for index, (mean, variance) in enumerate(zip(cut.mean(axis=1), cut.var(axis=1, ddof=1), strict=True)):
                yield _Part(start_s + index * seconds, seconds, mean, variance / size)


def _runs(parts: list[_Part], variance: float, white: float) -> Iterator[list[_Part]]:
    """Each run ends where a part strays from the run's mean, or holds a knock."""
    run: list[_Part] = []
    total = np.zeros_like(parts[0].mean_g)
    for part in parts:
        if run:
            strays = np.square(part.mean_g - total / len(run)).mean() > 5 * variance + SWAY_G**2
            knocked = part.white_variance.mean() > 9 * white + (SWAY_G / 3) ** 2
            if strays or knocked or not np.isfinite(part.mean_g).all():
                yield run
                run, total = [], np.zeros_like(total)
        run.append(part)
        total = total + part.mean_g
    yield run


def _still(run: list[_Part]) -> Still:
    means = np.array([part.mean_g for part in run])
    white = np.mean([part.white_variance for part in run], axis=0)
    slow = np.square(np.diff(means, axis=0)).mean(axis=0) / 2
    variance = slow if slow.mean() > 2 * white.mean() else white
    seconds = sum(part.seconds for part in run)
    return Still(run[0].start_s, seconds, means.mean(axis=0), np.sqrt(variance) * math.sqrt(2 * run[0].seconds))
