"""No alert waits for the compiler or for an import."""

import subprocess
import sys

import pytest

from tests.support.needs import ROOT

SCRIPT = """
import gc, sys
from numba.core.dispatcher import Dispatcher
from firmware_bridge.wire.cobs_stream import StreamDecoder, encode_stream
from schemas.levels import Levels
from streamer.live.events import Instant, Publish
from streamer.live.rig import LiveRig
from streamer.store.database import PackedMessage
from streamer.service.warm_up import warm_up
from streamer.simulation.presets import helmet
from tests.support.athlete import one_hit

def loaded():
    kernels = [each for each in gc.get_objects() if issubclass(type(each), Dispatcher)]
    return {*sys.modules, *(f"{each}{types}" for each in kernels for types in each.signatures)}

frames, events, levels = StreamDecoder().feed(b"".join(map(encode_stream, one_hit(before_s=4)))), [], Levels()
warm_up(helmet(), sys.argv[1])
live = LiveRig(Instant(0.0, 0.0), "a", helmet(), sys.argv[1], lambda time: levels)
live.batcher.wait_s, live.motion.rate_hz = 0.2, 50
before = loaded()
for frame in frames:
    events += live.receive(now := Instant(frame.clock_us / 1e6, 0.0), frame, print) + live.tick(now)
    while live.work is not None:
        events += live.advance(now)
print([PackedMessage.of(each.message).kind for each in events if isinstance(each, Publish)], sorted(loaded() - before))
"""


@pytest.mark.parametrize("method", ["fused", "sqrt-ao"])
def test_a_first_impact_compiles_and_imports_nothing(method):
    said = subprocess.check_output([sys.executable, "-c", SCRIPT, method], cwd=ROOT, text=True)
    assert said.strip() == "['alert', 'impact'] []"
