"""A squad of mouthguards through Mosquitto, all struck in the same frame, every 3 s.

    python -m tests.benchmarks.squad                  the service beside two relays
    python -m tests.benchmarks.squad --against DIR    beside the checkout in DIR, struck one at a time and all at once
    python -m tests.benchmarks.squad --largest        the largest squad that one core holds
    python -m tests.benchmarks.squad --soak           ten minutes, watching memory

Every device publishes at the same instant, which is the worst case. Latency runs from the publication of the frame in
which the level was passed to the alert's arrival at a subscriber.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import msgpack
import numpy as np
import psutil

from firmware_bridge.wire.frames import Frame, encode_frame
from schemas.units import G
from streamer.simulation.match import Hit, Match
from streamer.simulation.presets import mouthguard
from streamer.simulation.sensors import Sensors
from tests.support.brokers import Listener, mosquitto
from tests.support.needs import free_port
from tests.support.processes import Serve, write_site

RIG = mouthguard()
SAMPLES, FRAME_S, LOOP_FRAMES = 128, 0.04, 75
HIT_FRAME = 40
RELAYS = ("mqtt", "paho")
MOST_CPU, MOST_MB, MOST_GROWTH_MB = 0.5, 400, 5
MOST_TIMES_LINKS = 1.5
"""For the 99th percentile, against that of the links alone."""
MOST_TIMES_CPU = 1.2
"""Against another checkout."""
LARGE_MOST_MS = 250
STRUCK_AT_ONCE = 50
STRUCK_APART = 8
"""When hits come one at a time, they come to this many athletes, spread over the squad and over the 3 s."""
SAME_MS = 1.0
"""Medians closer than this are taken as equal: two runs of one version differ by as much."""


@dataclass
class Result:
    expected: int
    latencies_ms: np.ndarray
    cpu: float
    memory_mb: list[float]
    missing_samples: int
    """Lost or shed or, in a burst, left without a receipt."""
    stolen: float
    """Cores that a virtual machine was ready to use and its host withheld. They add to every latency."""
    dropped_motion: float | None = None
    """The share of the motion messages that gave way."""

    @property
    def whole(self):
        return len(self.latencies_ms) == self.expected and not self.missing_samples

    @property
    def p99_ms(self):
        return np.percentile(self.latencies_ms, 99)

    def __str__(self):
        return (
            f"alerts {len(self.latencies_ms)}/{self.expected}, median {np.median(self.latencies_ms):.1f} ms,"
            f" p99 {self.p99_ms:.1f} ms, worst {self.latencies_ms.max():.1f} ms, CPU {self.cpu:.0%},"
            f" {max(self.memory_mb):.0f} MB, samples missing {self.missing_samples},"
            + ("" if self.dropped_motion is None else f" motion dropped {self.dropped_motion:.0%},")
            + f" withheld by the host {self.stolen:.0%}"
        )


class Meter:
    """What a process uses, from now until `stop`."""

    def __init__(self, process_id):
        self._process, self._memory_mb = psutil.Process(process_id), []
        self._before, self.began_s = self._times(), time.monotonic()

    def note_memory(self):
        self._memory_mb.append(self._process.memory_info().rss / 1e6)

    def stop(self):
        self._cpu, self._stolen = (self._times() - self._before) / (time.monotonic() - self.began_s)
        if not self._memory_mb:
            self.note_memory()

    def result(self, expected, latencies_ms, missing_samples, dropped_motion=None):
        latencies_ms = np.array([*latencies_ms] or [np.inf])
        return Result(expected, latencies_ms, self._cpu, self._memory_mb, missing_samples, self._stolen, dropped_motion)

    def _times(self):
        return np.array([sum(self._process.cpu_times()[:2]), getattr(psutil.cpu_times(), "steal", 0.0)])


def one_loop(seed, hit_frame):
    """Three seconds of play with a hit in this frame, or with none, as counts for each frame."""
    hits = [Hit(hit_frame * FRAME_S + 0.002 * (1 + seed), 110, 25, direction=(-1, seed / 8, 0.2))] if hit_frame else []
    truth = Match(RIG.sample_rate_hz, seed, hits, still_s=0).advance(LOOP_FRAMES * SAMPLES)
    counts = np.rint(Sensors(RIG, seed).read(truth) / (RIG.g_per_count * G)).astype(np.int16)
    return np.split(counts, LOOP_FRAMES)


@contextmanager
def subject(kind, folder, broker, rigs, metrics_port=None):
    """The process id of a relay, of the service, or of the service in the checkout that `kind` is the path of."""
    if kind not in RELAYS:
        env = {} if kind == "service" else {"PYTHONPATH": str(kind), "PYTHONSAFEPATH": "1"}
        tables = {"broker": {"url": broker.url}} | ({"metrics": {"port": metrics_port}} if metrics_port else {})
        with Serve(write_site(folder, rigs, RIG, **tables), env=env).wait_online() as service:
            yield service.process.pid
        return
    command = [sys.executable, "-m", "tests.benchmarks.relays", kind, str(broker.port), *rigs]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as relay:
        relay.stdout.readline()
        try:
            yield relay.pid
        finally:
            relay.kill()


@contextmanager
def gateway_to(broker):
    with Listener(broker.port, []) as gateway:
        # Without its thread, the client has written a frame by the time that publish returns.
        gateway.client.loop_stop()
        gateway.client.socket().setblocking(True)
        yield gateway


def confine(process_id):
    """Keep all the threads of a process on one core, where the system can."""
    if hasattr(os, "sched_setaffinity"):
        core = max(os.sched_getaffinity(0))
        for thread in psutil.Process(process_id).threads():
            with suppress(ProcessLookupError):
                os.sched_setaffinity(thread.id, {core})


def dropped_motion(port):
    """The motion messages that the service has given up, by its own metrics."""
    with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as answer:
        counts = re.findall(r"(?m)^headstream_(?:dropped|stale)_motion_total.* (\S+)$", answer.read().decode())
    return sum(map(float, counts))


def measure(kind, athletes, seconds, qos, apart=False, one_core=False):
    rigs = [f"p{number}" for number in range(athletes)]
    loops = [one_loop(seed, 4 + 8 * seed if apart else HIT_FRAME) for seed in range(8)] + [one_loop(8, None)]
    count = min(athletes, STRUCK_APART if apart else STRUCK_AT_ONCE)
    struck = {(2 * turn + 1) * athletes // (2 * count): turn % 8 for turn in range(count)}
    plays = [struck.get(index, 8) for index in range(athletes)]
    metrics_port = free_port() if kind == "service" and athletes > STRUCK_AT_ONCE else None
    frames = round(seconds / FRAME_S / LOOP_FRAMES) * LOOP_FRAMES
    with (
        tempfile.TemporaryDirectory() as scratch,
        mosquitto(Path(scratch)) as broker,
        subject(kind, Path(scratch), broker, rigs, metrics_port) as process_id,
        Listener(broker.port, ["headstream/rig/+/alert"]) as medic,
        gateway_to(broker) as gateway,
    ):
        if one_core:
            confine(process_id)
        meter, published, seen = Meter(process_id), np.zeros((frames, athletes)), 0
        for number in range(frames):
            payloads = [
                encode_frame(Frame(7, number * SAMPLES, round(number * FRAME_S * 1e6), loop[number % LOOP_FRAMES]))
                for loop in loops
            ]
            time.sleep(max(0, meter.began_s + number * FRAME_S - time.monotonic()))
            for index, rig in enumerate(rigs):
                published[number, index] = time.monotonic()
                gateway.publish(f"headstream/rig/{rig}/raw", payloads[plays[index]], qos)
            if qos:
                time.sleep(FRAME_S / 2)
                gateway.client.loop_read()
            if number % LOOP_FRAMES == LOOP_FRAMES - 1:
                meter.note_memory()
                for delivery in medic.deliveries[seen:]:
                    seen += 1
                    alert = msgpack.unpackb(delivery.payload)
                    medic.publish(f"headstream/rig/{alert['rig']}/ack", {"id": alert["id"], "by": "benchmark"})
        meter.stop()
        time.sleep(2)
        dropped = dropped_motion(metrics_port) / (frames * athletes) if metrics_port else None
        with Listener(broker.port, ["headstream/rig/+/status"]) as late:
            statuses = [late.wait_status(rig) for rig in rigs] if kind not in RELAYS else []

    latencies = {}
    for delivery in medic.deliveries:
        alert = msgpack.unpackb(delivery.payload)
        sent = published[alert["sample"] // SAMPLES, rigs.index(alert["rig"])]
        latencies.setdefault(alert["id"], (delivery.at - sent) * 1000)
    missing = sum(each["shed_samples"] + (frames - each["frames"]) * SAMPLES for each in statuses)
    return meter.result(frames // LOOP_FRAMES * len(struck), latencies.values(), missing, dropped)


def compare(athletes, seconds, qos):
    results = {kind: measure(kind, athletes, seconds, qos) for kind in ("service", *RELAYS)}
    for kind, result in results.items():
        print(f"{kind:8} {result}")
    service = results["service"]
    print(f"The 99th percentile is {(times := service.p99_ms / results['mqtt'].p99_ms):.1f} times that of the links")
    return service.whole and times <= MOST_TIMES_LINKS and service.cpu <= MOST_CPU and max(service.memory_mb) <= MOST_MB


def against(checkout, athletes, seconds, qos):
    """The two take turns, so that a change in the machine's load falls on both."""
    kinds, passed = {"other": checkout.resolve(), "service": "service"}, True
    for title, apart in (("One at a time", True), ("All at once", False)):
        runs = {name: [] for name in kinds}
        for name in ("other", "service", "service", "other"):
            runs[name].append(measure(kinds[name], athletes, seconds / 2, qos, apart))
            print(f"{name:8} {runs[name][-1]}", flush=True)
        other_ms, own_ms = (np.median(np.concatenate([run.latencies_ms for run in runs[name]])) for name in kinds)
        other_cpu, own_cpu = (np.mean([run.cpu for run in runs[name]]) for name in kinds)
        print(f"{title}: median {own_ms:.1f} ms against {other_ms:.1f}, CPU {own_cpu:.0%} against {other_cpu:.0%}")
        passed &= own_ms <= other_ms + SAME_MS and own_cpu <= MOST_TIMES_CPU * other_cpu
        passed &= all(run.whole for run in runs["service"])
    return passed


def held(result):
    return result.whole and result.latencies_ms.max() <= LARGE_MOST_MS and result.cpu <= 1


def largest(seconds, qos):
    most = 0
    for athletes in range(50, 501, 25):
        result = measure("service", athletes, seconds, qos, one_core=True)
        print(f"{athletes:4} athletes: {result}", flush=True)
        if not held(result):
            break
        most = athletes if result.cpu < 0.95 else most
    print(f"One core holds {most}: nothing lost or shed, alerts within {LARGE_MOST_MS} ms, and time to spare")
    return most >= 50


def soak(athletes, qos):
    result = measure("service", athletes, 600, qos)
    by_minute = np.reshape(result.memory_mb, (10, -1)).mean(axis=1)
    print(f"{result}\nMB by minute: {' '.join(f'{each:.1f}' for each in by_minute)}")
    return result.whole and by_minute[-1] - by_minute[1] <= MOST_GROWTH_MB


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--athletes", type=int, default=50)
    parser.add_argument("--seconds", type=float, default=45)
    parser.add_argument("--qos", type=int, choices=[0, 1], default=0, help="at which the devices publish")
    parser.add_argument("--against", type=Path, metavar="DIR")
    parser.add_argument("--largest", action="store_true")
    parser.add_argument("--soak", action="store_true")
    options = parser.parse_args()
    if options.soak:
        return soak(options.athletes, options.qos)
    if options.largest:
        return largest(options.seconds / 4, options.qos)
    if options.against:
        return against(options.against, options.athletes, options.seconds, options.qos)
    return compare(options.athletes, options.seconds, options.qos)


if __name__ == "__main__":
    sys.exit(0 if main() else "A target was missed.")
