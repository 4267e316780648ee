"""The CPU time of a first start, which compiles the kernels, and of a later one, which finds them in the cache.

python -m tests.benchmarks.first_start [--against DIR] [--runs 3]

A start is a fresh process that imports the service and warms it up, as `serve` and `demo` do before the first frame.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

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


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--against", type=Path, metavar="DIR", help="another checkout, such as that of 5dc94fd")
    parser.add_argument("--method", default="fused")
    parser.add_argument("--runs", type=int, default=3, help="of which the quickest counts")
    options = parser.parse_args()
    checkouts = [ROOT, *([options.against.resolve()] if options.against else [])]

    # The checkouts take turns, so that a busy machine slows them alike.
    runs = [[] for _ in checkouts]
    for _ in range(options.runs):
        for checkout, times_s in zip(checkouts, runs, strict=True):
            with tempfile.TemporaryDirectory() as cache:
                times_s.append([start_s(checkout, options.method, cache) for _ in ("first", "later")])

    print(f"{'first, s':>9}{'later, s':>10}")
    least_s = [[min(each) for each in zip(*times_s, strict=True)] for times_s in runs]
    for checkout, (first_s, later_s) in zip(checkouts, least_s, strict=True):
        print(f"{first_s:9.1f}{later_s:10.1f}  {checkout}")
    if options.against:
        share = least_s[0][0] / least_s[1][0]
        print(f"A first start takes {share:.2f} of the other's time")
        sys.exit(f"too slow: the limit is {LIMIT:.2f}" if share > LIMIT else 0)


if __name__ == "__main__":
    main()
