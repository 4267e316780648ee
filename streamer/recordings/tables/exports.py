"""What the software of laboratories' instruments writes above a table, and what that says about its columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from streamer.recordings.tables.dialect import is_number
from streamer.recordings.tables.names import parse_name

Row = Sequence[str]

SKIPPED = "-"

# ISO 13499's sixteen characters: the object, where on it, the quantity, the direction and the filter class.
_ISO_CODE = re.compile(r"\w\w(?P<place>\w{10})(?P<quantity>AC|AV|AA)(?P<axis>[XYZ])\w")
_ISO_QUANTITIES = {"AC": "", "AV": "angular velocity", "AA": "angular acceleration"}
_ENDAQ_COLUMN = re.compile(r"([XYZ]) \((\d+)g\)")


@dataclass(frozen=True, slots=True)
class Export:
    program: str
    header: int
    """The row that heads the columns. Nothing above it is a sample."""

    names: Row
    units: Row
    rate_hz: float | None = None

    ends_at_title: bool = False
    """Other tables may follow in the file, each under a title."""


def recognise(rows: Sequence[Row]) -> Export | None:
    """From the cells of a file's first lines that are not blank."""
    return _dts(rows) or _labview(rows) or _vicon(rows) or _endaq(rows)


def _dts(rows: Sequence[Row]) -> Export | None:
    """A row for each fact about the channels, then "Data Starts Here", then a header of serial numbers."""
    marker = _find(rows[:-1], "data starts here")
    if marker is None:
        return None
    facts = _facts(rows[:marker])
    header = marker + (not is_number(rows[marker + 1][0]))
    descriptions = facts.get("channel description", ())
    codes = next((row for key, row in facts.items() if re.fullmatch(r"(iso )?(channel )?code", key)), ())
    columns = list(zip_longest(descriptions, codes, rows[header], fillvalue=""))[1:]
    names = ["Time", *(_dts_name(*column) for column in columns)]
    units = ["s", *facts.get("engineering unit", ())[1:]]
    return Export("DTS", header, names, units, _number(facts.get("sample rate (hz)", ())))


def _dts_name(description: str, code: str, serial: str) -> str:
    """An X in a serial number is no axis, so a channel that has nothing else keeps only its number."""
    for text in (description, code):
        if iso := _ISO_CODE.fullmatch(text):
            place = re.sub("[XYZ]", lambda letter: str(ord(letter[0])), iso["place"])
            return f"{place} {_ISO_QUANTITIES[iso['quantity']]} {iso['axis']}"
        if parse_name(text, "g").axis:
            return text
    return description or serial.partition(":")[0]


def _labview(rows: Sequence[Row]) -> Export | None:
    """Two blocks of facts, each ended by "***End_of_Header***". The time is in X_Value, which may be left empty."""
    header = _find(rows, "x_value")
    if header is None or _find(rows[:header], "***end_of_header***") is None:
        return None
    facts = _facts(rows[:header])
    timed = header + 1 < len(rows) and bool(rows[header + 1][0])
    names = [("Time" if timed else SKIPPED) if name == "X_Value" else name for name in rows[header]]
    stated = zip_longest(names, facts.get("y_unit_label", ()), fillvalue="")
    period_s = _number(facts.get("delta_x", ()))
    # Data that had no times of its own is written with a step of 1.
    rate_hz = 1 / period_s if period_s and period_s != 1 else None
    time_unit = "s" if period_s != 1 else "samples"
    return Export("LabVIEW", header, names, [time_unit if name == "Time" else unit for name, unit in stated], rate_hz)


def _vicon(rows: Sequence[Row]) -> Export | None:
    """A title, the rate, a row of devices, the header and the units. Frames are the cameras', so they give no time."""
    header = _find(rows[:-1], "frame")
    if header is None or header < 2 or list(rows[header][1:2]) != ["Sub Frame"]:
        return None
    names, device = [SKIPPED, SKIPPED], ""
    for above, name in list(zip_longest(rows[header - 1], rows[header], fillvalue=""))[2:]:
        device = above or device
        names.append(name and f"{device} {name}")
    return Export("Vicon", header, names, rows[header + 1], _number(["", *rows[header - 2]]), ends_at_title=True)


def _endaq(rows: Sequence[Row]) -> Export | None:
    """In "X (100g)" the 100 is the sensor's range, and no scale."""
    for header, row in enumerate(rows[:20]):
        if len(row) > 3 and _ENDAQ_COLUMN.fullmatch(row[1]):
            return Export("enDAQ", header, [_ENDAQ_COLUMN.sub(r"\2 \1 [g]", name) for name in row], ())
    return None


def _find(rows: Sequence[Row], label: str) -> int | None:
    return next((index for index, row in enumerate(rows) if row and row[0].lower() == label), None)


def _facts(rows: Sequence[Row]) -> dict[str, Row]:
    return {row[0].lower(): row for row in rows if row}


def _number(fact: Row) -> float | None:
    """The first value after a fact's label."""
    text = next(filter(None, fact[1:]), "").replace(",", ".")
    return float(text) if re.fullmatch(r"\d*\.?\d+(?:[eE][-+]?\d{1,2})?", text) else None
