"""Times in every unit and state of repair."""

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamer.recordings.tables import files, resample
from tests.support.tables import HEADER, NAMES, RIG, assert_refused, cells, even, noise_g, read, save, smooth_g, text

COUNT = 3000
TIMES, READINGS = even(COUNT), noise_g(COUNT)
BODY = cells(None, READINGS)
PERIOD_S = TIMES[1]


@pytest.fixture(autouse=True, params=["one window", "many windows"])
def windows(request, monkeypatch):
    if request.param == "many windows":
        monkeypatch.setattr(resample, "WINDOW_ROWS", 700)
        monkeypatch.setattr(files, "CHUNK_CHARACTERS", 100_000)


def stamped(folder, times, name="Time[s]", form="{:.7f}", rows=slice(None), separator=","):
    body = [[form.format(time), *row] for time, row in zip(times, BODY, strict=False)]
    kept = body[rows] if isinstance(rows, slice) else [body[at] for at in rows]
    return save(folder, text([[name, *NAMES], *kept], separator))


@pytest.mark.parametrize(
    ("name", "scale"),
    [("time_ms", 1e3), ("t (µs)", 1e6), ("micros", 1e6), ("Zeit [ns]", 1e9), ("Time", 1e3), ("Czas", 1e6), ("t", 1)],
)
def test_units(tmp_path, name, scale):
    read(stamped(tmp_path, TIMES * scale, name)).assert_clean(TIMES, READINGS)


def test_a_unit_that_the_rate_does_not_settle(tmp_path):
    path = stamped(tmp_path, np.arange(COUNT), "Time")
    assert_refused(path, "has no unit", "--time-unit")
    result = read(path, time_unit="ms")
    result.assert_clean(even(COUNT, 1000), READINGS)
    assert "The recording's 1,000 Hz is used, not the rig file's 3,200 Hz" in result.description


def test_an_absurd_rate(tmp_path):
    assert_refused(stamped(tmp_path, TIMES * 1e6), "0.0032 Hz", "--columns")


def test_no_time_column(tmp_path):
    path = save(tmp_path, [NAMES, *BODY])
    read(path).assert_clean(TIMES, READINGS)
    read(path, rate=500.0).assert_clean(even(COUNT, 500), READINGS)


@pytest.mark.parametrize(
    "line", ["Sample rate: 1600 Hz", "# fs = 1.6 kHz", "Sampling frequency (Hz),1600", "ODR 1,600Hz"]
)
def test_a_rate_stated_above_the_table_wins(tmp_path, line):
    read(save(tmp_path, [[line], NAMES, *BODY])).assert_clean(even(COUNT, 1600), READINGS)


def test_a_counter_shows_lost_rows_and_wraps(tmp_path):
    result = read(stamped(tmp_path, np.arange(COUNT) % 256, "sample", "{}", np.delete(np.arange(COUNT), 1000)))
    assert result.flagged == [1000]
    np.testing.assert_allclose(result.times, TIMES, atol=1e-9)


@pytest.mark.parametrize(("name", "scale", "form"), [("timestamp", 1, "{:.6f}"), ("epoch_ns", 1e9, "{:.0f}")])
def test_unix_times(tmp_path, name, scale, form):
    times = TIMES + 1_772_600_000.25
    read(stamped(tmp_path, times * scale, name, form)).assert_clean(times, READINGS, 2e-6)


START = datetime(2026, 3, 4, 23, 59, 59, 500_000, UTC)


@pytest.mark.parametrize(
    ("form", "separator", "start_s"),
    [
        ("%Y-%m-%dT%H:%M:%S.%fZ", ",", START.timestamp()),
        ("%Y-%m-%d %H:%M:%S.%f", ",", START.timestamp()),
        ("%Y-%m-%d %H:%M:%S.%f", " ", START.timestamp()),
        ("%Y-%m-%d %H:%M:%S.%f%z", ",", START.timestamp()),
        ("%d.%m.%Y %H:%M:%S,%f", ";", 86399.5),
        ("%m/%d/%Y %I:%M:%S.%f %p", ",", 86399.5),
        ("%H:%M:%S.%f", ",", 86399.5),
        ("%M:%S.%f", ",", 3599.5),
    ],
)
def test_timestamps_through_midnight(tmp_path, form, separator, start_s):
    start = START.astimezone(timezone(-timedelta(hours=3.5))) if "%z" in form else START
    stamps = [(start + timedelta(seconds=time)).strftime(form) for time in TIMES]
    read(stamped(tmp_path, stamps, "When", "{}", separator=separator)).assert_clean(TIMES + start_s, READINGS, 2e-6)


def test_microseconds_that_wrap(tmp_path):
    micros = np.rint(TIMES * 1e6) + 2**32 - 400_000
    read(stamped(tmp_path, micros % 2**32, "time_us", "{:.0f}")).assert_clean(micros / 1e6, READINGS, 2e-6)


def test_of_two_time_columns_the_finer_is_used(tmp_path):
    rows = [[f"{time + 50:.2f}", f"{time * 1e6:.1f}", *row] for time, row in zip(TIMES, BODY, strict=True)]
    path = save(tmp_path, [["host_time_s", "device_time_us", *NAMES], *rows])
    read(path).assert_clean(TIMES, READINGS)
    read(path, time_column="host_time_s").assert_clean(TIMES + 50, READINGS, 0.006)
    assert_refused(path, "--time-column 'clock'", time_column="clock")


@pytest.mark.parametrize("rate_hz", [3200, 3086, 1600, 1010, 990, 800, 400])
@pytest.mark.parametrize("decimals", [5, 4, 3, 2])
def test_rounded_times(tmp_path, rate_hz, decimals):
    times = even(COUNT, rate_hz)
    result = read(stamped(tmp_path, times, form=f"{{:.{decimals}f}}"))
    result.assert_clean(times, READINGS, 10**-decimals)


def test_times_cut_to_milliseconds_give_the_nominal_rate_exactly(tmp_path):
    read(stamped(tmp_path, np.floor(TIMES * 1e3 + 1e-9), "millis", "{:.0f}")).assert_clean(TIMES, READINGS)


@pytest.mark.parametrize("jitter", [0.05, 0.2, 0.45])
def test_jittered_times(tmp_path, jitter):
    times = TIMES + np.random.default_rng(1).uniform(-jitter, jitter, COUNT) * PERIOD_S
    read(stamped(tmp_path, times)).assert_clean(TIMES, READINGS, PERIOD_S * 0.6)


@pytest.mark.parametrize("spacing_s", [0, 1e-5])
def test_packets_stamped_on_arrival(tmp_path, spacing_s):
    rows = np.arange(COUNT)
    delays_s = np.random.default_rng(2).uniform(0, 0.003, COUNT)[rows // 32]
    result = read(stamped(tmp_path, rows // 32 * 0.01 + delays_s + rows % 32 * spacing_s))
    result.assert_clean(TIMES, READINGS, 0.004)
    assert "evenly sampled" in result.warnings


@pytest.mark.parametrize("late_rows", [2, 12, 150])
def test_a_host_that_stalls_and_catches_up_loses_nothing(tmp_path, late_rows):
    times = TIMES.copy()
    times[1000 : 1000 + late_rows] = TIMES[1000 + late_rows] - np.arange(late_rows, 0, -1) * 1e-6
    read(stamped(tmp_path, times)).assert_clean(TIMES, READINGS, PERIOD_S)


def test_a_stale_time(tmp_path):
    times = TIMES.copy()
    times[[500, 1900]] = times[[499, 1899]]
    read(stamped(tmp_path, times)).assert_clean(TIMES, READINGS, 1e-6)


@pytest.mark.parametrize("copied", [[5, 699, 700, 2999], range(COUNT)])
def test_rows_written_twice(tmp_path, copied):
    result = read(stamped(tmp_path, TIMES, rows=sorted([*range(COUNT), *copied])))
    result.assert_clean(TIMES, READINGS)
    assert f"rows written twice, left out: {len(copied):,}" in result.warnings


def test_a_surplus_row_with_other_readings(tmp_path):
    rows = cells(TIMES, READINGS)
    result = read(save(tmp_path, [HEADER, *rows[:901], [rows[900][0], *BODY[0]], *rows[901:]]))
    result.assert_clean(TIMES, READINGS)
    assert "line 903" in result.warnings


def test_still_readings_under_coarse_times_are_not_copies(tmp_path):
    still = np.repeat(READINGS[:3], 1000, axis=0)
    read(save(tmp_path, [HEADER, *cells(TIMES, still, "{:.3f}")])).assert_clean(TIMES, still, 1e-3)


def test_a_polling_loop_is_interpolated(tmp_path):
    times = np.cumsum(np.random.default_rng(4).uniform(0.55, 1.45, COUNT)) * PERIOD_S
    result = read(save(tmp_path, [HEADER, *cells(times, smooth_g(times))]))
    assert (result.restarts, result.flagged, len(result.times)) == ([0], [], COUNT)
    assert "interpolated" in result.warnings
    np.testing.assert_allclose(result.g, smooth_g(result.times), atol=0.04)


def test_true_jitter_is_interpolated_on_request(tmp_path):
    times = TIMES + np.random.default_rng(1).uniform(-0.4, 0.4, COUNT) * PERIOD_S
    result = read(save(tmp_path, [HEADER, *cells(times, smooth_g(times))]), timing="stamps")
    np.testing.assert_allclose(result.g, smooth_g(result.times), atol=0.05)


def test_a_drifting_clock_changes_no_reading(tmp_path):
    times = TIMES + 0.004 * TIMES**2
    read(stamped(tmp_path, times)).assert_clean(times, READINGS, PERIOD_S)


def test_a_change_of_rate_restarts(tmp_path):
    times = np.cumsum(np.repeat([0.01, PERIOD_S, 0.01], [1800, 400, 800]))
    result = read(stamped(tmp_path, times))
    assert len(result.restarts) == 3
    np.testing.assert_allclose(result.g, READINGS, atol=1e-9)
    np.testing.assert_allclose(result.times, times, atol=1e-6)


@pytest.mark.parametrize("form", ["{:.7f}", "{:.3f}"])
def test_bursts_far_apart(tmp_path, form):
    times = TIMES + np.arange(COUNT) // 300 * 61.37
    result = read(stamped(tmp_path, times, form=form))
    assert len(result.restarts) == 10
    assert result.flagged == result.restarts[1:]
    np.testing.assert_allclose(result.g, READINGS, atol=1e-9)
    np.testing.assert_allclose(result.times, times, atol=1e-3 if "3" in form else 1e-7)


def test_one_lost_row_at_a_millisecond_is_not_taken_for_rounding(tmp_path):
    result = read(stamped(tmp_path, np.arange(COUNT), "ms", "{}", np.delete(np.arange(COUNT), 1500)))
    assert result.flagged == [1500]


def test_time_running_backward(tmp_path):
    path = stamped(tmp_path, np.append(TIMES[:2000], TIMES[:1000]))
    assert_refused(path, "line 2002", "backward", "--timing rows")
    read(path, timing="rows").assert_clean(TIMES, READINGS)


def test_time_standing_still(tmp_path):
    assert_refused(stamped(tmp_path, np.zeros(COUNT)), "does not advance", "--timing rows")


@settings(max_examples=15)
@given(st.lists(st.tuples(st.integers(1, 1900), st.integers(1, 40)), max_size=5), st.sampled_from([20, 1000, 3200]))
def test_lost_rows_are_bridged_only_if_few(tmp_path, losses, rate_hz):
    present = np.ones(2000, bool)
    for first, count in losses:
        present[first : first + count] = False
    rig = RIG.model_copy(update={"sample_rate_hz": rate_hz})
    result = read(stamped(tmp_path, even(2000, rate_hz), rows=np.flatnonzero(present)), rig)

    holes = np.flatnonzero(np.diff(present)).reshape(-1, 2) + 1
    long = holes[np.diff(holes)[:, 0] > max(1, 0.005 * rate_hz)]
    expected = [at for at in range(2000) if not any(first <= at < stop for first, stop in long)]
    assert result.indices.tolist() == expected
    assert result.restarts == [0, *long[:, 1]]
    assert {at for at in expected if not present[at]} | set(long[:, 1]) <= set(result.flagged)
    np.testing.assert_allclose(result.times, result.indices / rate_hz, atol=1e-7)
    np.testing.assert_allclose(result.g[present[result.indices]], READINGS[:2000][present], atol=1e-9)


@pytest.mark.parametrize("start_s", [2047, 3000, 4095])
def test_seconds_kept_in_a_32_bit_float(tmp_path, start_s):
    times, readings = even(6000) + start_s, noise_g(6000)
    rows = cells(times.astype(np.float32).astype(float), readings, "{:.6f}")
    read(save(tmp_path, [HEADER, *rows])).assert_clean(times, readings, 5e-4)


@pytest.mark.parametrize("form", ["04-Mar-2026 10:00:{:09.6f}", "4 March 2026 10:00:{:09.6f}", "10:00:00:{1:03.0f}"])
def test_named_months_and_milliseconds_after_a_colon(tmp_path, form):
    times, readings = even(600, 1000), noise_g()
    rows = [[form.format(time, time * 1000), *row] for time, row in zip(times, cells(None, readings), strict=True)]
    read(save(tmp_path, [["Time", *NAMES], *rows])).assert_clean(times + 36_000, readings, 1e-6)


def test_milliseconds_under_a_header_that_says_seconds(tmp_path):
    times, readings = even() * 1000, noise_g()
    path = save(tmp_path, [HEADER, *cells(times, readings)])
    assert_refused(path, "a factor of 1000", "--timing rows", "--rate 3.2")
    read(path, timing="rows").assert_clean(even(), readings)
    read(path, rate=3.2).assert_clean(times, readings)
