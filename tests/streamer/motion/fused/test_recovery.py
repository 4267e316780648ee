"""Physical bounds, the way back after abuse, and honesty about what cannot be seen."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from schemas.units import G
from streamer import Estimator
from streamer.motion.result import ESTIMATE_LOST, SATURATED
from streamer.simulation.poses import Poses
from streamer.simulation.presets import with_quiet_partners
from streamer.simulation.sensors import Sensors
from tests.support.trials import RIGS, altered, game, nine_accelerometers, play, rms, size, spinning

RATE_HZ = 800
ALL_RIGS = RIGS | {"mixed": with_quiet_partners(RIGS["mouthguard"]), "nine": nine_accelerometers()}


def centripetal(omega, rig):
    return np.cross(omega[..., None, :], np.cross(omega[..., None, :], rig.positions()))


def abuse(kind, level, time, rig, random):
    """Readings of about `level` m/s² that no head gives, or that stop as no head does."""
    shape, time = (len(rig.sensors), 3), time[:, None, None]
    pattern, vector = random.uniform(-level, level, shape), random.uniform(-1, 1, 3)
    return {
        "noise": lambda: random.uniform(-level, level, (len(time), *shape)),
        "offsets": lambda: pattern,
        "ramp": lambda: pattern * time / time[-1],
        "tone": lambda: level * np.sin(10 ** random.uniform(0, 3.5) * time + pattern),
        "one sensor": lambda: pattern * (np.arange(shape[0]) == 1)[:, None],
        "push": lambda: level * vector,
        "α without spin": lambda: np.cross(5 * level * vector, rig.positions()),
        "spin without α": lambda: centripetal(3 * level**0.5 * vector, rig),
    }[kind]() + np.zeros((len(time), *shape))


KINDS = ["noise", "offsets", "ramp", "tone", "one sensor", "push", "α without spin", "spin without α"]
ABUSES = st.tuples(st.sampled_from(KINDS), st.sampled_from([3, 20, 100, 2000]), st.sampled_from([2, 30, 400, 2400]))


@pytest.mark.filterwarnings("error")
@settings(max_examples=60, derandomize=True, phases=[Phase.generate])
@given(st.sampled_from(list(ALL_RIGS)), st.lists(ABUSES, min_size=1, max_size=3), st.booleans(), st.integers(0, 999))
def test_any_readings_in_range_stay_within_bounds_and_end_at_rest(name, abuses, settled, seed):
    rig, random = altered(ALL_RIGS[name], sample_rate_hz=RATE_HZ), np.random.default_rng(seed)
    up = random.standard_normal(3)
    sensors, pose, ranges = Sensors(rig, seed), Poses(RATE_HZ, [up / size(up)]), rig.per_channel("range_g") * G
    parts = [sensors.read(pose.advance(1 + 2 * RATE_HZ * settled))]
    for kind, level, count in abuses:
        time = np.arange(1, count + 1) / RATE_HZ
        parts.append((abuse(kind, level, time, rig, random) + sensors.read(pose.advance(count))).clip(-ranges, ranges))
    readings = np.concatenate([*parts, sensors.read(pose.advance(5 * RATE_HZ))])
    motion = Estimator(rig).update(readings)

    vectors = motion.angular_velocity, motion.angular_acceleration, motion.acceleration, motion.angular_velocity_sd
    assert np.isfinite(vectors).all()
    assert np.isfinite(motion.tilt_sd).all()
    assert size(motion.angular_velocity).max() <= 300 + 1e-9
    if rig.present().all():
        # The centripetal force of ω is of the order of what the sensors read, give or take noise and offsets.
        needed = centripetal(motion.angular_velocity, rig)
        needed = size(needed - needed.mean(axis=1, keepdims=True)).max(axis=1)
        # While the estimate is flagged, it may have taken earlier readings for offsets.
        largest = size(readings).max(axis=1)
        recent = np.lib.stride_tricks.sliding_window_view(np.pad(largest, (7, 0)), 8).max(axis=1)
        allowed = 4 * np.where(motion.quality, np.maximum.accumulate(largest), recent) + 10 * G
        assert (needed < allowed)[motion.quality & SATURATED == 0].all()
    assert rms(size(motion.angular_velocity[-RATE_HZ // 2 :])) < 1
    assert motion.quality[-1] in (0, ESTIMATE_LOST)


def test_a_spin_that_the_readings_do_not_allow_is_dropped_at_once_and_flagged():
    rig = RIGS["helmet"]
    motion = Estimator(rig, angular_velocity=(0, 60, 80)).update(
        Sensors(rig).read(Poses(1600, [(0, 0, -1)]).advance(3200))
    )
    assert size(motion.angular_velocity).max() < 12
    assert motion.quality[0] & ESTIMATE_LOST
    assert not motion.quality[1600:].any()


def test_shaking_faster_than_the_sampling_gives_no_impossible_peak():
    rig = altered(RIGS["mouthguard"], sample_rate_hz=60, range_g=16, g_per_count=0.0005, noise_g_per_root_hz=0.001)
    random, rest = np.random.default_rng(0), Sensors(rig).read(Poses(60, [(0, 0, -1)]).advance(1200))
    readings = rest.copy()
    alpha, omega = random.normal(0, 600, (600, 1, 3)), random.normal(0, 10, (600, 3))
    readings[120:720] += np.cross(alpha, rig.positions() - rig.positions().mean(0)) + centripetal(omega, rig)
    motion, _, impacts = play(rig, readings.clip(-16 * G, 16 * G))
    assert 0 < max(impact.peak_angular_velocity_rad_s for impact in impacts) < 2 * size(omega).max()
    assert (motion.quality[130:720] & ESTIMATE_LOST > 0).mean() > 0.9
    assert not motion.quality[-180:].any()
    assert rms(size(motion.angular_velocity[-180:])) < 0.5


def test_hits_under_a_wrong_rig_file_are_flagged_and_leave_no_lasting_error():
    rig, match = RIGS["helmet"], game(1600)
    motion, _, impacts = play(rig, Sensors(rig).read(match.truth)[:, [2, 0, 1, 3]])
    assert np.mean([bool({"not_rigid", "estimate_lost"} & set(impact.flags)) for impact in impacts]) > 0.5
    assert np.median(size(motion.angular_velocity)) < 3


@pytest.mark.parametrize("name", ["helmet", "mouthguard"])
@pytest.mark.parametrize("speed", [0.5, 2, 3])
def test_a_slow_steady_turn_is_followed_or_lies_within_the_deviation(name, speed):
    rig, truth = altered(RIGS[name], sample_rate_hz=400, g_per_count=0.01), spinning(400, speed, (0, 0, 1), 5, 25)
    motion = Estimator(rig).update(Sensors(rig).read(truth))
    error, deviation = speed - motion.angular_velocity[4000:, 2], motion.angular_velocity_sd[4000:, 2]
    assert np.mean(np.abs(error) < 2 * deviation) > 0.85
    if name == "helmet" and speed >= 2:
        assert rms(error) < 0.25
    assert deviation.mean() < max(1, 1.2 * speed)


def test_owning_up_to_a_large_gain_error_leaves_no_lasting_error():
    """What the filter may not yet learn of a gain, it must take up in the offset. Otherwise ω keeps a bias."""
    rig = altered(RIGS["quiet mouthguard"], sample_rate_hz=400, offset_g=0.05, gain_error=0.02)
    motion = Estimator(rig).update(Sensors(rig).read(Poses(400, [(0, 0, -1)]).advance(8000)))
    assert size(motion.angular_acceleration[4000:].mean(axis=0)) < 0.05
    assert size(motion.angular_velocity[4000:].mean(axis=0)) < 0.05
