"""What a group's time column means (its unit, wraps and rate), and its rows with times that never run backward."""

import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from schemas.errors import InputError
from schemas.units import Floats
from streamer.recordings.repairs import Repairs, quoted
from streamer.recordings.tables.cells import Mask, Rows
from streamer.recordings.tables.clock_groups import ClockGroup
from streamer.recordings.tables.columns import counts_rows
from streamer.recordings.tables.dialect import ISO_DATE
from streamer.recordings.tables.names import SAMPLES, SECONDS
from streamer.recordings.tables.options import FASTEST_HZ, SLOWEST_HZ, TableOptions
from streamer.recordings.tables.sample_numbers import find_cadence

_ROWS_STUDIED = 4096
_RATE_AGREEMENT = 1.25
"""A unit is inferred only if it brings the file's rate within this factor of the rig's. Units are 1000 apart."""

_ONLY_SECONDS_HZ = (FASTEST_HZ / 1000, 50_000)
"""A time that gives such a rate in seconds can be in no other unit: in milliseconds it would be too fast to believe."""

_STATED_RATE = re.compile(
    r"\W*(?:sampl\w*[ _]*(?:rate|freq\w*)|(?:output[ _]*)?data[ _]*rate|odr|fs|rate|abtastrate)(?:_hz)?\W*?"
    r"(?:[\[(](?P<before>k?)hz[\])])?[\s:=,;\"]+(?P<number>\d+(?:[.,]\d+)?)\s*(?:[,;\t\"]*(?P<after>k?)hz\b.*|[\s,;\"]*)",
    re.IGNORECASE,
)

_MOST_UNTIMED_ROWS = 100_000


@dataclass(frozen=True, slots=True)
class Clock:
    unit_s: float
    nominal_period_s: float
    wraps: tuple[float, ...] = ()
    """The values, in the column's unit, at which it may begin again from zero."""


@dataclass(frozen=True, slots=True)
class Timing:
    clock: Clock
    start_s: float
    period_s: float
    """Near the start."""

    description: str


def find_timing(group: ClockGroup, nominal_hz: float, options: TableOptions) -> Timing:
    """Study the first rows. Refuses a time whose unit is in doubt."""
    table, time = group.table, group.time
    rate_hz, whose = options.rate_hz, "--rate"
    if rate_hz is None:
        rate_hz, whose = _stated_rate(group), "the lines above the table"
    if rate_hz is None:
        rate_hz, whose = nominal_hz, "the rig file"
    assumed = f"{rate_hz:,g} Hz is taken from {whose}"
    if time is None:
        reason = "not used (--timing rows)" if options.timing == "rows" else "no column"
        return Timing(Clock(1 / rate_hz, 1 / rate_hz), 0.0, 1 / rate_hz, f"{reason}; {assumed}")

    name, first = table.names[time], next(iter(table.column(time)), "")
    column = f"column {time + 1}" + (f", {quoted(name.text)}" if table.header else "")
    stated = name.unit if name.unit in SECONDS else None
    if stated and options.time_unit not in (None, stated):
        raise InputError(
            f"{table.place}: {quoted(name.text)} is in {stated}, but --time-unit says {options.time_unit}; "
            "leave --time-unit out or, if the header is wrong, replace it with --columns"
        )
    unit = stated or options.time_unit or name.unit
    if table.holds_clock_times(time):
        wraps = (86400.0,) if first.count(":") > 1 else (3600.0,)
        dated = re.match(ISO_DATE, first)
        meaning = "Unix seconds (UTC unless a zone is given)" if dated else "seconds on the clock, without a date"
        candidates = {f"timestamps, as {meaning}": Clock(1, 1 / rate_hz, () if dated else wraps)}
    elif unit == SAMPLES or (unit is None and counts_rows(table, time)):
        candidates = {f"counts samples; {assumed}": Clock(1 / rate_hz, 1 / rate_hz, (2.0**8, 2.0**16, 2.0**32))}
    elif unit in SECONDS:
        candidates = {f"in {unit}": _numeric(unit, rate_hz)}
    else:
        candidates = {f"in {unit}, to judge by the rate": _numeric(unit, rate_hz) for unit in ("s", "ms", "µs", "ns")}

    head = _first_rows(group)
    timings = [_measure(group, head, clock, f"{column}, {text}") for text, clock in candidates.items()]
    if len(timings) > 1:
        suited = [each for each in timings if _agrees(each.period_s, rate_hz)]
        if not suited and _ONLY_SECONDS_HZ[0] < 1 / timings[0].period_s < _ONLY_SECONDS_HZ[1]:
            suited = timings[:1]
        if len(suited) != 1:
            raise InputError(
                f"{table.place}: the time ({column}) has no unit, and its step of {timings[0].period_s:.4g} does not "
                f"fit {rate_hz:,g} Hz in any; add --time-unit s, ms, us, ns or samples, or --timing rows to ignore it"
            )
        timings = suited
    timing = timings[0]
    finding = f"{table.place}: the time ({timing.description}) gives {1 / timing.period_s:.4g} Hz"
    remedy = f"correct its unit with {'--columns' if stated else '--time-unit'}, or ignore it with --timing rows"
    if not SLOWEST_HZ <= 1 / timing.period_s <= FASTEST_HZ:
        raise InputError(f"{finding}, outside {SLOWEST_HZ} to {FASTEST_HZ:,} Hz; {remedy}")
    if any(_agrees(timing.period_s * slip, rate_hz) for slip in (1e-3, 1e3)):
        raise InputError(
            f"{finding}, a factor of 1000 from the {rate_hz:,g} Hz of {whose}; {remedy}; "
            f"if it is right, say so with --rate {round(1 / timing.period_s, 2):g}"
        )
    return timing


def _agrees(period_s: float, rate_hz: float) -> bool:
    return 1 / _RATE_AGREEMENT < period_s * rate_hz < _RATE_AGREEMENT


def _numeric(unit: str, rate_hz: float) -> Clock:
    """A microcontroller's count of milliseconds or microseconds wraps."""
    return Clock(SECONDS[unit], 1 / rate_hz, (2.0**16, 2.0**32) if unit in ("ms", "µs") else ())


def _stated_rate(group: ClockGroup) -> float | None:
    export = group.table.export
    if export and export.rate_hz and SLOWEST_HZ <= export.rate_hz <= FASTEST_HZ:
        return export.rate_hz
    for line in group.table.preamble:
        if match := _STATED_RATE.fullmatch(line[:200]):
            kilo = bool(match["before"] or match["after"])
            # 3,200 Hz has thousands, and 3,2 kHz has decimals.
            number = match["number"] if kilo else re.sub(r"^(\d{1,3})[.,](\d{3})$", r"\1\2", match["number"])
            rate_hz = float(number.replace(",", ".")) * (1000 if kilo else 1)
            if SLOWEST_HZ <= rate_hz <= FASTEST_HZ:
                return rate_hz
    return None


def _first_rows(group: ClockGroup) -> Rows:
    head = None
    with closing(group.reader(Repairs()).rows()) as chunks:
        for rows in chunks:
            head = Rows.joined(head, rows) if head else rows
            if len(head) >= _ROWS_STUDIED:
                break
    if head is None or np.isfinite(head.times).sum() < 2:
        first = "".join(group.table.column(group.time or 0)[:1])
        raise InputError(
            f"{group.table.place}: fewer than two rows have a time that can be read (the first is {quoted(first)}); "
            "choose another column with --time-column, or give --timing rows to do without"
        )
    return head


def _measure(group: ClockGroup, head: Rows, clock: Clock, description: str) -> Timing:
    # Each unit is tried with every wrap, so that a backward step is a fault in all of them or in none.
    lenient = Clock(clock.unit_s, clock.nominal_period_s, (*clock.wraps, 2.0**16, 2.0**32))
    times = Rows.joined(*advancing(iter([head]), group, lenient, Repairs())).times
    cadence = find_cadence(times.copy(), clock.nominal_period_s)
    if cadence is None:
        raise clock_stands_still(group, int(head.lines[0]))
    return Timing(clock, float(times[0]), cadence.period_s, description)


def clock_stands_still(group: ClockGroup, line: int) -> InputError:
    return InputError(
        f"{group.table.path}, line {line}: the time does not advance from here on; choose another column with "
        "--time-column, or give --timing rows to use the rig's rate"
    )


def advancing(chunks: Iterator[Rows], group: ClockGroup, clock: Clock, repairs: Repairs) -> Iterator[Rows]:
    """Put the times in seconds. A row without one gets it from its neighbours, and a row written twice is dropped."""
    unwrap = _Unwrapper(group, clock)
    copies = _CopyFinder()
    last: Rows | None = None
    waiting: Rows | None = None
    for fresh in chunks:
        in_seconds = Rows(fresh.lines, unwrap(fresh) * clock.unit_s, fresh.values)
        rows = Rows.joined(*filter(None, (last, waiting)), in_seconds)
        timed = np.flatnonzero(np.isfinite(rows.times))
        if not len(timed):
            repairs.count(group.title, "rows without a time, left out", len(rows), f"on line {rows.lines[0]}")
            continue
        repairs.count(group.title, "rows without a time, left out", timed[0], f"on line {rows.lines[0]}")
        rows, waiting = rows[timed[0] : timed[-1] + 1], rows[timed[-1] + 1 :]
        if len(waiting) > _MOST_UNTIMED_ROWS:
            raise InputError(
                f"{group.table.path}, line {waiting.lines[0]}: the times stop here; give --timing rows to do without"
            )
        if len(timed) < len(rows):
            untimed = np.isnan(rows.times)
            where = f"on line {rows.lines[untimed.argmax()]}"
            repairs.count(group.title, "missing times, filled in", untimed.sum(), where)
            rows.times[untimed] = np.interp(np.flatnonzero(untimed), timed - timed[0], rows.times[~untimed])
        copied = copies(rows)
        if copied.any():
            where = f"on line {rows.lines[copied.argmax()]}"
            repairs.count(group.title, "rows written twice, left out", copied.sum(), where)
            rows = rows[~copied]
        rows, last = rows[int(last is not None) :], rows[-1:]
        if len(rows):
            yield rows
    if waiting:
        repairs.count(group.title, "rows without a time, left out", len(waiting), f"on line {waiting.lines[0]}")


class _Unwrapper:
    """Counts on through a wrap or midnight, and refuses any other step backward."""

    def __init__(self, group: ClockGroup, clock: Clock) -> None:
        self._group = group
        self._wraps = clock.wraps
        self._last: float | None = None
        self._added = 0.0

    def __call__(self, rows: Rows) -> Floats:
        timed = np.flatnonzero(np.isfinite(rows.times))
        if not len(timed):
            return rows.times
        times = rows.times[timed]
        before = np.append(times[0] if self._last is None else self._last, times[:-1])
        added = np.zeros(len(rows))
        for index in np.flatnonzero(times < before):
            old, new = before[index], times[index]
            wrap = next((each for each in self._wraps if old < each and 0 < new + each - old < each / 16), None)
            if wrap is None:
                raise InputError(
                    f"{self._group.table.path}, line {rows.lines[timed[index]]}: the time runs backward, from "
                    f"{old:.15g} to {new:.15g}; if a new recording starts here, split the file; if the rows are in "
                    "order and only their times are wrong, give --timing rows"
                )
            added[timed[index]] = wrap
        total = self._added + np.cumsum(added)
        self._last, self._added = times[-1], total[-1]
        return rows.times + total


class _CopyFinder:
    """A row just like the one before is a copy, unless coarse times and quiet sensors explain it."""

    def __init__(self) -> None:
        self._has_changed = self._times_repeat = self._readings_repeat = False

    def __call__(self, rows: Rows) -> Mask:
        same_time = np.diff(rows.times) == 0
        same_readings = (rows.values[1:] == rows.values[:-1]).all(axis=1)
        self._has_changed |= not same_readings.all()
        self._times_repeat |= bool((same_time & ~same_readings).any())
        # Three readings can agree by chance; twelve noisy ones do not.
        self._readings_repeat |= rows.values.shape[1] < 12 or bool((same_readings & ~same_time).any())
        certain = self._has_changed and not (self._times_repeat and self._readings_repeat)
        return np.append(False, same_time & same_readings & certain)
