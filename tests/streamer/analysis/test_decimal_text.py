"""The compiled text of motion.csv, against polars."""

import numpy as np
import polars as pl
import pytest

from streamer.analysis.decimal_text import Columns, csv_rows, rounded


def table_of(values):
    """As many groups as motion.csv has, so that nothing more is compiled."""
    return [Columns([f"a{at}", f"b{at}"], values.reshape(-1, 2), each) for at, each in enumerate((9, 9, 6, 6, 6))]


def test_numbers_of_every_size_are_written_as_polars_writes_them():
    random = np.random.default_rng(1)
    sizes = [
        10 ** random.uniform(-11, 14.9, 20_000),
        10.0 ** np.arange(-11, 15),
        1_772_000_000 + np.arange(4000) / 3200,
        1_772_000_000 + np.arange(4096) / 4096,  # some lie halfway between two decimals
        [0, 0.9999999996, 9.9999996, 9.9996e-6, 5e-7, 1.5e-6],
    ]
    table = table_of(np.concatenate([*sizes, -np.concatenate(sizes)]))
    expected = pl.DataFrame(rounded(table)).write_csv(include_header=False)
    assert bytes(csv_rows(table)).decode().split("\n") == expected.split("\n")


@pytest.mark.parametrize("number", [np.nan, np.inf, -np.inf, 1e15, -1e200])
def test_a_number_beyond_the_compiled_range_is_still_written(number):
    cells = bytes(csv_rows(table_of(np.array([0.25, number])))).split(b",")
    np.testing.assert_allclose([float(cell) for cell in cells], [0.25, number] * 5)
