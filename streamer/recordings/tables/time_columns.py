"""Which column holds each sensor's time."""

import re
from collections.abc import Sequence

import numpy as np

from schemas.errors import InputError
from schemas.units import Floats
from streamer.recordings.repairs import listing, quoted
from streamer.recordings.tables.options import TableOptions
from streamer.recordings.tables.text.dialect import is_number
from streamer.recordings.tables.text.header import Table


def rises(cells: Sequence[str]) -> bool:
    """Whether a column's first cells behave like a time or a counter."""
    steps = _steps(cells)
    return bool((steps > 0).any() and (steps < 0).sum() <= min((steps > 0).sum(), len(steps)) / 20)


def counts_rows(table: Table, index: int) -> bool:
    """Whether the column numbers the samples, so that it shows lost ones though it gives no time."""
    name, cells = table.names[index], table.column(index)
    if not (name.is_counter or not name.text) or not rises(cells) or not all(map(str.isdecimal, cells[:20])):
        return False
    return bool(np.mean(_steps(cells) == 1) > 0.8)


def find_time_columns(table: Table, sensors: Sequence[Sequence[int]], options: TableOptions) -> list[int | None]:
    """The time column of each of the table's sensors, which are given by their columns in order of appearance."""
    if options.timing == "rows":
        return [None] * len(sensors)
    if options.time_column is not None:
        return [_chosen(table, options.time_column)] * len(sensors)
    free = [index for index, name in enumerate(table.names) if name.axis is None and name.text != "-"]
    times = [index for index in free if table.names[index].is_time or table.holds_clock_times(index)]
    if len(times) > 1:
        # Such as a date, or a temperature called T.
        times = [index for index in times if table.holds_clock_times(index) or rises(table.column(index))] or times
    if not times:
        return [_unnamed(table, free)] * len(sensors)

    if len(times) == len(sensors) > 1:
        by_label = {table.names[index].label: index for index in times}
        numbers = [tuple(filter(str.isdecimal, table.names[columns[0]].label)) for columns in sensors]
        return [by_label[number] for number in numbers] if sorted(by_label) == sorted(numbers) else list(times)
    # Times that stand together are rivals, such as the host's and the device's. Each set serves the sensors after it.
    starts = sorted(min(columns) for columns in sensors)
    rivals: dict[int, list[int]] = {}
    for index in times:
        rivals.setdefault(next((start for start in starts if start > index), starts[0]), []).append(index)
    chosen = {start: max(group, key=lambda index: _fineness(table, index)) for start, group in rivals.items()}
    return [chosen[max((s for s in chosen if s <= min(columns)), default=min(chosen))] for columns in sensors]


def _chosen(table: Table, wanted: str) -> int:
    texts = [name.text for name in table.names]
    spellings = [(text.casefold(), re.split(r"\s*[\[(]", text.casefold())[0]) for text in texts]
    matches = [index for index, known in enumerate(spellings) if wanted.strip().casefold() in known]
    if not matches and wanted.isdecimal() and 1 <= int(wanted[:9]) <= len(texts):
        matches = [int(wanted) - 1]
    if len(matches) != 1 or table.names[matches[0]].axis:
        others = listing(name.text for name in table.names if not name.axis) or "there is none"
        raise InputError(
            f"{table.place}: --time-column {quoted(wanted)} does not pick out one column beside the readings "
            f"({others}); give its name, or its number from 1"
        )
    return matches[0]


def _unnamed(table: Table, free: Sequence[int]) -> int | None:
    """With no name that says so, a rising column is the time in some other language; failing that, a counter."""
    rising = [index for index in free if table.names[index].unit is None and rises(table.column(index))]
    counters = [index for index in free if counts_rows(table, index)]
    first_reading = next(index for index, name in enumerate(table.names) if name.axis)
    times = [i for i in rising if i < first_reading and i not in counters and not table.names[i].is_counter]
    return next(iter(times + counters), None)


def _fineness(table: Table, index: int) -> tuple[int, bool]:
    return len(set(table.column(index))), table.names[index].unit is not None


def _steps(cells: Sequence[str]) -> Floats:
    plain = (cell.replace(",", ".").replace("−", "-") for cell in cells if is_number(cell))
    numbers: Floats = np.array(
        [float(cell) for cell in plain if re.fullmatch(r"[-+]?\d*\.?\d*(?:[eE][-+]?\d+)?", cell)]
    )
    steps: Floats = np.diff(numbers[np.abs(numbers) < 1e30])
    return steps
