"""A reference sensor's table: linear acceleration, with angular velocity or angular acceleration or both."""

import math
import re
import unicodedata
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Unpack

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

from firmware_bridge.block import Block
from schemas.errors import InputError
from schemas.units import Floats
from streamer.comparison.traces import ALPHA, LINEAR, OMEGA
from streamer.motion.result import Motion
from streamer.recordings.repairs import Repairs, listing, quoted
from streamer.recordings.tables.cells import CellReader, Rows
from streamer.recordings.tables.dialect import find_marks
from streamer.recordings.tables.header import Table, open_table
from streamer.recordings.tables.names import AXES, METRES_PER_S2, SECONDS, Name, words
from streamer.recordings.tables.options import FASTEST_HZ, ReadOptions, TableOptions

MOST_ROWS = 3_000_000
SLOWEST_HZ = 100

_LONGEST_BRIDGE_S = 0.005
_FEWEST_ROWS = 8
_NAMES = {LINEAR: "linear acceleration", OMEGA: "angular velocity", ALPHA: "angular acceleration"}
_EXAMPLE = "--reference-columns time_s,x_g,y_g,z_g,x_deg/s,y_deg/s,z_deg/s, with - for each column to skip"

# A ° or a ² that came through another code page is some other letter, or a question mark.
_ANGULAR_UNIT = re.compile(
    r"(?P<angle>rad|deg(?:rees?)?|d|(?:[^\x00-\x7f]|\?){1,2})(?:/|_|p|_?per_?)s(?:ec(?:ond)?)?"
    r"(?P<squared>\^?2|\*\*2|/s(?:ec)?|(?:[^\x00-\x7f]|\?){1,2}2?)?"
)
_AXIS = re.compile(r"(?:[a-w]|gyro?|ars|omega|alpha|rate|av|aa)?([xyz])")


@dataclass(frozen=True, slots=True)
class _Run:
    """Evenly spaced samples with no gap among them."""

    start_s: float
    period_s: float
    vectors: dict[int, Floats]
    """Those of LINEAR, ALPHA and OMEGA that were measured, each (n, 3) in SI units."""


@dataclass(frozen=True, slots=True)
class Reference:
    path: Path
    runs: list[_Run]
    description: list[str]
    warnings: list[str]

    @property
    def measures_omega(self) -> bool:
        return OMEGA in self.runs[0].vectors

    @property
    def spans(self) -> list[tuple[float, float]]:
        """The first and the last time of each unbroken part."""
        return [(run.start_s, run.start_s + len(run.vectors[LINEAR]) * run.period_s) for run in self.runs]

    def motion(self) -> Iterator[tuple[Block, Motion]]:
        """Each unbroken part as a detector takes it. What was not measured is derived from what was."""
        for run in self.runs:
            linear, alpha, omega = map(run.vectors.get, (LINEAR, ALPHA, OMEGA))
            assert linear is not None
            if alpha is None:
                alpha = _derivative(run.vectors[OMEGA], run.period_s)
            if omega is None:
                # The median is the sensor's offset, which would grow into a false spin.
                omega = cumulative_trapezoid(alpha - np.median(alpha, axis=0), dx=run.period_s, axis=0, initial=0)
            omega, alpha, linear = map(np.ascontiguousarray, (omega, alpha, linear))
            block = Block(np.empty((len(linear), 0, 3)), 0, 0, run.start_s, run.period_s, restart=True)
            yield block, Motion(np.empty((len(linear), 0)), omega, alpha, linear, np.zeros(len(linear), np.uint8))


def read_reference(path: Path, **given: Unpack[ReadOptions]) -> Reference:
    """Read the whole table, or raise `InputError`."""
    if not path.is_file():
        raise InputError(f"{path}: no such file; give --reference a table, such as a CSV export")
    try:
        return _read(path, TableOptions.parse(given))
    except InputError as error:
        # The reader of tables names the options that apply to the rig's recording.
        message = re.sub(r"--(columns|decimal|sheet|rate)\b", r"--reference-\1", str(error))
        raise InputError(message.replace("--timing rows", "--reference-rate")) from error


def _read(path: Path, options: TableOptions) -> Reference:
    table, repairs = open_table(path, options), Repairs()
    triads = _triads(table)
    columns = [column for triad in triads.values() for column in triad]
    time = None if options.rate_hz else _time_column(table)
    marks = find_marks(path, map(table.column, columns if time is None else [time, *columns]), options.decimal)
    rows = _all_rows(CellReader(table, time, columns, marks, repairs), path)
    whole = np.isfinite(rows.times) & np.isfinite(rows.values).all(axis=1)
    if not whole.all():
        repairs.count(path, "rows that lack a value, left out", (~whole).sum(), f"on line {rows.lines[whole.argmin()]}")
    if whole.sum() < _FEWEST_ROWS:
        causes = "".join(f"\n  {line}" for line in repairs.lines())
        raise InputError(f"{path}: only {whole.sum()} rows have a plain number in each column that is needed{causes}")

    if time is not None:
        times, timing = rows.times * _time_unit_s(table, time, rows), f"column {time + 1}"
    elif rate_hz := options.rate_hz or (table.export and table.export.rate_hz):
        times, timing = np.arange(len(rows)) / rate_hz, "the rows"
    else:
        raise InputError(f"{table.place}: no column is named as a time; give --reference-rate, or {_EXAMPLE}")
    scales = [_meaning(table.names[column])[1] for column in columns]
    runs = _runs(Rows(rows.lines, times, rows.values * scales)[whole], list(triads), path)

    description = [f"{path}: the reference, at {1 / runs[0].period_s:,.0f} Hz by {timing}"]
    for vector, triad in triads.items():
        names = [table.names[column] for column in triad]
        description.append(
            f"  {_NAMES[vector]}: x, y, z from {listing(n.text for n in names)}, in {names[0].unit_text}"
        )
    return Reference(path, runs, description, repairs.lines())


def _meaning(name: Name) -> tuple[int | None, float]:
    """Which vector a column belongs to, going by its unit, and the factor to SI units."""
    if name.unit in METRES_PER_S2:
        return LINEAR, METRES_PER_S2[name.unit]
    spelling = re.sub(r"[\s\[\]()]", "", unicodedata.normalize("NFKC", name.unit_text).lower())
    if unit := _ANGULAR_UNIT.fullmatch(spelling):
        return ALPHA if unit["squared"] else OMEGA, 1.0 if unit["angle"] == "rad" else math.radians(1)
    return None, 0.0


def _triads(table: Table) -> dict[int, list[int]]:
    """The columns of each vector that the table has, as x, y, z. Where the names give no axes, they come in order."""
    triads = {}
    for vector, quantity in _NAMES.items():
        columns = [at for at, name in enumerate(table.names) if name.text != "-" and _meaning(name)[0] == vector]
        if len(columns) == 3:
            axes = {_axis(table.names[at]): at for at in columns}
            triads[vector] = [axes[axis] for axis in AXES] if axes.keys() == set(AXES) else columns
        elif columns:
            found = listing(table.names[at].text for at in columns)
            raise InputError(f"{table.place}: {quantity} needs three columns, not {found}; choose with {_EXAMPLE}")
    if LINEAR not in triads or len(triads) < 2:
        lacking = "angular velocity or acceleration, such as deg/s or rad/s2"
        if LINEAR not in triads:
            lacking = "linear acceleration, such as g or m/s2"
        raise InputError(f"{table.place}: no column has a unit of {lacking}; name the columns, as in {_EXAMPLE}")
    return triads


def _axis(name: Name) -> str | None:
    return name.axis or next((match[1] for word in words(name.text) if (match := _AXIS.fullmatch(word))), None)


def _time_column(table: Table) -> int | None:
    return next((at for at, name in enumerate(table.names) if name.is_time or table.holds_clock_times(at)), None)


def _time_unit_s(table: Table, time: int, rows: Rows) -> float:
    """A time with no unit is in whichever one gives a rate from 100 Hz up to 100 kHz."""
    name = table.names[time]
    if table.holds_clock_times(time):
        return 1.0
    if name.unit in SECONDS:
        return SECONDS[name.unit]
    step = float(np.diff(rows.times[np.isfinite(rows.times)][:100]).mean())
    if name.unit is None and step != 1:  # a step of 1 may count samples
        for unit_s in 1, 1e-3, 1e-6, 1e-9:
            if 1e-3 < step * unit_s * SLOWEST_HZ <= 1.001:
                return unit_s
    raise InputError(f"{table.place}: {quoted(name.text)} has no unit of time; give --reference-rate, or {_EXAMPLE}")


def _all_rows(reader: CellReader, path: Path) -> Rows:
    parts, count = [], 0
    with closing(reader.rows()) as chunks:
        for rows in chunks:
            parts.append(rows)
            if (count := count + len(rows)) > MOST_ROWS:
                raise InputError(f"{path}: over {MOST_ROWS:,} rows; export a shorter part of the reference")
    return Rows.joined(*parts) if parts else Rows(np.empty(0, np.int64), np.empty(0), np.empty((0, 0)))


def _runs(rows: Rows, vectors: list[int], path: Path) -> list[_Run]:
    """Split at the gaps, and lay each part on an even grid."""
    steps_s = np.diff(rows.times)
    if (steps_s < 0).any():
        line = rows.lines[1 + (steps_s < 0).argmax()]
        raise InputError(f"{path}, line {line}: the time runs backward; if a new recording starts here, split the file")
    if not (steps_s > 0).any():
        raise InputError(f"{path}: the time does not advance; give --reference-rate to ignore the times")
    usual_s = float(np.median(steps_s[steps_s > 0]))
    gaps = 1 + np.flatnonzero(steps_s > max(_LONGEST_BRIDGE_S, 2.5 * usual_s))
    runs = []
    for first, stop in pairwise([0, *gaps, len(rows)]):
        times, values = rows.times[first:stop] - rows.times[first], rows.values[first:stop]
        if len(times) < _FEWEST_ROWS or not times[-1]:
            continue
        grid, period_s = np.linspace(0, times[-1], len(times), retstep=True)
        # Times that repeat, or that stray by less than half a step, were only rounded.
        if (np.diff(times) > 0).all() and np.abs(times - grid).max() > 0.45 * period_s:
            values = CubicSpline(times, values)(grid)
        split = dict(zip(vectors, np.split(values, len(vectors), axis=1), strict=True))
        runs.append(_Run(float(rows.times[first]), float(period_s), split))
    if not runs or not all(0.99 * SLOWEST_HZ <= 1 / run.period_s <= FASTEST_HZ for run in runs):
        raise InputError(
            f"{path}: its times step by {usual_s:.3g} s, and a reference must run unbroken at {SLOWEST_HZ} to "
            f"{FASTEST_HZ:,} Hz; check the time's unit, or give --reference-rate"
        )
    return runs


def _derivative(signal: Floats, period_s: float) -> Floats:
    """By a spline, since a plain difference reads an 8 ms pulse 5% low at 1000 Hz."""
    times = np.arange(len(signal)) * period_s
    slope: Floats = CubicSpline(times, signal)(times, 1)
    return slope
