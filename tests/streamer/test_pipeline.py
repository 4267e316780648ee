import math

import numpy as np
import pytest

from firmware_bridge.block import Block
from schemas.levels import Levels
from streamer.pipeline import Pipeline
from streamer.simulation.match import Hit, Match
from streamer.simulation.presets import mouthguard
from streamer.simulation.sensors import Sensors

RIG = mouthguard()
RATE = round(RIG.sample_rate_hz)


def test_late_frames_are_analysed_with_the_offsets_that_have_been_learnt_by_then():
    """An early late frame, from before any were learnt, must make no difference."""
    sensors = Sensors(RIG, 1)
    still = sensors.read(Match(RATE, hits=[], still_s=math.inf).advance(10 * RATE))
    struck = sensors.read(Match(RATE, hits=[Hit(0.1, 60, 12)], still_s=math.inf).advance(RATE // 2))

    def late_impact(after_an_early_one):
        pipeline = Pipeline("a", "", RIG, "fused", Levels())
        if after_an_early_one:
            pipeline.feed(Block(still[:8], 1, 0, 0.0, 1 / RATE, restart=True, backfill=True))
        pipeline.feed(Block(still, 1, 100 * RATE, 100.0, 1 / RATE, restart=True))
        found = pipeline.feed(Block(struck, 1, 50 * RATE, 50.0, 1 / RATE, restart=True, backfill=True))
        return np.array(found[-1].measure().waveform.angular_velocity_rad_s)

    assert late_impact(after_an_early_one=True) == pytest.approx(late_impact(after_an_early_one=False), abs=1e-6)
