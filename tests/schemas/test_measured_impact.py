import numpy as np
import pytest

from schemas.measured_impact import MeasuredImpact, Signals
from schemas.messages import Impact, ImpactSummary
from tests.support import samples


@pytest.mark.parametrize("count", [1, 15, 16, 641, 65_536])  # msgpack writes a list's length in three ways
def test_arrays_are_packed_as_msgpack_packs_the_models(count):
    keys = samples.impact().model_dump(exclude={"waveform"}) | {"athlete_id": "a7", "revision": 2}
    columns = np.random.default_rng(0).normal(0, 100, (9, count)).T
    vectors = {"linear_g": columns[:, :3], "angular_velocity_rad_s": columns[:, 3:6].copy()}
    vectors["angular_accel_rad_s2"] = columns[:16, 6:]
    measured = MeasuredImpact(**keys, signals=Signals(3200.0, -0.05, vectors))
    lists = {key: signal.tolist() for key, signal in vectors.items()}
    impact = Impact(**keys, waveform={"rate_hz": 3200, "start_s": -0.05} | lists)
    assert measured.payloads() == (impact.pack(), ImpactSummary(**keys).pack())
    assert measured.impact() == impact
