"""The CPU time of a first start, which compiles the kernels, and of a later one, which finds them in the cache.

python -m tests.benchmarks.first_start [--against DIR] [--runs 3]

A start is a fresh process that imports the service and warms it up, as `serve` and `demo` do before the first frame.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from tests.support.needs import ROOT

LIMIT = 2 / 3
"""For a first start, as a share of the other checkout's."""

START = """
import sys, time
import streamer.service.serve
from streamer.service.warm_up import warm_up
from streamer.simulation.presets import helmet

warm_up(helmet(), sys.argv[1])
print(time.process_time(), streamer.__file__)
"""


def start_s(checkout, method, cache):
    environment = os.environ | {"PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": cache, "OPENBLAS_NUM_THREADS": "1"}
    said = subprocess.check_output([sys.executable, "-c", START, method], cwd=checkout, env=environment, text=True)
    seconds, package = said.strip().split(" ", 1)
    if not Path(package).is_relative_to(checkout):
        sys.exit(f"{checkout} is not a checkout of Headstream: {package} ran instead")
    return float(seconds)


def both_starts_s(method, checkout):
    with tempfile.TemporaryDirectory() as cache:
        return start_s(checkout, method, cache), start_s(checkout, method, cache)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--against", type=Path, metavar="DIR", help="another checkout, such as that of 5dc94fd")
    parser.add_argument("--method", default="fused")
    parser.add_argument("--runs", type=int, default=3, help="of which the mean counts")
    options = parser.parse_args()
    checkouts = [ROOT, *([options.against.resolve()] if options.against else [])]

    # A core's speed wavers with what else the machine does. Side by side on one core, the checkouts are slowed alike.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with ThreadPoolExecutor() as pool:
        runs = [list(pool.map(partial(both_starts_s, options.method), checkouts)) for _ in range(options.runs)]

    print(f"{'first, s':>9}{'later, s':>10}")
    means_s = np.mean(runs, axis=0)
    for checkout, (first_s, later_s) in zip(checkouts, means_s, strict=True):
        print(f"{first_s:9.1f}{later_s:10.1f}  {checkout}")
    if options.against:
        share = means_s[0][0] / means_s[1][0]
        print(f"A first start takes {share:.2f} of the other's time")
        sys.exit(f"too slow: the limit is {LIMIT:.2f}" if share > LIMIT else 0)


if __name__ == "__main__":
    main()
