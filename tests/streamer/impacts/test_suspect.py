from dataclasses import replace

import numpy as np
import pytest

from schemas import flags
from streamer.simulation.presets import mouthguard
from tests.benchmarks.suspect import marked
from tests.support.false_events import FALSE_EVENTS
from tests.support.pulses import Signals, check, detector


def upright(seconds=1.0, rate_hz=3200):
    signals = Signals(seconds, rate_hz)
    signals.linear_g[:, 2] = -1
    return signals


def haversine(signals, duration_s, at_s=0.6):
    return np.sin(np.pi * np.clip((signals.time - at_s) / duration_s, 0, 1)) ** 2


def test_about_half_of_false_events_or_more_are_marked_and_hardly_any_true_hit():
    false = {kind: list(map(bool, marked(mouthguard(), kind, 16))) for kind in FALSE_EVENTS}
    assert all(len(each) >= 12 and np.mean(each) >= 0.25 for each in false.values())
    assert np.mean(np.concatenate(list(false.values()))) >= 0.5
    true = marked(mouthguard(), "true hit", 20)
    assert len(true) == 20
    assert sum(map(bool, true)) <= 1


@pytest.mark.parametrize("rate_hz", [200, 400, 1000, 3200])
@pytest.mark.parametrize(("g", "rad_s2"), [(13, 0), (0, 1500), (15, 2000), (190, 9000)])
def test_a_plain_pulse_of_8_ms_is_spared_however_light_or_hard(g, rad_s2, rate_hz):
    signals = upright(rate_hz=rate_hz)
    _, (impact,) = signals.add(haversine(signals, 0.008), g, rad_s2).detect(trigger_g=5)
    assert (impact.suspect_reasons, flags.SUSPECT in impact.flags) == ([], False)


@pytest.mark.parametrize("name", ["CFC 180", "CFC 60", "none"])
def test_a_brief_pulse_is_marked_through_any_filter_and_alerts_all_the_same(name):
    signals = upright()
    (alert,), (impact,) = signals.add(haversine(signals, 0.003), 190).detect(filter=name, linear_g=50)
    assert (alert.flags, impact.flags, impact.suspect_reasons) == ([], [flags.SUSPECT], [flags.BRIEF_PULSE])


def test_ringing_that_moves_nothing_is_marked():
    signals = upright()
    _, (impact,) = signals.add(haversine(signals, 0.04) * np.sin(2 * np.pi * 90 * signals.time), 20, 1500).detect()
    assert impact.suspect_reasons == [flags.NO_VELOCITY_CHANGE]


def test_a_pulse_that_is_cut_off_is_not_judged():
    _, (impact,) = upright(0.302).hit(0.3, g=60).detect()
    assert impact.suspect_reasons == []


@pytest.mark.parametrize(("fall_s", "suspect"), [(0.15, False), (0.3, True), (1.0, True), (1.5, False)])
def test_a_fall_marks_the_alert_without_delaying_it(fall_s, suspect):
    signals = upright(2.5).hit(2, g=100)
    (sound,), _ = signals.detect()
    signals.linear_g[signals.between(2 - fall_s, 2), 2] = 0
    (alert,), (impact,) = signals.detect(cuts=range(0, 8000, 100))
    assert alert.suspect_reasons == impact.suspect_reasons == [flags.FREE_FALL] * suspect
    assert (alert.sample, alert.flags) == (sound.sample, [flags.SUSPECT] * suspect)


def test_a_logger_that_was_zeroed_at_rest_is_not_falling():
    _, impacts = Signals(1.5).hit(0.4, g=50).hit(0.9, g=50).detect()
    assert [impact.suspect_reasons for impact in impacts] == [[], []]


@pytest.mark.parametrize(
    ("worn", "suspect"),
    [("nnnn", True), ("ynnn", True), ("nnyy", True), ("ynyy", True), ("nyyy", False), ("yynn", False), ("????", False)],
)
def test_what_the_device_said_up_to_the_hit_counts_and_not_its_being_knocked_out(worn, suspect):
    signals, finder, events = upright().hit(0.47, g=100), detector(), []
    for quarter, said in enumerate(worn):
        block, motion = signals.piece(800 * quarter, 800 * quarter + 800)
        events += finder.feed(replace(block, worn={"y": True, "n": False, "?": None}[said]), motion)
    (alert,), (impact,) = check(events)
    assert alert.suspect_reasons == impact.suspect_reasons == [flags.NOT_WORN] * suspect
