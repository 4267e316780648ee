"""Lines of nothing but short numbers, as most loggers write them, read several times as fast as polars reads them."""

import numpy as np
from numpy.typing import NDArray

from schemas.units import Floats
from streamer.compiled import inlined, long_kernel

Codes = NDArray[np.uint8]

_LINE_FEED, _PLUS, _MINUS, _ZERO, _NINE, _SMALL_E, _CAPITAL_E = b"\n+-09eE"
# A float holds these integers and powers of ten exactly, so one product or quotient of them is correctly rounded.
_EXACT = 2**53
_POWERS = np.array([float(10**power) for power in range(23)])
_MOST_DIGITS = 18
"""More could overflow an integer."""


def plain_numbers(text: str, separator: str, mark: str, limits: Floats) -> tuple[NDArray[np.int64], Floats] | None:
    """The index and the numbers of each line that is not empty. `mark` is the decimal mark.

    None unless each has a number such as -0.39 or 1e-3 within each of `limits`, and at most a separator after them.
    """
    if not text.endswith("\n"):  # which is what stops every loop below
        return None
    codes = np.frombuffer(text.encode(), np.uint8)
    most_rows = len(codes) // (2 * len(limits)) + 1
    lines, numbers = np.empty(most_rows, np.int64), np.empty((most_rows, len(limits)))
    rows = _read(codes, ord(separator), ord(mark), limits, lines, numbers)
    return (lines[:rows], numbers[:rows]) if rows else None


@inlined
def _code(codes: Codes, at: int) -> int:
    return int(codes[np.uint64(at)])  # unsigned, to spare the check for an index from the end


@inlined
def _digits(codes: Codes, at: int, value: int) -> tuple[int, int]:
    """Append the digits from `at` on to `value`. Returns it, and where they end."""
    while _code(codes, at) >= _ZERO and _code(codes, at) <= _NINE:
        value = 10 * value + _code(codes, at) - _ZERO
        at += 1
    return value, at


@inlined
def _sign(codes: Codes, at: int) -> tuple[int, int]:
    code = _code(codes, at)
    return 1 - 2 * (code == _MINUS), at + ((code == _MINUS) | (code == _PLUS))


@inlined
def _number(codes: Codes, at: int, mark: int) -> tuple[float, int]:
    """The number that begins at `at`, or NaN if it is not a plain one, and where it ends."""
    sign, first = _sign(codes, at)
    mantissa, at = _digits(codes, first, 0)
    digits, power = at - first, 0
    if _code(codes, at) == mark:
        first = at + 1
        mantissa, at = _digits(codes, first, mantissa)
        digits, power = digits + at - first, first - at
    if _code(codes, at) == _SMALL_E or _code(codes, at) == _CAPITAL_E:
        direction, first = _sign(codes, at + 1)
        exponent, at = _digits(codes, first, 0)
        if not 0 < at - first <= _MOST_DIGITS:
            return np.nan, at
        power += direction * exponent
    if not 0 < digits <= _MOST_DIGITS or mantissa > _EXACT or abs(power) >= len(_POWERS):
        return np.nan, at
    return sign * (mantissa * _POWERS[power] if power > 0 else mantissa / _POWERS[-power]), at


@long_kernel
def _read(codes: Codes, separator: int, mark: int, limits: Floats, lines: NDArray[np.int64], numbers: Floats) -> int:
    """Fill `lines` and `numbers`. Returns the number of rows, or 0 at the first thing that is not plain."""
    at = line = rows = 0
    while at < len(codes):
        if _code(codes, at) != _LINE_FEED:
            for cell in range(len(limits)):
                number, at = _number(codes, at, mark)
                parted = _code(codes, at) == separator
                if not (abs(number) < limits[cell] and (parted or cell == len(limits) - 1)):
                    return 0
                numbers[rows, cell] = number
                at += parted
            if _code(codes, at) != _LINE_FEED:
                return 0
            lines[rows] = line
            rows += 1
        at += 1
        line += 1
    return rows
