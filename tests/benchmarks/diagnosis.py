"""How often a wiring mistake is named with its remedy, how often a sound rig is blamed, and what monitoring costs.

python -m tests.benchmarks.diagnosis [--rigs 200] [--seeds 1]
"""

import argparse
import sys
import time

import numpy as np

from firmware_bridge.block import Block
from streamer.motion.estimator import Estimator
from streamer.plausibility.wiring_monitor import WiringMonitor
from streamer.simulation.presets import helmet, mouthguard
from tests.support import miswiring

FRAME_SAMPLES = 32


def missed_mistakes(rig, seed, in_bursts):
    samples = miswiring.in_play(rig, seed)
    runs = list(miswiring.bursts(rig, samples, seed)) if in_bursts else [samples]
    orders, axes = [], []
    for order in miswiring.WRONG_ORDERS:
        problem = miswiring.concluded(rig, [run[:, order] for run in runs])
        orders += [] if miswiring.mends_order(problem, order) else [f"{order}: {problem}"]
    for channel in miswiring.AXES:
        problem = miswiring.concluded(rig, [miswiring.reversed_axis(run, *channel) for run in runs])
        axes += [] if miswiring.mends_axis(problem, *channel) else [f"{channel}: {problem}"]
    return orders, axes


def costs(rig, order):
    """CPU seconds: for each frame, of the monitor and of the estimator; and of the longest slice of judging."""
    samples = np.ascontiguousarray(miswiring.in_play(rig, 1, 60)[:, order])
    frames = np.split(samples, len(samples) // FRAME_SAMPLES)
    blocks = [Block(frame, 1, 0, 0.0, 1 / rig.sample_rate_hz) for frame in frames]
    monitor, estimator, slices_s = WiringMonitor(rig), Estimator(rig), []
    estimator.update(frames[0])
    began_s = time.process_time()
    for block in blocks:
        monitor.feed(block)
        while monitor.busy:
            before_s = time.process_time()
            monitor.think()
            slices_s.append(time.process_time() - before_s)
    monitored_s = time.process_time()
    for frame in frames:
        estimator.update(frame)
    return (monitored_s - began_s) / len(frames), (time.process_time() - monitored_s) / len(frames), max(slices_s)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rigs", type=int, default=200, help="how many sound rigs")
    parser.add_argument("--seeds", type=int, default=1, help="how many matches for each mistake")
    options, failures = parser.parse_args(), []
    for preset in helmet, mouthguard:
        for seed, in_bursts in np.ndindex(options.seeds, 2):
            orders, axes = missed_mistakes(preset(), seed + 1, in_bursts)
            what = f"{preset.__name__}, {'bursts' if in_bursts else 'streaming'}, seed {seed + 1}"
            print(f"{what}: {23 - len(orders)} of 23 orders and {12 - len(axes)} of 12 axes named", flush=True)
            failures += [f"{what}, {each}" for each in orders + axes]
    blamed = {seed: said for seed in range(options.rigs) if (said := miswiring.blame_of_sound_rig(seed))}
    print(f"{len(blamed)} of {options.rigs} sound rigs blamed")
    failures += [f"sound rig {seed}: {said[0]}" for seed, said in blamed.items()]
    for name, order in ("sound", [0, 1, 2, 3]), ("miswired", [1, 0, 2, 3]):
        monitor_s, estimator_s, slice_s = costs(helmet(), order)
        print(
            f"A {name} helmet, for each frame of {FRAME_SAMPLES} samples: the monitor takes {monitor_s * 1e6:.0f} µs "
            f"and the estimator {estimator_s * 1e6:.0f} µs. The longest slice of judging took {slice_s * 1e3:.1f} ms"
        )
    print(*failures, sep="\n")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
