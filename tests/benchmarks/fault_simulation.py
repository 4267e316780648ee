"""A thousand faults on a fake clock, against the C device library and the service's own code.

python -m tests.benchmarks.fault_simulation             every hit that a device kept must be whole, under one id
python -m tests.benchmarks.fault_simulation --early     the same with receipts sent before the commit: it must fail
"""

import argparse
import logging
import sys
import tempfile
from contextlib import nullcontext
from pathlib import Path

from tests.support.fault_simulation import promising_early, simulate


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--faults", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--early", action="store_true")
    options = parser.parse_args()
    logging.disable(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder, promising_early() if options.early else nullcontext():
        result = simulate(Path(folder), options.seed, options.faults)
    print(f"{result.faults.total()} faults: {', '.join(f'{n} {kind}' for kind, n in result.faults.most_common())}")
    kept = ", ".join(f"{rig} {result.kept[rig]} of {count}" for rig, count in sorted(result.hits.items()))
    print(f"{result.kept.total()} hits had to arrive ({kept}); {result.revised} were published again")
    print(f"{len(result.wrong)} wrong", *result.wrong[:20], sep="\n")
    excused = [each for each in result.wrong_if_strict if each not in result.wrong]
    print(
        f"{len(excused)} with a second id or a repeated revision after a power cut",
        *excused,
        sep="\n",
    )
    return not result.wrong


if __name__ == "__main__":
    sys.exit(0 if main() else "A hit was lost, doubled or broken.")
