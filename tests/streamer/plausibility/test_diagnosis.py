"""Each kind of mistake, as the readings of a recording show it. tests/benchmarks/diagnosis.py tries many more."""

from functools import cache

import numpy as np
import pytest

from schemas.units import G
from streamer.simulation.match import Hit, Match
from streamer.simulation.poses import uncalibrated
from streamer.simulation.presets import helmet, mouthguard, with_quiet_partners
from streamer.simulation.sensors import REALISTIC, Sensors
from tests.support import miswiring
from tests.support.miswiring import concluded
from tests.support.trials import nine_accelerometers

HARD = Hit(0.05, 70, 28, direction=(-1, 0.5, 0.3), axis=(0.5, 0.7, 0.6))
LIGHT = Hit(0.05, 15, 3, direction=(-1, 0.5, 0.3), axis=(0.5, 0.7, 0.6))


@cache
def in_play(preset):
    return miswiring.in_play(preset(), 1, 20)


def one_hit(rig, hit=HARD):
    """A file of 200 ms, as a laboratory saves it."""
    truth = Match(rig.sample_rate_hz, 0, [hit], np.inf).advance(round(0.2 * rig.sample_rate_hz))
    return Sensors(rig, 3, faults=REALISTIC).read(truth)


def with_sensors(rig, change):
    return rig.model_copy(update={"sensors": tuple(each.model_copy(update=change(each)) for each in rig.sensors)})


def likeliest(problem):
    return problem.partition(": ")[2].partition(". The readings cannot tell")[0]


@pytest.mark.parametrize(("preset", "first"), [(helmet, 0), (mouthguard, 2)])
def test_wrong_orders_and_reversed_axes_in_play(preset, first):
    samples = in_play(preset)
    for order in miswiring.WRONG_ORDERS[first::4]:
        assert miswiring.mends_order(concluded(preset(), [samples[:, order]]), order), order
    for channel in miswiring.AXES[first::4]:
        assert miswiring.mends_axis(concluded(preset(), [miswiring.reversed_axis(samples, *channel)]), *channel), (
            channel
        )


@pytest.mark.parametrize("seed", [2, 6, 7, 75, 119, 145])
def test_a_sound_rig_is_not_blamed(seed):
    assert miswiring.blame_of_sound_rig(seed, seconds=12) == []


def test_what_a_symmetric_layout_hides_is_admitted():
    problem = concluded(helmet(), [one_hit(helmet())[:, [1, 0, 2, 3]]], labels=("46", "48", "56", "57"))
    assert likeliest(problem) == "sensors 1 and 2 seem swapped; give --sensors 48,46,56,57"
    assert "cannot tell this from other causes: x of every sensor seems reversed" in problem


def test_a_rig_that_was_calibrated_in_the_wrong_order_has_only_its_positions_moved():
    true = uncalibrated(mouthguard(), 1)
    first, second, *others = (each.position_mm for each in true.sensors)
    places = iter([second, first, *others])
    problem = concluded(with_sensors(true, lambda _: {"position_mm": next(places)}), [miswiring.in_play(true, 1, 20)])
    assert likeliest(problem).endswith("set position_mm = [85, 10, 55] for sensor 1 and [83, -12, 43] for sensor 2")


def test_left_handed_axes():
    face_down = with_sensors(helmet(), lambda _: {"axes": ((1, 0, 0), (0, -1, 0), (0, 0, -1))})
    stated = with_sensors(helmet(), lambda _: {"axes": ((1, 0, 0), (0, 1, 0), (0, 0, -1))})
    assert likeliest(concluded(stated, [one_hit(face_down)])) == (
        "the rig file's axes are left-handed, and y of every sensor seems reversed; "
        "in the rig file, set axes = [[1, 0, 0], [0, -1, 0], [0, 0, -1]] for every sensor"
    )


def test_a_sensor_that_is_turned_gets_the_axes_that_it_has():
    axes = iter([np.eye(3), [[0, 1, 0], [-1, 0, 0], [0, 0, 1]], np.eye(3), np.eye(3)])
    true = with_sensors(mouthguard(), lambda _: {"axes": next(axes)})
    problem = concluded(mouthguard(), [one_hit(true)])
    assert likeliest(problem).endswith("set axes = [[0, 1, 0], [-1, 0, 0], [0, 0, 1]] for sensor 2")


@pytest.mark.parametrize("preset", [helmet, mouthguard])
@pytest.mark.parametrize(("unit", "factor"), [("inches", 25.4), ("centimetres", 10)])
def test_positions_in_another_unit(preset, unit, factor):
    stated = with_sensors(preset(), lambda each: {"position_mm": tuple(np.divide(each.position_mm, factor))})
    assert likeliest(concluded(stated, [in_play(preset)])).startswith(f"the positions seem to be in {unit}")


@pytest.mark.parametrize("stated_hz", [400, 800, 3200])
def test_a_wrong_rate(stated_hz):
    stated = helmet().model_copy(update={"sample_rate_hz": stated_hz})
    assert "; give --rate 1600," in likeliest(concluded(stated, [one_hit(helmet())]))


@pytest.mark.parametrize("hit", [HARD, LIGHT])
@pytest.mark.parametrize(
    ("factor", "words"), [(16, "16 times too large"), (G, "give --units m/s2"), (1 / G, "give --units g")]
)
def test_a_wrong_scale_in_a_short_file(hit, factor, words):
    problem = concluded(helmet(), [one_hit(helmet(), hit) * factor])
    assert problem.startswith("in the first 40 ms the rig reads")
    assert words in likeliest(problem)
    assert ("If the rig was falling" in problem) == (hit is LIGHT and factor < 1)


def test_offsets_that_all_sensors_share_are_not_taken_for_a_scale():
    resting = Sensors(helmet()).read(Match(1600, 0, [], np.inf).advance(3200))
    problem = concluded(helmet(), [resting + np.array([1.5, 0.4, -1.2]) * G])
    assert "the zero offsets or the scale" in problem
    assert "g_per_count" not in problem


def test_zeroed_channels_are_told_from_a_fall_by_how_long_they_last():
    resting = Sensors(helmet()).read(Match(1600, 0, [], np.inf).advance(4000))
    zeroed = resting - resting.mean(axis=0)
    problem = concluded(helmet(), [zeroed])
    assert "gravity is absent" in problem
    assert "g_per_count" not in problem
    assert "calibrate" not in problem
    assert not concluded(helmet(), [one_hit(helmet()) - resting.mean(axis=0)])


def test_a_reversed_channel_of_a_nine_accelerometer_array():
    problem = concluded(nine_accelerometers(), [miswiring.reversed_axis(in_play(nine_accelerometers), 1, 2)])
    assert miswiring.mends_axis(problem, 1, 2)


def test_swapped_sensors_of_a_mixed_rig_whose_quiet_ones_clip():
    rig = with_quiet_partners(helmet())
    problem = concluded(rig, [miswiring.in_play(rig, 1, 20)[:, [0, 1, 2, 3, 6, 5, 4, 7]]], labels=())
    assert likeliest(problem).startswith("sensors 5 and 7 seem swapped")


def test_two_mistakes_at_once_are_not_taken_for_one():
    spoilt = miswiring.reversed_axis(in_play(helmet), 0, 1)[:, [0, 2, 1, 3]]
    assert "no single mistake explains it" in concluded(helmet(), [spoilt])


@pytest.mark.parametrize("seed", range(3))
def test_bites_that_bend_a_sound_mouthguard_are_not_blamed_on_its_wiring(seed):
    random, samples = np.random.default_rng(seed), in_play(mouthguard).copy()
    for start in range(35_000, 64_000, 3000):
        samples[start : start + 64] += np.hanning(64)[:, None, None] * random.normal(0, 30 * G, (4, 3))
    watch, seen = miswiring.monitored(mouthguard(), [samples])
    assert seen == []
    assert not (finding := watch.conclude()) or not finding.causes


def test_a_knock_that_one_sensor_feels_is_not_blamed_on_its_scale():
    samples = one_hit(helmet(), Hit(1, 10))
    samples[80:110, 1] += np.outer(np.hanning(30), [20, -10, 5]) * G
    assert not concluded(helmet(), [samples])


@pytest.mark.parametrize("value", [np.nan, 1e30, 200 * G])
def test_wild_readings_raise_nothing(value):
    samples = one_hit(helmet())
    samples[100:] = value
    assert "seem" not in concluded(helmet(), [samples])
