"""A recording in one table or several, and the lines that say how it was understood."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from firmware_bridge.block import Block
from schemas import flags
from schemas.errors import InputError
from schemas.rig import Rig
from streamer.recordings.repairs import Repairs, listing
from streamer.recordings.tables.cells import CellReader
from streamer.recordings.tables.clock_groups import ClockGroup, in_si_units, plan_groups
from streamer.recordings.tables.columns import find_sensors, in_rig_order, labels, with_names
from streamer.recordings.tables.dialect import SEPARATORS
from streamer.recordings.tables.header import open_table
from streamer.recordings.tables.merge import merge
from streamer.recordings.tables.names import AXES
from streamer.recordings.tables.options import TableOptions
from streamer.recordings.tables.resample import Grid, counted
from streamer.recordings.tables.segments import Segment, bridge, complete, runs
from streamer.recordings.tables.timing import Timing, advancing, find_timing

_GAP = frozenset({flags.GAP})
_JOINED_FLAGS = 32
"""Bridged samples this close together share a flagged block, so that blocks stay few."""

_MARKS = {".": "decimal point", ",": "decimal comma", ",.": "decimal points and commas"}


class TableRecording:
    """Opening it reads only the first rows. See `Recording`."""

    def __init__(self, paths: Sequence[Path], rig: Rig, rig_id: str | None, options: TableOptions) -> None:
        self.rig_id = rig_id
        self._rig = rig
        self._options = options
        self._title = ", ".join(map(str, paths))
        self._repairs = Repairs()
        self._reader: CellReader | None = None

        count = len(rig.sensors)
        if len(paths) > 2 * count:
            raise InputError(f"{len(paths)} files for a rig of {count} sensors; give one table, or one for each sensor")
        tables = [open_table(path, options) for path in paths]
        tables = [
            with_names(table, rig.present() if len(tables) == 1 else np.ones((max(1, count // len(tables)), 3), bool))
            for table in tables
        ]
        found = [sensor for table in tables for sensor in find_sensors(table)]
        ordered, order = in_rig_order(found, count, options)
        self.sensor_labels = labels(found, ordered)
        self._groups = plan_groups(found, ordered, rig, options)
        self._timings = [find_timing(group, rig.sample_rate_hz, options) for group in self._groups]
        if options.rate_hz and all(timing.clock.unit_s != timing.clock.nominal_period_s for timing in self._timings):
            self._check_rate(options.rate_hz)
        self._offsets_s = self._clock_offsets()
        # The fastest clock leads, so that nothing is thinned out. Of those that are about equal, the first.
        periods_s = [timing.period_s for timing in self._timings]
        self._leader = next(at for at, period_s in enumerate(periods_s) if period_s < 1.1 * min(periods_s))

        clocks = list(zip(self._groups, self._timings, strict=True))
        by_table = [[clock for clock in clocks if clock[0].table is table] for table in tables]
        self.description = [line for own in by_table if own for line in _describe_table(own)]
        self.description.append(f"Sensors are matched to the rig file's {order}.")
        if len(clocks) > 1 and self._groups[0].time is not None:
            added = f", after adding {', '.join(f'{each:g}' for each in self._offsets_s)} s" * any(self._offsets_s)
            self.description.append(f"All are brought onto the times of {self._groups[self._leader].title}{added}.")
        if abs(periods_s[self._leader] * rig.sample_rate_hz - 1) > 0.001:
            rate = _hertz(periods_s[self._leader])
            self.description.append(f"The recording's {rate} is used, not the rig file's {rig.sample_rate_hz:,g} Hz.")

    @property
    def fraction_read(self) -> float:
        return self._reader.fraction_read if self._reader else 0.0

    @property
    def warnings(self) -> list[str]:
        return self._repairs.lines()

    def blocks(self) -> Iterator[Block]:
        self._repairs = Repairs()
        streams = [self._segments(at) for at in range(len(self._groups))]
        segments = streams[0]
        if len(streams) > 1:
            merged = merge(self._groups, streams, self._leader, self._repairs)
            segments = complete(merged, self._groups[self._leader].title, "another sensor has none", self._repairs)
        last: Segment | None = None
        for segment in segments:
            flagged = segment.bridged
            if last and not segment.continues:
                where = f"from {last.end_s:.4f} to {segment.start_s:.4f} s"
                self._repairs.count(self._title, "gaps after which the motion starts afresh", 1, where)
                flagged = flagged | (np.arange(len(segment)) == 0)
            yield from _blocks(replace(segment, bridged=flagged))
            last = segment
        if last is None:
            remedy = "check that every sensor was recorded, and which columns --sensors or --columns should choose"
            if len(streams) > 1:
                remedy = "if each clock has its own zero, give --clock-offsets starts, or the offsets in seconds"
            causes = "".join(f"\n  {line}" for line in self.warnings[:3] if "--clock-offsets" not in line)
            raise InputError(f"{self._title}: at no time do all the sensors have a reading; {remedy}{causes}")

    def _segments(self, at: int) -> Iterator[Segment]:
        group, clock, repairs = self._groups[at], self._timings[at].clock, self._repairs
        # Groups that share a file would each count its stray lines.
        repeated = any(other.table is group.table for other in self._groups[:at])
        reader = group.reader(Repairs() if repeated else repairs)
        if at == self._leader:
            self._reader = reader
        rows = in_si_units(reader.rows(), group, self._rig, repairs)
        if group.time is None:
            even = counted(rows, clock.nominal_period_s)
        else:
            alone, literal = len(self._groups) == 1, self._options.timing == "stamps"
            grid = Grid(group, clock.nominal_period_s, repairs, alone=alone, literal=literal)
            even = grid.segments(advancing(rows, group, clock, repairs))
        shifted = (replace(segment, start_s=segment.start_s + self._offsets_s[at]) for segment in even)
        return complete(bridge(shifted, group.title, repairs), group.title, "readings are missing", repairs)

    def _clock_offsets(self) -> Sequence[float]:
        if self._options.align_starts:
            return [self._timings[0].start_s - timing.start_s for timing in self._timings]
        given = self._options.clock_offsets_s
        if given and len(given) != len(self._groups):
            raise InputError(
                f"{self._title}: --clock-offsets gives {len(given)} offsets, and the number of clocks is "
                f"{len(self._groups)}; give one for each, in the order of the rig's sensors"
            )
        return given or [0.0] * len(self._groups)

    def _check_rate(self, rate_hz: float) -> None:
        period_s = min(timing.period_s for timing in self._timings)
        if abs(period_s * rate_hz - 1) > 0.05:
            raise InputError(
                f"{self._title}: its times give {_hertz(period_s)}, but --rate says {rate_hz:,g} Hz; "
                "leave --rate out, or add --timing rows to ignore the times"
            )


def _blocks(segment: Segment) -> Iterator[Block]:
    """Cut so that the flag, which holds for a whole block, marks little but the bridged samples."""
    spans = runs(segment.bridged)
    apart = spans[1:, 0] - spans[:-1, 1] > _JOINED_FLAGS
    edges = [*spans[:1, 0], *spans[1:, 0][apart], *spans[:-1, 1][apart], *spans[-1:, 1]]
    for first, stop in pairwise(sorted({0, len(segment), *map(int, edges)})):
        part = segment.part(first, stop, continues=segment.continues or first > 0)
        samples = np.ascontiguousarray(part.values).reshape(len(part), -1, 3)
        words = _GAP if part.bridged[0] else frozenset()
        yield Block(samples, 0, part.first_sample, part.start_s, part.period_s, restart=not part.continues, flags=words)


def _describe_table(clocks: Sequence[tuple[ClockGroup, Timing]]) -> Iterator[str]:
    """The lines for one file, given the groups that it holds."""
    table, marks = clocks[0][0].table, clocks[0][0].marks
    facts = [f"an export from {table.export.program}"] if table.export else []
    facts.append(table.source.kind)
    if table.source.separator is None:
        facts += [f"separated by {SEPARATORS[table.separator]}", _MARKS[marks.decimal]]
    facts.append(f"header on line {table.header_line}" if table.header_line else "no header")
    facts.append(f"data from line {table.first_line}")
    yield f"{table.path}: {', '.join(facts)}"

    used: set[int | None] = set()
    for group, timing in clocks:
        used |= {group.time, *group.columns}
        measured = "" if group.time is None else f"; {_hertz(timing.period_s)} from {timing.start_s:.6f} s"
        yield f"  time: {timing.description}{measured}"
        for at, sensor in enumerate(group.sensors):
            own = [index for index, channel in enumerate(group.channels) if channel // 3 == at]
            columns, units = [group.columns[index] for index in own], [group.units[index] for index in own]
            axes = ", ".join(AXES[group.channels[index] % 3] for index in own)
            numbers = ", ".join(str(column + 1) for column in columns)
            names = (
                f" ({listing(table.names[column].text for column in columns)})"
                if table.header or table.source.labels
                else ""
            )
            unit = units[0] if len(set(units)) == 1 else ", ".join(units)
            yield f"  sensor {sensor + 1}: {axes} from columns {numbers}{names}, in {unit}"
    ignored = [name.text or f"column {index + 1}" for index, name in enumerate(table.names) if index not in used]
    if ignored:
        yield f"  columns not used: {listing(ignored, 16)}"


def _hertz(period_s: float) -> str:
    return f"{float(f'{1 / period_s:.5g}'):,g} Hz"
