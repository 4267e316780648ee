"""A raw recording as blocks."""

import numpy as np

from schemas.units import G
from tests.support.tables import RIG, read, save_mcap


def test_frames_are_joined_into_long_blocks_that_keep_every_sample_and_every_gap(tmp_path):
    readings = np.random.default_rng(1).integers(-9, 9, (200 * 128, 4, 3)) * RIG.g_per_count
    found = read(save_mcap(tmp_path / "raw.mcap", RIG, {"p07": [readings * G]}, lost=[120]))
    kept = np.delete(np.arange(len(readings)), np.s_[120 * 128 : 121 * 128])
    assert np.array_equal(found.indices, kept)
    np.testing.assert_allclose(found.g, readings[kept].reshape(len(kept), -1), atol=1e-9)
    np.testing.assert_allclose(found.times - found.times[0], kept / RIG.sample_rate_hz, atol=0.5 / RIG.sample_rate_hz)
    assert (found.restarts, found.flagged) == ([0, 121 * 128], list(range(121 * 128, 122 * 128)))
    assert len(found.blocks) < 80  # the first two seconds go frame by frame
    assert max(len(block.samples) for block in found.blocks) == 1024
