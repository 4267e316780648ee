"""Missing cells and torn lines."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from schemas.errors import InputError
from streamer.recordings.tables import files, resample
from tests.support.tables import HEADER, NAMES, assert_refused, cells, even, noise_g, read, save, text

TIMES, READINGS = even(), noise_g()


def body(timed=True):
    return cells(TIMES if timed else None, READINGS)


@pytest.mark.parametrize("mark", ["", "NaN", "NA", "#N/A", "null", "-", "inf", "ERR", "1.2.3", "1e99"])
def test_a_missing_cell_is_bridged_and_flagged(tmp_path, mark):
    rows = body()
    rows[100][5] = mark
    result = read(save(tmp_path, [HEADER, *rows]))
    expected = READINGS.copy()
    expected[100, 4] = (READINGS[99, 4] + READINGS[101, 4]) / 2
    np.testing.assert_allclose(result.g, expected, atol=1e-9)
    assert (result.flagged, result.restarts) == ([100], [0])
    assert "line 102, under '2Y[g]'" in result.warnings


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize(("count", "restarts"), [(16, [0]), (17, [0, 209])])
def test_only_five_milliseconds_are_bridged(tmp_path, monkeypatch, timed, count, restarts):
    monkeypatch.setattr(resample, "WINDOW_ROWS", 200)
    monkeypatch.setattr(files, "CHUNK_CHARACTERS", 2500)
    rows = body(timed)
    for row in rows[192 : 192 + count]:
        row[-1] = ""
    result = read(save(tmp_path, [HEADER if timed else NAMES, *rows]))
    assert result.restarts == restarts
    assert result.flagged == (list(range(192, 208)) if count == 16 else [209])
    assert len(result.g) == (600 if count == 16 else 583)
    np.testing.assert_allclose(result.g[:, :11], READINGS[result.indices, :11], atol=1e-9)
    np.testing.assert_allclose(result.times, TIMES[result.indices], atol=1e-9)


def test_nothing_is_invented_at_the_ends(tmp_path):
    rows = body()
    rows[0][1] = rows[-1][2] = ""
    result = read(save(tmp_path, [HEADER, *rows]))
    assert result.indices.tolist() == list(range(1, 599))
    assert "left out because readings are missing: 2" in result.warnings


def test_a_sensor_that_never_reads(tmp_path):
    rows = [[*row[:4], "", "", "", *row[7:]] for row in body()]
    assert_refused(save(tmp_path, [HEADER, *rows]), "at no time", "'2X[g]'")


def test_a_missing_time(tmp_path):
    rows = body()
    rows[7][0] = rows[8][0] = ""
    read(save(tmp_path, [HEADER, *rows])).assert_clean(TIMES, READINGS)


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("separator", ", ")
@pytest.mark.parametrize(
    "damage", [lambda row: row[:3] + row[4:], lambda row: row + row, lambda row: ["nan"] * len(row)]
)
def test_a_damaged_line_is_never_read_into_the_wrong_columns(tmp_path, timed, separator, damage):
    rows = body(timed)
    rows[300] = damage(rows[300])
    result = read(save(tmp_path, text([HEADER if timed else NAMES, *rows], separator)))
    assert result.flagged == [300]
    np.testing.assert_allclose(result.g[300], (READINGS[299] + READINGS[301]) / 2, atol=1e-9)
    np.testing.assert_allclose(np.delete(result.g, 300, 0), np.delete(READINGS, 300, 0), atol=1e-9)


@pytest.mark.parametrize("cut", [2, 5, 8, 9, 40, 90])
def test_a_torn_last_line(tmp_path, cut):
    result = read(save(tmp_path, text([HEADER, *body()])[:-cut]))
    result.assert_clean(TIMES[:-1], READINGS[:-1])
    assert "line 601" in result.warnings


def test_a_footer_labelled_in_a_column_that_is_not_read(tmp_path):
    rows = [["21.5", *row] for row in body(timed=False)]
    read(save(tmp_path, [["Temp", *NAMES], *rows, ["Mean", *rows[0][1:]]])).assert_clean(TIMES, READINGS)


def test_a_second_table_of_another_width(tmp_path):
    rows = cells(even(3000), noise_g(3000))
    path = save(tmp_path, [HEADER, *rows[:2000], *[row[:7] for row in rows[2000:]]])
    assert_refused(path, "line 2002", "split the file")


def test_a_sentinel_is_pointed_out(tmp_path):
    rows = body()
    rows[50][1] = "-9999"
    assert "far beyond the rig's 200 g" in read(save(tmp_path, [HEADER, *rows])).warnings


SMALL = text([HEADER, *body()[:60]]).encode()
JUNK = st.sampled_from([b"", b",", b"\n", b'"', b" ", b";", b"-", b"e9", b"9999999", b"\xff", b"\x00", b":", b"x"])


@given(st.lists(st.tuples(st.integers(0, len(SMALL)), st.integers(0, 200), JUNK), min_size=1, max_size=6))
def test_any_damage_gives_sound_blocks_or_a_refusal(tmp_path, edits):
    content = SMALL
    for at, length, junk in edits:
        content = content[:at] + junk + content[at + length :]
    try:
        result = read(save(tmp_path, content))
    except InputError as error:
        assert "recording.csv" in str(error)
    else:
        assert np.isfinite(result.g).all()
        assert (np.diff(result.times) > 0).all()
        assert (np.diff(result.indices) > 0).all()


@pytest.mark.parametrize("header", [[], [["X", "Y", "Z"]]])
@pytest.mark.parametrize("row", [["NaN"] * 3, ["#DIV/0!"] * 3, ["0.1", "0.2?", "0.3"]])
def test_a_sensor_that_starts_late_keeps_its_place_without_times(tmp_path, header, row):
    readings = noise_g()
    bodies = [cells(None, readings[:, first : first + 3]) for first in range(0, 12, 3)]
    bodies[1][:4] = [row] * 4
    result = read([save(tmp_path, header + body, f"{at}.csv") for at, body in enumerate(bodies, 1)], units="g")
    np.testing.assert_allclose(result.g, readings[4:], atol=1e-9)
    assert "samples left out because readings are missing: 4" in result.warnings


def test_files_without_times_that_differ_by_one_row_are_warned_of(tmp_path):
    bodies = [cells(None, noise_g()[:, first : first + 3]) for first in range(0, 12, 3)]
    del bodies[2][300]
    result = read([save(tmp_path, body, f"{at}.csv") for at, body in enumerate(bodies, 1)], units="g")
    assert "3.csv differ in length" in result.warnings


def test_empty_lines_do_not_shift_the_line_that_is_named(tmp_path):
    rows = cells(even(), noise_g())
    rows[300][5] = ""
    result = read(save(tmp_path, [HEADER, *rows[:100], [], [], *rows[100:]]))
    assert "missing readings: 1 (on line 304, under '2Y[g]')" in result.warnings
    assert result.flagged == [300]


def test_a_long_line_does_not_hide_a_short_one(tmp_path):
    rows = cells(even(), noise_g())
    del rows[200][3]
    rows[400].append("")
    assert read(save(tmp_path, [HEADER, *rows])).flagged == [200]
