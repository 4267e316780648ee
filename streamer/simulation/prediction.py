"""How accurate a rig would be, found by simulating it in play."""

from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from schemas.rig import Rig
from schemas.units import Floats
from streamer.impacts.cfc import design
from streamer.impacts.window import smooth_with_fixed_lag
from streamer.motion.estimator import Estimator
from streamer.simulation.match import Match, random_hits
from streamer.simulation.sensors import Faults, Sensors

SPECIMENS = 3
MATCH_S = 20
SETTLING_S = 3
SLOWEST_HZ = 200
"""A slower rig cannot follow an impact at all."""
FASTEST_HZ = 3200
"""A faster rig is simulated at this rate, with the same noise density, to save time."""


@dataclass(frozen=True)
class Prediction:
    """Errors of `fused`: RMS for ω and tilt, and the mean size over the hits for the peaks."""

    omega_rad_s: float
    tilt_deg: float
    peak_percent: Floats
    """Of linear acceleration, α and ω."""


def predict_accuracy(rig: Rig) -> Prediction:
    """For sensors that are as the rig file says and warm up, and are read in turn unless it gives delays."""
    rate_hz = min(rig.sample_rate_hz, FASTEST_HZ)
    faults = Faults(warming_c=15, in_turn=bool(np.isnan(rig.delays_s()).all()) and rate_hz == rig.sample_rate_hz)
    rig, smooth = rig.model_copy(update={"sample_rate_hz": rate_hz}), design("CFC 180", rate_hz).apply
    settled = slice(round(SETTLING_S * rate_hz), None)
    omega_errors, tilt_errors, peak_errors = [], [], []
    for seed in range(SPECIMENS):
        hits = list(takewhile(lambda hit: hit.time_s < MATCH_S - 1, random_hits(seed, SETTLING_S, mean_interval_s=3)))
        truth = Match(rate_hz, seed, hits, still_s=-10).advance(round(MATCH_S * rate_hz))
        motion = Estimator(rig).update(Sensors(rig, seed, faults=faults).read(truth))
        omega_errors.append(_size(motion.angular_velocity - truth.angular_velocity)[settled])
        alike = np.sum(_down(motion.orientation[settled]) * _down(truth.orientation[settled]), axis=0)
        tilt_errors.append(np.arccos(alike.clip(-1, 1)))
        for hit in hits:
            span = slice(round((hit.time_s - 0.05) * rate_hz), round((hit.time_s + 0.15) * rate_hz))
            alpha = motion.angular_acceleration[span]
            ours = (
                motion.acceleration[span],
                alpha,
                smooth_with_fixed_lag(motion.angular_velocity[span], alpha, 1 / rate_hz),
            )
            true = truth.acceleration[span], truth.angular_acceleration[span], truth.angular_velocity[span]
            peaks = np.array([[_size(smooth(signal)).max() for signal in each] for each in (ours, true)])
            peak_errors.append(np.abs(peaks[0] / peaks[1] - 1))
    omega, tilt = (float(np.sqrt(np.square(errors).mean())) for errors in (omega_errors, tilt_errors))
    return Prediction(omega, float(np.degrees(tilt)), 100 * np.mean(peak_errors, axis=0))


def _size(vectors: Floats) -> Floats:
    sizes: Floats = np.linalg.norm(vectors, axis=1)
    return sizes


def _down(orientations: Floats) -> Floats:
    """(3, n): the world's z in head axes."""
    w, x, y, z = orientations.T
    return np.array([2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)])
