"""No alert waits for the compiler or for an import."""

import subprocess
import sys

import pytest

from tests.support.needs import ROOT

SCRIPT = """
import asyncio, gc, sys
from numba.core.dispatcher import Dispatcher
from firmware_bridge.wire.frames import encode_frame
from schemas.site import Site
from streamer.service.rigs.rig_runner import RigRunner
from streamer.store.database import PackedMessage
from streamer.service.rigs.scheduler import Scheduler
from streamer.service.warm_up import warm_up
from streamer.simulation.presets import helmet
from tests.support.athlete import Athlete

def loaded():
    kernels = [each for each in gc.get_objects() if issubclass(type(each), Dispatcher)]
    return {*sys.modules, *(f"{each}{types}" for each in kernels for types in each.signatures)}

async def main():
    frames, sent, scheduler = [], [], Scheduler()
    athlete = Athlete(frames.append)
    athlete.stand(2)
    athlete.take_hit()
    warm_up(helmet(), sys.argv[1])
    site = Site(method=sys.argv[1], rigs=[{"id": "a", "file": "rig.toml"}])
    ends = {"publish": lambda message, _: sent.append(PackedMessage.of(message).kind), "offer": lambda *_: True}
    runner = RigRunner(site, site.rigs[0], helmet(), wake=scheduler.wake, recorder=None, **ends)
    runner.set_pace(0.2)
    before = loaded()
    for frame in frames:
        runner.reception.take_payload(encode_frame(frame))
        runner.release()
        scheduler.drain()
    print(sent, sorted(loaded() - before))

asyncio.run(main())
"""


@pytest.mark.parametrize("method", ["fused", "sqrt-ao"])
def test_a_first_impact_compiles_and_imports_nothing(method):
    said = subprocess.check_output([sys.executable, "-c", SCRIPT, method], cwd=ROOT, text=True)
    assert said.strip() == "['alert', 'impact'] []"
