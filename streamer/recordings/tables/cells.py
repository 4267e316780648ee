"""A table's lines as rows of numbers. polars reads a regular chunk whole, and any other is taken cell by cell."""

import re
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import compress
from typing import Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from schemas.errors import InputError
from schemas.units import Floats
from streamer.recordings.repairs import Repairs, quoted
from streamer.recordings.tables import dialect
from streamer.recordings.tables.files import Chunk
from streamer.recordings.tables.header import Table
from streamer.recordings.tables.names import parse_name, words

Mask = NDArray[np.bool_]

_LARGEST_READING = 1e12
_LARGEST_TIME = 1e20
"""From these sizes on, a number is taken as missing."""

_UNIT_SEPARATOR = "\x1f"
_TITLE = re.compile(r"^[A-Z][a-z]{3}", re.MULTILINE)
# How a comment or a footer's row begins, as in "Mean,0.1,0.2,…". It may stand in a column that is not read.
_LABEL = r"^\s*(?:#(?:[^A-Z]|$)|\p{L}{5}|(?i:max|min|mean|avg|sum|std|sd|rms|peak|x0|date|time))"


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

    @classmethod
    def joined(cls, *parts: Self) -> Self:
        lines, times, values = zip(*((part.lines, part.times, part.values) for part in parts), strict=True)
        return cls(np.concatenate(lines), np.concatenate(times), np.concatenate(values))


class CellReader:
    """Reads some columns of a table, in the file's own units."""

    def __init__(
        self, table: Table, time: int | None, columns: Sequence[int], marks: dialect.Marks, repairs: Repairs
    ) -> None:
        self._table = table
        self._marks = marks
        self._repairs = repairs
        self._timed = time is not None
        self._columns = [*columns] if time is None else [time, *columns]
        self._limits = np.array([_LARGEST_TIME] * self._timed + [_LARGEST_READING] * len(columns))
        self._clock = time if time is not None and table.holds_clock_times(time) else None
        """The time's column, if it holds times of day."""
        first = table.column(0)
        self._numbered = not first or 2 * sum(map(dialect.is_number, first)) > len(first)
        self.fraction_read = 0.0

    def rows(self) -> Generator[Rows]:
        with closing(self._chunks()) as chunks:
            for chunk in chunks:
                self.fraction_read = chunk.fraction
                if chunk.unterminated and self._is_cut_short(chunk.text):
                    self._count("lines cut short, left out", 1, chunk.first_line, chunk.text.strip())
                elif (
                    chunk.text
                    and not chunk.text.isspace()
                    and (rows := self._regular(chunk) or self._cell_by_cell(chunk))
                ):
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

    def _is_cut_short(self, text: str) -> bool:
        """Whether an unended last line stops inside its last number, which shows if decimals are fixed."""
        last = self._table.most_cells - 1
        cells = dialect.split(text.rstrip("\n"), self._table.separator)
        if last not in self._columns or len(cells) != last + 1:
            return False
        usual = {_decimals(cell) for cell in self._table.column(last)[:-1]}
        return len(usual) == 1 and len(self._table.sample) > 10 and _decimals(cells[last]) < min(usual)

    def _regular(self, chunk: Chunk) -> Rows | None:
        """The rows, if every line has the usual number of cells and those that matter are plain numbers or empty."""
        separator, comma = self._table.separator, "," in self._marks.decimal
        data, filled, counts = _filled_lines(chunk.text.encode(), separator)
        lines, separators = len(filled), int(counts[0])
        if (counts != separators).any() or (comma and b"." in data):
            return None
        if not max(self._table.fewest_cells - 1, *self._columns) <= separators <= self._table.most_cells:
            return None
        numeric = {*self._columns, *[0] * self._numbered} - {self._clock}
        schema = {str(index): pl.Float64 if index in numeric else pl.String for index in range(separators + 1)}
        try:
            frame = pl.read_csv(data, has_header=False, separator=separator, schema=schema, decimal_comma=comma)
        except pl.exceptions.PolarsError:
            return None
        nulls = frame.null_count().row(0)
        spare = nulls[self._table.most_cells :]
        if len(frame) != lines or any(count < lines for count in spare):
            return None
        if separator == dialect.SPACE and any(nulls[: self._table.most_cells]):
            return None
        if self._clock is not None:
            frame = frame.with_columns(
                dialect.to_seconds(frame[str(self._clock)].str.strip_chars()).alias(str(self._clock))
            )
        numbers = frame.select(map(str, self._columns)).to_numpy(order="c", writable=True)
        rows = self._rows(filled + chunk.first_line, numbers)
        if not (present := np.abs(numbers) < self._limits).all():
            absent = ~present
            readings = present[:, int(self._timed) :]
            if not np.isnan(numbers[absent]).all() or np.isnan(rows.times).any() or not readings.any(axis=1).all():
                return None
        return rows

    def _cell_by_cell(self, chunk: Chunk) -> Rows:
        table, texts = self._table, chunk.text.split("\n")[:-1]
        cells = self._split(texts, '"' in chunk.text)
        columns = [cells.list.get(index, null_on_oob=True).str.strip_chars() for index in self._columns]
        parsed = [
            dialect.to_seconds(column) if index == self._clock else dialect.to_numbers(column, self._marks)
            for index, column in zip(self._columns, columns, strict=True)
        ]
        numbers = np.column_stack([column.to_numpy() for column in parsed])
        absent = ~(np.abs(numbers) < self._limits)
        numbers[absent] = np.nan
        bad = np.column_stack([_holds_something(column, absent[:, at]) for at, column in enumerate(columns)])

        # A row of NaN is a sample without readings. An empty row is nothing at all.
        blank = np.array(absent.all(axis=1))
        blank[blank] = [not text.strip(' \t,;|"') for text in compress(texts, blank)]
        prose = absent.all(axis=1) & bad.any(axis=1)
        if self._timed:
            prose |= bad[:, 0]
        else:
            prose |= absent.all(axis=1) & ~blank & (cells.list.len() < max(table.fewest_cells, 3)).to_numpy()
            if self._numbered:
                prose |= cells.list.first().str.contains(_LABEL).fill_null(False).to_numpy()
        counts = cells.list.len().to_numpy()
        torn = counts < table.fewest_cells
        if (counts > table.most_cells).any():
            beyond = cells.list.slice(table.most_cells).list.join("").str.strip_chars()
            torn |= (beyond != "").to_numpy()
        torn &= ~blank & ~prose
        bad[blank | prose | torn] = False

        self._explain(chunk, texts, columns, prose, torn, bad)
        numbers[torn] = np.nan
        # A torn line keeps its place only where no time will show that a sample was lost.
        kept = ~blank & ~prose & ~(absent.all(axis=1) & self._timed) & ~(torn & self._timed)
        return self._rows(np.flatnonzero(kept) + chunk.first_line, numbers[kept])

    def _rows(self, lines: NDArray[np.int64], numbers: Floats) -> Rows:
        if self._timed:
            return Rows(lines, numbers[:, 0], numbers[:, 1:])
        return Rows(lines, np.zeros(len(lines)), numbers)

    def _split(self, texts: list[str], has_quotes: bool) -> pl.Series:
        separator = self._table.separator
        if has_quotes:
            plain = [_UNIT_SEPARATOR.join(dialect.split(text, separator)) for text in texts]
            return pl.Series(plain).str.split(_UNIT_SEPARATOR)
        lines = pl.Series(texts)
        return lines.str.extract_all(dialect.CELL) if separator == dialect.SPACE else lines.str.split(separator)

    def _explain(
        self, chunk: Chunk, texts: list[str], columns: list[pl.Series], prose: Mask, torn: Mask, bad: Mask
    ) -> None:
        """Count what is left out, or refuse if it is too common to be an accident."""
        table, tolerated = self._table, max(5, len(texts) // 20)
        for row in np.flatnonzero(prose)[:200]:
            self._check_repeated_header(texts[row], chunk.first_line + row)
        if prose.any():
            row = int(prose.argmax())
            self._count("lines that are not samples, left out", prose.sum(), chunk.first_line + row, texts[row])
        if torn.any():
            row = int(torn.argmax())
            if torn.sum() > tolerated:
                raise InputError(
                    f"{table.path}, line {chunk.first_line + row}: this line and many after it do not have the "
                    f"{table.most_cells} cells of the first rows; if a second table starts here, split the file"
                )
            self._count(
                "lines with too few or too many cells, left out", torn.sum(), chunk.first_line + row, texts[row]
            )
        if self._timed:
            # Lines left out for a time that is all digits and marks, yet cannot be read.
            unread = prose & columns[0].str.contains(r"^[-+]?\d[\d.,:]*$").fill_null(False).to_numpy()
            bad[:, 0] = unread & (unread.sum() > tolerated)
        if bad.any():
            row, at = map(int, np.argwhere(bad)[0])
            line, name = chunk.first_line + row, quoted(table.names[self._columns[at]].text)
            if bad.any(axis=1).sum() > tolerated:
                cell = columns[at][row]
                raise InputError(
                    f"{table.path}, line {line}: cannot read {quoted(cell)} under {name}, nor many cells after it; "
                    + _remedy(cell, is_time=self._timed and at == 0)
                )
            self._count("cells that are not numbers, taken as missing", bad.sum(), line, columns[at][row])

    def _check_repeated_header(self, text: str, line: int) -> None:
        """A logger that restarts writes its header again. If that has changed, so have the columns."""
        header = self._table.header
        if not header or words(text[: 2 * len(header)]) == words(header):
            return
        cells = dialect.split(text, self._table.separator)[: self._table.most_cells]
        if sum(parse_name(cell).axis is not None for cell in cells) >= max(3, len(self._columns) - 1):
            raise InputError(
                f"{self._table.path}, line {line}: a second header, unlike the one on line "
                f"{self._table.header_line}; split the file here, and analyse each part"
            )

    def _count(self, what: str, number: int, line: int, text: str) -> None:
        self._repairs.count(self._table.path, what, number, f"on line {line}: {quoted(text)}")


def _decimals(cell: str) -> int:
    return len(cell.replace(",", ".").partition(".")[2])


def _filled_lines(data: bytes, separator: str) -> tuple[bytes, NDArray[np.int64], NDArray[np.int64]]:
    """The lines that are not empty, with the index and the number of separators of each."""
    codes = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero(codes == ord("\n"))
    counts = np.diff(np.searchsorted(np.flatnonzero(codes == ord(separator)), ends), prepend=0)
    empty = np.diff(ends, prepend=-1) == 1
    return np.delete(codes, ends[empty]).tobytes() if empty.any() else data, np.flatnonzero(~empty), counts[~empty]


def _holds_something(column: pl.Series, absent: Mask) -> Mask:
    """Which of the cells that gave no number are not just marked as missing."""
    found = np.zeros(len(column), dtype=bool)
    if absent.any():
        found[absent] = ~column.filter(absent).fill_null("").str.to_lowercase().is_in(dialect.MISSING).to_numpy()
    return found


def _remedy(cell: str, is_time: bool) -> str:
    if dialect.is_number(cell):
        return "say which mark is the decimal one with --decimal point or --decimal comma, and keep to it"
    if is_time:
        return "export times such as 1.25 or 2026-03-04 15:00:01.25, or give --timing rows to do without them"
    return "export plain numbers, such as -0.39, with their unit in the header"
