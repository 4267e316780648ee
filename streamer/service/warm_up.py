"""Compiles every kernel before the first frame, so that no alert waits for the compiler."""

import logging

import numpy as np

from firmware_bridge.wire.emulator import Emulator
from firmware_bridge.wire.frames import decode_frame, encode_frame
from schemas.levels import Levels
from schemas.rig import Rig
from schemas.units import G
from streamer.live.events import Instant, Publish
from streamer.live.rig import LiveRig
from streamer.plausibility import evidence
from streamer.store.database import PackedMessage


def warm_up(rig: Rig, method: str) -> None:
    """Send a made-up impact the whole way, so that the arrays have the types that real frames give."""
    evidence.warm_up()
    force = np.zeros((256, 3))
    force[:, 2] = -G
    force[64:128, 0] = 0.5 * rig.widest_range_g * G * np.hanning(64)
    readings = np.einsum("sij,nj->nsi", rig.directions(), force) + rig.zeros()
    levels = Levels(trigger_g=rig.widest_range_g / 8, linear_g=rig.widest_range_g / 4)
    now, frame = Instant(0.0, 0.0), decode_frame(encode_frame(Emulator(rig).frame(readings)))
    live = LiveRig(now, "warm-up", rig, method, lambda time: levels)
    live.motion.rate_hz = live.batcher.wait_s = 1.0
    for event in live.receive(now, frame, lambda receipt: None) + live.stop(now):
        if isinstance(event, Publish):
            PackedMessage.of(event.message)


if __name__ == "__main__":
    # Fills the cache on disk, as a step of an install.
    from streamer.motion.estimator import METHODS
    from streamer.simulation.presets import helmet

    logging.basicConfig(level=logging.INFO, format="%(message)s")
    for name in METHODS:
        warm_up(helmet(), name)
