import numpy as np
import pytest
from dynars import injury
from scipy.integrate import cumulative_trapezoid
from scipy.signal import lsim

from streamer.impacts.criteria import assess, combined_probability, damage, hic
from streamer.impacts.window import locate

PERIOD_S = 1 / 3200
HALF_SINE = np.sin(np.pi * np.clip((np.arange(641) * PERIOD_S - 0.05) / 0.01, 0, 1))


def ragged(seed, samples=641):
    return np.random.default_rng(seed).standard_normal((samples, 3)).cumsum(0) * np.hanning(samples)[:, None]


def test_a_half_sine_gives_the_known_values():
    alpha = np.outer(HALF_SINE, [5000] * 3)
    omega = cumulative_trapezoid(alpha, dx=PERIOD_S, axis=0, initial=0)
    found = assess(np.outer(HALF_SINE, [100, 0, 0]), omega, alpha, PERIOD_S)
    assert (found.hic15, found.hic36, found.gsi) == pytest.approx((413.5, 413.5, 457.7), abs=0.05)
    assert (found.bric, found.ubric, found.damage) == pytest.approx((1.048, 0.412, 0.593), abs=0.001)
    assert found.gambit == pytest.approx(np.sqrt(0.4**2 + 3 * 0.2**2))
    assert found.harm == pytest.approx(0.0148 * 413.5 + 15.6 * 0.593, abs=0.02)
    assert combined_probability(100, 6000) == pytest.approx(0.234, abs=0.0005)


@pytest.mark.parametrize("seed", range(4))
def test_dynars_agrees(seed):
    linear_g, alpha = 5 * ragged(seed), 300 * np.abs(ragged(seed + 10))
    omega = cumulative_trapezoid(alpha, dx=PERIOD_S, axis=0, initial=0)  # one-signed: its peak is its peak-to-peak
    size, found = np.linalg.norm(linear_g, axis=1), assess(linear_g, omega, alpha, PERIOD_S)
    assert found.hic15 == pytest.approx(injury.hic15(size, PERIOD_S))
    assert found.hic36 == pytest.approx(injury.hic36(size, PERIOD_S))
    assert found.gsi == pytest.approx(injury.severity_index(size, PERIOD_S))
    assert found.bric == pytest.approx(injury.bric(*omega.T.copy(), 66.25, 56.45, 42.87))
    critical = (211, 171, 115, 20000, 10300, 7760)
    assert found.ubric == pytest.approx(injury.ubric(*omega.T.copy(), *alpha.T.copy(), *critical))


def test_ubric_takes_the_peak_to_peak_and_gambit_the_same_instant():
    omega = np.array([[-21.1, 0, 0], [21.1, 0, 0]])
    found = assess(np.array([[250.0, 0, 0], [0, 0, 0]]), omega, np.array([[0.0, 0, 0], [20_000, 0, 0]]), PERIOD_S)
    assert found.ubric == pytest.approx(0.2 + 0.8 * np.exp(-5))
    assert found.gambit == pytest.approx(1)


@pytest.mark.parametrize(("rate_hz", "samples"), [(20, 5), (400, 81), (3200, 641), (20_000, 1500)])
def test_damage_matches_a_direct_solution(rate_hz, samples):
    stiffness = np.array([[33778.3, 0, -1636.3], [0, 23493, 0], [-1636.3, 0, 18571.3]])
    zero, one = np.zeros((3, 3)), np.eye(3)
    system = np.block([[zero, one], [-stiffness, -0.0059148 * stiffness]]), np.vstack([zero, one]), np.eye(3, 6), zero
    alpha = 300 * ragged(1, samples)
    _, strain, _ = lsim(system, alpha, np.arange(samples) / rate_hz)
    assert damage(alpha, 1 / rate_hz) == pytest.approx(2.9903 * np.linalg.norm(strain, axis=1).max(), rel=1e-6)


@pytest.mark.parametrize("rate_hz", [20, 100, 1000, 20_000])
def test_hic_of_a_steady_acceleration_does_not_depend_on_the_rate(rate_hz):
    found = hic(np.full(rate_hz // 5, 20.0), 1 / rate_hz, (0.015, 0.036))
    assert found == pytest.approx([0.015 * 20**2.5, 0.036 * 20**2.5], rel=0.03)


def test_one_still_sample_scores_nothing():
    scores = assess(*np.zeros((3, 1, 3)), PERIOD_S).model_dump(exclude_none=True)
    assert scores.pop("combined_probability") < 1e-4
    assert set(scores.values()) == {0}


@pytest.mark.parametrize(
    ("pushed_g", "location"),
    [
        ((-30, 5, 5), "front"),
        ((30, 5, 5), "back"),
        ((5, 30, 5), "left"),
        ((5, -30, 5), "right"),
        ((5, 5, 30), "top"),
        ((5, 5, -30), "bottom"),
        ((0, 0, -1), "unknown"),
    ],
)
def test_the_head_was_struck_on_the_side_it_moves_away_from(pushed_g, location):
    assert locate(pushed_g) == (pytest.approx(pushed_g / np.linalg.norm(pushed_g)), location)
