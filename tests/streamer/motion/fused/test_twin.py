from dataclasses import fields

import numpy as np
import pytest

from schemas.units import G
from streamer import Estimator, Motion
from streamer.motion.result import ESTIMATE_LOST, NOT_RIGID, SATURATED
from streamer.simulation.match import Hit, Match
from streamer.simulation.presets import with_quiet_partners
from streamer.simulation.sensors import Faults, Sensors
from tests.streamer.motion.fused import twin
from tests.support.trials import RIGS, altered, joined, nine_accelerometers

RATE_HZ = 300


@pytest.mark.parametrize(
    ("seed", "rig"),
    [(0, RIGS["rough mouthguard"]), (1, with_quiet_partners(RIGS["helmet"])), (2, nine_accelerometers())],
)
def test_the_kernel_agrees_with_its_plain_twin(monkeypatch, seed, rig):
    rig, random = altered(rig, sample_rate_hz=RATE_HZ, range_g=100), np.random.default_rng(seed)
    hits = [Hit(at, g, 25, 0.04, *map(tuple, random.normal(size=(2, 3)))) for at, g in ((0.6, 50), (2, 200))]
    truth = Match(RATE_HZ, seed, hits, still_s=-10).advance(3 * RATE_HZ)
    readings = Sensors(rig, seed, faults=Faults(warming_c=15, in_turn=True)).read(truth)
    readings[400:406, 0] += 60 * G  # a knock
    readings[605:850, 2] = readings[590, 2]  # a sensor that sticks

    def run():
        estimator = Estimator(rig)
        before = estimator.update(readings[:480])
        estimator.restart()
        return joined([before, estimator.update(readings[520:], temperature_c=30)])

    kernel = run()
    monkeypatch.setattr("streamer.motion.fused.filter.advance", twin.advance)
    plain = run()
    for bit in (NOT_RIGID, SATURATED, ESTIMATE_LOST):
        assert (kernel.quality & bit).any()
    for field in fields(Motion):
        np.testing.assert_allclose(getattr(kernel, field.name), getattr(plain, field.name), 1e-7, 1e-7)
