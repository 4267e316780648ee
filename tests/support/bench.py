"""A simulated rig on the calibration bench, and how far a calibration is from the truth."""

import itertools

import numpy as np
from scipy.signal import butter, filtfilt
from scipy.spatial.transform import Rotation

from firmware_bridge.block import Block
from schemas.levels import Levels
from schemas.units import G
from streamer.setup.stills import find_stills
from streamer.simulation.match import Match, random_hits
from streamer.simulation.poses import Poses
from streamer.simulation.sensors import Sensors


def readings_of(specimen, ups, seed=0, hold_s=5.0):
    poses = Poses(specimen.sample_rate_hz, ups, hold_s)
    return Sensors(specimen, seed).read(poses.advance(int(poses.seconds * specimen.sample_rate_hz)))


def blocks_of(readings, rate_hz, size=5000):
    for first in range(0, len(readings), size):
        yield Block(readings[first : first + size], 1, first, 100 + first / rate_hz, 1 / rate_hz, restart=first == 0)


def stills_of(specimen, ups, seed=0, hold_s=5.0):
    return find_stills(blocks_of(readings_of(specimen, ups, seed, hold_s), specimen.sample_rate_hz), "poses")


def calibration_errors(rig, specimen):
    """The largest error of a zero in g, of a gain's entry after one common rotation, and that rotation in degrees."""
    left = rig.to_head() @ np.linalg.inv(specimen.to_head())
    common = Rotation.from_matrix(left.mean(axis=0))
    gain = np.abs(common.as_matrix().T @ left - np.eye(3)).max()
    return np.abs(rig.zeros() - specimen.zeros()).max() / G, gain, np.degrees(common.magnitude())


def peak_errors(rig, specimen, seed):
    """(hits, 3): relative errors of the three peaks when the pipeline reads `specimen` with the rig file `rig`."""
    from streamer.impacts.window import Window
    from streamer.pipeline import Pipeline

    rate_hz = rig.sample_rate_hz
    hits = list(itertools.islice(random_hits(seed), 8))
    truth = Match(rate_hz, seed, hits).advance(int((hits[-1].time_s + 1) * rate_hz))
    pipeline = Pipeline("bench", "bench", rig, "fused", Levels())
    blocks = blocks_of(Sensors(specimen, seed).read(truth), rate_hz)
    impacts = [event.measure() for block in blocks for event in pipeline.feed(block) if isinstance(event, Window)]
    signals = truth.acceleration / G, truth.angular_acceleration, truth.angular_velocity
    sizes = np.linalg.norm(filtfilt(*butter(2, 2.0775 * 180, fs=rate_hz), signals, axis=1), axis=2)
    errors = []
    for hit, impact in zip(hits, impacts, strict=True):
        true = sizes[:, np.abs(truth.time - hit.time_s - 0.05) < 0.1].max(axis=1)
        found = impact.peak_linear_g, impact.peak_angular_accel_rad_s2, impact.peak_angular_velocity_rad_s
        errors.append(found / true - 1)
    return np.array(errors)
