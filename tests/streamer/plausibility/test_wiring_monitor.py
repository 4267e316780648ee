"""The monitor on a running rig: what rest shows, when a problem clears, and what never raises one."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from firmware_bridge.block import Block
from schemas.units import G
from streamer.plausibility.wiring_monitor import WiringMonitor
from streamer.simulation.match import Match
from streamer.simulation.presets import helmet, mouthguard
from streamer.simulation.sensors import Sensors
from streamer.simulation.truth import Truth
from tests.support.miswiring import bursts, in_play, monitored
from tests.support.trials import nine_accelerometers

ROUGH = mouthguard().model_copy(update={"offset_g": 0.3, "gain_error": 0.015})
QUIET = mouthguard().model_copy(update={"offset_g": 0.01, "noise_g_per_root_hz": 3e-4, "g_per_count": 0.0061})
TILTED = (0.6, 0.48, -0.64)


def steady(rig, seconds, seed=0, up=TILTED, rad_s=0.0, radius_m=0.0, tilt_rad=0.0):
    """Readings at rest, or spinning about the head's axis `up`, which leans by `tilt_rad` from the vertical."""
    time = np.arange(int(seconds * rig.sample_rate_hz)) / rig.sample_rate_hz
    up = np.array(up) / np.linalg.norm(up)
    sideways = np.cross(up, [0.3, -0.8, 0.1])
    sideways /= np.linalg.norm(sideways)
    gravity = G * (np.cos(tilt_rad) * up + np.sin(tilt_rad) * sideways)
    force = Rotation.from_rotvec(np.outer(-rad_s * time, up)).apply(gravity) - rad_s**2 * radius_m * sideways
    omega = np.tile(rad_s * up, (len(time), 1))
    return Sensors(rig, seed).read(Truth(time, np.zeros((len(time), 4)), omega, 0 * omega, force))


def problems(rig, samples, monitor=None, **options):
    """Those that were shown at any time, in order."""
    return monitored(rig, [samples], monitor=monitor, **{"size": 512} | options)[1]


@pytest.mark.parametrize("rig", [helmet(), QUIET])
@pytest.mark.parametrize(
    ("factor", "words"),
    [
        (16, "the scale seems 16 times too large; shift left-justified"),
        (2, "the scale seems 2 times too large"),
        (0.25, "the scale seems 4 times too small"),
        (G, "the numbers seem to be m/s², taken for g; divide by 9.80665 in the device"),
        (1 / G, "the numbers seem to be g, taken for m/s²"),
        (1000, "the numbers seem to be mg, taken for g"),
        (2.8, "the zero offsets or the scale of the sensors are wrong"),
        (0, "every sensor reads 0"),
    ],
)
def test_a_wrong_scale_is_named_once_and_clears_when_mended(rig, factor, words):
    monitor = WiringMonitor(rig)
    samples = steady(rig, 2.1)
    (problem,) = problems(rig, np.concatenate([samples, samples]) * factor, monitor)
    assert f"not 1 g: {words}" in problem
    problems(rig, steady(rig, 1.2), monitor)
    assert monitor.problem is None


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda one: one * [1, 1, -1], "z of sensor 3 seems reversed"),
        (lambda one: one[:, [2, 1, 0]], "x and z of sensor 3 seem exchanged"),
        (lambda one: one * 4, "the scale of sensor 3 seems 4 times too large"),
        (lambda one: one * 0, "sensor 3 reads 0; check the power"),
        (lambda one: one + np.array([0, 2 * G, 0]), "the zero offsets or the scale of sensor 3 are wrong"),
    ],
)
def test_the_odd_sensor_is_named(spoil, words):
    samples = steady(helmet(), 1.2)
    samples[:, 2] = spoil(samples[:, 2])
    (problem,) = problems(helmet(), samples)
    assert f": {words}" in problem.partition("cannot tell")[0]


def test_an_uncalibrated_rig_is_told_to_calibrate_and_nothing_else():
    rough = helmet().model_copy(update={"offset_g": 1.0, "gain_error": 0.1})
    for seed in range(3):
        (problem,) = problems(helmet(), in_play(rough, seed, 12))
        assert "run `headstream calibrate`" in problem
        assert "cannot tell" not in problem


def test_a_wrong_axis_is_not_forgotten_in_a_pose_that_hides_it():
    monitor = WiringMonitor(helmet())
    for up in (1, 0, 0), (0, 0, -1):
        samples = steady(helmet(), 3, up=up)
        samples[:, 1, 0] *= -1
        problems(helmet(), samples, monitor)
        assert "x of sensor 2 seems reversed" in monitor.problem
    problems(helmet(), steady(helmet(), 3, up=(0, 0, -1)), monitor, boot_id=2)
    assert monitor.problem is None


@pytest.mark.parametrize("backfill", [False, True])
def test_a_burst_device_is_judged_from_its_second_hit(backfill):
    rig, said = mouthguard(), []
    monitor = WiringMonitor(rig)
    monitor.feed(Block(np.zeros((1, 4, 3)), 1, 0, 0.0, 1 / 3200))
    for burst in list(bursts(rig, in_play(rig, 1, 20), 1))[:2]:
        monitor.feed(Block(burst[:, [2, 1, 0, 3]], 1, 0, 0.0, 1 / 3200, restart=True, backfill=backfill))
        while monitor.busy:
            monitor.think()
        said.append(monitor.problem)
    assert said[0] is None
    assert "sensors 1 and 3 seem swapped; put the rig file's [[sensors]] tables in the order 3, 2, 1, 4" in said[1]


def test_feeding_never_judges():
    monitor = WiringMonitor(helmet())
    monitor.feed(Block(16 * steady(helmet(), 2), 1, 0, 0.0, 1 / 1600))
    assert (monitor.busy, monitor.problem) == (True, None)


@pytest.mark.parametrize("rig", [helmet(), mouthguard(), ROUGH, QUIET])
def test_no_false_alarm_at_rest_or_in_a_match(rig):
    for seed in range(10):
        assert not problems(rig, steady(rig, 1.1, seed))
    assert not problems(rig, Sensors(rig, 1).read(Match(rig.sample_rate_hz, 1).advance(40_000)))


@pytest.mark.parametrize("rig", [helmet(), mouthguard(), ROUGH, QUIET, nine_accelerometers()])
@pytest.mark.parametrize("tilt_rad", [0, 1])
def test_no_false_alarm_in_a_sustained_spin(rig, tilt_rad):
    for seed, rad_s in enumerate([3, 6, 10, 16, 25, 40, 80]):
        up = np.random.default_rng(seed).standard_normal(3)
        assert not problems(rig, steady(rig, 1.1, seed, up, rad_s, tilt_rad=tilt_rad))


def test_no_false_alarm_on_a_turntable_or_in_a_long_jump():
    assert not problems(helmet(), steady(helmet(), 2, rad_s=15, radius_m=0.3))
    for seed, rad_s in enumerate([6, 7, 8, 9, 10]):
        from_rest = [steady(mouthguard(), 1, seed), steady(mouthguard(), 2, seed, rad_s=rad_s, radius_m=0.25)]
        assert not problems(mouthguard(), np.concatenate(from_rest))
    samples = steady(helmet(), 4)
    samples[:2400] -= G * np.array(TILTED)
    assert not problems(helmet(), samples)
