import numpy as np
import pytest

from streamer.setup.resolution import Resolution, describe, outline
from streamer.simulation.prediction import predict_accuracy
from streamer.simulation.presets import mouthguard, with_quiet_partners
from tests.support.trials import altered, nine_accelerometers

PLAIN = altered(mouthguard(), sample_rate_hz=1000)
MIXED = with_quiet_partners(PLAIN)


def test_quiet_partners_lower_the_noise_but_not_the_errors_of_a_hard_hit():
    plain, mixed = Resolution.of(PLAIN), Resolution.of(MIXED)
    assert (mixed.angular_noise_rad_s2 < plain.angular_noise_rad_s2 / 20).all()
    assert mixed.false_rad_s2_per_100_g == pytest.approx(plain.false_rad_s2_per_100_g, rel=0.01)
    assert "±16 and ±200 g" in outline(MIXED)


def test_the_prediction_shows_what_quiet_partners_are_worth():
    plain, mixed = predict_accuracy(PLAIN), predict_accuracy(MIXED)
    assert 0.7 < plain.omega_rad_s < 1.2
    assert mixed.omega_rad_s < plain.omega_rad_s / 3
    assert mixed.tilt_deg < plain.tilt_deg


def test_the_prediction_shows_a_range_that_is_too_small():
    assert predict_accuracy(altered(PLAIN, range_g=16)).peak_percent[0] > 20


def test_an_array_of_nine_cannot_see_a_steady_spin_about_its_arms():
    rig = altered(nine_accelerometers(), sample_rate_hz=400)
    assert np.isinf(Resolution.of(rig).smallest_spin_rad_s).all()
    text = "\n".join([outline(rig), *describe(rig)])
    for words in ("4 sensors with 9 channels", "unseen", "fused only", "Errors to expect"):
        assert words in text
