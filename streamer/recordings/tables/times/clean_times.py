"""Rows in SI units, with times that are all present and never run backward."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from schemas.errors import InputError
from schemas.rig import Rig
from schemas.units import Floats, G
from streamer.recordings.repairs import Repairs, quoted
from streamer.recordings.tables.clock_groups import ClockGroup
from streamer.recordings.tables.text.cells import Mask, Rows

_IMPOSSIBLE = 1e6 * G
_MOST_UNTIMED_ROWS = 100_000


@dataclass(frozen=True, slots=True)
class Clock:
    unit_s: float
    nominal_period_s: float
    wraps: tuple[float, ...] = ()
    """The values, in the column's unit, at which it may begin again from zero."""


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
