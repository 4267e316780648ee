"""How fast `headstream analyze` is, and in how much memory, beside numpy merely loading the same file.

Run as `python -m tests.benchmarks.analyze [MINUTES]`. Each figure is of a whole process, start-up included.
It fails if memory passes its limit, or if time grows faster than the recording.
"""

import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.needs import HEADSTREAM

MOST_MB, MOST_GROWTH = 500, 12
LOADTXT = "import sys, numpy; numpy.loadtxt(sys.argv[1], delimiter=',', skiprows=1)"
AS_MCAP = "import sys; from tests.benchmarks.analyze import write_mcap; write_mcap(sys.argv[1])"


@dataclass
class Cost:
    wall_s: float
    cpu_s: float
    peak_mb: float


def run(*command):
    """A child's peak starts from this process's, so nothing large is imported or held here."""
    started = time.perf_counter()
    child = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    complaints = child.stderr.read()
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        sys.exit(complaints.decode())
    peak_mb = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return Cost(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, peak_mb)


def write_mcap(folder):
    from schemas.rig import Rig
    from streamer.recordings import open_recording
    from tests.support.tables import save_mcap

    rig = Rig.load(Path(folder, "rig.toml"))
    blocks = open_recording([Path(folder, "recording.csv")], rig).blocks()
    save_mcap(Path(folder, "recording.mcap"), rig, {"p07": (block.samples for block in blocks)})


def write_awkward(folder):
    """UTF-16, semicolons, decimal commas, and an empty row in every thousand."""
    with (folder / "recording.csv").open() as clean, (folder / "awkward.csv").open("w", encoding="utf-16") as awkward:
        for number, line in enumerate(clean):
            awkward.write(line.replace(",", ";").replace(".", ",") + "\n" * (number % 1000 == 999))


def main(minutes):
    with TemporaryDirectory() as scratch:
        short, long = Path(scratch, "short"), Path(scratch, "long")
        lengths_s = {short: minutes * 6, long: minutes * 60}
        for folder, seconds in lengths_s.items():
            run(*HEADSTREAM, "simulate", "--kind", "mouthguard", "--seconds", seconds, "--out", folder)
            (folder / "truth.csv").unlink()
        write_awkward(long)
        run(sys.executable, "-c", AS_MCAP, long)

        def analyze(folder, name):
            return run(*HEADSTREAM, "analyze", folder / name, "--rig", folder / "rig.toml", "--out", folder / "out")

        def show(label, folder, cost):
            speed = lengths_s[folder] / cost.wall_s
            print(f"{label:34}{cost.wall_s:8.1f}{cost.cpu_s:8.1f}{speed:13.0f}{cost.peak_mb:9.0f}", flush=True)
            return cost

        analyze(short, "recording.csv")  # compiles the kernels, unless they are cached
        print(f"{'A mouthguard at 3200 Hz':34}{'wall s':>8}{'CPU s':>8}{'× real time':>13}{'peak MB':>9}")
        tenth = show(f"{minutes / 10:g} min, CSV", short, analyze(short, "recording.csv"))
        forms = {"CSV": "recording.csv", "awkward CSV": "awkward.csv", "MCAP": "recording.mcap"}
        costs = [show(f"{minutes:g} min, {form}", long, analyze(long, name)) for form, name in forms.items()]
        peer = run(sys.executable, "-c", LOADTXT, long / "recording.csv")
        show(f"{minutes:g} min, numpy.loadtxt alone", long, peer)

    growth = costs[0].cpu_s / tenth.cpu_s
    print(f"Analysing the CSV file takes {costs[0].cpu_s / peer.cpu_s:.1f} times the CPU of loading it with numpy.")
    print(f"Ten times the input takes {growth:.1f} times the CPU.")
    return growth > MOST_GROWTH or any(cost.peak_mb >= MOST_MB for cost in costs)


if __name__ == "__main__":
    sys.exit(int(main(float(sys.argv[1]) if sys.argv[1:] else 10)))
