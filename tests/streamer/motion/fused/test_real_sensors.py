"""Sensors that warm up, are not read at one instant, glitch, differ in range, or lack an axis."""

import numpy as np
import pytest

from schemas.errors import InputError
from schemas.units import G
from streamer import Estimator
from streamer.motion.result import SATURATED
from streamer.simulation.match import Hit, Match
from streamer.simulation.presets import with_quiet_partners
from streamer.simulation.sensors import IDEAL, REALISTIC, Faults, Sensors
from tests.support.trials import (
    RIGS,
    altered,
    coverage,
    game,
    joined,
    nine_accelerometers,
    play,
    rms,
    size,
    with_sensors,
)

HELMET = RIGS["helmet"]


def omega_error(motion, truth):
    return rms(size(motion.angular_velocity - truth.angular_velocity)[truth.time > 6])


@pytest.mark.parametrize(("offset_g", "loss"), [(0.05, 1.25), (0.01, 1.5)])
@pytest.mark.parametrize("thermometer", [False, True])
def test_warming_is_followed(offset_g, loss, thermometer):
    """With an `offset_g` of 0.01, the drift is nine times what the rig file allows for."""
    rig, truth = altered(HELMET, sample_rate_hz=800, offset_g=offset_g), game(800, seconds=50).truth
    sensors, estimator = Sensors(rig, faults=Faults(warming_c=15)), Estimator(rig)
    blocks = enumerate(np.split(sensors.read(truth), 50))
    motion = joined(
        [estimator.update(each, None, sensors.temperature_c(at) if thermometer else None) for at, each in blocks]
    )
    assert omega_error(motion, truth) < loss * omega_error(Estimator(rig).update(Sensors(rig).read(truth)), truth)
    assert coverage(motion, truth, truth.time > 6) > 0.9


def test_a_temperature_carries_the_offsets_over_a_gap():
    rig, truth = altered(HELMET, sample_rate_hz=400), game(400, seconds=150).truth
    sensors = Sensors(rig, faults=Faults(warming_c=15))
    readings = sensors.read(truth)

    def false_alpha(temperature_c):
        estimator = Estimator(rig)
        for second in range(30):
            estimator.update(readings[400 * second :][:400], None, temperature_c(second))
        estimator.restart()
        motion = estimator.update(readings[-80:], None, temperature_c(150))
        return size((motion.angular_acceleration - truth.angular_acceleration[-80:]).mean(0))

    assert false_alpha(sensors.temperature_c) < false_alpha(lambda _: None) / 2


def false_rotation(specimen, rig, faults, seed=0):
    """For each of some short linear hits: the largest false α, and the impact's flags."""
    hits = [Hit(1 + second, 90, 0, 0.008, (1, second - 2, 1)) for second in range(5)]
    truth = Match(1600, seed, hits).advance(6 * 1600)
    impacts = play(rig, Sensors(specimen, seed, faults=faults).read(truth))[2]
    return [impact.peak_angular_accel_rad_s2 for impact in impacts], [impact.flags for impact in impacts]


@pytest.mark.parametrize("seed", range(3))
def test_delays_are_learnt_from_two_hits(seed):
    false_alphas, flags = false_rotation(HELMET, HELMET, Faults(in_turn=True), seed)
    assert false_alphas[0] > 250
    assert max(false_alphas[2:]) < 100
    assert flags == [[]] * 5


@pytest.mark.parametrize("delays_us", [(0, 150, 300, 450), (-230, 80, 230, -80), (0, 0, -1200, -1200), (0, 0, 0, 1200)])
def test_stated_delays_are_honoured_from_the_start(delays_us):
    rig = with_sensors(HELMET, [{"delay_us": delay_us} for delay_us in delays_us])
    # The simulator is exact only for sensors that are read early, and a delay common to all changes no peak.
    specimen = with_sensors(HELMET, [{"delay_us": delay_us - max(delays_us)} for delay_us in delays_us])
    false_alphas, flags = false_rotation(specimen, rig, IDEAL)
    assert max(false_alphas) < 100 < false_rotation(specimen, HELMET, IDEAL)[0][0]
    assert flags == [[]] * 5


@pytest.mark.parametrize("faults", [Faults(clock_error=0.01), REALISTIC])
@pytest.mark.parametrize(("name", "omega_rad_s", "percent"), [("helmet", 0.45, 1.5), ("mouthguard", 1.2, 5)])
def test_true_hits_on_real_sensors_are_measured_and_not_doubted(faults, name, omega_rad_s, percent):
    rig = RIGS[name]
    match = game(rig.sample_rate_hz)
    motion, _, impacts = play(rig, Sensors(rig, 1, faults=faults).read(match.truth))
    assert omega_error(motion, match.truth) < omega_rad_s
    assert 100 * match.peak_errors(impacts)[:, :2].mean(0).max() < percent
    assert len(impacts) == len(match.hit_times)
    assert {flag for impact in impacts for flag in impact.flags} <= {"glitch"}


def test_the_deviation_stays_honest_when_glitches_reach_the_estimator():
    truth = game(1600).truth
    motion = Estimator(HELMET).update(Sensors(HELMET, faults=Faults(glitches_per_s=0.5)).read(truth))
    assert coverage(motion, truth, truth.time > 3) > 0.92


def test_a_mixed_rig_has_the_quiet_of_one_kind_and_the_range_of_the_other():
    rig, match = with_quiet_partners(RIGS["mouthguard"]), game(3200)
    readings = Sensors(rig, faults=Faults(warming_c=15, in_turn=True)).read(match.truth)
    assert (np.abs(readings) >= rig.clip_limits()).sum() > 100
    motion, _, impacts = play(rig, readings)
    assert omega_error(motion, match.truth) < 0.25
    assert 100 * match.peak_errors(impacts).mean(0).max() < 2.5
    assert [impact.flags for impact in impacts] == [[]] * len(match.hit_times)


def test_quiet_sensors_that_clip_are_a_saturation_where_the_others_cannot_stand_in():
    rig = with_sensors(HELMET, [{}] + [{"range_g": 16}] * 3)
    truth = Match(1600, 0, [Hit(1, 60, 20, direction=(1, 1, 1))]).advance(2400)
    assert (Estimator(rig).update(Sensors(rig).read(truth)).quality & SATURATED).any()


def test_an_array_of_nine_measures_hits_whatever_its_absent_channels_hold():
    rig, match = nine_accelerometers(), game(3200)
    readings = Sensors(rig).read(match.truth)
    motion, _, impacts = play(rig, readings)
    assert (100 * match.peak_errors(impacts).mean(0) < (1, 3, 12)).all()
    assert [impact.flags for impact in impacts] == [[]] * len(match.hit_times)
    readings[:, ~rig.present()] = np.random.default_rng(0).uniform(-300 * G, 300 * G, (len(readings), 3))
    np.testing.assert_allclose(Estimator(rig).update(readings).angular_velocity, motion.angular_velocity, atol=1e-9)
    with pytest.raises(InputError, match="needs all three axes of every sensor; use 'fused'"):
        Estimator(rig, "sqrt-ao")


def test_ideal_sensors_of_fewer_axes_are_not_taken_for_stuck():
    rig = altered(nine_accelerometers(), noise_g_per_root_hz=0, offset_g=0, gain_error=0, g_per_count=0.0062)
    truth = Match(3200, 0, [Hit(0.6, 60, 30, axis=(1, 1, 1))], still_s=np.inf).advance(2300)
    readings = Sensors(rig, placement_mm=0).read(truth)
    readings[:, 0, 1] = 0
    estimator = Estimator(nine_accelerometers())
    estimator.update(readings)
    assert estimator.faulty_sensors == ()


@pytest.mark.parametrize("method", ["fused", "sqrt-ao", "ao"])
@pytest.mark.parametrize(("zero_g", "peak_g", "clips"), [(254, 150, False), (254, 199, True), (110, 120, True)])
def test_a_converter_that_counts_from_zero_clips_about_its_middle(method, zero_g, peak_g, clips):
    readings = np.zeros((400, 4, 3)) + np.multiply([zero_g, zero_g, zero_g - 1], G)
    readings[200:221, :, 0] -= peak_g * G * np.hanning(21)[:, None]
    rig = with_sensors(HELMET, [{"zero_g": (zero_g,) * 3}] * 4)
    saturated = Estimator(rig, method).update(readings.clip(0)).quality & SATURATED
    assert (saturated[:200].any(), saturated.any()) == (False, clips)
