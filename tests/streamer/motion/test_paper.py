from itertools import pairwise

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from schemas.errors import InputError
from schemas.rig import Rig, Sensor
from schemas.units import G
from streamer.motion.paper import PaperFilter, largest_eigenpair
from streamer.motion.result import SATURATED
from tests.support.needs import authors_data

METHODS = ["sqrt-ao", "ao"]
POSITIONS_MM = [(90, 0, -40), (-90, 10, -40), (0, 85, 25), (5, -85, 25), (40, 40, -80), (-50, -40, 60)]
FIELDS = ("orientation", "angular_velocity", "angular_acceleration", "acceleration", "quality")


def skewed_rig(count=4):
    """Sensors that are turned, some left-handed, with zeros and gains to correct."""
    generator, sensors = np.random.default_rng(1), []
    for index, position in enumerate(POSITIONS_MM[:count]):
        axes = Rotation.random(None, index).as_matrix() * (-1) ** index
        gain, zero = np.eye(3) + generator.normal(0, 0.03, (3, 3)), generator.normal(0, 0.5, 3)
        sensors.append(Sensor(position_mm=position, axes=axes.tolist(), gain=gain.tolist(), zero_g=zero.tolist()))
    return Rig(sample_rate_hz=1000, centre_of_gravity_mm=(5, -3, 10), sensors=sensors)


def swinging(rig, period_s=0.001, noise=0.0, samples=1500):
    """Readings and true ω of a body that starts at rest and reverses through rest several times."""
    phase = 7 * np.arange(samples)[:, None] * period_s
    omega, alpha = np.sin(phase) * [9, -5, 3], 7 * np.cos(phase) * [9, -5, 3]
    exact = [np.array([1, 2, -G]) + np.cross(alpha, x) + np.cross(omega, np.cross(omega, x)) for x in rig.positions()]
    readings = np.einsum("sij,snj->nsi", np.linalg.inv(rig.to_head()), exact) + rig.zeros()
    return np.ascontiguousarray(readings + np.random.default_rng(2).normal(0, noise, readings.shape)), omega


def plain(rig, method, omega, readings, period_s):
    """The paper's three steps, written with matrices."""
    x, rows = rig.positions(), []
    orientation, omega = Rotation.identity(), np.array(omega, float)
    predicted, opening = omega, True
    for n, a in enumerate(np.einsum("sij,nsj->nsi", rig.to_head(), readings - rig.zeros())):
        p = np.linalg.lstsq(np.column_stack([x, np.ones(len(x))]), a)[0][:3].T
        skew, symmetric = (p - p.T) / 2, (p + p.T) / 2
        alpha = skew[[2, 0, 1], [1, 2, 0]]
        values, vectors = np.linalg.eigh(symmetric)
        speed = np.sqrt(max(0, -(values[0] + values[1]) / 2))
        if method == "sqrt-ao":
            p = skew + vectors @ np.diag([-(speed**2), -(speed**2), 0]) @ vectors.T
        if n:
            step = period_s * (rows[-1][2] + alpha) / 2
            small = np.linalg.norm(omega) < max(3, np.linalg.norm(step))
            opening = opening and small and (n + 1) * period_s < 0.5
            predicted = (predicted if opening else omega) + step
            root = speed * vectors[:, 2]
            signed = root if root @ (predicted if small else omega) >= 0 else -root
            current = signed if method == "sqrt-ao" else omega + step
            orientation, omega = orientation * Rotation.from_rotvec(period_s * (omega + current) / 2), current
        q = a - x @ p.T
        rows.append((orientation.as_quat(scalar_first=True), omega, alpha, q[0] if len(x) == 4 else q.mean(0)))
    return [np.array(column) for column in zip(*rows, strict=True)]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("sensors", "period_s", "omega"), [(4, 0.001, (0, 0, 0)), (6, 0.03, (5, 5, 5))])
def test_the_kernel_matches_a_plain_version(method, sensors, period_s, omega):
    rig = skewed_rig(sensors)
    readings, _ = swinging(rig, period_s, noise=0.3, samples=1000)
    motion = PaperFilter(rig, method, omega).update(readings, period_s)
    for name, expected in zip(FIELDS, plain(rig, method, omega, readings, period_s), strict=False):
        np.testing.assert_allclose(getattr(motion, name), expected, atol=1e-8, err_msg=name)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sensors", [4, 5])
def test_exact_readings_give_the_true_motion_through_every_reversal(method, sensors):
    rig = skewed_rig(sensors)
    readings, omega = swinging(rig)
    motion = PaperFilter(rig, method).update(readings, 0.001)
    np.testing.assert_allclose(motion.angular_velocity, omega, atol=1e-4)
    np.testing.assert_allclose(motion.acceleration - [1, 2, -G], 0, atol=1e-9)


@given(method=st.sampled_from(METHODS), cuts=st.lists(st.integers(0, 1500), max_size=12))
def test_how_the_readings_are_cut_changes_nothing(method, cuts):
    rig = skewed_rig()
    readings, _ = swinging(rig, noise=0.3)
    whole, pieces = PaperFilter(rig, method).update(readings, 0.001), PaperFilter(rig, method)
    parts = [pieces.update(readings[first:stop], 0.001) for first, stop in pairwise([0, *sorted(cuts), 1500])]
    for name in FIELDS:
        assert np.array_equal(np.concatenate([getattr(part, name) for part in parts]), getattr(whole, name))


@pytest.mark.parametrize("method", METHODS)
def test_a_restart_begins_again_from_rest(method):
    rig = skewed_rig()
    readings, _ = swinging(rig, noise=0.3)
    used = PaperFilter(rig, method, (5, 5, 5))
    assert used.update(readings, 0.001).angular_velocity[0].tolist() == [5, 5, 5]
    used.restart()
    again, fresh = used.update(readings, 0.001), PaperFilter(rig, method).update(readings, 0.001)
    assert np.array_equal(again.orientation, fresh.orientation)


def test_a_reading_at_the_end_of_the_range_is_marked():
    readings = np.zeros((3, 4, 3))
    readings[1, 2, 1], readings[2, 2, 1] = -199.8 * G, 190 * G
    assert PaperFilter(skewed_rig(), "ao").update(readings, 0.001).quality.tolist() == [0, SATURATED, 0]


@pytest.mark.parametrize("method", METHODS)
def test_sensors_in_one_plane_are_refused_with_the_reason(method):
    flat = [Sensor(position_mm=(x, y, round(x / 3, 1))) for x, y in [(85, 10), (83, -12), (50, 28), (49, -28)]]
    with pytest.raises(InputError, match=r"one plane.*fused"):
        PaperFilter(Rig(sample_rate_hz=1000, sensors=flat), method)


@pytest.mark.parametrize("quantised", [False, True])
def test_the_measured_spin_is_about_minus_z(quantised):
    rig = Rig.load(authors_data() / "rotation.rig.toml")
    readings_g = np.loadtxt(authors_data() / "Rotation_Accall.csv", delimiter=",", skiprows=1)[:, 1:].reshape(-1, 4, 3)
    if quantised:
        readings_g = np.round(readings_g / rig.g_per_count) * rig.g_per_count
    spin = PaperFilter(rig, "sqrt-ao").update(readings_g * G, 0.05).angular_velocity[:, 2]
    assert spin.min() == pytest.approx(-18.7, abs=0.05)
    assert spin[5:200].max() < -2
    assert np.abs(spin[-20:]).mean() == pytest.approx(1, abs=0.3)


@pytest.fixture(scope="module")
def solve():
    return numba.njit(lambda m: largest_eigenpair(m[0, 0], m[1, 1], m[2, 2], m[0, 1], m[0, 2], m[1, 2]))


@pytest.mark.parametrize("scale", [1e-12, 1, 1e9])
@pytest.mark.parametrize(
    "eigenvalues",
    [
        (3, -1, -7),
        (0, -4, -4),  # clean data
        (0, -4, -4 - 1e-9),
        (0, 0, 0),  # rest
        (-2, -2, -2),
        (1, 1, -5),
        (1, 1 - 1e-7, -5),
        (1, 1 - 1e-4, -5),
        (1, 1 - 1e-12, 1 - 2e-12),
    ],
)
def test_eigh_agrees(solve, eigenvalues, scale):
    for axes in [*Rotation.create_group("O").as_matrix(), *Rotation.random(50, 1).as_matrix()]:
        matrix = axes @ np.diag(eigenvalues) @ axes.T * scale
        value, *vector = solve(matrix)
        values, vectors = np.linalg.eigh(matrix)
        assert abs(value - values[2]) <= 1e-6 * scale
        assert abs(np.linalg.norm(vector) - 1) < 1e-12
        assert np.linalg.norm(matrix @ vector - values[2] * np.array(vector)) <= 1e-6 * scale
        if eigenvalues[0] - eigenvalues[1] > 1:
            assert np.linalg.norm(np.cross(vector, vectors[:, 2])) < 1e-12
            assert abs(value - values[2]) <= 1e-12 * scale
