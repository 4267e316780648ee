"""Signals that never die down: no flood, and no missed hit."""

import tracemalloc

import numpy as np
import pytest

from tests.support.pulses import START_TIME, Signals, detector


def background(kind):
    """From 0.5 s to 15 s."""
    signals = Signals(16, 1600)
    on = signals.between(0.5, 15)
    noise = np.random.default_rng(2).standard_normal(signals.alpha.shape) * on[:, None]
    match kind:
        case "spin":
            signals.add(on, g=15)
        case "spin past the level":
            signals.add(on, g=100)
        case "false rotation":
            signals.add(on, rad_s2=20_000)
        case "vibration":
            signals.add(on * np.sin(2 * np.pi * 40 * signals.time), g=30)
        case "noise":
            signals.alpha += 900 * noise
        case "noise past the level":
            signals.alpha += 4000 * noise
        case "running at 16 times the scale":
            signals.add(on * (1 + 0.7 * np.sin(2 * np.pi * 2.5 * signals.time)), g=16)
    return signals


KINDS = {
    "spin": 0,
    "spin past the level": 1,
    "false rotation": 1,
    "vibration": 0,
    "noise": 0,
    "noise past the level": 1,
    "running at 16 times the scale": 0,
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_signal_that_never_dies_down_is_reported_at_its_start_only(kind):
    alerts, impacts = background(kind).detect()
    assert len(alerts) == KINDS[kind]
    assert impacts
    assert impacts[-1].time - START_TIME < 3.6
    assert max(impact.processing.after_s for impact in impacts) <= 1.25


@pytest.mark.parametrize("kind", KINDS)
def test_hard_hits_during_and_straight_after_it_each_raise_an_alert(kind):
    signals, times = background(kind), [5, 5.2, 5.4, 9.013, 15.02, 15.3]
    for time in times:
        signals.hit(time, g=90, direction=(0, 1, 0))
    alerts, _ = signals.detect()
    assert [alert.time - START_TIME for alert in alerts[KINDS[kind] :]] == pytest.approx(times, abs=0.005)


def test_a_hard_hit_raises_one_alert_wherever_it_falls_around_the_bound():
    for time in np.arange(1.05, 1.4, 0.007):
        alerts, impacts = Signals(2, 1600).hold(0.1, 2, g=15).hit(time, g=80).detect()
        assert len(alerts) == 1
        assert max(impact.peak_linear_g for impact in impacts) == pytest.approx(95, rel=0.01)


def test_a_spin_that_creeps_past_the_level_alerts_once():
    signals = Signals(20, 1000)
    (alert,), _ = signals.add(signals.time, g=5).detect()
    assert alert.time - START_TIME == pytest.approx(15, abs=0.01)


def test_the_triggers_come_back_down():
    _, (_, light) = Signals(4, 1600).hold(0.1, 3, g=50).hit(3.27, g=12).detect()
    assert light.peak_linear_g == pytest.approx(12, rel=0.01)


def test_a_long_series_of_separate_light_hits_is_recorded_in_full():
    signals = Signals(8.3, 1600)
    for index in range(40):
        signals.hit(0.1 + 0.2 * index, g=15)
    assert len(signals.detect()[1]) == 40


@pytest.mark.parametrize("g", [1, 50])
def test_memory_does_not_grow(g):
    signals, finder = Signals(0.04).hold(0, 1, g=g), detector()

    def feed(blocks):
        for number in blocks:
            finder.feed(*signals.piece(0, 128, index=128 * number, flags=frozenset({"late"} if number % 2 else ())))

    feed(range(200))
    tracemalloc.start()
    feed(range(200, 3200))
    kept, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept < 1_000_000  # all two minutes would take 37 MB
