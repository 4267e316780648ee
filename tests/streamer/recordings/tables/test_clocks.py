"""A file, or a time column, for each sensor."""

from itertools import zip_longest

import numpy as np
import pytest

from streamer.recordings.tables import resample
from tests.support.tables import HEADER, assert_refused, cells, even, noise_g, read, save, smooth_g

TIMES, READINGS = even(), noise_g()
DIFFERING = [even(1000), even(950, 3086) + 0.0011, even(1040, 3290) - 0.0007, even(500, 1600) + 0.0002]


@pytest.fixture(autouse=True)
def small_windows(monkeypatch):
    monkeypatch.setattr(resample, "WINDOW_ROWS", 400)


def own(sensor, times, readings):
    return cells(times, readings[:, 3 * sensor : 3 * sensor + 3])


def files(folder, bodies, names="1234", header=("t_s", "x_g", "y_g", "z_g")):
    return [save(folder, [header, *rows], f"acc{name}.csv") for name, rows in zip(names, bodies, strict=True)]


def test_one_clock_passes_unchanged(tmp_path):
    paths = files(tmp_path, [own(sensor, TIMES, READINGS) for sensor in range(4)])
    for given in (paths, paths[::-1]):
        result = read(given)
        result.assert_clean(TIMES, READINGS)
        assert result.warnings == ""


def test_files_without_numbers_go_in_the_order_given(tmp_path):
    paths = files(tmp_path, [own(sensor, None, READINGS) for sensor in range(4)], ["_r", "_l", "_top", "_f"], "XYZ")
    read(paths, units="g").assert_clean(TIMES, READINGS)


def test_two_sensors_to_a_file(tmp_path):
    rows = [HEADER, *cells(TIMES, READINGS)]
    halves = [save(tmp_path, [[r[0], *r[7:]] for r in rows], "a.csv"), save(tmp_path, [r[:7] for r in rows], "b.csv")]
    read(halves).assert_clean(TIMES, READINGS)


@pytest.mark.parametrize("together", [False, True])
def test_clocks_that_differ_in_phase_and_rate(tmp_path, together):
    bodies = [own(sensor, times, smooth_g(times)) for sensor, times in enumerate(DIFFERING)]
    paths = files(tmp_path, bodies)
    if together:
        header = [f"{name}{sensor}_{'s' if name == 't' else 'g'}" for sensor in "1234" for name in "txyz"]
        rows = [[cell for part in parts for cell in part] for parts in zip_longest(*bodies, fillvalue=[""] * 4)]
        paths = save(tmp_path, [header, *rows])
    result = read(paths)
    shared = DIFFERING[0][(DIFFERING[0] >= 0.0011) & (DIFFERING[0] <= DIFFERING[1][-1])]
    np.testing.assert_allclose(result.times, shared, atol=1e-7)
    np.testing.assert_allclose(result.g, smooth_g(shared), atol=0.005)
    assert (len(result.restarts), result.flagged) == (1, [])


def test_the_fastest_clock_leads(tmp_path):
    clocks = DIFFERING[3], *DIFFERING[:3]
    result = read(files(tmp_path, [own(sensor, times, smooth_g(times)) for sensor, times in enumerate(clocks)]))
    assert result.blocks[0].period_s == 1 / 3200
    np.testing.assert_allclose(result.g, smooth_g(result.times), atol=0.005)


def test_clocks_with_their_own_zeros(tmp_path):
    paths = files(tmp_path, [own(sensor, TIMES + 100 * sensor, READINGS) for sensor in range(4)])
    assert_refused(paths, "at no time", "--clock-offsets starts")
    assert_refused(paths, "2 offsets", clock_offsets="0,1")
    for options in ({"clock_offsets": "starts"}, {"clock_offsets": "0,-100,-200,-300"}, {"timing": "rows"}):
        read(paths, **options).assert_clean(TIMES, READINGS)


@pytest.mark.parametrize(("late_s", "phrase"), [(0, None), (0.02, "+20.0 ms"), (0.09, "hardly at all")])
def test_a_hit_that_the_clocks_disagree_on(tmp_path, late_s, phrase):
    def hit(at_s):
        return READINGS / 10 + 50 * np.exp(-(((TIMES - at_s) / 0.003) ** 2))[:, None]

    result = read(files(tmp_path, [own(sensor, TIMES, hit(0.07 + late_s * (sensor == 2))) for sensor in range(4)]))
    if phrase:
        assert f"acc3.csv shows {phrase}" in result.warnings
        assert "--clock-offsets" in result.warnings
    else:
        assert result.warnings == ""


def test_one_sensor_with_gaps_and_an_early_end(tmp_path):
    bodies = [own(sensor, TIMES, READINGS) for sensor in range(4)]
    del bodies[2][550:], bodies[2][300:400], bodies[2][100:102]
    result = read(files(tmp_path, bodies))
    assert result.indices.tolist() == [*range(300), *range(400, 550)]
    assert (result.restarts, result.flagged) == ([0, 400], [100, 101, 400])
    assert "only what they share is used" in result.warnings


def test_sets_of_files_that_make_no_rig(tmp_path):
    paths = files(tmp_path, [own(sensor, TIMES, READINGS) for sensor in range(4)])
    assert_refused(paths[:3], "3 sensors", "give them all")
    untimed = save(tmp_path, [["x_g", "y_g", "z_g"], *own(3, None, READINGS)], "acc4.csv")
    assert_refused([*paths[:3], untimed], "acc4.csv", "--timing rows")
    whole = [save(tmp_path, [HEADER, *cells(TIMES, READINGS)], name) for name in ("a.csv", "b.csv")]
    assert_refused(whole, "one at a time")
