"""Small pieces of linear algebra for the kernel. They work in place, on rows that are padded to whole SIMD vectors.

Where two rows differ in length, the shorter one counts.
"""

import numpy as np

from schemas.units import Floats
from streamer.compiled import helper
from streamer.motion.fused.layout import ATTITUDE, CACHE_LINE, PRODUCTS
from streamer.motion.fused.simd import SIMD_WIDTH, keep_rolled, simd, simd_zeros, total
from streamer.motion.paper import turned


@helper
def add_product(out: Floats, factor: float, left: Floats, right: Floats) -> None:
    """out += factor * left @ right. It goes by blocks of `left` of 3 by 3, and skips those that are all zero."""
    width = min(out.shape[1], right.shape[1])
    for i in range(0, len(left), 3):
        for k in range(0, len(right), 3):
            a, b, c = factor * left[i, k], factor * left[i, k + 1], factor * left[i, k + 2]
            d, e, f = factor * left[i + 1, k], factor * left[i + 1, k + 1], factor * left[i + 1, k + 2]
            g, h, m = factor * left[i + 2, k], factor * left[i + 2, k + 1], factor * left[i + 2, k + 2]
            if a or b or c or d or e or f or g or h or m:
                for j in range(0, width, SIMD_WIDTH):
                    at = simd(j)
                    x, y, z = right[k, at], right[k + 1, at], right[k + 2, at]
                    out[i, at] = out[i, at] + a * x + b * y + c * z
                    out[i + 1, at] = out[i + 1, at] + d * x + e * y + f * z
                    out[i + 2, at] = out[i + 2, at] + g * x + h * y + m * z


@helper
def mirror(matrix: Floats, first_row: int, last_row: int, first_column: int, last_column: int) -> None:
    """Fill a block of a symmetric matrix, of whole threes of columns, from the block across the diagonal."""
    for i in range(max(first_row, 0), last_row):  # `max` spares each entry the test for a negative index
        for j in range(max(first_column, 0), last_column, 3):
            keep_rolled()
            matrix[i, j], matrix[i, j + 1], matrix[i, j + 2] = matrix[j, i], matrix[j + 1, i], matrix[j + 2, i]


@helper
def zero_matrix(rows: int, width: int) -> Floats:
    """It starts on a cache line, so that no SIMD vector straddles two."""
    room = np.zeros(rows * width + SIMD_WIDTH)
    first = -np.int64(room.ctypes.data) % CACHE_LINE // room.itemsize
    return room[first : first + rows * width].reshape(rows, width)


@helper
def add(out: Floats, factor: float, source: Floats) -> None:
    """out += factor * source."""
    for j in range(0, min(len(out), len(source)), SIMD_WIDTH):
        out[simd(j)] += factor * source[simd(j)]


@helper
def scale(out: Floats, factor: float) -> None:
    for j in range(0, len(out), SIMD_WIDTH):
        out[simd(j)] *= factor


@helper
def dot(left: Floats, right: Floats) -> float:
    sums = simd_zeros()
    for j in range(0, min(len(left), len(right)), SIMD_WIDTH):
        sums += left[simd(j)] * right[simd(j)]
    return total(sums)


@helper
def square(value: float) -> float:
    """numba would compile `** 2` as a call to a general power."""
    return value * value


@helper
def levi_civita(i: int, j: int) -> tuple[int, float, int]:
    """The third axis k, the sign ε(i, j, k), which is 0 if i is j, and the term that holds ωᵢωⱼ."""
    if i == j:
        return i, 0.0, PRODUCTS + i
    k = 3 - i - j
    return k, 0.5 * (i - j) * (j - k) * (k - i), PRODUCTS + 3 + k


@helper
def turn(terms: Floats, x: float, y: float, z: float) -> None:
    """Q becomes Q exp(x, y, z), for a rotation vector in head axes."""
    attitude = terms[ATTITUDE], terms[ATTITUDE + 1], terms[ATTITUDE + 2], terms[ATTITUDE + 3]
    terms[ATTITUDE], terms[ATTITUDE + 1], terms[ATTITUDE + 2], terms[ATTITUDE + 3] = turned(attitude, (x, y, z))
