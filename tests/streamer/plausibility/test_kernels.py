"""The compiled parts of the diagnosis, beside plain calculations."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from firmware_bridge.block import Block
from streamer.plausibility import evidence
from streamer.plausibility.diagnosis import finished
from streamer.plausibility.evidence import Evidence
from streamer.plausibility.explanations import Model
from streamer.plausibility.misfit import Models
from streamer.plausibility.turn_fit import BINS, FASTEST_RAD_S, STARTS
from streamer.simulation.match import Hit, Match
from streamer.simulation.presets import mouthguard
from streamer.simulation.sensors import REALISTIC, Sensors


@pytest.mark.parametrize("per_bin", [1, 5, 32])
@pytest.mark.parametrize("size", [1, 7, 512])
def test_the_figures_of_a_window_do_not_depend_on_how_its_samples_come(per_bin, size):
    random, channels = np.random.default_rng(0), np.array([0, 1, 2, 4, 5, 7, 9, 11])
    samples = random.normal(3, 10, (BINS * per_bin, 4, 3))
    table = np.full((evidence.ROWS, len(channels)), np.nan)  # the worst that an earlier window can leave
    table[evidence.MIDDLES] = random.normal(size=len(channels))
    for first in range(0, len(samples), size):
        evidence.gather(samples[first : first + size], channels, first, per_bin, table)
    shared, mean = np.linalg.qr(random.normal(size=(len(channels), 3))).Q, np.empty(len(channels))

    values = samples.reshape(len(samples), -1)[:, channels]
    binned = values.reshape(BINS, per_bin, -1)
    assert table[evidence.PEAKS : evidence.PEAKS + BINS] == pytest.approx(
        np.abs(binned - table[evidence.MIDDLES]).max(axis=1)
    )
    assert np.array_equal(table[evidence.FIRSTS : evidence.LAST + 1], [*binned[:, 0], values[-1]])
    for count in 4, BINS:
        figures = evidence.summarise(table, count, per_bin, shared.T.copy(), mean)
        assert mean == pytest.approx(values[: count * per_bin].mean(axis=0))
        swings = binned[:count].mean(axis=1) - mean
        noise = np.diff(values[: count * per_bin], 2, axis=0) / np.sqrt(6 * per_bin)
        plain = swings, swings - swings @ shared @ shared.T, noise
        assert figures == pytest.approx([np.sqrt(np.mean(each**2)) for each in plain])


@pytest.mark.parametrize("clipped", [False, True])
def test_a_turn_is_fitted_nearly_as_well_as_by_a_general_optimiser(clipped):
    rig = mouthguard()
    hit = Hit(0.05, 70, 28, direction=(-1, 0.5, 0.3), axis=(0.5, 0.7, 0.6))
    samples = Sensors(rig, 3, faults=REALISTIC).read(Match(3200, 0, [hit], np.inf).advance(512))
    gathered, models = Evidence(rig), Models.of(rig, [Model.of(rig)])
    gathered.feed(Block(samples, 1, 0, 0.0, 1 / 3200))
    (turn,) = gathered.turns
    if clipped:
        turn.variances[5], turn.variances[6, ::3] = np.inf, np.inf

    def residuals(unknowns):
        omega, linear, offsets = (each.reshape(-1, 3) for each in np.split(unknowns, [3 * BINS + 3, 6 * BINS + 3]))
        change, arms = np.diff(omega, axis=0)[:, None], models.positions[0]
        # Two Gauss points give the exact mean over a bin in which ω changes evenly.
        spins = [omega[:-1, None] + change * (0.5 + side / 12**0.5) for side in (-1, 1)]
        centripetal = sum(np.cross(spin, np.cross(spin, arms)) for spin in spins) / 2
        felt = linear[:, None] + np.cross(change / turn.bin_s, arms) + centripetal
        left = turn.means - models.zeros[0] - offsets.ravel() - (felt * models.directions[0]).sum(axis=2)
        parts = left / np.sqrt(turn.variances), omega / FASTEST_RAD_S, offsets.ravel() / models.offsets[0]
        return np.concatenate(parts, axis=None)

    least = 2 * least_squares(residuals, np.zeros(6 * BINS + 15), method="lm", ftol=1e-4).cost
    # A fit ends at the first step that gains little, so the best of the tries stays somewhat above the minimum.
    found = min(finished(models.turn_misfit(turn, 0, start)) for start in range(0, STARTS, 3))
    assert 0.999 < found / (least / (2 * BINS * 6)) < 1.1
