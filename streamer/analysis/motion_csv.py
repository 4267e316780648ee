"""motion.csv: a row of numbers for each sample."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
import polars as pl
from numpy.typing import NDArray

from firmware_bridge.block import Block
from schemas.units import Floats, G
from streamer.motion.result import Motion

_FINE_DECIMALS = 9
_DECIMALS = 6
_ROWS_PER_WRITE = 30_000
"""A write has a fixed cost, and a recording with many gaps comes in blocks of a few samples."""


class MotionCsv:
    """Writes the rows in batches. Open one with `writing_motion`."""

    def __init__(self, file: BinaryIO, uncertainty: bool) -> None:
        self.on_rows: Callable[[dict[str, Floats]], None] | None = None
        """Is given the rows as they are written, by column."""
        self._file = file
        self._uncertainty = uncertainty
        self._waiting: list[tuple[Floats, Motion, slice | NDArray[np.bool_]]] = []
        self._edges: dict[int, list[int]] = {}
        """For each boot, the indices at which the samples that have rows begin and end, in turn."""
        self._written = 0
        self.rows = 0
        self.duration_s = 0.0

    def add(self, block: Block, motion: Motion) -> None:
        start, stop = block.first_sample, block.first_sample + len(motion)
        edges = self._edges.setdefault(block.boot_id, [])
        # Backfill comes with its neighbours, which have their rows already.
        new = np.searchsorted(edges, np.arange(start, stop), "right") % 2 == 0 if block.backfill else slice(None)
        before, after = bisect_left(edges, start), bisect_right(edges, stop)
        edges[before:after] = [start][before % 2 :] + [stop][after % 2 :]
        times = (block.start_time + np.arange(len(motion)) * block.period_s)[new]
        self._waiting.append((times, motion, new))
        self.rows += len(times)
        self.duration_s += len(times) * block.period_s
        if self.rows - self._written >= _ROWS_PER_WRITE:
            self.flush()

    def flush(self) -> None:
        if not self._waiting:
            return
        columns = self._columns()
        pl.DataFrame(columns).write_csv(self._file, include_header=self._file.tell() == 0)
        if self.on_rows:
            self.on_rows(columns)
        self._written = self.rows
        self._waiting.clear()

    def _columns(self) -> dict[str, Floats]:
        def joined(field: str) -> Floats:
            return np.concatenate([getattr(motion, field)[new] for _, motion, new in self._waiting])

        columns = {
            "time_s": _rounded(np.concatenate([times for times, *_ in self._waiting]), _FINE_DECIMALS),
            **_named("quat_{}", "wxyz", joined("orientation"), _FINE_DECIMALS),
            **_named("omega_{}_rad_s", "xyz", joined("angular_velocity")),
            **_named("alpha_{}_rad_s2", "xyz", joined("angular_acceleration")),
            **_named("linear_{}_g", "xyz", joined("acceleration") / G),
        }
        if self._uncertainty:
            columns |= _named("omega_sd_{}_rad_s", "xyz", joined("angular_velocity_sd"))
            columns["tilt_sd_deg"] = _rounded(np.degrees(joined("tilt_sd")), _DECIMALS)
        return columns


@contextmanager
def writing_motion(path: Path, uncertainty: bool) -> Iterator[MotionCsv]:
    """The file is whole if the block ends well."""
    with path.open("wb") as file:
        yield (table := MotionCsv(file, uncertainty))
        table.flush()


def _named(pattern: str, parts: str, values: Floats, decimals: int = _DECIMALS) -> dict[str, Floats]:
    return {pattern.format(part): _rounded(column, decimals) for part, column in zip(parts, values.T, strict=True)}


def _rounded(column: Floats, decimals: int) -> Floats:
    return np.round(column, decimals) + 0.0  # the sum turns −0 into 0
