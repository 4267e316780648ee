"""Compiles every kernel before the first frame, so that no alert waits for the compiler."""

import math

import numpy as np

from firmware_bridge.timeline.timeline import Timeline
from firmware_bridge.wire.emulator import Emulator
from firmware_bridge.wire.frames import decode_frame, encode_frame
from schemas.levels import Levels
from schemas.rig import Rig
from schemas.units import G
from streamer.impacts.window import Window
from streamer.pipeline import Pipeline
from streamer.plausibility import evidence
from streamer.service.rigs.gatherer import Gatherer
from streamer.service.rigs.inbox import Inbox
from streamer.service.rigs.motion_feed import MotionFeed
from streamer.store.database import PackedMessage


def warm_up(rig: Rig, method: str) -> None:
    """Send a made-up impact the whole way, so that the arrays have the types that real frames give."""
    evidence.warm_up()
    force = np.zeros((256, 3))
    force[:, 2] = -G
    force[64:128, 0] = 0.5 * rig.widest_range_g * G * np.hanning(64)
    readings = np.einsum("sij,nj->nsi", rig.directions(), force) + rig.zeros()
    levels = Levels(trigger_g=rig.widest_range_g / 8, linear_g=rig.widest_range_g / 4)
    pipeline = Pipeline("warm-up", "", rig, method, levels)
    pipeline.on_motion = MotionFeed("warm-up", 1.0, lambda *_: True).put
    timeline = Timeline(rig)
    payload, inbox, gatherer = encode_frame(Emulator(rig).frame(readings)), Inbox(rig, levels), Gatherer(rig, 0.0)
    gatherer.set_loud(inbox.loud)
    gatherer.set_pace(1 / rig.sample_rate_hz, 1.0)
    gatherer.add(payload, 0.0, None)
    blocks = timeline.push(decode_frame(payload), 0.0) + timeline.poll(math.inf)
    for block in blocks:
        inbox.put(block, 0.0)
    for detection in [each for block in blocks for each in pipeline.feed(block)] + pipeline.flush():
        PackedMessage.of(detection.measure(to_pack=True) if isinstance(detection, Window) else detection)


if __name__ == "__main__":
    # Fills the cache on disk, as a step of an install.
    from streamer.motion.estimator import METHODS
    from streamer.simulation.presets import helmet

    for name in METHODS:
        warm_up(helmet(), name)
