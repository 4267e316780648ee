"""Numbering rows by the sensor's own sample clock, from times that may be rounded, jittered or stamped in clumps.

Sensors sample evenly, and their timestamps seldom say so exactly. A lost sample moves every later time for good, while
rounding, jitter and a host that stalls and catches up do not. That is how they are told apart here.
"""

import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from schemas.units import Floats
from streamer.recordings.tables.cells import Mask

Slots = NDArray[np.int64]
_Array = TypeVar("_Array", Floats, Slots)

_RARE = 0.02
_OFF_BEAT = 0.3
"""A step is on the beat if it is this close, in periods, to a whole number of them."""

_LONGEST_SLIP = 3
"""The most rows in a row that can be early on the beat, having followed a late one."""

_RATE_CHANGE = 1.4
_LARGEST_JUMP = 2**40


@dataclass(frozen=True, slots=True)
class Cadence:
    slots: Slots
    """Each row's sample number, from 0. It jumps where samples were lost, and repeats for a surplus row."""

    period_s: float
    tolerance_s: float
    """How far from an even grid the times may lie and still be only inexact."""

    telling: Mask
    """The rows whose times say when they were sampled: in a clump, only the first."""

    rate_changes: Mask
    on_beat: bool = False
    coarse: bool = False
    """The times are too coarse or clumped to interpolate between."""


def find_cadence(times: Floats, nominal_period_s: float) -> Cadence | None:
    """The cadence of times that never decrease, or None if they stand still. Corrects those that a stall delayed."""
    steps = np.diff(times)
    if not steps.any():
        return None
    quantum_s = _rounding(steps, nominal_period_s)
    on_beat = None if quantum_s else _on_beat(steps, nominal_period_s)
    return on_beat or _off_beat(times, steps, nominal_period_s, quantum_s)


def _rounding(steps: Floats, nominal_period_s: float) -> float:
    """The unit that times are rounded to, if it is near the period; otherwise 0."""
    least_s = float(np.quantile(steps[steps > 0], 0.01))
    units_s = [10.0 ** round(math.log10(least_s))]
    if abs(least_s / nominal_period_s - 1) > 0.05:
        units_s.append(2.0 ** round(math.log2(least_s)))  # seconds in a 32-bit float, or a 1024 Hz tick
    return next((unit_s for unit_s in units_s if _is_rounded(steps / unit_s)), 0.0)


def _is_rounded(ticks: Floats) -> bool:
    """At 800 Hz, milliseconds step 1, 1, 1, 2. Unlike losses, the odd steps come at even intervals."""
    usual = round(np.median(ticks))
    if usual > 2 or np.mean(np.abs(ticks - np.rint(ticks)) > 0.05) > _RARE:
        return False
    for other in (usual + 1, usual - 1):
        intervals = np.diff(np.flatnonzero(np.rint(ticks) == other))
        if len(intervals) >= 2:
            typical = np.median(intervals)
            if np.mean(np.abs(intervals - typical) <= 1 + typical / 20) >= 0.9:
                return True
    return False


def _on_beat(steps: Floats, nominal_period_s: float) -> Cadence | None:
    """The cadence, if nearly every step is a whole number of periods."""
    usual_s = float(np.median(steps))
    if usual_s < nominal_period_s / 2 and steps.mean() > 2 * usual_s and (steps > 4 * usual_s).sum() >= 8:
        return None  # packets, each row stamped as the host read it
    # A running median follows a change of rate, and places it exactly.
    steady = np.ptp(steps) < _OFF_BEAT * usual_s
    local_s = np.full_like(steps, usual_s) if steady else _running_median(steps, min(101, len(steps)), "mirror")
    if local_s.min() <= min(usual_s, nominal_period_s) / 2.5:
        return None  # a host catching up
    beats = np.minimum(steps / local_s, _LARGEST_JUMP)
    whole = np.rint(beats).astype(np.int64)
    early = np.flatnonzero(whole == 0)
    slipped = early[_LONGEST_SLIP:] - early[: len(early[_LONGEST_SLIP:])] == _LONGEST_SLIP
    off_beat = (np.abs(beats - whole) > _OFF_BEAT) & (beats < 4)
    if slipped.any() or len(early) + off_beat.sum() > max(1, _RARE * len(steps)):
        return None

    period_s = float(steps[whole == 1].mean())
    changes = np.abs(np.diff(np.log(local_s), prepend=np.log(local_s[0]))) > math.log(_RATE_CHANGE)
    if not changes.any():
        # One step's rounding is too much to count a long gap by.
        whole = np.where(whole > 2, np.rint(np.minimum(steps / period_s, _LARGEST_JUMP)), whole).astype(np.int64)
    else:
        period_s = float(np.median(local_s))
    late = np.append(0, np.cumsum(whole - 1))
    lost = _running_median(late, 2 * _LONGEST_SLIP + 3, "nearest") if len(early) else late
    slots = np.arange(len(lost)) + lost - lost[0]
    return Cadence(slots, period_s, period_s / 2, lost == late, np.append(False, changes), on_beat=True)


def _running_median(values: _Array, size: int, edges: str) -> _Array:
    from scipy.ndimage import median_filter  # slow to import, and even times never need it

    medians: _Array = median_filter(values, size, mode=edges)
    return medians


def _off_beat(times: Floats, steps: Floats, nominal_period_s: float, quantum_s: float) -> Cadence:
    usual_s = float(np.median(steps))
    scale_s = usual_s if usual_s > nominal_period_s / 4 else min(nominal_period_s, float(steps.mean()))
    moves = steps > scale_s / 4
    starts = np.flatnonzero(moves) + 1
    strides = steps[moves]
    middle_s, large_s = np.quantile(strides, [0.5, 0.9], method="lower")
    if quantum_s:
        limit_s = middle_s + quantum_s * (1.5 if np.mean(strides > middle_s + quantum_s / 2) > 0 and usual_s else 0.5)
    else:
        limit_s = large_s + max(2 * (large_s - middle_s), min(middle_s, nominal_period_s) / 2)
    ordinary = strides <= limit_s
    period_s = _period(times, starts, ordinary) or nominal_period_s

    # A long step is a loss only if the times after it stay late.
    lateness = (times - times[0]) - np.arange(len(times)) * period_s
    reach = max(64, round(8 * middle_s / period_s))
    lost = np.zeros(len(times), dtype=np.int64)
    since, stalled = 0, False
    for row in starts[~ordinary]:
        excess_s = steps[row - 1] - middle_s
        before_s = lateness[max(since, row - reach) : row].min()
        after = lateness[row : row + reach + int(min(2 * excess_s / period_s, len(times)))]
        shift_s = after.min() - before_s
        if shift_s > max(excess_s, period_s) / 2:
            lost[row], since = round(min(shift_s / period_s, _LARGEST_JUMP)), row
        elif excess_s > 2 * period_s:
            caught_up = int(np.argmax(after <= after.min() + period_s / 2))
            times[row : row + caught_up] -= after[:caught_up] - after.min()
            times[row:] = np.maximum.accumulate(np.append(times[row - 1], times[row:]))[1:]
            stalled |= excess_s > 8 * period_s

    coarse = bool(quantum_s) or stalled or np.mean(~moves) > _RARE
    low_s, high_s = np.quantile(strides[ordinary], [0.005, 0.995])
    tolerance_s = max(period_s / 2, 0.55 * (high_s - low_s), middle_s * coarse)
    slots = np.arange(len(times)) + np.cumsum(lost)
    telling = np.append(not coarse, moves | (not coarse))
    return Cadence(slots, period_s, tolerance_s, telling, np.zeros(len(times), bool), coarse=bool(coarse))


def _period(times: Floats, starts: Slots, ordinary: Mask) -> float | None:
    """The median of the mean periods over many segments, from clump to clump, leaving the long steps out."""
    kept = ordinary[1:]
    spans_s, rows = (np.append(0, np.cumsum(np.diff(each)[kept])) for each in (times[starts], starts))
    lag = max(1, len(rows) // 8)
    if len(rows) <= lag:
        return None
    return float(np.median((spans_s[lag:] - spans_s[:-lag]) / (rows[lag:] - rows[:-lag])))
