"""Rows of numbers, and which cells of a table they come from."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from schemas.units import Floats
from streamer.recordings.tables.text.dialect import Marks
from streamer.recordings.tables.text.header import Table

Mask = NDArray[np.bool_]

_LARGEST_READING = 1e12
_LARGEST_TIME = 1e20


@dataclass(frozen=True, slots=True)
class Rows:
    lines: NDArray[np.int64]
    times: Floats
    values: Floats
    """(n, columns). A missing time or value is NaN."""

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, which: slice | Mask) -> Self:
        return type(self)(self.lines[which], self.times[which], self.values[which])

    def __add__(self, more: Self) -> Self:
        pairs = (self.lines, more.lines), (self.times, more.times), (self.values, more.values)
        return type(self)(np.concatenate(pairs[0]), np.concatenate(pairs[1]), np.concatenate(pairs[2]))


@dataclass(frozen=True, slots=True)
class Layout:
    table: Table
    columns: list[int]
    """Those to read. If `timed`, the first holds the time."""

    timed: bool
    clock: int | None
    """The time's column, if it holds times of day."""

    marks: Marks

    @property
    def mark(self) -> str:
        """The decimal mark that a regular chunk has."""
        return "," if "," in self.marks.decimal else "."

    @property
    def limits(self) -> Floats:
        """For each of `columns`, the size from which a number is taken as missing."""
        limits = np.full(len(self.columns), _LARGEST_READING)
        limits[: int(self.timed)] = _LARGEST_TIME
        return limits

    def rows(self, lines: NDArray[np.int64], numbers: Floats) -> Rows:
        if self.timed:
            return Rows(lines, numbers[:, 0], numbers[:, 1:])
        return Rows(lines, np.zeros(len(lines)), numbers)
