"""Laying a group's rows on an even grid of time, a window of rows at once.

Where the times fit a straight line, the readings pass unchanged and only the times are smoothed. Where they do not,
the readings are interpolated at the times as written.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from firmware_bridge.timeline.block_builder import BRIDGE_S
from schemas.errors import InputError
from schemas.units import Floats
from streamer.recordings.repairs import Repairs
from streamer.recordings.tables.cells import Mask, Rows
from streamer.recordings.tables.clock_groups import ClockGroup
from streamer.recordings.tables.sample_numbers import Cadence, Slots, find_cadence
from streamer.recordings.tables.segments import Segment, bridgeable
from streamer.recordings.tables.timing import clock_stands_still

WINDOW_ROWS = 16384
_FEWEST_ROWS = 256
_STEADY = 0.1
"""A piece has one rate if its times stray from a line by less than this share of its length."""


def counted(chunks: Iterator[Rows], period_s: float) -> Iterator[Segment]:
    """Rows that have no times, from zero on."""
    first = 0
    for rows in chunks:
        yield Segment(rows.values, first, first * period_s, period_s, first > 0, np.zeros(len(rows), bool))
        first += len(rows)


@dataclass(frozen=True, slots=True)
class _Piece:
    """Rows with no long gap among them."""

    rows: Rows
    slots: Slots
    telling: Mask

    def __getitem__(self, which: slice | Mask) -> "_Piece":
        return _Piece(self.rows[which], self.slots[which], self.telling[which])


class Grid:
    """`alone`: no other clock has to agree with this one, so each run may start at its first time as written.

    `literal`: the times are true, however uneven.
    """

    def __init__(
        self, group: ClockGroup, nominal_period_s: float, repairs: Repairs, *, alone: bool, literal: bool
    ) -> None:
        self._group = group
        self._nominal_s = nominal_period_s
        self._repairs = repairs
        self._alone = alone
        self._literal = literal
        self._last: Segment | None = None
        self._last_row: Rows | None = None
        self._continues = False
        self._shift_s = 0.0

    def segments(self, chunks: Iterator[Rows]) -> Iterator[Segment]:
        """A window is judged together with the next. It begins with the last row of the one before."""
        held: Rows | None = None
        for rows in chunks:
            held = Rows.joined(held, rows) if held else rows
            while len(held) >= 2 * WINDOW_ROWS:
                yield from self._window(held[: 2 * WINDOW_ROWS], WINDOW_ROWS)
                held = held[WINDOW_ROWS - 1 :]
        if held:
            yield from self._window(held, len(held))

    def _window(self, rows: Rows, stop: int) -> Iterator[Segment]:
        cadence = find_cadence(rows.times, self._nominal_s)
        if cadence is None:
            raise clock_stands_still(self._group, int(rows.lines[0]))
        last_slot = self._last.first_sample + len(self._last) - 1 if self._last else 0
        jumps = np.diff(cadence.slots[:stop], prepend=0 if self._last else -1)
        surplus = np.flatnonzero(jumps[1:] == 0) + 1
        if len(surplus):
            self._count("surplus rows with a repeated time, left out", len(surplus), rows.lines[surplus[0]])
        lost = np.flatnonzero(jumps > 1)
        if len(lost):
            self._count("places where the times show lost rows", len(lost), rows.lines[lost[0]])
        changes = cadence.rate_changes[:stop]
        self._count("changes of sample rate", changes.sum(), rows.lines[changes.argmax()])

        piece = _Piece(rows[:stop], cadence.slots[:stop] + last_slot, cadence.telling[:stop])
        breaks = (jumps - 1 > bridgeable(cadence.period_s)) | changes
        piece, breaks = piece[jumps > 0], breaks[jumps > 0]
        for first, end in pairwise(sorted({0, *np.flatnonzero(breaks).tolist(), len(breaks)})):
            self._continues &= not breaks[first]
            yield from self._lay(piece[first:end], cadence)

    def _lay(self, piece: _Piece, cadence: Cadence) -> Iterator[Segment]:
        count = len(piece.slots)
        start_s, period_s, strays = _line(piece, cadence.period_s)
        worst_s = float(strays.max())
        fits = worst_s <= cadence.tolerance_s or (
            not cadence.on_beat and np.quantile(strays, 0.95) <= cadence.tolerance_s and worst_s <= BRIDGE_S
        )
        steady = worst_s <= _STEADY * period_s * count + cadence.tolerance_s
        if not fits and count > _FEWEST_ROWS and (cadence.on_beat or cadence.coarse or not steady):
            yield from self._lay(piece[: count // 2], cadence)
            yield from self._lay(piece[count // 2 :], cadence)
            return
        if not fits and not steady and not self._literal and count > _FEWEST_ROWS // 4:
            raise InputError(
                f"{self._group.table.path}, line {piece.rows.lines[0]}: the times here are too uneven to give a "
                "sample rate; give --timing stamps if they are true, or --timing rows if the sampling was even"
            )
        if count > 1 and (worst_s > period_s / 1000 if self._literal else not fits and not cadence.coarse):
            self._count("unevenly timed rows, interpolated onto an even grid", count, piece.rows.lines[0])
            segment = self._interpolated(piece, period_s)
        else:
            if cadence.coarse or worst_s > period_s / 4:
                self._repairs.remark(
                    f"inexact {self._group.title}",
                    f"{self._group.title}: the times are rounded or jittered (from line {piece.rows.lines[0]}), so the "
                    "rows were taken as evenly sampled; --timing stamps interpolates at the times as written",
                )
            segment = self._unchanged(piece, start_s, period_s, strays)
        self._last, self._last_row, self._continues = segment, piece.rows[-1:], True
        yield segment

    def _unchanged(self, piece: _Piece, start_s: float, period_s: float, strays: Floats) -> Segment:
        first_s, span = float(piece.rows.times[0]), int(piece.slots[-1] - piece.slots[0])
        if not self._continues:
            pinned = (
                self._alone and abs(first_s - start_s) <= max(period_s, BRIDGE_S)
            ) or strays.max() < period_s / 100
            self._shift_s = first_s - start_s if pinned else 0.0
        end_s = start_s + span * period_s + self._shift_s
        first, start_s = self._beginning(piece, start_s + self._shift_s)
        steps = int(piece.slots[-1]) - first
        # Rounded times give the nominal rate only nearly; the clean file would give it exactly.
        doubt_s = 8 * math.sqrt(np.mean(strays**2) / len(strays)) + 4 * math.ulp(end_s) + 1e-9
        if abs(start_s + steps * self._nominal_s - end_s) <= doubt_s and abs(period_s / self._nominal_s - 1) < 0.01:
            period_s = self._nominal_s
        elif steps and abs((end_s - start_s) / steps / period_s - 1) < _STEADY:
            period_s = (end_s - start_s) / steps
        values = piece.rows.values
        if len(values) <= steps:
            values = np.full((steps + 1, values.shape[1]), np.nan)
            values[piece.slots - first] = piece.rows.values
        return Segment(values, first, start_s, period_s, self._continues, np.zeros(len(values), bool))

    def _interpolated(self, piece: _Piece, period_s: float) -> Segment:
        rows, slots = piece.rows, piece.slots
        first, start_s = self._beginning(piece, float(rows.times[0]))
        if self._continues and self._last_row:
            rows, slots = Rows.joined(self._last_row, rows), np.append(first - 1, slots)
        self._shift_s = 0.0
        count = int(slots[-1]) - first + 1
        if rows.times[-1] > start_s:
            period_s = (float(rows.times[-1]) - start_s) / (count - 1)
        times = start_s + np.arange(count) * period_s
        values = np.column_stack([np.interp(times, rows.times, column) for column in rows.values.T])
        interval = np.clip(np.searchsorted(rows.times, times), 1, len(slots) - 1)
        inside = (times > rows.times[interval - 1] + period_s / 2) & (times < rows.times[interval] - period_s / 2)
        values[inside & (np.diff(slots)[interval - 1] > 1)] = np.nan
        return Segment(values, first, start_s, period_s, self._continues, np.zeros(count, bool))

    def _beginning(self, piece: _Piece, start_s: float) -> tuple[int, float]:
        """The first sample's number and time. Within a run, each segment starts where the one before left off."""
        if self._last is None:
            return int(piece.slots[0]), start_s
        next_s = self._last.end_s + self._last.period_s
        if self._continues:
            return self._last.first_sample + len(self._last), next_s
        return int(piece.slots[0]), start_s if start_s > self._last.end_s else next_s

    def _count(self, what: str, number: int, line: int) -> None:
        self._repairs.count(self._group.title, what, number, f"on line {line}")


def _line(piece: _Piece, usual_period_s: float) -> tuple[float, float, Floats]:
    """The least-squares time of the piece's first row, its period, and how far each telling time strays from them."""
    telling = piece.telling if piece.telling.any() else np.arange(len(piece.slots)) == 0
    origin_s = float(piece.rows.times[0])
    slots, times = (piece.slots[telling] - piece.slots[0]).astype(float), piece.rows.times[telling] - origin_s
    centred = slots - slots.mean()
    period_s = float((centred * times).sum() / (centred * centred).sum()) if len(slots) > 1 else 0.0
    if period_s <= 0 or (len(slots) < 4 and not piece.telling.all()):
        period_s = usual_period_s
    offsets = times - slots * period_s
    return origin_s + float(offsets.mean()), period_s, np.abs(offsets - offsets.mean())
