"""Made-up head motion fed straight to a detector, and readings fed to the whole pipeline."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np

from firmware_bridge.block import Block
from schemas.levels import Levels
from schemas.messages import Alert
from schemas.units import G
from streamer.impacts.detector import Detector
from streamer.motion.result import Motion
from streamer.pipeline import Pipeline
from streamer.simulation.presets import mouthguard

START_TIME = 1000.0


class Signals:
    """Linear acceleration in g, α in rad/s² and quality bits, all zero until something is added."""

    def __init__(self, seconds=1.0, rate_hz=3200):
        self.rate_hz = rate_hz
        self.time = np.arange(round(seconds * rate_hz)) / rate_hz
        self.linear_g, self.alpha = np.zeros((2, len(self.time), 3))
        self.quality = np.zeros(len(self.time), np.uint8)

    def add(self, shape, g=0, rad_s2=0, direction=(-1, 0, 0)):
        self.linear_g += np.outer(shape * g, direction)
        self.alpha[:, 1] += shape * rad_s2
        return self

    def hit(self, at_s, g=0, rad_s2=0, duration_s=0.01, direction=(-1, 0, 0)):
        """A half-sine."""
        return self.add(np.sin(np.pi * np.clip((self.time - at_s) / duration_s, 0, 1)), g, rad_s2, direction)

    def hold(self, from_s, to_s, g=0, rad_s2=0):
        return self.add(self.between(from_s, to_s), g, rad_s2)

    def between(self, from_s, to_s):
        return (self.time >= from_s) & (self.time < to_s)

    def piece(self, first, stop, *, index=0, boot_id=7, **fields):
        """The arguments of `Detector.feed` for these samples."""
        count, alpha = stop - first, self.alpha[first:stop]
        omega = np.cumsum(self.alpha[:stop], axis=0)[first:] / self.rate_hz
        motion = Motion(np.zeros((count, 4)), omega, alpha, self.linear_g[first:stop] * G, self.quality[first:stop])
        time = START_TIME + first / self.rate_hz
        return Block(np.zeros((count, 4, 3)), boot_id, index + first, time, 1 / self.rate_hz, **fields), motion

    def detect(self, cuts=(), range_g=200, **levels):
        """The alerts and the impacts, once `check` has passed them."""
        watcher = detector(range_g, **levels)
        edges = sorted({0, *cuts, len(self.time)})
        events = [event for first, stop in pairwise(edges) for event in watcher.feed(*self.piece(first, stop))]
        return check(events + watcher.flush())


def detector(range_g=200, **levels):
    rig = mouthguard().model_copy(update={"range_g": range_g})
    return Detector("p07", "No. 7", rig, "fused", Levels(**levels))


def through_pipeline(rig, readings, cuts=(), worn=None, **levels):
    """The alerts, impacts and glitch count, and each sample's index, mended readings and angular velocity."""
    pipeline, period_s = Pipeline("p07", "No. 7", rig, "fused", Levels(**levels)), 1 / rig.sample_rate_hz
    rows, events = [], []
    pipeline.on_motion = lambda block, motion: rows.append(
        (block.first_sample + np.arange(len(motion)), block.samples, motion.angular_velocity)
    )
    for first, stop in pairwise(sorted({0, *cuts, len(readings)})):
        events += pipeline.feed(Block(readings[first:stop], 7, first, first * period_s, period_s, worn=worn))
    alerts, impacts = check(events + pipeline.flush())
    samples, mended, omega = map(np.concatenate, zip(*rows, strict=True))
    return SimpleNamespace(
        alerts=alerts, impacts=impacts, glitches=pipeline.glitches, samples=samples, mended=mended, omega=omega
    )


def check(events):
    """Split events into alerts and impacts, and hold them to what is promised of every stream."""
    alerts, impacts, pending = [], [], None
    for event in events:
        if isinstance(event, Alert):
            assert pending is None
            alerts.append(pending := event)
            assert event.pack() == pending.pack()
            continue
        impact = event.measure()
        impacts.append(impact)
        assert impact.alert == (pending is not None)
        assert impact.id == event.id
        if pending:
            assert pending.id == impact.id
            assert pending.time >= impact.time
            assert set(pending.flags) <= set(impact.flags)
        if not (pending and "saturated" in pending.reasons):
            levels = impact.levels
            passed = (
                impact.peak_linear_g >= levels.linear_g,
                impact.peak_angular_accel_rad_s2 >= levels.angular_accel_rad_s2,
            )
            assert impact.alert == (all(passed) if levels.rule == "both" else any(passed))
        pending = None
    assert pending is None
    assert len({impact.id for impact in impacts}) == len(impacts)
    return alerts, impacts
