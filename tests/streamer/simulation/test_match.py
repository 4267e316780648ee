import itertools
import math
import subprocess
import sys
from dataclasses import fields

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from schemas.units import G
from streamer.simulation.match import Hit, Match, random_hits
from streamer.simulation.truth import Truth

OVERLAPPING = [Hit(1.5, 80, 30, 0.01, (1, 2, 3), (0, 1, 1)), Hit(1.55, 40, 20, 0.015, (0, -1, 0), (1, 0, 0))]


def turns(truth):
    return Rotation.from_quat(truth.orientation, scalar_first=True)


def test_rates_are_the_derivatives_of_the_orientation():
    rate_hz = 50_000
    match = Match(rate_hz, 3, OVERLAPPING, still_s=0)
    match.advance(70_000)
    truth = match.advance(50_000)
    orientation = turns(truth)
    differenced = (orientation[:-2].inv() * orientation[2:]).as_rotvec() * rate_hz / 2
    np.testing.assert_allclose(differenced, truth.angular_velocity[1:-1], atol=1e-3)
    differenced = np.gradient(truth.angular_velocity, 1 / rate_hz, axis=0)
    np.testing.assert_allclose(differenced, truth.angular_acceleration, atol=0.3)


@given(st.lists(st.integers(1, 700), min_size=1, max_size=8))
def test_block_sizes_change_nothing(sizes):
    whole = Match(500, 1, OVERLAPPING).advance(sum(sizes))
    match = Match(500, 1, OVERLAPPING)
    parts = [match.advance(size) for size in sizes]
    for field in fields(Truth):
        joined = np.concatenate([getattr(part, field.name) for part in parts])
        np.testing.assert_allclose(joined, getattr(whole, field.name), atol=1e-9)


def test_a_hit_has_its_stated_peaks_and_leaves_no_trace():
    hit = Hit(0.1, 100, 25, 0.01, (0, 2, 0), (3, 0, 0))
    truth = Match(10_000, hits=[hit], still_s=math.inf).advance(10_000)
    world = turns(truth).apply(truth.acceleration) + np.array([0, 0, G])
    np.testing.assert_allclose(world.max(axis=0), [0, 100 * G, 0], atol=1e-6)
    np.testing.assert_allclose(world.sum(axis=0), 0, atol=1e-3)
    np.testing.assert_allclose(truth.angular_velocity.max(axis=0), [25, 0, 0])
    assert truth.angular_acceleration.max() == pytest.approx(5000) == hit.peak_rad_s2
    assert np.abs(np.diff(truth.orientation, axis=0)).max() < 25 / 10_000


def test_play_starts_still_then_both_runs_and_stands():
    truth = Match(100, 2, hits=[], still_s=2).advance(30_000)
    assert (truth.acceleration[:200] == [0, 0, -G]).all()
    shaking = np.linalg.norm(truth.acceleration, axis=1).reshape(-1, 200).std(axis=1)[2:]
    assert shaking.min() < 0.3 < 4 < shaking.max()
    assert 0.7 < np.sqrt((truth.angular_velocity**2).sum(axis=1).mean()) < 2


def test_random_hits_are_mostly_light():
    hits = list(itertools.islice(random_hits(1), 1000))
    assert 0.2 < np.mean([hit.peak_g > 75 or hit.peak_rad_s2 > 4500 for hit in hits]) < 0.32


def test_simulating_needs_neither_numba_nor_scipy():
    code = (
        "import sys, streamer.simulation.match, streamer.simulation.sensors; print({'numba', 'scipy'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
