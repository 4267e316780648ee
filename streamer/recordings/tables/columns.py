"""Which columns are which of the rig's sensors, and which holds each sensor's time."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from schemas.errors import InputError
from schemas.units import Floats
from streamer.recordings.repairs import listing, quoted
from streamer.recordings.tables.cells import Mask
from streamer.recordings.tables.dialect import is_clock_time, is_number
from streamer.recordings.tables.header import Table
from streamer.recordings.tables.names import AXES, parse_name, words
from streamer.recordings.tables.options import TableOptions

_EXAMPLE = "--columns time_s,1x,1y,1z,2x,… (a - skips a column)"


@dataclass(frozen=True, slots=True)
class FileSensor:
    table: Table
    label: tuple[str, ...]
    axes: Mapping[str, int]
    """The column of each axis that the table has."""

    @property
    def columns(self) -> tuple[int, ...]:
        return tuple(self.axes[axis] for axis in sorted(self.axes))

    @property
    def title(self) -> str:
        return "".join(self.label)


def with_names(table: Table, present: Mask) -> Table:
    """A table without a header is taken to be x, y, z of each sensor in turn, perhaps after a time.

    It may leave out the channels that are not `present`, which has a row for each sensor.
    """
    if table.names:
        return table
    first = table.column(0)
    timed = bool(first) and (is_clock_time(first[0]) or _rises(first))
    readings = table.most_cells - timed
    present = np.ones_like(present) if readings == present.size else present
    if readings != present.sum() or not all(map(is_number, table.column(table.most_cells - 1)[:1])):
        raise InputError(
            f"{table.place}: no header, and {readings} columns{' after the time' if timed else ''} where "
            f"{present.sum()} were expected; name them with {_EXAMPLE}"
        )
    texts = ["time"] * timed + [f"{row + 1 if len(present) > 1 else ''}{AXES[a]}" for row, a in np.argwhere(present)]
    return replace(table, names=tuple(map(parse_name, texts)))


def find_sensors(table: Table) -> list[FileSensor]:
    """The table's sensors, in order of appearance. A name that comes round again starts another sensor."""
    groups: list[tuple[tuple[str, ...], dict[str, int]]] = []
    for index, name in enumerate(table.names):
        if name.axis is None:
            continue
        columns = next((axes for label, axes in groups if label == name.label and name.axis not in axes), None)
        if columns is None:
            groups.append((name.label, columns := {}))
        columns[name.axis] = index
    if not groups:
        raise InputError(
            f"{table.place}: none of {listing(name.text for name in table.names)} names an acceleration along x, y "
            f"or z; say what the columns are with {_EXAMPLE}"
        )
    return [FileSensor(table, label, columns) for label, columns in groups]


def with_channels(sensor: FileSensor, channels: str) -> FileSensor:
    """With the columns of the channels that the rig's sensor has, and no others."""
    if missing := " or ".join(axis for axis in channels if axis not in sensor.axes):
        found = listing(sensor.table.names[index].text for index in sensor.columns)
        raise InputError(
            f"{sensor.table.place}: {found} has no {missing} to go with it; correct the names with {_EXAMPLE}, or "
            "give the sensor's channels in the rig file"
        )
    return replace(sensor, axes={axis: sensor.axes[axis] for axis in channels})


def in_rig_order(found: Sequence[FileSensor], count: int, options: TableOptions) -> tuple[list[FileSensor], str]:
    """The `count` sensors in the rig file's order, and how that order was settled."""
    tables = list({id(sensor.table): sensor.table for sensor in found}.values())
    found = _named_after_files(found)
    place = tables[0].place if len(tables) == 1 else ", ".join(str(table.path) for table in tables)
    titles = [sensor.title for sensor in found]
    distinct = _are_distinct(titles)
    known = f" ({listing(titles)})" if distinct else ""

    if options.sensors:
        chosen = [_choose(found, wanted, distinct, place) for wanted in options.sensors]
        if len(set(chosen)) != count or len(chosen) != count:
            raise InputError(f"{place}: the rig has {count} sensors; give --sensors that many different ones{known}")
        return [found[index] for index in chosen], "as --sensors says"
    if len(found) != count:
        for sensor in found if len(found) > count else ():
            with_channels(sensor, AXES)  # a misspelt name makes two sensors of one
        if len(found) < count:
            remedy = (
                "each needs its own columns or its own file, so give them all; if columns were missed, use --columns"
            )
        elif len(found) == count * len(tables):
            remedy = "each file holds a whole rig, so give one at a time"
        else:
            remedy = f"choose {count} with --sensors, or use the rig file that goes with this recording"
        amount = f"{len(found)} sensor{'s' * (len(found) > 1)}"
        raise InputError(f"{place}: readings of {amount}{known}, but the rig has {count}; {remedy}")
    for ranks in _numberings(found):
        if sorted(ranks) in (list(range(count)), list(range(1, count + 1))):
            return [found[ranks.index(rank)] for rank in sorted(ranks)], "by their numbers"
    return list(found), "in order of appearance (--sensors gives another order)"


def labels(found: Sequence[FileSensor], chosen: Sequence[FileSensor]) -> tuple[str, ...]:
    """What `--sensors` calls each of the `chosen`: its number, or else its label, or else its position."""
    named = _named_after_files(found)
    titles = [sensor.title for sensor in named]
    if not _are_distinct(titles):
        titles = [str(position + 1) for position in range(len(found))]
    elif all(sensor.label[:-1] == named[0].label[:-1] and sensor.label[-1].isdecimal() for sensor in named):
        titles = [sensor.label[-1] for sensor in named]
    by_place = {(id(sensor.table), sensor.columns): title for sensor, title in zip(found, titles, strict=True)}
    return tuple(by_place[id(sensor.table), sensor.columns] for sensor in chosen)


def _named_after_files(found: Sequence[FileSensor]) -> Sequence[FileSensor]:
    """Sensors that each have a file, and no labels to tell them apart, take their files' names."""
    if len({id(sensor.table) for sensor in found}) == len(found) > len({sensor.label for sensor in found}):
        return [replace(sensor, label=tuple(words(sensor.table.path.stem))) for sensor in found]
    return found


def _are_distinct(titles: Sequence[str]) -> bool:
    return all(titles) and len(set(titles)) == len(titles)


def _numberings(found: Sequence[FileSensor]) -> list[list[int]]:
    """Each way to number the sensors by a word of their labels: 1, 2, 3 or a, b, c."""
    if [sensor.label for sensor in found].count(()) == 1:
        # pandas renames repeated columns X, X.1, X.2.
        found = [replace(sensor, label=sensor.label or ("0",)) for sensor in found]
    return [
        [int(word) if word.isdecimal() else ord(word) - ord("a") + 1 for word in position]
        for position in zip(*(sensor.label for sensor in found), strict=False)
        if all(re.fullmatch(r"\d{1,3}|[a-h]", word) for word in position)
    ]


def _choose(found: Sequence[FileSensor], wanted: str, distinct: bool, place: str) -> int:
    """The sensor with that label, or at that position from 1 if the labels do not tell them apart."""
    if not distinct:
        if wanted.isdecimal() and 1 <= int(wanted[:9]) <= len(found):
            return int(wanted) - 1
        raise InputError(f"{place}: its sensors have no labels; give --sensors positions from 1 to {len(found)}")
    parts = parse_name(f"{wanted} x [g]").label
    matches = [index for index, sensor in enumerate(found) if sensor.title in ("".join(parts), "".join(words(wanted)))]
    matches = matches or [index for index, sensor in enumerate(found) if set(parts) <= set(sensor.label)]
    if len(matches) != 1:
        raise InputError(
            f"{place}: {quoted(wanted)} is not one of its sensors; give --sensors labels from "
            + listing(sensor.title for sensor in found)
        )
    return matches[0]


def _rises(cells: Sequence[str]) -> bool:
    """Whether a column's first cells behave like a time or a counter."""
    steps = _steps(cells)
    return bool((steps > 0).any() and (steps < 0).sum() <= min((steps > 0).sum(), len(steps)) / 20)


def counts_rows(table: Table, index: int) -> bool:
    """Whether the column numbers the samples, so that it shows lost ones though it gives no time."""
    name, cells = table.names[index], table.column(index)
    if not (name.is_counter or not name.text) or not _rises(cells) or not all(map(str.isdecimal, cells[:20])):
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
        times = [index for index in times if table.holds_clock_times(index) or _rises(table.column(index))] or times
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
    rising = [index for index in free if table.names[index].unit is None and _rises(table.column(index))]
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
