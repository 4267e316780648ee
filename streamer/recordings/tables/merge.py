"""Bringing sensors that are on different clocks onto the times of one of them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from schemas.units import Floats, G
from streamer.recordings.repairs import Repairs
from streamer.recordings.tables.clock_groups import ClockGroup
from streamer.recordings.tables.segments import Segment

_MARGIN = 8
"""Samples beyond each end that a spline is given, so that it does not depend on where segments are cut."""

_SAME_TIME = 0.01
_SAME_END_S = 1e-6
_HIT_G = 15
_SKEW_S = 0.004
_SEARCH_S = 0.05
_REMEDY = "if their clocks were not set alike, give --clock-offsets, or --timing rows to pair them row by row"


class _OtherClock:
    """One group, read just far enough to give its readings at the times asked for."""

    def __init__(self, segments: Iterator[Segment], width: int) -> None:
        self._segments = segments
        self._width = width
        self._held: list[Segment] = []
        self.span_s = (np.inf, -np.inf)

    def at(self, times: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """The readings, NaN where the group has none, and which of them were bridged."""
        while not self._held or self._held[-1].end_s - _MARGIN * self._held[-1].period_s < times[-1]:
            self._held = [each for each in self._held if each.end_s + _MARGIN * each.period_s >= times[0]]
            if not self._read():
                break
        values, bridged = np.full((len(times), self._width), np.nan), np.zeros(len(times), bool)
        for run in self._runs(times[0], times[-1]):
            own = np.concatenate([each.times() for each in run])
            readings = np.concatenate([each.values for each in run])
            slack_s = _SAME_TIME * run[0].period_s
            inside = slice(*np.searchsorted(times, [own[0] - slack_s, own[-1] + slack_s]))
            wanted = times[inside]
            position = np.interp(wanted, own, np.arange(len(own)))
            nearest = np.rint(position).astype(int)
            flagged = np.concatenate([each.bridged for each in run])
            if (np.abs(position - nearest) <= _SAME_TIME).all():
                values[inside], bridged[inside] = readings[nearest], flagged[nearest]
                continue
            from scipy.interpolate import CubicSpline

            # A straight line would shave one sensor's peak and not another's, which reads as rotation.
            values[inside] = CubicSpline(own - own[0], readings)(wanted - own[0])
            bridged[inside] = np.interp(wanted, own, flagged) > 0
        return values, bridged

    def finish(self) -> None:
        while self._read():
            self._held.clear()

    def _read(self) -> bool:
        if (segment := next(self._segments, None)) is None:
            return False
        self._held.append(segment)
        self.span_s = (min(self.span_s[0], segment.start_s), segment.end_s)
        return True

    def _runs(self, from_s: float, to_s: float) -> list[list[Segment]]:
        runs: list[list[Segment]] = []
        for each in self._held:
            first = max(0, int((from_s - each.start_s) / each.period_s) - _MARGIN)
            stop = min(len(each), int((to_s - each.start_s) / each.period_s) + _MARGIN)
            if first < stop:
                if not (runs and each.continues):
                    runs.append([])
                runs[-1].append(each.part(first, stop, each.continues))
        return runs


def merge(
    groups: Sequence[ClockGroup], streams: Sequence[Iterator[Segment]], leader: int, repairs: Repairs
) -> Iterator[Segment]:
    """The leader's segments with every sensor's columns, in the rig's order; NaN where another group has none."""
    places = [[3 * sensor + axis for sensor in group.sensors for axis in range(3)] for group in groups]
    others = {at: _OtherClock(streams[at], len(places[at])) for at in range(len(groups)) if at != leader}
    span_s = (np.inf, -np.inf)
    hardest, skew = _HIT_G * G, None
    for segment in streams[leader]:
        span_s = (min(span_s[0], segment.start_s), segment.end_s)
        values, bridged = np.empty((len(segment), sum(map(len, places)))), segment.bridged.copy()
        values[:, places[leader]] = segment.values
        for at, other in others.items():
            values[:, places[at]], flagged = other.at(segment.times())
            bridged |= flagged
        merged = replace(segment, values=values, bridged=bridged)
        sizes = np.linalg.norm(segment.values[:, :3], axis=1)
        peak, reach = int(sizes.argmax()), round(_SEARCH_S / segment.period_s)
        if sizes[peak] > hardest and reach <= peak < len(sizes) - reach:
            around = merged.part(peak - reach, peak + reach + 1, continues=False)
            if not np.isnan(around.values).any():
                hardest, skew = sizes[peak], _skew(around, groups, leader)
        yield merged

    if skew:
        repairs.remark("skew", f"{skew}; {_REMEDY}")
    for at, other in others.items():
        other.finish()
        if groups[at].time is None:
            if span_s[1] > -np.inf and abs(other.span_s[1] - span_s[1]) > _SAME_END_S:
                repairs.remark(
                    "spans",
                    f"{groups[leader].title} and {groups[at].title} differ in length, and have no times to align them "
                    "by; they were paired from their first rows, so a row lost on the way reads as rotation",
                )
        elif max(abs(other.span_s[0] - span_s[0]), abs(other.span_s[1] - span_s[1])) > _SKEW_S:
            repairs.remark(
                "spans",
                f"{groups[leader].title} runs from {span_s[0]:.4f} to {span_s[1]:.4f} s and {groups[at].title} from "
                f"{other.span_s[0]:.4f} to {other.span_s[1]:.4f} s, so only what they share is used; {_REMEDY}",
            )


def _skew(around: Segment, groups: Sequence[ClockGroup], leader: int) -> str | None:
    """A blow reaches every point of a rigid head at once. Say so if it seems not to; its peak is in the middle."""
    sizes = np.linalg.norm(around.values.reshape(len(around), -1, 3), axis=2)
    own = sizes[:, groups[leader].sensors[0]]
    for group in groups:
        other = sizes[:, group.sensors[0]]
        lag_s = (np.correlate(other**2, own**2, "full").argmax() - len(own) + 1) * around.period_s
        if abs(lag_s) > _SKEW_S or other.max() < own.max() / 8:
            felt = "hardly at all" if other.max() < own.max() / 8 else f"{lag_s * 1e3:+.1f} ms from then"
            hit_s = around.times()[len(own) // 2]
            return f"{groups[leader].title} has a hit at {hit_s:.4f} s, which {group.title} shows {felt}"
    return None
