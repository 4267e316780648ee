"""Rows of rounded numbers as CSV. The text is what polars writes, at a fraction of the cost."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schemas.units import Floats
from streamer.compiled import inlined, long_kernel

Codes = NDArray[np.uint8]

_COMMA, _LINE_FEED, _MINUS, _POINT, _ZERO, _E = b",\n-.0e"
_PLACES = 9
_POWERS = 10 ** np.arange(16)
_TRIPLES = np.array([list(b"%03d" % each) for each in range(1000)], np.uint8)
_LARGEST = 1e15
"""A float tells all numbers of 15 digits apart. Polars writes larger ones with an exponent."""

_LONGEST_CELL = len("-.,") + 15 + _PLACES
_SMALL = 10_000
"""Below this many billionths, a number is written with an exponent."""


class Columns(NamedTuple):
    names: list[str]
    values: Floats
    """(rows, names)."""

    decimals: int
    """At most nine."""


def rounded(table: list[Columns]) -> dict[str, Floats]:
    return {
        name: np.round(column, decimals) + 0.0  # the sum turns −0 into 0
        for names, values, decimals in table
        for name, column in zip(names, values.T, strict=True)
    }


def csv_rows(table: list[Columns]) -> bytes | memoryview:
    """The `rounded` numbers, each in the fewest digits that give it back. There is no header."""
    groups = tuple(np.ascontiguousarray(columns.values) for columns in table)
    text = np.empty(sum(group.size for group in groups) * _LONGEST_CELL, np.uint8)
    length = _write(text, groups, tuple(columns.decimals for columns in table))
    if length >= 0:
        return text[:length].data
    import polars as pl  # slow to import, and a head's motion never needs it

    return pl.DataFrame(rounded(table)).write_csv(include_header=False).encode()


@inlined
def _put(text: Codes, at: int, code: int) -> int:
    """Like the others, it returns where the text now ends."""
    text[np.uint64(at)] = code  # unsigned, to spare the check for an index from the end
    return at + 1


@inlined
def _put_whole(text: Codes, at: int, number: int) -> int:
    if number < 10:
        return _put(text, at, _ZERO + number)
    length = 2
    while number >= _POWERS[length]:
        length += 1
    for place in range(length - 1, -1, -1):
        _put(text, at + place, _ZERO + number % 10)
        number //= 10
    return at + length


@inlined
def _put_fraction(text: Codes, at: int, billionths: int, places: int) -> int:
    """The point, and from one to `places` decimals."""
    first = at = _put(text, at, _POINT)
    rest, thousand = np.uint64(billionths), np.uint64(1000)
    for triple in (rest // (thousand * thousand), rest // thousand % thousand, rest % thousand):
        for place in range(3):
            at = _put(text, at, _TRIPLES[triple, place])
    at = first + places
    while text[np.uint64(at - 1)] == _ZERO and at > first + 1:
        at -= 1
    return at


@inlined
def _put_small(text: Codes, at: int, billionths: int) -> int:
    power = (billionths >= 10) + (billionths >= 100) + (billionths >= 1000)
    leading, rest = billionths // _POWERS[power], billionths % _POWERS[power]
    at = _put(text, at, _ZERO + leading)
    if rest:
        at = _put_fraction(text, at, rest * _POWERS[_PLACES - power], power)
    return _put(text, _put(text, _put(text, at, _E), _MINUS), _ZERO + _PLACES - power)


@inlined
def _fewest_billionths(size: float, whole: int) -> int:
    """The shortest fraction that reads back as this float, which is too large to have all its decimals."""
    for places in range(_PLACES + 1):
        units = np.rint((size - whole) * _POWERS[places])
        if whole + units / _POWERS[places] == size:
            break
    return int(int(units) * _POWERS[_PLACES - places])


@long_kernel
def _write(text: Codes, groups: tuple[Floats, ...], decimals: tuple[int, ...]) -> int:
    """Returns the length of the text, or −1 if a number is too large or is not finite."""
    at = 0
    for row in range(len(groups[0])):
        for index in range(len(groups)):
            group, places = groups[index], decimals[index]
            scale, step = _POWERS[places], _POWERS[_PLACES - places]
            for column in range(group.shape[1]):
                units = np.rint(group[row, column] * scale)
                size = abs(units) / scale
                if not size < _LARGEST:
                    return -1
                whole = int(size)
                if abs(units) < _LARGEST:
                    billionths = (int(abs(units)) - whole * scale) * step
                else:  # as a Unix time is
                    billionths = _fewest_billionths(size, whole)
                _put(text, at, _MINUS)
                at += units < 0
                if whole == 0 and 0 < billionths < _SMALL:
                    at = _put_small(text, at, billionths)
                else:
                    at = _put_fraction(text, _put_whole(text, at, whole), billionths, places)
                at = _put(text, at, _COMMA)
        _put(text, at - 1, _LINE_FEED)
    return at
