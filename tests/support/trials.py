"""Simulated trials of the estimators, scored against the true motion. The tests run few and the benchmark many."""

from dataclasses import dataclass, fields
from functools import lru_cache
from itertools import takewhile

import numpy as np
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from firmware_bridge.block import Block
from schemas.levels import Levels
from schemas.messages import Alert
from schemas.rig import Rig, Sensor
from schemas.units import G
from streamer.impacts.cfc import design
from streamer.motion.estimator import METHODS, Estimator
from streamer.motion.result import Motion
from streamer.pipeline import Pipeline
from streamer.simulation.match import Match, random_hits
from streamer.simulation.presets import helmet, mouthguard
from streamer.simulation.sensors import Sensors
from streamer.simulation.truth import Gimbal, Truth, ease
from streamer.validation.ellipsoid import INITIAL_OMEGA, RATE_HZ, drop_ellipsoid


def nine_accelerometers():
    """The 3-2-2-2 array of a crash dummy: three channels at the centre, and two across each of three arms."""
    arms = {"xyz": (0, 0, 0), "yz": (56, 0, 0), "xz": (0, 48, 0), "xy": (0, 0, -81)}
    sensors = tuple(Sensor(position_mm=position, channels=channels) for channels, position in arms.items())
    return Rig(sample_rate_hz=3200, sensors=sensors)


def altered(rig, positions_mm=None, **figures):
    if positions_mm is not None:
        figures["sensors"] = tuple(Sensor(position_mm=tuple(position)) for position in positions_mm)
    return rig.model_copy(update=figures)


def with_sensors(rig, changes):
    sensors = (sensor.model_copy(update=own) for sensor, own in zip(rig.sensors, changes, strict=True))
    return altered(rig, sensors=tuple(sensors))


RIGS = {
    "helmet": helmet(),
    "mouthguard": mouthguard(),
    "quiet mouthguard": altered(mouthguard(), noise_g_per_root_hz=0.0003, g_per_count=0.0061, offset_g=0.01),
    "rough mouthguard": altered(mouthguard(), offset_g=0.3, gain_error=0.015),
    "flat mouthguard": altered(mouthguard(), [(85, 10, 50), (83, -12, 50), (50, 28, 50), (50, -28, 50)]),
}


def size(vectors):
    return np.linalg.norm(vectors, axis=-1)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def joined(motions):
    columns = ([getattr(motion, field.name) for motion in motions] for field in fields(Motion))
    return Motion(*(None if parts[0] is None else np.concatenate(parts) for parts in columns))


def tilt_errors(motion, truth, every=1):
    """Radians between the estimated and the true direction of gravity."""
    ours, true = (
        Rotation.from_quat(each.orientation[::every], scalar_first=True).apply([0, 0, 1], inverse=True)
        for each in (motion, truth)
    )
    return np.arccos(np.clip(np.sum(ours * true, axis=1), -1, 1))


def coverage(motion, truth, span=slice(None)):
    """The share of the errors in ω that lie within two published standard deviations."""
    return float(
        np.mean((np.abs(motion.angular_velocity - truth.angular_velocity) < 2 * motion.angular_velocity_sd)[span])
    )


@dataclass(frozen=True)
class Game:
    """A match with no still start and a hit every 3 s or so."""

    rate_hz: float
    truth: Truth
    hit_times: list

    def peak_errors(self, impacts):
        """(hits, 3): the relative errors of the peak g, α and ω. Infinite for a hit that was missed."""
        errors = np.full((len(self.hit_times), 3), np.inf)
        signals = (self.truth.acceleration / G, self.truth.angular_acceleration, self.truth.angular_velocity)
        for row, time_s in zip(errors, self.hit_times, strict=True):
            span = self.around(time_s)
            true = [size(design("CFC 180", self.rate_hz).apply(signal[span])).max() for signal in signals]
            for impact in impacts:
                if abs(impact.time - time_s) < 0.02:
                    peaks = impact.peak_linear_g, impact.peak_angular_accel_rad_s2, impact.peak_angular_velocity_rad_s
                    row[:] = np.abs(np.divide(peaks, true) - 1)
        return errors

    def around(self, time_s):
        return slice(round((time_s - 0.05) * self.rate_hz), round((time_s + 0.15) * self.rate_hz))


@lru_cache(maxsize=4)
def game(rate_hz, seed=0, seconds=20):
    hits = list(takewhile(lambda hit: hit.time_s <= seconds - 1, random_hits(seed, 3, mean_interval_s=3)))
    truth = Match(rate_hz, seed, hits, still_s=-10).advance(round(seconds * rate_hz))
    return Game(rate_hz, truth, [hit.time_s for hit in hits])


def spinning(rate_hz, speed, axis, from_s, seconds=10):
    """A head at rest that takes a second to get up to a steady spin."""
    time = np.arange(seconds * rate_hz) / rate_hz
    head = Gimbal.level(np.zeros((3, len(time))))
    head.turn(np.divide(axis, size(axis)), *(speed * ease(time - from_s, 1)))
    return head.truth(time)


def play(rig, readings, method="fused", spans=(slice(0, None),), **levels):
    """Send each span of the readings through the pipeline, with a restart between: the motion, alerts and impacts."""
    pipeline, period_s = Pipeline("p07", "", rig, method, Levels(**levels)), 1 / rig.sample_rate_hz
    motions, detections = [], []
    pipeline.on_motion = lambda _, motion: motions.append(motion)
    for span in spans:
        detections += pipeline.feed(Block(readings[span], 1, span.start, span.start * period_s, period_s, restart=True))
    detections += pipeline.flush()
    alerts = [each for each in detections if isinstance(each, Alert)]
    return joined(motions), alerts, [each.measure() for each in detections if not isinstance(each, Alert)]


def knocked(rig, seed, count):
    """The impacts of a match in which the head is never hit, but one sensor is knocked each second."""
    rate, random = rig.sample_rate_hz, np.random.default_rng(seed)
    readings = Sensors(rig, seed).read(Match(rate, seed, (), still_s=-10).advance(round((count + 1) * rate)))
    for second in range(1, count + 1):
        pulse = np.hanning(round(random.uniform(0.002, 0.015) * rate) + 2) * random.uniform(20, 150) * G
        direction = random.standard_normal(3)
        first = round(second * rate)
        readings[first : first + len(pulse), random.integers(len(rig.sensors))] += np.outer(
            pulse, direction / size(direction)
        )
    return play(rig, readings)[2]


def ellipsoid_errors(bias, diffusion, realisations):
    """Each method's RMS error of ω, as a mean over realisations of noise that is independent on each channel."""
    drop, random, kept = _drop(), np.random.default_rng(0), np.exp(-1000 / RATE_HZ)
    errors = []
    for _ in range(realisations):
        shocks = random.standard_normal(drop.readings.shape) * diffusion * np.sqrt((1 - kept**2) / 2000)
        readings = drop.readings + bias + lfilter([1], [1, -kept], shocks, axis=0)
        motions = (Estimator(drop.rig, method, INITIAL_OMEGA).update(readings) for method in METHODS)
        errors.append([rms(size(motion.angular_velocity - drop.angular_velocity)) for motion in motions])
    return dict(zip(METHODS, np.mean(errors, axis=0), strict=True))


@lru_cache(maxsize=1)
def _drop():
    return drop_ellipsoid(feel_gravity=False)
