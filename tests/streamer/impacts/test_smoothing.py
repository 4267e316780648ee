import numpy as np

from streamer.impacts.window import smooth_with_fixed_lag

TIME = np.arange(200)[:, None] / 1000
ALPHA = TIME * [1000, -2000, 500]
OMEGA = TIME * ALPHA / 2 + 3


def test_an_angular_velocity_that_was_never_corrected_stays():
    np.testing.assert_allclose(smooth_with_fixed_lag(OMEGA, ALPHA, 0.001), OMEGA)


def test_a_correction_comes_30_ms_sooner():
    mended = smooth_with_fixed_lag(OMEGA + (TIME < 0.0995), ALPHA, 0.001)
    np.testing.assert_allclose(mended, OMEGA + (TIME < 0.0695))
