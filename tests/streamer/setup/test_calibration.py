import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from schemas.errors import InputError
from schemas.rig import Rig
from schemas.units import G
from streamer.setup.calibration import calibrate, warnings, write_calibrated
from streamer.setup.rig_file import rig_text
from streamer.setup.stills import find_stills
from streamer.simulation.match import Match
from streamer.simulation.poses import spread_poses, uncalibrated
from streamer.simulation.presets import helmet, with_quiet_partners
from streamer.simulation.sensors import Sensors
from tests.support.bench import blocks_of, calibration_errors, peak_errors, readings_of, stills_of
from tests.support.trials import nine_accelerometers

# The noise of a pose's mean does not depend on the sample rate, so a low one saves time.
RIG = helmet().model_copy(update={"sample_rate_hz": 200})
FACES = np.vstack([np.eye(3), -np.eye(3)])


def with_axes(rig, index, axes):
    sensors = list(rig.sensors)
    sensors[index] = sensors[index].model_copy(update={"axes": tuple(map(tuple, axes))})
    return rig.model_copy(update={"sensors": tuple(sensors)})


def assert_recovers(rig, specimen):
    zero_g, gain, turn_deg = calibration_errors(rig, specimen)
    assert zero_g < 0.02
    assert gain < 0.005
    assert turn_deg < 7


@pytest.mark.parametrize("seed", range(12))
def test_twelve_poses_recover_zeros_and_gains(seed):
    specimen = uncalibrated(RIG, seed)
    result = calibrate(RIG, stills_of(specimen, spread_poses(seed), seed))
    assert_recovers(result.rig, specimen)
    assert (len(result.used), list(warnings(result))) == (12, [])
    assert result.rig.noise_g_per_root_hz == pytest.approx(0.0052, rel=0.15)


def test_the_calibrated_helmet_has_peak_errors_under_three_percent():
    specimen = uncalibrated(helmet(), 1)
    rig = calibrate(helmet(), stills_of(specimen, spread_poses(1))).rig
    assert np.abs(peak_errors(rig, specimen, 1)).mean(axis=0).max() < 0.03


def test_fused_allows_for_the_rotation_that_all_the_sensors_share():
    turn = Rotation.from_rotvec([3, -3, 2], degrees=True).as_matrix()
    sensors = [sensor.model_copy(update={"gain": turn.tolist()}) for sensor in helmet().sensors]
    specimen = helmet().model_copy(update={"sensors": tuple(sensors)})
    rigs = [helmet().model_copy(update={"alignment_deg": degrees}) for degrees in (0, 2)]
    unaware, aware = (np.abs(peak_errors(rig, specimen, 1))[:, 2].mean() for rig in rigs)
    assert aware < 0.75 * unaware


def test_the_stated_uncertainty_matches_the_errors_of_arbitrary_poses():
    ratios = []
    for seed in range(25):
        specimen = uncalibrated(RIG, seed)
        result = calibrate(RIG, stills_of(specimen, np.random.default_rng(seed).standard_normal((14, 3)), seed))
        ratios.append((result.rig.zeros() - specimen.zeros()) / G / result.zero_sd_g)
    assert 0.6 < np.sqrt(np.mean(np.square(ratios))) < 1.2


def test_eight_turned_sensors_with_large_offsets_and_an_old_calibration():
    extra = [each.model_copy(update={"position_mm": tuple(-x / 2 for x in each.position_mm)}) for each in RIG.sensors]
    rig = with_axes(RIG.model_copy(update={"sensors": (*RIG.sensors, *extra)}), 1, ((0, 1, 0), (1, 0, 0), (0, 0, 1)))
    specimen = uncalibrated(with_axes(rig, 5, ((0, 0, 1), (1, 0, 0), (0, 1, 0))), 2, offset_g=3)
    stale = uncalibrated(specimen, 3, gain_error=0.05)
    assert_recovers(calibrate(stale, stills_of(specimen, spread_poses(2))).rig, specimen)


@pytest.mark.parametrize("spoilt", [[4], [0, 7]])
def test_poses_that_do_not_fit_are_left_out(spoilt):
    specimen = uncalibrated(RIG, 4)
    stills = stills_of(specimen, [*spread_poses(4), *FACES[:2]])
    for index in spoilt:
        stills[index] = replace(stills[index], mean_g=stills[index].mean_g + np.eye(4, 3) * 0.2)
    result = calibrate(RIG, stills)
    assert [still.start_s for still in result.outliers] == [stills[index].start_s for index in spoilt]
    assert "left out" in next(warnings(result))
    assert_recovers(result.rig, specimen)


def test_drift_widens_the_error_figures():
    stills, random = stills_of(uncalibrated(RIG, 4), spread_poses(4)), np.random.default_rng(1)
    result = calibrate(RIG, [replace(each, mean_g=random.normal(each.mean_g, 0.015)) for each in stills])
    assert result.rig.gain_error > 0.006
    assert any("disagree" in warning for warning in warnings(result))
    with pytest.raises(InputError, match="contradict"):
        calibrate(RIG, [replace(each, mean_g=random.normal(each.mean_g, 0.1)) for each in stills])


def test_carrying_and_knocks_are_not_poses_whatever_the_blocks():
    specimen = uncalibrated(RIG, 5)
    resting = readings_of(specimen, spread_poses(5))
    resting[500:502] += 30 * G
    carried = Sensors(specimen, 1).read(Match(200, 5, still_s=0).advance(12_000))
    readings = np.concatenate([resting, carried])
    stills = find_stills(blocks_of(readings, 200), "poses")
    assert_recovers(calibrate(RIG, stills).rig, specimen)
    np.testing.assert_allclose(
        [still.mean_g for still in find_stills(blocks_of(readings, 200, 7), "poses")], [each.mean_g for each in stills]
    )


RING = [(np.cos(turn), np.sin(turn), 0) for turn in np.arange(12) * np.pi / 6]
DOME = [(x, y, -1) for x in (-0.5, -0.2, 0.2, 0.5) for y in (-0.4, 0, 0.4)]


@pytest.mark.parametrize(
    ("ups", "words"),
    [
        (FACES, "6 distinct poses, too few.*edge up"),
        ([*FACES, *FACES], "6 distinct poses, too few"),
        (RING, r"too alike.*-z.*"),
        (DOME, "too alike.*bottom"),
        (FACES[:1], "1 distinct pose,"),
    ],
)
def test_the_missing_poses_are_named_and_adding_them_is_enough(ups, words):
    specimen = uncalibrated(RIG, 6, offset_g=0.5)
    with pytest.raises(InputError, match=f"(?s){words}") as refusal:
        calibrate(RIG, stills_of(specimen, ups))
    named = re.findall(r"up \((.*)\)", str(refusal.value))
    added = [[(f"+{axis}" in name) - (f"-{axis}" in name) for axis in "xyz"] for name in named]
    assert_recovers(calibrate(RIG, stills_of(specimen, [*ups, *added])).rig, specimen)


def test_a_rig_that_never_rests_is_refused():
    with pytest.raises(InputError, match="never still"):
        calibrate(RIG, stills_of(RIG, spread_poses(1), hold_s=0.5))


@pytest.mark.parametrize("axes", [[[0, 1, 0], [-1, 0, 0], [0, 0, 1]], [[1, 0, 0], [0, 1, 0], [0, 0, -1]]])
@pytest.mark.parametrize("index", [0, 2])
def test_wrong_axes_are_refused_with_the_right_ones(axes, index):
    stills = stills_of(uncalibrated(with_axes(RIG, index, axes), 7), spread_poses(7))
    with pytest.raises(InputError) as refusal:
        calibrate(RIG, stills)
    (fault,) = str(refusal.value).splitlines()[1:]
    assert f"sensor {index + 1} " in fault
    assert fault.endswith(f"axes = {axes}")


@pytest.mark.parametrize(
    ("factor", "words"),
    [
        (16, r"sensor 1 reads 1\d\.?\d* g for 1 g"),
        (1 / G, "wrong scale"),
        (1 - np.eye(1, 12, 4).reshape(4, 3), "sensor 2 y: reads the same"),
    ],
)
def test_a_wrong_scale_or_dead_channel_is_not_calibrated_away(factor, words):
    readings = readings_of(uncalibrated(RIG, 8), spread_poses(8)) * factor
    with pytest.raises(InputError, match=words):
        calibrate(RIG, find_stills(blocks_of(readings, 200), "poses"))


@pytest.mark.parametrize("inline", [False, True])
def test_the_new_file_keeps_the_comments(tmp_path, inline):
    positions = [f"position_mm = {list(sensor.position_mm)}" for sensor in RIG.sensors]
    tables = "".join(f"[[sensors]] # Zoë\n{each}\n\n" for each in positions)
    listed = "sensors = [ # Zoë\n" + "".join(f"{{ {each} }},\n" for each in positions) + "]"
    rig = calibrate(RIG, stills_of(uncalibrated(RIG, 1), spread_poses(1))).rig
    original = f"# mine\nsample_rate_hz = 200 # measured\n{listed if inline else tables}"
    write_calibrated(original, rig, tmp_path / "new.toml")
    assert Rig.load(tmp_path / "new.toml").model_dump() == rig.model_dump()
    text = (tmp_path / "new.toml").read_text("utf-8")
    assert all(comment in text for comment in ("# mine", "# measured", "# Zoë"))


def test_a_mixed_rig_keeps_a_noise_figure_for_each_kind_of_sensor(tmp_path):
    rig = with_quiet_partners(RIG)
    specimen = uncalibrated(rig, 0)
    stated = [each.model_copy(update={"noise_g_per_root_hz": 0.001, "offset_g": 1.0}) for each in rig.sensors[4:]]
    rig = rig.model_copy(update={"sensors": (*rig.sensors[:4], *stated)})
    write_calibrated(rig_text(rig), calibrate(rig, stills_of(specimen, spread_poses(0))).rig, tmp_path / "rig.toml")
    written = Rig.load(tmp_path / "rig.toml")
    assert_recovers(written, specimen)
    assert written.per_channel("noise_g_per_root_hz")[:, 0] == pytest.approx([0.0052] * 4 + [0.0002] * 4, rel=0.25)
    assert written.per_channel("offset_g").max() < 0.02


def test_the_zero_of_a_converter_that_counts_from_zero_is_found():
    specimen = uncalibrated(RIG, 0)
    readings = readings_of(specimen, spread_poses(0)) + 254 * G
    rig = calibrate(RIG, find_stills(blocks_of(readings, RIG.sample_rate_hz), "poses")).rig
    np.testing.assert_allclose(rig.middles() / G, specimen.zeros() / G + 254, atol=0.02)


def test_sensors_of_fewer_axes_are_refused_with_a_remedy():
    with pytest.raises(InputError, match="needs all three axes of every sensor; copy"):
        calibrate(nine_accelerometers(), [])
