"""The plan for reading tables: the sensors that share each clock, and the unit of every column."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from schemas.errors import InputError
from schemas.rig import Rig
from schemas.units import G
from streamer.recordings.repairs import Repairs, listing, quoted
from streamer.recordings.tables.cells import CellReader, Rows
from streamer.recordings.tables.columns import FileSensor, find_time_columns, with_channels
from streamer.recordings.tables.dialect import Marks, find_marks
from streamer.recordings.tables.header import Table
from streamer.recordings.tables.names import AXES, COUNTS, METRES_PER_S2, READING_UNITS, parse_unit
from streamer.recordings.tables.options import TableOptions

_IMPOSSIBLE = 1e6 * G
_STATED_UNIT = re.compile(r"\W*(?:acc\w*\s+)?units?\W*?[:=,;\t][\s\"]*([^,;\t\"]+)[,;\s\"]*", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class ClockGroup:
    """Sensors that are in one table and on one clock."""

    table: Table
    time: int | None
    sensors: tuple[int, ...]
    """Their places in the rig file, from 0."""

    columns: tuple[int, ...]
    channels: tuple[int, ...]
    """Each column's place among the x, y and z of these sensors. Any other channel is absent."""

    units: tuple[str, ...]
    scales: tuple[float, ...]
    """From each column's unit to m/s²."""

    marks: Marks
    title: str

    def reader(self, repairs: Repairs) -> CellReader:
        return CellReader(self.table, self.time, self.columns, self.marks, repairs)


def plan_groups(
    found: Sequence[FileSensor], ordered: Sequence[FileSensor], rig: Rig, options: TableOptions
) -> list[ClockGroup]:
    """`found` is every sensor in the tables, and `ordered` the rig's. Groups are in order of their first sensor."""
    clocks: dict[tuple[int, int | None], list[int]] = {}
    times: dict[int, dict[tuple[int, ...], int | None]] = {}
    for place, sensor in enumerate(ordered):
        key = id(sensor.table)
        if key not in times:
            neighbours = [each.columns for each in found if each.table is sensor.table]
            times[key] = dict(zip(neighbours, find_time_columns(sensor.table, neighbours, options), strict=True))
        clocks.setdefault((key, times[key][sensor.columns]), []).append(place)
    untimed = [ordered[places[0]].table for (_, time), places in clocks.items() if time is None]
    if 0 < len(untimed) < len(clocks):
        raise InputError(
            f"{untimed[0].place}: no time column, though the other files have one; "
            "give --timing rows to pair the files row by row"
        )

    groups = []
    ordered = [with_channels(sensor, own.channels) for sensor, own in zip(ordered, rig.sensors, strict=True)]
    for (_, time), places in clocks.items():
        table = ordered[places[0]].table
        columns = tuple(column for place in places for column in ordered[place].columns)
        read = [column for sensor in ordered if sensor.table is table for column in sensor.columns]
        marks = find_marks(table.path, map(table.column, read if time is None else [time, *read]), options.decimal)
        units = _units(table, columns, read, marks, options.units)
        channels = tuple(3 * at + AXES.index(a) for at, place in enumerate(places) for a in sorted(ordered[place].axes))
        counts = rig.count_sizes()[places].ravel()
        scales = tuple(
            counts[at] if unit == COUNTS else METRES_PER_S2[unit] for at, unit in zip(channels, units, strict=True)
        )
        shares_file = len(read) > len(columns)
        title = f"{table.path}" + (f" (sensor {', '.join(str(place + 1) for place in places)})" if shares_file else "")
        groups.append(ClockGroup(table, time, tuple(places), columns, channels, units, scales, marks, title))
    return groups


def in_si_units(chunks: Iterator[Rows], group: ClockGroup, rig: Rig, repairs: Repairs) -> Iterator[Rows]:
    """Scale the readings, and account for those that are missing or out of range. Absent channels read 0."""
    channels, width = list(group.channels), 3 * len(group.sensors)
    zeros, ranges_g = (
        each[list(group.sensors)].ravel()[channels] for each in (rig.zeros(), rig.per_channel("range_g"))
    )
    limits = 1.5 * ranges_g * G
    for rows in chunks:
        values = rows.values * np.array(group.scales)
        within = np.abs(values - zeros) <= limits
        if not within.all():
            values[np.abs(values) > _IMPOSSIBLE] = np.nan
            beyond = f"readings far beyond the rig's {ranges_g.max():g} g (check the unit and range_g)"
            for what, mask in (("missing readings", np.isnan(values)), (beyond, ~within & ~np.isnan(values))):
                if mask.any():
                    row, at = divmod(int(mask.argmax()), mask.shape[1])
                    name = quoted(group.table.names[group.columns[at]].text)
                    repairs.count(group.title, what, mask.sum(), f"on line {rows.lines[row]}, under {name}")
        if len(channels) < width:
            values, present = np.zeros((len(rows), width)), values
            values[:, channels] = present
        yield Rows(rows.lines, rows.times, values)


def _units(
    table: Table, columns: Sequence[int], read: Sequence[int], marks: Marks, given: str | None
) -> tuple[str, ...]:
    """The header's units, then `--units`, then a line such as "Units: g". The size of the numbers is only a hint."""
    stated = {parse_unit(match[1]) for line in table.preamble if (match := _STATED_UNIT.fullmatch(line[:200]))}
    stated &= READING_UNITS
    fallback = given or (stated.pop() if len(stated) == 1 else None)
    named = [table.names[column] for column in read]
    unlike = [name for name in named if name.unit != given]
    if given and unlike and all(name.unit for name in named):
        raise InputError(
            f"{table.place}: {quoted(unlike[0].text)} is in {unlike[0].unit}, but --units says {given}; "
            "leave --units out or, if the header is wrong, replace it with --columns"
        )
    units = [table.names[column].unit or fallback for column in columns]
    if None in units:
        bare = [table.names[column].text for column, unit in zip(columns, units, strict=True) if unit is None]
        subject = f"no known unit in {listing(bare, 3)}" if table.header else "no header gives the readings' unit"
        raise InputError(f"{table.place}: {subject}; add --units g, m/s2, mg or counts{_hint(table, columns, marks)}")
    return tuple(unit for unit in units if unit)


def _hint(table: Table, columns: Sequence[int], marks: Marks) -> str:
    rows = next(CellReader(table, None, columns[:3], marks, Repairs()).rows(), None)
    sizes = np.linalg.norm(rows.values, axis=1) if rows else np.empty(0)
    if not np.isfinite(sizes).any():
        return ""
    return f" (readings here are about {np.nanmedian(sizes):.3g} in size; at rest, g gives 1 and m/s2 gives 9.8)"
