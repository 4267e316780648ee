"""motion.csv: a row of numbers for each sample."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.block import Block
from schemas.units import Floats, G
from streamer.analysis.decimal_text import Columns, csv_rows, rounded
from streamer.motion.result import Motion

_FINE_DECIMALS = 9
_DECIMALS = 6
# A write has a fixed cost, and a raw recording comes in blocks of a few samples.
_ROWS_PER_WRITE = 30_000


class MotionCsv:
    """Writes one batch of rows in another thread while it gathers the next. Open one with `writing_motion`."""

    def __init__(self, file: BinaryIO, writer: Executor, uncertainty: bool) -> None:
        self.on_rows: Callable[[dict[str, Floats]], None] | None = None
        """Is given the rows as they are written, by column."""
        self._file = file
        self._writer = writer
        self._write: Future[int] | None = None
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
            self._hand_over()

    def finish(self) -> None:
        self._hand_over()
        if self._write:
            self._write.result()

    def _hand_over(self) -> None:
        if not self._waiting:
            return
        table = self._table()
        if self._write:
            self._write.result()  # which raises what went wrong with it
        else:
            self._file.write(",".join(name for columns in table for name in columns.names).encode() + b"\n")
        self._write = self._writer.submit(lambda: self._file.write(csv_rows(table)))
        if self.on_rows:
            self.on_rows(rounded(table))
        self._written = self.rows
        self._waiting.clear()

    def _table(self) -> list[Columns]:
        def joined(field: str) -> Floats:
            return np.concatenate([getattr(motion, field)[new] for _, motion, new in self._waiting])

        table = [
            Columns(["time_s"], np.concatenate([times for times, *_ in self._waiting])[:, None], _FINE_DECIMALS),
            _named("quat_{}", "wxyz", joined("orientation"), _FINE_DECIMALS),
            _named("omega_{}_rad_s", "xyz", joined("angular_velocity")),
            _named("alpha_{}_rad_s2", "xyz", joined("angular_acceleration")),
            _named("linear_{}_g", "xyz", joined("acceleration") / G),
        ]
        if self._uncertainty:
            table.append(_named("omega_sd_{}_rad_s", "xyz", joined("angular_velocity_sd")))
            table.append(Columns(["tilt_sd_deg"], np.degrees(joined("tilt_sd"))[:, None], _DECIMALS))
        return table


@contextmanager
def writing_motion(path: Path, uncertainty: bool) -> Iterator[MotionCsv]:
    """The file is whole if the block ends well. Either way, nothing writes to it afterwards."""
    with path.open("wb") as file, ThreadPoolExecutor(1) as writer:
        yield (table := MotionCsv(file, writer, uncertainty))
        table.finish()


def _named(pattern: str, parts: str, values: Floats, decimals: int = _DECIMALS) -> Columns:
    return Columns([pattern.format(part) for part in parts], values, decimals)
