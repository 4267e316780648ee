"""The cost of each method beside VQF, an orientation filter in C++, on the same number of samples.

First one filter has the processor to itself. Then a squad of them take turns, frame by frame, as in the service, and
each finds that the others have pushed it out of the cache.
"""

import argparse
import time
from functools import partial

import numpy as np
from vqf import VQF

from schemas.units import G
from streamer import Estimator
from streamer.motion.estimator import METHODS
from streamer.simulation.match import Match
from streamer.simulation.presets import mouthguard
from streamer.simulation.sensors import Sensors
from tests.benchmarks import squad

LIMITS = {"fused": 1.0, "sqrt-ao": 1.0}
"""For long blocks, as multiples of VQF's time."""
STRETCH_S = 4


def cost_s(update, signals, block):
    blocks = [[signal[first : first + block] for signal in signals] for first in range(0, len(signals[0]), block)]
    start = time.thread_time()
    for arguments in blocks:
        update(*arguments)
    return time.thread_time() - start


def in_turns(rigs, loops=4):
    """Print the cost of a frame where this many filters take turns, and a quarter of them are hit every 3 s."""
    rig, seeds = squad.RIG, range(8)
    plays = [squad.one_loop(seed, squad.HIT_FRAME) for seed in seeds] + [squad.one_loop(len(seeds), None)]
    plays = np.array(plays) * rig.g_per_count * G
    struck, others = range(0, rigs, 4), [number for number in range(rigs) if number % 4]
    # VQF needs a gyroscope, and costs the same whatever that reads.
    still, gravity = np.zeros((squad.SAMPLES, 3)), np.tile([0.0, 0.0, G], (squad.SAMPLES, 1))
    vqfs, filters = [VQF(1 / rig.sample_rate_hz) for _ in range(rigs)], [Estimator(rig) for _ in range(rigs)]
    spent_s = np.zeros((loops, squad.LOOP_FRAMES, 3))
    for loop, frame in np.ndindex(loops, squad.LOOP_FRAMES):
        times_s = [time.thread_time()]
        for number in struck:
            filters[number].update(plays[number // 4 % len(seeds), frame])
        times_s.append(time.thread_time())
        for number in others:
            filters[number].update(plays[-1, frame])
        times_s.append(time.thread_time())
        for vqf in vqfs:
            vqf.updateBatch(still, gravity)
        spent_s[loop, frame] = np.diff([*times_s, time.thread_time()])

    spent_us = spent_s[1:] * 1e6  # in the first loop the filters settle
    ours_us, theirs_us = spent_us[..., :2].sum(axis=2).mean() / rigs, spent_us[..., 2].mean() / rigs
    hit_us = spent_us[:, squad.HIT_FRAME, 0].mean() / len(struck)
    print(f"CPU time a frame of {squad.SAMPLES} samples, where {rigs} filters take turns")
    print(f"{'vqf':16}{theirs_us:9.1f} us")
    print(f"{'fused':16}{ours_us:9.1f} us {ours_us / theirs_us:5.2f}, and {hit_us:.0f} us for the frame of a hit")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=120, help="of a mouthguard's match, hits included")
    parser.add_argument("--rigs", type=int, default=200, help="that take turns")
    options = parser.parse_args()
    stretches = max(1, options.seconds // STRETCH_S)
    rig = mouthguard()
    count = round(STRETCH_S * rig.sample_rate_hz)
    makers = {"vqf": lambda: VQF(1 / rig.sample_rate_hz).updateBatch}
    makers |= {method: partial(lambda method: Estimator(rig, method).update, method) for method in METHODS}
    blocks = (count, 128, 64)
    updates = {(name, block): make() for name, make in makers.items() for block in blocks}
    for method in METHODS:
        Estimator(rig, method).update(np.zeros((1, 4, 3)))

    # The contestants take turns, stretch by stretch, so that a busy machine slows them alike.
    match, sensors, spent_s = Match(rig.sample_rate_hz), Sensors(rig), dict.fromkeys(updates, 0.0)
    for _ in range(stretches):
        truth = match.advance(count)
        readings = sensors.read(truth)
        for (name, block), update in updates.items():
            signals = (truth.angular_velocity, truth.acceleration) if name == "vqf" else (readings,)
            spent_s[name, block] += cost_s(update, signals, block)

    print("CPU time a sample, and as a multiple of VQF's")
    print(f"{'samples a block':16}" + "".join(f"{block:>18}" for block in blocks))
    for name in makers:
        costs = [(spent_s[name, block], spent_s["vqf", block]) for block in blocks]
        cells = (f"{ours / (stretches * count) * 1e9:9.0f} ns {ours / theirs:5.2f}" for ours, theirs in costs)
        print(f"{name:16}" + "".join(cells))
    in_turns(options.rigs)
    missed = [name for name, limit in LIMITS.items() if spent_s[name, count] > limit * spent_s["vqf", count]]
    raise SystemExit(f"too slow: {', '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
