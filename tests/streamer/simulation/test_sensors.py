import math

import numpy as np
import pytest

from schemas.rig import Sensor
from schemas.units import G
from streamer.simulation.match import Hit, Match
from streamer.simulation.presets import helmet, with_quiet_partners
from streamer.simulation.sensors import Faults, Sensors
from tests.support.trials import nine_accelerometers


def test_a_flawless_rig_reads_the_rigid_body_equation_through_its_axes_and_calibration():
    odd = Sensor(
        position_mm=(100, 0, -40),
        axes=((0, 1, 0), (1, 0, 0), (0, 0, 1)),
        zero_g=(1, -2, 3),
        gain=((1.1, 0.05, 0), (0, 0.9, 0), (0.02, 0, 1)),
    )
    flawless = {"noise_g_per_root_hz": 0, "offset_g": 0, "gain_error": 0, "g_per_count": 0.005}
    changes = {"sensors": (odd, *helmet().sensors[1:]), "centre_of_gravity_mm": (5, 6, 7), **flawless}
    rig = helmet().model_copy(update=changes)
    truth = Match(1600, 1, [Hit(1.5, 60, 25, axis=(1, 2, 3))]).advance(3200)
    readings = Sensors(rig, placement_mm=0).read(truth)
    omega, alpha = truth.angular_velocity, truth.angular_acceleration
    for index, position in enumerate(rig.positions()):
        expected = truth.acceleration + np.cross(alpha, position) + np.cross(omega, np.cross(omega, position))
        corrected = (readings[:, index] - rig.zeros()[index]) @ rig.to_head()[index].T
        np.testing.assert_allclose(corrected, expected, atol=0.003 * G)


def test_noise_and_offsets_have_the_stated_sizes():
    truth = Match(1600, hits=[], still_s=math.inf).advance(1600)
    errors_g = np.array([Sensors(helmet(), seed).read(truth) for seed in range(20)]) / G - [0, 0, -1]
    assert errors_g.std(axis=1).mean() == pytest.approx(0.005 * math.sqrt(800), rel=0.02)
    assert errors_g.mean(axis=1).std() == pytest.approx(0.05, rel=0.15)


def test_readings_are_whole_counts_within_the_range_whatever_the_blocks():
    def read(sizes):
        match, sensors = Match(1600, 1, [Hit(0.1, 300)]), Sensors(helmet(), 1)
        return np.concatenate([sensors.read(match.advance(size)) for size in sizes]) / G

    readings_g = read([400])
    np.testing.assert_array_equal(readings_g, read([1, 170, 229]))
    np.testing.assert_allclose(readings_g / 0.049, np.round(readings_g / 0.049), atol=1e-9)
    assert -200 <= readings_g.min() < -199.9


def faulty(faults, rig=None, hits=(), seconds=1, seed=1):
    """The specimen, and what the faults add to its readings, in g."""
    rig = (rig or helmet()).model_copy(update={"noise_g_per_root_hz": 0, "g_per_count": 0.0062})
    truth = Match(1600, hits=hits, still_s=math.inf).advance(seconds * 1600)
    sensors = Sensors(rig, seed, faults=faults)
    return sensors, (sensors.read(truth) - Sensors(rig, seed).read(truth)) / G


def test_warming_moves_each_offset_in_step_with_the_temperature():
    sensors, added_g = faulty(Faults(warming_c=15), seconds=60)
    assert sensors.temperature_c(60) == pytest.approx(22 + 15 * (1 - 1 / math.e))
    risen = sensors.temperature_c(np.arange(len(added_g)) / 1600) - 22
    np.testing.assert_allclose(added_g, np.multiply.outer(risen / risen[-1], added_g[-1]), atol=0.013)
    assert added_g[-1].std() / risen[-1] == pytest.approx(0.01, rel=0.5)


def pulse_g(time):
    return -100 * np.sin(np.pi * np.clip((time - 0.5) / 0.012, 0, 1)) ** 2


def test_sensors_that_are_read_in_turn_feel_a_pulse_at_their_own_instants():
    sensors, added_g = faulty(Faults(in_turn=True), hits=[Hit(0.5, 100)])
    assert sorted(sensors.delays_s * 1600) == pytest.approx([-0.375, -0.125, 0.125, 0.375])
    time = np.arange(1600)[:, None] / 1600
    np.testing.assert_allclose(added_g[..., 0], pulse_g(time + sensors.delays_s) - pulse_g(time), atol=0.8)
    assert np.abs(added_g).max() > 5


def test_the_delay_of_a_sensor_on_its_own_clock_wanders_over_a_period():
    hits = [Hit(0.5 + second, 100) for second in range(40)]
    _, added_g = faulty(Faults(clock_error=0.01), hits=hits, seconds=40)
    steepest = 0.5 + 5 / 1600
    slope_g = pulse_g(steepest + 0.5 / 1600) - pulse_g(steepest - 0.5 / 1600)
    periods = added_g[805::1600, :, 0] / slope_g
    assert 0.4 < np.abs(periods).max() < 0.52
    assert periods.std(axis=0) == pytest.approx([12**-0.5] * 4, rel=0.3)


def test_a_glitch_is_one_reading_of_one_channel():
    sensors, added_g = faulty(Faults(glitches_per_s=4), seconds=10)
    assert 25 < np.count_nonzero(added_g) == sensors.glitches < 55
    assert np.abs(added_g[added_g != 0]).min() > 48


def test_the_faults_do_not_depend_on_the_blocks():
    def read(sizes):
        match, sensors = Match(1600, 1, [Hit(0.1, 100)]), Sensors(helmet(), faults=Faults(15, True, 0.01, 40))
        return np.concatenate([sensors.read(match.advance(size)) for size in sizes])

    np.testing.assert_array_equal(read([400]), read([1, 2, 168, 229]))


def test_each_sensor_of_a_mixed_rig_has_its_own_range_and_noise():
    readings_g = Sensors(with_quiet_partners(helmet())).read(Match(1600, 1, [Hit(0.9, 100)]).advance(1600)) / G
    assert -readings_g[..., 0].min(axis=0) == pytest.approx([100] * 4 + [16] * 4, rel=0.02)
    assert readings_g[:1400].std(axis=(0,)).mean(axis=1) == pytest.approx([0.141] * 4 + [0.00566] * 4, rel=0.05)


def test_channels_that_are_absent_read_nothing():
    rig = nine_accelerometers()
    readings = Sensors(rig, faults=Faults(glitches_per_s=100)).read(Match(3200).advance(3200))
    assert (readings.any(axis=0) == rig.present()).all()
