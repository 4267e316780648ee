import re
from dataclasses import replace
from itertools import cycle

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.signal import butter, filtfilt

from schemas.levels import Levels
from schemas.messages import Alert, Impact
from streamer.motion.result import NOT_RIGID, SATURATED, WARMING_UP
from tests.support.pulses import START_TIME, Signals, check, detector


def filtered_size(signal, rate_hz=3200):
    return np.linalg.norm(filtfilt(*butter(2, 2.0775 * 180, fs=rate_hz), signal, axis=0), axis=1)


def test_a_hard_hit_gives_an_alert_and_an_impact_with_filtered_peaks():
    signals = Signals().hit(0.3, g=100, rad_s2=3000)
    (alert,), (impact,) = signals.detect()
    size = filtered_size(signals.linear_g)
    assert (impact.sample, alert.sample) == (np.argmax(size >= 10), np.argmax(size >= 75))
    assert impact.time == pytest.approx(START_TIME + impact.sample / 3200, abs=1e-9)
    assert alert.time == pytest.approx(START_TIME + alert.sample / 3200, abs=1e-9)
    assert alert.reasons == ["linear_g"]
    assert alert.linear_g == pytest.approx(size[alert.sample], rel=1e-4)
    assert impact.peak_linear_g == pytest.approx(size.max(), rel=1e-4)
    assert impact.peak_angular_accel_rad_s2 == pytest.approx(3000, rel=1e-3)
    assert impact.peak_angular_velocity_rad_s == pytest.approx(3000 * 0.02 / np.pi, rel=0.01)
    assert (impact.location, impact.direction, impact.flags) == ("front", (-1, 0, 0), [])
    assert (impact.waveform.start_s, len(impact.waveform.linear_g)) == (-0.05, 641)
    assert (impact.processing.filter, impact.processing.method, impact.processing.after_s) == ("CFC 180", "fused", 0.15)
    assert alert.levels == impact.levels
    assert Impact.unpack(impact.pack()).model_dump() == impact.model_dump()


@pytest.mark.parametrize(
    ("hit", "levels", "impacts", "reasons"),
    [
        ({"g": 9.5, "rad_s2": 950}, {}, 0, None),
        ({"g": 10.5}, {}, 1, None),
        ({"rad_s2": 1050}, {}, 1, None),
        ({"rad_s2": 5000}, {}, 1, ["angular_accel_rad_s2"]),
        ({"g": 70}, {"linear_g": 65}, 1, ["linear_g"]),
        ({"g": 8}, {"linear_g": 6}, 1, ["linear_g"]),
        ({"g": 150, "rad_s2": 4000}, {"rule": "both"}, 1, None),
        ({"g": 80, "rad_s2": 9000}, {"rule": "both"}, 1, ["linear_g", "angular_accel_rad_s2"]),
    ],
)
def test_levels(hit, levels, impacts, reasons):
    alerts, found = Signals().hit(0.3, **hit).detect(**levels)
    assert len(found) == impacts
    assert [alert.reasons for alert in alerts] == ([reasons] if reasons else [])


def test_both_levels_may_be_passed_at_different_moments_of_one_window_but_not_of_two():
    (alert,), _ = Signals().hit(0.3, g=90).hit(0.4, rad_s2=5000).detect(rule="both")
    assert 0.4 < alert.time - START_TIME < 0.405
    assert alert.linear_g == pytest.approx(90, rel=0.01)
    alerts, impacts = Signals().hit(0.3, g=90).hit(0.46, rad_s2=5000).detect(rule="both")
    assert (len(alerts), len(impacts)) == (0, 2)


@pytest.mark.parametrize("rate_hz", [200, 950, 1000, 1600, 3200, 20_000])
def test_the_alert_needs_at_most_9_ms_of_further_samples(rate_hz):
    signals, finder = Signals(0.1, rate_hz).hit(0.05, g=100), detector()
    raised = [(n, event) for n in range(len(signals.time)) for event in finder.feed(*signals.piece(n, n + 1))]
    ((newest, alert),) = raised
    assert 0 <= newest - alert.sample <= 0.009 * rate_hz
    assert finder.undecided


@pytest.mark.parametrize("duration_s", [0.001, 0.002, 0.004, 0.03])
@pytest.mark.parametrize("peak_g", [74.9, 75.1])
def test_the_filtered_peak_decides_however_short_the_pulse(duration_s, peak_g):
    signals = Signals().hit(0.3, g=1, duration_s=duration_s)
    signals.linear_g *= peak_g / filtered_size(signals.linear_g).max()
    assert len(signals.detect()[0]) == (peak_g > 75)


def test_one_sample_at_full_scale_raises_no_alert():
    signals = Signals()
    signals.linear_g[1000, 0], signals.quality[1000] = 200, SATURATED
    alerts, (impact,) = signals.detect()
    assert (alerts, impact.flags) == ([], ["saturated", "suspect"])


def test_noise_that_only_the_raw_signal_carries_past_a_trigger_records_nothing():
    signals = Signals(10)
    signals.alpha += np.random.default_rng(1).normal(0, 300, signals.alpha.shape)
    assert np.linalg.norm(signals.alpha, axis=1).max() > 1000
    assert signals.detect() == ([], [])


@pytest.mark.parametrize("rule", ["either", "both"])
@pytest.mark.parametrize("range_g", [8, 16, 70])
def test_clipping_below_the_level_alerts_and_says_why(range_g, rule):
    signals = Signals().hit(0.3, g=100)
    signals.quality[signals.linear_g[:, 0] <= -range_g] = SATURATED
    signals.linear_g = signals.linear_g.clip(-range_g, range_g)
    (alert,), (impact,) = signals.detect(range_g=range_g, rule=rule)
    assert alert.reasons == alert.flags == impact.flags == ["saturated"]


def test_a_sensor_at_its_limit_on_a_still_head_raises_nothing():
    signals = Signals()
    signals.quality[:] = SATURATED
    assert signals.detect() == ([], [])


def test_the_window_is_extended_while_the_signal_is_above_a_trigger():
    _, (impact,) = Signals().hold(0.1, 0.5, g=15).hit(0.45, g=40).detect()
    assert impact.processing.after_s == pytest.approx(0.425, abs=0.002)
    assert impact.peak_linear_g == pytest.approx(55, rel=0.01)


@pytest.mark.parametrize("second_g", [30, 90])
def test_a_second_hit_is_seen_wherever_it_falls_around_the_end_of_the_window(second_g):
    for delay_s in np.arange(0.13, 0.2, 0.0025):
        alerts, impacts = Signals(0.6).hit(0.1, g=20).hit(0.1 + delay_s, g=second_g).detect()
        assert len(alerts) == (second_g > 75)
        assert impacts[-1].peak_linear_g == pytest.approx(second_g, rel=0.01)
        assert all(impact.flags == [] for impact in impacts)


def test_a_window_does_not_take_the_peak_of_the_one_before():
    _, impacts = Signals().hit(0.1, g=20).hit(0.23, g=120).hit(0.27, g=15).detect()
    assert [round(impact.peak_linear_g) for impact in impacts] == [120, 15]


def test_flags_are_those_of_the_samples_in_the_window():
    signals, finder = Signals().hit(0.3, g=30).hit(0.7, g=30), detector()
    signals.quality[:700], signals.quality[1300] = WARMING_UP, NOT_RIGID
    events = finder.feed(*signals.piece(0, 700, flags=frozenset({"shed"})))
    events += finder.feed(*signals.piece(700, 900, flags=frozenset({"gap"})))
    events += finder.feed(*signals.piece(900, 3200))
    assert [impact.flags for impact in check(events)[1]] == [["gap", "not_rigid"], []]


@pytest.mark.parametrize("how", ["flush", "restart", "reboot"])
@pytest.mark.parametrize(("stop", "alerted"), [(964, False), (972, True), (1200, True)])
def test_a_stream_that_ends_inside_a_window_still_gives_its_impact(how, stop, alerted):
    signals, finder = Signals().hit(0.3, g=100), detector()
    events = finder.feed(*signals.piece(0, stop))
    assert finder.undecided
    if how == "flush":
        events += finder.flush()
    else:
        events += finder.feed(*signals.piece(2000, 2100, restart=True, boot_id=7 if how == "restart" else 8))
    _, (impact,) = check(events)
    assert (impact.flags, impact.alert) == (["gap", "truncated"], alerted)
    assert (events[-1].boot_id, events[-1].last_sample) == (7, stop - 1)
    assert not finder.undecided
    assert finder.flush() == []


def test_a_stream_that_begins_inside_a_hit_is_flagged():
    _, (impact,) = Signals().hit(-0.006, g=100).detect()
    assert impact.flags == ["gap", "truncated"]


def test_a_pause_before_a_hit_changes_nothing():
    signals, finder = Signals().hit(0.3, g=100), detector()
    events = finder.feed(*signals.piece(0, 955)) + finder.flush() + finder.feed(*signals.piece(955, 3200))
    assert check(events)[1][0].waveform == signals.detect()[1][0].waveform


def test_a_peak_that_arrives_after_a_flush_is_not_lost():
    signals, finder = Signals().hit(0.3, g=100), detector()
    events = finder.feed(*signals.piece(0, 964)) + finder.flush() + finder.feed(*signals.piece(964, 3200))
    (_,), (_, rest) = check(events)
    assert rest.peak_linear_g == pytest.approx(100, rel=0.01)


@pytest.mark.parametrize("device_trigger_s", [-0.008, 0, 0.008])
def test_bursts_get_true_peaks_and_no_flag_for_the_silence_between_them(device_trigger_s):
    signals, finder, events = Signals(2).hit(0.3, g=100).hit(1.3, g=40), detector(), []
    for hit_s in (0.3, 1.3):
        first = round((hit_s + device_trigger_s - 0.05) * 3200)
        events += finder.feed(*signals.piece(first, first + 128, restart=True, flags=frozenset({"gap", "late"})))
        events += finder.feed(*signals.piece(first + 128, first + 640, flags=frozenset({"late"})))
    _, impacts = check(events + finder.flush())
    for burst, whole in zip(impacts, signals.detect()[1], strict=True):
        assert (burst.id, burst.flags) == (whole.id, ["late"])
        assert (burst.time, burst.peak_linear_g) == pytest.approx((whole.time, whole.peak_linear_g), abs=1e-9)


@pytest.mark.parametrize(("burst_s", "whole"), [(0.2, True), (0.18, False)])
def test_a_whole_burst_is_not_truncated_when_the_device_triggered_well_before_us(burst_s, whole):
    signals, finder = Signals(burst_s).hit(0.11, g=40), detector()
    assert finder.feed(*signals.piece(0, len(signals.time), restart=True)) == []
    assert finder.burst_complete == whole
    _, (impact,) = check(finder.flush())
    assert impact.flags == ([] if whole else ["gap", "truncated"])


def test_a_stream_that_stalls_is_not_taken_for_a_burst():
    finder = detector()
    finder.feed(*Signals().hit(0.3, g=40).piece(0, 1400))
    assert finder.undecided
    assert not finder.burst_complete


def test_new_levels_hold_from_the_next_window_on():
    signals, finder = Signals().hit(0.1, g=20).hit(0.2, g=60).hit(0.5, g=60), detector()
    events = finder.feed(*signals.piece(0, 500))
    finder.levels = Levels(linear_g=50, filter="CFC 60")
    for first in range(500, 3200, 100):
        events += finder.feed(*signals.piece(first, first + 100))
    _, impacts = check(events)
    assert [(each.levels.linear_g, each.processing.filter, each.alert) for each in impacts] == [
        (75, "CFC 180", False),
        (50, "CFC 60", True),
    ]


def test_lowered_levels_reach_the_samples_that_were_not_judged_yet():
    signals, finder = Signals().hit(0.3, g=8, duration_s=0.003), detector()
    events = finder.feed(*signals.piece(0, 972))
    finder.levels = Levels(linear_g=6)
    assert len(check(events + finder.feed(*signals.piece(972, 3200)))[0]) == 1


def test_a_burst_that_ends_in_a_second_hit_is_truncated():
    _, (impact,) = Signals(0.2).hit(0.05, g=30).hit(0.197, g=60).detect()
    assert "truncated" in impact.flags


def test_ids_and_samples_wrap_with_the_device_index():
    signals = Signals().hit(0.3, g=100)
    alert, window = detector().feed(*signals.piece(0, 3200, index=2**32 - 900, boot_id=0xBEEF))
    assert isinstance(alert, Alert)
    assert (window.id, window.measure().sample) == ("p07-0000beef-61", 61)
    assert 61 < alert.sample < 80
    assert re.fullmatch(r"[\w-]+", alert.id)


@pytest.mark.parametrize("rate_hz", [1, 20, 100, 800, 1000, 20_000, 50_000])
@pytest.mark.parametrize("samples", [1, 2, 50])
def test_any_window_at_any_rate_can_be_sent(rate_hz, samples):
    signals = Signals(samples / rate_hz, rate_hz).hold(0, np.inf, g=80, rad_s2=1e6)
    _, impacts = signals.detect()
    assert Impact.unpack(impacts[0].pack()).peak_linear_g == pytest.approx(80)
    assert ("unfiltered" in impacts[0].flags) == (rate_hz < 1000)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e200])
def test_a_value_that_is_no_number_hides_no_hit(value):
    signals = Signals().hit(0.3, g=100)
    signals.alpha[970, 1] = value
    (_,), (impact,) = signals.detect()
    assert "sensor_fault" in Impact.unpack(impact.pack()).flags


HITS = st.tuples(st.floats(0, 4.5), st.floats(0, 150), st.floats(0, 9000), st.sampled_from([0.002, 0.01, 0.2, 4]))


@given(
    hits=st.lists(HITS, min_size=1, max_size=8),
    cuts=st.lists(st.integers(0, 7200), max_size=30),
    step=st.integers(30, 5000),
    rule=st.sampled_from(["either", "both"]),
    name=st.sampled_from(["CFC 180", "CFC 60", "none"]),
)
def test_how_the_stream_is_cut_changes_nothing(hits, cuts, step, rule, name):
    signals = Signals(4.5, 1600)
    signals.alpha += np.random.default_rng(0).normal(0, 200, signals.alpha.shape)
    for hit in hits:
        signals.hit(*hit)
    signals.quality[signals.linear_g[:, 0] < -120] = SATURATED

    def outcome(cuts):
        alerts, impacts = signals.detect(cuts, rule=rule, filter=name)
        return [message.model_dump() | {"time": round(message.time * 1600)} for message in alerts + impacts]

    assert outcome([*cuts, *range(0, 7200, step)]) == outcome([])


@given(
    hits=st.lists(HITS, min_size=1, max_size=8),
    turns=st.lists(st.tuples(st.integers(1, 400), st.sampled_from("---fffcr")), min_size=1, max_size=40),
    rule=st.sampled_from(["either", "both"]),
)
@example(hits=[(0.0, 101.0, 0.0, 0.002)], turns=[(1, "-"), (1, "c")], rule="either")
def test_alerts_and_impacts_agree_through_flushes_restarts_and_clock_changes(hits, turns, rule):
    signals, finder, events, first = Signals(4.5, 1600), detector(rule=rule), [], 0
    for hit in hits:
        signals.hit(*hit)
    for count, turn in cycle(turns):
        stop = min(7200, first + count + 20)
        block, motion = signals.piece(first, stop, restart=turn == "r")
        events += finder.feed(replace(block, period_s=1 / 1543) if turn == "c" else block, motion)
        if turn == "f" or stop == 7200:
            events += finder.flush()
        if (first := stop) == 7200:
            break
    check(events)
