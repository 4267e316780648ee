"""How a table writes its cells: what parts them, and how its numbers and times are read."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from schemas.errors import InputError
from streamer.recordings.repairs import quoted

SPACE = " "
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", SPACE: "spaces"}

MISSING = (
    *("", "nan", "-nan", "na", "n/a", "null", "none", "-", "--", "?", "."),
    *("inf", "-inf", "infinity", "-infinity", "ovf"),
    *("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?"),
)
"""What people and programs write, in lower case, where there is no reading."""

ISO_DATE = r"^\d{4}[-/.]\d{1,2}[-/.]\d{1,2}"
_DATE = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ][A-Za-z]{3,9}[- ]\d{2,4}"
CLOCK_TIME = (
    rf"^(?:(?P<date>{_DATE})[T _]+)?"
    r"(?:(?P<hours>\d{1,3}):)?(?P<minutes>\d{1,2}):(?P<seconds>\d{1,2}(?:[.,]\d+|:\d{3})?)"
    r"\s*(?P<half>[AaPp][Mm])?\s*(?P<zone>Z|UTC|[+-]\d\d(?::?\d\d)?)?$"
)
"""A time of day, perhaps with a date and a zone; or minutes and seconds."""

CELL = rf"(?:{_DATE}) \d{{1,2}}:\S+|\S+"
"""A cell between spaces. A date and its time of day stay together."""

GROUPING_SPACES = " '’\u00a0\u202f"

_NUMBER = re.compile(rf"[-+−]?(?:\d+(?:[.,{GROUPING_SPACES}]\d{{3}})*(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+−]?\d+)?", re.ASCII)
_CLOCK_TIME = re.compile(CLOCK_TIME)
_MAYBE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_MARK = re.compile("[.,]")
_LONGEST_NUMBER = 64


def is_number(cell: str) -> bool:
    return len(cell) <= _LONGEST_NUMBER and _NUMBER.fullmatch(cell) is not None


def is_clock_time(cell: str) -> bool:
    return _CLOCK_TIME.match(cell) is not None


def is_label(cell: str) -> bool:
    """Whether a row's first cell is a word, as in metadata, and not a time, a reading or the mark of a missing one."""
    return cell[:1].isalpha() and cell.lower() not in MISSING


def is_data(cells: Sequence[str]) -> bool:
    """Whether a line's cells could be a sample."""
    numbers = sum(map(is_number, cells))
    return numbers >= 3 and 2 * numbers >= sum(map(bool, cells))


def is_sample(cells: Sequence[str]) -> bool:
    """Whether a line is more like a sample than like text, though its readings may be spoilt or missing."""
    filled = [cell.lower() for cell in cells if cell]
    fitting = sum(is_number(cell) or cell in MISSING for cell in filled)
    return 2 * fitting > len(filled)


def split(line: str, separator: str) -> list[str]:
    """A line's cells, without quotes or the space around them."""
    if '"' in line:
        line = " ".join(line.split()) if separator == SPACE else line
        try:
            return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
        except csv.Error:
            return [line]
    return re.findall(CELL, line) if separator == SPACE else [cell.strip() for cell in line.split(separator)]


def find_separator(lines: Sequence[str]) -> str:
    """The first separator that finds about as many numbers as any. Spaces come last, since they also pad."""
    scores = {}
    for separator in SEPARATORS:
        rows = [split(line, separator) for line in lines]
        scores[separator] = sum(sum(map(is_number, row)) for row in rows if is_data(row))
    return next(separator for separator, score in scores.items() if score >= 0.6 * max(scores.values()))


@dataclass(frozen=True, slots=True)
class Marks:
    decimal: str
    """The point, the comma, or both if columns differ."""

    thousands: str = ""
    """A mark that is known to group thousands even in a number with no decimals."""


def find_marks(path: Path, columns: Iterable[Sequence[str]], decimal: str | None) -> Marks:
    """Work out the marks from columns of cells, or refuse if `1,234` could be read either way."""
    other = {".": ",", ",": "."}
    if decimal is not None:
        return Marks(decimal, other[decimal])
    certain: Counter[str] = Counter()
    doubtful: dict[str, str] = {}
    beside_integers = set()
    for column in columns:
        for cell in filter(is_number, column):
            marks = _MARK.findall(cell)
            if _MAYBE_THOUSANDS.fullmatch(cell):
                doubtful.setdefault(marks[0], cell)
            elif marks:
                certain[other[marks[-1]] if marks.count(marks[-1]) > 1 else marks[-1]] += 1
            else:
                beside_integers.add(cell)
    # A stray mark is a damaged cell, not a second convention.
    found = {mark for mark, count in certain.items() if count > certain.total() / 50}
    unsettled = [mark for mark in doubtful if mark not in found]
    if unsettled and (found or beside_integers or len(unsettled) > 1):
        example = doubtful[unsettled[0]]
        raise InputError(
            f"{path}: {quoted(example)} could have decimals or thousands; "
            "say which mark is the decimal one with --decimal point or --decimal comma"
        )
    return Marks("".join(sorted(found or unsettled)) or ".")


def to_numbers(cells: pl.Series, marks: Marks) -> pl.Series:
    """`cells` have no space around them."""
    plain = cells
    if marks.decimal == ",":
        # A point here is a thousands mark, or a mistake. It is never taken for a decimal one.
        plain = plain.str.replace(".", "!", literal=True)
    if "," in marks.decimal:
        plain = plain.str.replace(",", ".", literal=True)
    numbers = plain.cast(pl.Float64, strict=False)
    if numbers.null_count() == cells.null_count():
        return numbers
    odd = (numbers.is_null() & cells.is_not_null()).arg_true()
    return numbers.scatter(odd, _typeset(cells.gather(odd), marks))


def _typeset(cells: pl.Series, marks: Marks) -> pl.Series:
    """Numbers with a true minus sign, or with their thousands grouped."""
    other = {".": ",", ",": "."}.get(marks.decimal, "")
    decimal = f"[{marks.decimal}]"
    # Unless the user has said so, 1,234 could still have decimals; 1,234.5 and 1,234,567 cannot.
    forms = [
        rf"\d*(?:{decimal}\d*)?(?:[eE][-+]?\d+)?",
        rf"\d{{1,3}}(?:[{GROUPING_SPACES}{marks.thousands}]\d{{3}})+",
        rf"\d{{1,3}}(?:[{GROUPING_SPACES}{other}]\d{{3}})+(?:{decimal}\d*|[{GROUPING_SPACES}{other}]\d{{3}})",
    ]
    text = pl.col("cell").str.replace_all("−", "-", literal=True)
    number = text.str.replace_all(f"[{GROUPING_SPACES}{other}]", "").str.replace(",", ".", literal=True)
    readable = text.str.contains(f"^[-+]?(?:{'|'.join(forms)})$")
    return cells.to_frame("cell").select(pl.when(readable).then(number.cast(pl.Float64, strict=False))).to_series()


def to_seconds(cells: pl.Series) -> pl.Series:
    """Clock times as Unix seconds if the date begins with its year, and otherwise as seconds since midnight.

    01/02/2026 could be either of two days, so such a date is left out. A time without a zone is taken as UTC.
    """
    parts = cells.str.extract_groups(CLOCK_TIME).struct.unnest()
    hours = pl.col("hours").cast(pl.Float64, strict=False).fill_null(0)
    half = pl.col("half").str.to_lowercase()
    hours = pl.when(half.is_null()).then(hours).otherwise(hours % 12 + (half == "pm").cast(pl.Float64) * 12)
    date = pl.col("date").str.replace_all("[/.]", "-").str.to_date("%Y-%m-%d", strict=False).cast(pl.Int32)
    days = pl.when(pl.col("date").str.contains(ISO_DATE)).then(date).otherwise(0).cast(pl.Float64)
    zone = pl.col("zone").str.replace(":", "").str.pad_end(5, "0").cast(pl.Int32, strict=False).fill_null(0)
    zone_s = zone.sign() * (zone.abs() // 100 * 3600 + zone.abs() % 100 * 60)
    minutes = pl.col("minutes").cast(pl.Float64, strict=False)
    seconds = pl.col("seconds").str.replace("[,:]", ".").cast(pl.Float64, strict=False)
    return parts.select(days * 86400 + hours * 3600 + minutes * 60 - zone_s + seconds).to_series()
