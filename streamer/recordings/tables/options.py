"""What a user can say about a table that the table does not say itself."""

import math
from dataclasses import dataclass
from typing import Self, TypedDict

from schemas.errors import InputError
from streamer.recordings.tables.names import READING_UNITS, TIME_UNITS, parse_unit

SLOWEST_HZ = 0.5
FASTEST_HZ = 250_000


class ReadOptions(TypedDict, total=False):
    """Each key is a command-line option, with the value as typed. None is the same as leaving it out."""

    units: str | None
    time_unit: str | None
    time_column: str | None
    columns: str | None
    sensors: str | None
    decimal: str | None
    sheet: str | None
    timing: str | None
    rate: float | None
    clock_offsets: str | None


@dataclass(frozen=True, slots=True)
class TableOptions:
    """`ReadOptions`, checked and parsed."""

    units: str | None
    time_unit: str | None
    time_column: str | None
    columns: tuple[str, ...]
    sensors: tuple[str, ...]
    decimal: str | None
    sheet: str | None
    timing: str
    rate_hz: float | None
    align_starts: bool
    clock_offsets_s: tuple[float, ...]

    @classmethod
    def parse(cls, options: ReadOptions) -> Self:
        rate_hz = options.get("rate")
        if rate_hz is not None and not SLOWEST_HZ <= rate_hz <= FASTEST_HZ:
            raise InputError(f"--rate {rate_hz:g}: give a sample rate from {SLOWEST_HZ} to {FASTEST_HZ:,} Hz")
        timing = options.get("timing") or "auto"
        if timing not in ("auto", "stamps", "rows"):
            raise InputError(f"--timing {timing!r} is unknown; use auto, stamps or rows")
        marks = {None: None, "point": ".", ".": ".", "comma": ",", ",": ","}
        if options.get("decimal") not in marks:
            raise InputError(f"--decimal {options.get('decimal')!r} is unknown; use point or comma")
        offsets = options.get("clock_offsets")
        return cls(
            units=_unit("--units", options.get("units"), READING_UNITS, "g, m/s2, mg or counts"),
            time_unit=_unit("--time-unit", options.get("time_unit"), TIME_UNITS, "s, ms, us, ns or samples"),
            time_column=options.get("time_column"),
            columns=_items(options.get("columns")),
            sensors=_items(options.get("sensors")),
            decimal=marks[options.get("decimal")],
            sheet=options.get("sheet"),
            timing=timing,
            rate_hz=rate_hz,
            align_starts=offsets == "starts",
            clock_offsets_s=() if offsets == "starts" else _seconds(offsets),
        )


def _unit(option: str, text: str | None, allowed: frozenset[str], examples: str) -> str | None:
    if text is None:
        return None
    unit = parse_unit(text)
    if unit not in allowed:
        raise InputError(f"{option} {text!r} is unknown; use {examples}")
    return unit


def _items(text: str | None) -> tuple[str, ...]:
    return tuple(item.strip() for item in text.split(",")) if text else ()


def _seconds(text: str | None) -> tuple[float, ...]:
    try:
        offsets_s = tuple(map(float, _items(text)))
    except ValueError:
        offsets_s = (math.nan,)
    if not all(abs(offset_s) < 1e11 for offset_s in offsets_s):
        raise InputError(f"--clock-offsets {text!r}: give seconds for each clock, such as 0,0.002,0,-1.5, or starts")
    return offsets_s
