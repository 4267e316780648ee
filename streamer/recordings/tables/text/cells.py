"""A table's lines as rows of numbers. Plain chunks are read here, and `cell_parser` takes all others."""

import re
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from streamer.recordings.repairs import Repairs, quoted
from streamer.recordings.tables.text import dialect
from streamer.recordings.tables.text.header import Table
from streamer.recordings.tables.text.plain_numbers import plain_numbers
from streamer.recordings.tables.text.rows import Layout, Rows
from streamer.recordings.tables.text.textfile import Chunk
from streamer.recordings.tables.time_columns import holds_clock_times

if TYPE_CHECKING:
    from streamer.recordings.tables.text.cell_parser import CellParser

__all__ = ["CellReader", "Rows"]

_T = TypeVar("_T")
_TITLE = re.compile(r"^[A-Z][a-z]{3}", re.MULTILINE)


class CellReader:
    """Reads some columns of a table, in the file's own units."""

    def __init__(
        self, table: Table, time: int | None, columns: Sequence[int], marks: dialect.Marks, repairs: Repairs
    ) -> None:
        self._table = table
        clock = time if time is not None and holds_clock_times(table, time) else None
        columns = [*columns] if time is None else [time, *columns]
        self._layout = Layout(table, columns, time is not None, clock, marks)
        self._repairs = repairs
        self.fraction_read = 0.0

    def rows(self, ahead: int = 0) -> Generator[Rows]:
        """Another thread reads the numbers of this many chunks `ahead`, while the caller works on the rows."""
        with closing(self._chunks()) as chunks, ThreadPoolExecutor(1) as scanner:
            scans = ((chunk, scanner.submit(self._plain, chunk)) for chunk in chunks)
            for chunk, plain in _drawn_early(scans, ahead):
                self.fraction_read = chunk.fraction
                if chunk.unterminated and self._is_cut_short(chunk.text):
                    where = f"on line {chunk.first_line}: {quoted(chunk.text.strip())}"
                    self._repairs.count(self._table.path, "lines cut short, left out", 1, where)
                elif chunk.text and not chunk.text.isspace() and (rows := plain.result() or self._parser.rows(chunk)):
                    yield rows

    def _chunks(self) -> Generator[Chunk]:
        """Without what stands above and below the table."""
        with closing(self._table.source.chunks()) as chunks:
            for chunk in chunks:
                if (above := self._table.first_line - chunk.first_line) > 0:
                    *_, text = chunk.text.split("\n", above)
                    chunk = replace(chunk, text=text, first_line=self._table.first_line)
                export = self._table.export
                if title := export and export.ends_at_title and _TITLE.search(chunk.text):
                    yield replace(chunk, text=chunk.text[: title.start()], unterminated=False)
                    return
                yield chunk

    def _plain(self, chunk: Chunk) -> Rows | None:
        """The rows, if every line is whole and every cell is a plain number."""
        layout, table = self._layout, self._table
        if layout.clock is not None or layout.mark == table.separator or max(layout.columns) >= table.most_cells:
            return None
        limits = np.full(table.most_cells, np.inf)
        limits[layout.columns] = layout.limits
        found = plain_numbers(chunk.text, table.separator, layout.mark, limits)
        return found and layout.rows(found[0] + chunk.first_line, found[1].take(layout.columns, axis=1))

    @cached_property
    def _parser(self) -> "CellParser":
        from streamer.recordings.tables.text.cell_parser import CellParser  # polars is slow to import

        return CellParser(self._layout, self._repairs)

    def _is_cut_short(self, text: str) -> bool:
        """Whether an unended last line stops inside its last number, which shows if decimals are fixed."""
        last = self._table.most_cells - 1
        cells = dialect.split(text.rstrip("\n"), self._table.separator)
        if last not in self._layout.columns or len(cells) != last + 1:
            return False
        usual = {_decimals(cell) for cell in self._table.column(last)[:-1]}
        return len(usual) == 1 and len(self._table.sample) > 10 and _decimals(cells[last]) < min(usual)


def _drawn_early(items: Iterator[_T], ahead: int) -> Iterator[_T]:
    drawn = deque(islice(items, ahead))
    for item in items:
        drawn.append(item)
        yield drawn.popleft()
    yield from drawn


def _decimals(cell: str) -> int:
    return len(cell.replace(",", ".").partition(".")[2])
