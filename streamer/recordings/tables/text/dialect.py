"""How a table writes its cells: what parts them, and what a number looks like."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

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
