"""Finding the table in a file: its separator, its header and its first row of data."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice, zip_longest
from pathlib import Path

from schemas.errors import InputError
from streamer.recordings.repairs import quoted
from streamer.recordings.tables import dialect
from streamer.recordings.tables.exports import Export, recognise
from streamer.recordings.tables.files import LONGEST_LINE, MOST_COLUMNS, TableFile, line_too_long, open_file
from streamer.recordings.tables.names import Name, parse_name, parse_unit, words
from streamer.recordings.tables.options import TableOptions

HEAD_LINES = 1200
_HEAD_CHARACTERS = 1 << 19
_SNIFFED_LINES = 60
_SAMPLE_ROWS = 300
_MOST_HEADER_LINES = 40


@dataclass(frozen=True, slots=True)
class Table:
    source: TableFile
    separator: str
    names: tuple[Name, ...]
    """One for each column; empty if there is no header."""

    header: str
    header_line: int | None
    first_line: int
    fewest_cells: int
    most_cells: int
    """A whole row has from `fewest_cells` to `most_cells`, not counting empty ones beyond that."""

    preamble: tuple[str, ...]
    """The lines above the data, but for the header."""

    sample: tuple[Sequence[str], ...]
    """The first rows of data."""

    export: Export | None

    @property
    def path(self) -> Path:
        return self.source.path

    @property
    def place(self) -> str:
        """Where a message about the columns should point."""
        return f"{self.path}, line {self.header_line or self.first_line}"

    def column(self, index: int) -> list[str]:
        return [row[index] for row in self.sample if index < len(row) and row[index]]

    def holds_clock_times(self, index: int) -> bool:
        cells = self.column(index)
        return 2 * sum(map(dialect.is_clock_time, cells)) > len(cells)


def open_table(path: Path, options: TableOptions) -> Table:
    source = open_file(path, options.sheet)
    numbers, lines = _head(source)
    separator = source.separator or dialect.find_separator(lines[-_SNIFFED_LINES:])
    rows = [dialect.split(line, separator) for line in lines]
    export = recognise(rows)
    data = _data_rows(rows, export)
    texts = sorted(set(range(max(data, default=0))) - set(data))
    if not data:
        raise InputError(
            f"{source.path}: no rows of numbers up to line {numbers[-1]}, which reads {quoted(lines[-1])}; a recording "
            "has a row of plain numbers for each sample, parted by commas, semicolons, tabs or spaces"
        )
    # Sensors whose rows take turns leave cells empty, so the width is the largest that is at all common.
    filled = Counter(len(_trimmed(rows[index])) for index in data)
    common = [width for width, count in filled.items() if count >= max(filled.values()) / 5]
    width = max(common)
    if width > MOST_COLUMNS:
        raise InputError(f"{source.path}: over {MOST_COLUMNS} columns; save a row for each sample, not a column")
    fewest = min(width, Counter(len(rows[index]) for index in data).most_common(1)[0][0])
    data = [index for index in data if len(rows[index]) >= fewest]

    texts = [index for index in texts if index < data[-1] and not dialect.is_sample(rows[index])]
    before_data = {*texts[:_MOST_HEADER_LINES], *[index for index in texts if index < data[0]][-_MOST_HEADER_LINES:]}
    cells = {index: _header_cells(lines[index], separator, width) for index in sorted(before_data)}
    header = export.header if export else _find_header(cells, data, width)
    # A second header, such as of serial numbers, has only metadata above it. One that names axes starts another table.
    second = [
        index for index in cells if index < data[:_MOST_HEADER_LINES][-1] and len(_trimmed(cells[index])) == width
    ]
    last = max((index for index in second if not any(parse_name(cell).axis for cell in cells[index])), default=-1)
    data = [index for index in data if header is None or index > max(header, last)]
    # Samples that lack their readings count too, or files without times would slip against each other.
    first = data[0]
    labelled = dialect.is_label(rows[first][0])
    while first and dialect.is_sample(row := rows[first - 1]) and (header is not None or len(row) >= fewest):
        if dialect.is_label(row[0]) and not labelled:
            break
        first -= 1

    place = f"{source.path}, line {numbers[data[0] if header is None or options.columns else header]}"
    if options.columns:
        names = _with_units(
            options.columns, export.units if export and not (options.units or options.time_unit) else ()
        )
        if not width <= len(names) <= max(len(rows[index]) for index in data):
            raise InputError(
                f"{place}: {width} columns, but --columns names {len(names)}; name each one, with - for those to skip"
            )
    elif export:
        names = _with_units(_trimmed(export.names), export.units)
        _check_width(place, names, width, separator, padded=False)
    elif header is None:
        # Labels need not name anything: a device may send a=, b=, c= in the order of its channels.
        names = [parse_name(label) for label in source.labels]
        if len(names) != width or sum(name.axis is not None for name in names) < 3:
            names = []
    else:
        below = [_header_cells(lines[index], separator, width) for index in range(header + 1, data[0])[:8]]
        groups = _header_cells(lines[header - 1], separator, width) if header else []
        names = _names(_trimmed(cells[header]), next(filter(_is_units, below), []), groups)
        padded = bool(source.separator) or len(rows[data[0]]) == len(names)
        _check_width(place, names, width, separator, padded)
    return Table(
        source,
        separator,
        tuple(names),
        header="" if header is None else lines[header],
        header_line=None if header is None else numbers[header],
        first_line=numbers[first],
        # A workbook has no torn lines: a short row ends in empty cells.
        fewest_cells=0 if source.separator else fewest,
        most_cells=max(width, len(names)),
        preamble=tuple(line for index, line in enumerate(lines[:first]) if index != header),
        sample=tuple(rows[index] for index in data[:_SAMPLE_ROWS]),
        export=export,
    )


def _data_rows(rows: Sequence[Sequence[str]], export: Export | None) -> list[int]:
    """The first rows that are samples. A row of metadata has a number for each channel too, but after a label."""
    below = range(export.header + 1 if export else 0, len(rows))
    if export and export.ends_at_title:
        below = range(below.start, next((index for index in below if dialect.is_label(rows[index][0])), len(rows)))
    numeric = list(islice((index for index in below if dialect.is_data(rows[index])), 2 * _SAMPLE_ROWS))
    bare = [index for index in numeric if not dialect.is_label(rows[index][0])]
    return bare if 2 * len(bare) > len(numeric) else numeric


def _find_header(texts: dict[int, list[str]], data: Sequence[int], width: int) -> int | None:
    """The line that names the most axes or else the last that is as wide as the table. Numbers may stand above it."""
    axes = {index: sum(parse_name(cell).axis is not None for cell in row) for index, row in texts.items()}
    header = max(axes, key=lambda index: axes[index], default=None)
    if header is not None and axes[header] >= 2:
        return header
    wide = [index for index, row in texts.items() if len(_trimmed(row)) == width and not _is_units(row)]
    above = [index for index in wide if index < data[0]]
    return above[-1] if above else next((index for index in wide if index < data[:_MOST_HEADER_LINES][-1]), None)


def _head(source: TableFile) -> tuple[list[int], list[str]]:
    """The first lines that are not blank, and their numbers."""
    numbers: list[int] = []
    lines: list[str] = []
    characters = 0
    with closing(source.chunks()) as chunks:
        for chunk in chunks:
            for number, line in enumerate(chunk.text.split("\n"), chunk.first_line):
                if len(line) > LONGEST_LINE:
                    raise line_too_long(source.path, number)
                if line.strip(' \t,;|"'):
                    numbers.append(number)
                    lines.append(line)
                    characters += len(line)
                if len(lines) == HEAD_LINES or characters > _HEAD_CHARACTERS:
                    return numbers, lines
    if not lines:
        raise InputError(f"{source.path}: the file is empty; check that the logger saved it")
    return numbers, lines


def _trimmed(cells: Sequence[str]) -> Sequence[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _header_cells(line: str, separator: str, width: int) -> list[str]:
    line = re.sub(r"^\s*(?:#+|%+|//) *(?=[\w\"])", "", line)
    cells = dialect.split(line, separator)[: 4 * MOST_COLUMNS]
    if separator != dialect.SPACE or len(cells) == width:
        return cells
    # Between spaces, a name may hold spaces of its own: "Time [s] 46 Y [g]", or "Acc1 x Acc1 y".
    for pattern in (r"\s{2,}|\t|[,;]\s*", r"(?<=[\])])\s+", r"\s+(?![\[(])"):
        if len(cells := re.split(pattern, line.strip())) == width:
            return cells
    cells, open_name = [], ""
    for word in re.split(r"\s+(?![\[(])", line.strip())[: 4 * MOST_COLUMNS]:
        name = parse_name(open_name := f"{open_name} {word}".strip())
        if name.axis or name.is_time:
            cells.append(open_name)
            open_name = ""
    return cells if len(cells) == width else dialect.split(line, separator)[: 4 * MOST_COLUMNS]


def _is_units(cells: Sequence[str]) -> bool:
    return sum(parse_unit(cell[:20]) is not None for cell in cells) >= max(3, sum(map(bool, cells)) / 2)


def _with_units(texts: Sequence[str], units: Sequence[str]) -> list[Name]:
    return [parse_name(*pair) for pair in zip_longest(texts, units[: len(texts)], fillvalue="")]


def _names(header: Sequence[str], units: Sequence[str], above: Sequence[str]) -> list[Name]:
    """Join the header to a row of units below it, and to a row above that gives each X, Y, Z its sensor."""
    if not units and _is_units(above):
        units, above = above, []
    units = [*units, *[""] * len(header)]
    names = _with_units(header, units)
    axes = [index for index, name in enumerate(names) if name.axis]
    repeated = len({(names[index].label, names[index].axis) for index in axes}) < len(axes)
    starts = axes[::3]
    if repeated and all(index < len(above) and words(above[index]) for index in starts):
        group = ""
        for index in axes:
            group = (above[index] if index < len(above) else "") or group
            names[index] = parse_name(header[index], units[index], group)
    return names


def _check_width(place: str, names: Sequence[Name], width: int, separator: str, padded: bool) -> None:
    """A header and rows that differ in width would put every reading under the wrong name, unless rows are `padded`."""
    last_axis = max((index + 1 for index, name in enumerate(names) if name.axis), default=0)
    if width <= len(names) and (padded or last_axis <= width):
        return
    remedy = "name the columns with --columns"
    if separator == "," and width > 1.5 * len(names):
        remedy = "if commas are also its decimal marks, save it with semicolons; otherwise " + remedy
    raise InputError(f"{place}: the header has {len(names)} names but the rows have {width} cells; {remedy}")
