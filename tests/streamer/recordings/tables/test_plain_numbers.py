"""The compiled reader gives exactly Python's numbers, or leaves the text to the other readers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamer.recordings.tables.text.plain_numbers import plain_numbers

LIMITS = np.array([np.inf, 1e12])


@pytest.mark.parametrize("form", ["{:.0f}", "{:.3f}", "{:+.9f}", "{:.7e}", "{:.12G}"])
def test_numbers_are_correctly_rounded(form):
    random = np.random.default_rng(2)
    cells = [form.format(each) for each in random.normal(size=4000) * 10 ** random.uniform(-6, 5, 4000)]
    text = "".join(f"{first};{second}\n" for first, second in zip(cells[::2], cells[1::2], strict=True))
    _, numbers = plain_numbers(text.replace(".", ","), ";", ",", LIMITS)
    assert numbers.tobytes() == np.array([float(cell) for cell in cells]).tobytes()


def test_empty_lines_are_counted_and_a_last_separator_is_ignored():
    lines, numbers = plain_numbers("\n1,.5\n\n\n3.,-4,\n", ",", ".", LIMITS)
    assert (lines.tolist(), numbers.tolist()) == ([1, 4], [[1, 0.5], [3, -4]])


@pytest.mark.parametrize(
    "line",
    [
        *("1", "1,", ",2", "1,2,3", "1,2,,", "1;2", "1, 2", '1,"2"', "1,nan", "1,−2", "1,2g"),
        *("1,-", "1,.", "1,--2", "1,2.3.4", "1,2e", "1,e2", "1,2e+", "1,1e12"),
        *("1e23,2", "1e-23,2", "9007199254740993,2", "18446744073709551617,2", "1e18446744073709551617,2"),
    ],
)
def test_anything_else_is_left(line):
    assert plain_numbers(f"1,2\n{line}\n3,4\n", ",", ".", LIMITS) is None


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.text("0019.,-+e\n", max_size=12))
def test_whatever_is_read_is_what_python_reads(text):
    if found := plain_numbers(text + "\n", ",", ".", np.array([np.inf])):
        assert found[1][:, 0].tolist() == [float(line.removesuffix(",")) for line in text.split()]
