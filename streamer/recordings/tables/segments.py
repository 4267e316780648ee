"""Evenly spaced samples of some sensors, and the bridging of those that are missing."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, pairwise

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.timeline.block_builder import BRIDGE_S
from schemas.units import Floats
from streamer.recordings.repairs import Repairs


def bridgeable(period_s: float) -> int:
    """The most samples in a row that may be interpolated."""
    return max(1, int(BRIDGE_S / period_s + 0.01))


@dataclass(frozen=True, slots=True)
class Segment:
    values: Floats
    """(n, columns), m/s². NaN where a reading is missing."""

    first_sample: int
    start_s: float
    period_s: float
    continues: bool
    """It carries straight on from the segment before."""

    bridged: NDArray[np.bool_]
    """(n,): the samples in which something was interpolated for want of a reading."""

    def __len__(self) -> int:
        return len(self.values)

    @property
    def end_s(self) -> float:
        """The time of the last sample."""
        return self.start_s + (len(self) - 1) * self.period_s

    def times(self) -> Floats:
        return self.start_s + np.arange(len(self)) * self.period_s

    def part(self, first: int, stop: int, continues: bool) -> "Segment":
        start_s = self.start_s + first * self.period_s
        span = slice(first, stop)
        return Segment(
            self.values[span], self.first_sample + first, start_s, self.period_s, continues, self.bridged[span]
        )


def runs(mask: NDArray[np.bool_]) -> NDArray[np.int64]:
    """(n, 2): the first index and the stop of each run of true values."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def bridge(segments: Iterator[Segment], title: str, repairs: Repairs) -> Iterator[Segment]:
    """Draw a straight line through each short run of missing readings. Longer runs stay missing."""
    before: Segment | None = None
    for segment, after in pairwise(chain(segments, [None])):
        assert segment is not None
        if np.isnan(segment.values).any():
            limit = bridgeable(segment.period_s)
            head = before.values[-limit - 1 :] if before and segment.continues else segment.values[:0]
            tail = after.values[: limit + 1] if after and after.continues else segment.values[:0]
            values = _filled(np.concatenate([head, segment.values, tail]), limit)[len(head) :][: len(segment)]
            bridged = ~_whole(segment.values) & _whole(values)
            where = f"at {segment.times()[bridged.argmax()]:.4f} s"
            repairs.count(title, "samples bridged and flagged as a gap", bridged.sum(), where)
            yield replace(segment, values=values, bridged=bridged)
        else:
            yield segment
        before = segment


def complete(segments: Iterator[Segment], title: str, why: str, repairs: Repairs) -> Iterator[Segment]:
    """Cut out the samples that still lack a reading."""
    unbroken = False
    for segment in segments:
        whole = _whole(segment.values)
        where = f"at {segment.start_s + whole.argmin() * segment.period_s:.4f} s"
        repairs.count(title, f"samples left out because {why}", len(whole) - whole.sum(), where)
        for first, stop in runs(whole).tolist():
            yield segment.part(first, stop, continues=first == 0 and segment.continues and unbroken)
        unbroken = bool(whole[-1])


def _whole(values: Floats) -> NDArray[np.bool_]:
    return np.asarray(~np.isnan(values).any(axis=1))


def _filled(values: Floats, limit: int) -> Floats:
    for column in values.T:
        missing = np.isnan(column)
        spans = runs(missing)
        short = (np.diff(spans)[:, 0] <= limit) & (spans[:, 0] > 0) & (spans[:, 1] < len(column))
        if short.any():
            holes = np.flatnonzero(missing)[np.repeat(short, np.diff(spans)[:, 0])]
            column[holes] = np.interp(holes, np.flatnonzero(~missing), column[~missing])
    return values
