"""Random faults against real processes: burst devices running the C library, a broker, and `headstream serve`.

    python -m tests.benchmarks.faults mosquitto
    python -m tests.benchmarks.faults embedded      the broker that the service starts, and that dies with it
    python -m tests.benchmarks.faults serial        pseudo-terminals, with Mosquitto for the alerts

The store must hold every hit that a device kept, whole and under one id, and the subscriber may hear no other id. One
that was itself cut off from the broker may miss a message, and would find it in the history; those are counted.
"""

import argparse
import os
import random
import signal
import sqlite3
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import psutil
from cobs import cobs

from firmware_bridge.wire.receipts import decode_receipt
from schemas import topics
from streamer.store.database import FILE_NAME
from tests.support.brokers import Listener, mosquitto
from tests.support.history import read_history
from tests.support.needs import free_port
from tests.support.processes import Serve, write_site
from tests.support.ptys import Cable
from tests.support.wearers import STEP_S, Wearer, judge

RIGS = ("a", "b", "c")
HIT_CHANCE = 0.02


class OnMqtt:
    def __init__(self, port, rig):
        self._topic = topics.rig(rig, "raw")
        self._client = Listener(port, [topics.rig(rig, "receipt")], qos=0)
        self.close = self._client.close

    def send(self, payload):
        if self._client.client.is_connected():
            self._client.publish(self._topic, payload, qos=1)

    def receipts(self):
        deliveries = self._client.deliveries
        return [decode_receipt(deliveries.pop(0).payload) for _ in range(len(deliveries))]


class OnSerial(Cable):
    """As a UART does, it sends whether or not anyone reads."""

    def plug(self):
        os.set_blocking(super().plug().device_end, False)
        return self

    __enter__ = plug

    def send(self, payload):
        with suppress(BlockingIOError):
            os.write(self.device_end, cobs.encode(payload) + b"\0")

    def _packet(self):
        with suppress(BlockingIOError):
            return os.read(self.device_end, 65536)
        return b"\0"


class Trial:
    def __init__(self, stack, folder, link, seed):
        self.choice, self.folder, self.faults = random.Random(seed), folder, Counter()
        self.wearers = {rig: Wearer(rig, self.choice) for rig in RIGS}
        self.broker = None if link == "embedded" else stack.enter_context(mosquitto(folder))
        port = self.broker.port if self.broker else free_port()
        self.links = {rig: stack.enter_context(OnSerial(folder, rig)) for rig in RIGS} if link == "serial" else {}
        entries = [{"id": rig} | (self.links[rig].entry if self.links else {}) for rig in RIGS]
        self.site = write_site(folder, entries, broker={"url": self.broker.url} if self.broker else {"port": port})
        self.service = Serve(self.site).wait_online()
        stack.callback(lambda: self.service.stop())
        self.listener = stack.enter_context(Listener(port, [topics.rig("+", kind) for kind in ("alert", "impact")]))
        self.links = self.links or {rig: stack.enter_context(closing(OnMqtt(port, rig))) for rig in RIGS}
        self.kinds = {self.kill_service: 4, self.stop_service: 1, self.freeze_service: 2, self.lock_store: 2}
        self.kinds |= {self.kill_broker: 2, self.stop_broker: 2, self.lose_frames: 3, self.reboot_device: 1}
        self.kinds |= {self.pull_cable: 4} if link == "serial" else {self.leave_range: 2}
        self.hit_chance = HIT_CHANCE
        self._loss = {}
        self._played_s = time.monotonic()

    def play(self, seconds, until=lambda: False):
        """The devices run in real time, and catch up with whatever time a fault has taken."""
        deadline_s = time.monotonic() + seconds
        while time.monotonic() < deadline_s and not until():
            self._played_s += STEP_S
            time.sleep(max(0, self._played_s - time.monotonic()))
            for rig, wearer in self.wearers.items():
                share, until_s = self._loss.get(rig, (0, 0))
                share *= time.monotonic() < until_s
                for payload in wearer.step(self.hit_chance):
                    if self.choice.random() >= share:
                        self.links[rig].send(payload)
                for receipt in self.links[rig].receipts():
                    if self.choice.random() >= share:
                        wearer.take_receipt(receipt)

    def run(self, faults):
        for _ in range(faults):
            self.play(self.choice.uniform(0.1, 1))
            (fault,) = self.choice.choices(list(self.kinds), list(self.kinds.values()))
            self.faults[fault.__name__.replace("_", " ")] += 1
            fault()
        self.hit_chance = 0
        self.play(1)
        self.play(120, until=lambda: not any(wearer.device.kept for wearer in self.wearers.values()))
        self.play(8)

    def kill_service(self):
        self.service.kill()
        self._start_service()

    def stop_service(self):
        self.service.process.terminate()
        self.play(30, until=lambda: self.service.process.poll() is not None)
        self._start_service()

    def freeze_service(self):
        self.service.process.send_signal(signal.SIGSTOP)
        self.play(self.choice.uniform(0.2, 1.5))
        self.service.process.send_signal(signal.SIGCONT)

    def lock_store(self):
        """To the service this is a disk that hangs. It is killed meanwhile half of the time."""
        with closing(sqlite3.connect(self.folder / "data" / FILE_NAME, timeout=30)) as connection:
            connection.execute("BEGIN IMMEDIATE")
            self.play(self.choice.uniform(0.5, 2.5))
            if killed := self.choice.random() < 0.5:
                self.service.kill()
        if killed:
            self._start_service()

    def kill_broker(self):
        self._restart_broker("kill", "kill")

    def stop_broker(self):
        self._restart_broker("stop", "terminate")

    def lose_frames(self):
        self._loss[self.choice.choice(RIGS)] = 0.3, time.monotonic() + self.choice.uniform(1, 4)

    def leave_range(self):
        self._loss[self.choice.choice(RIGS)] = 1, time.monotonic() + self.choice.uniform(1, 6)

    def reboot_device(self):
        self.wearers[self.choice.choice(RIGS)].reboot(memory_survives=True)

    def pull_cable(self):
        self.links[self.choice.choice(RIGS)].drop()

    def _restart_broker(self, own_way, childs_way):
        if self.broker:
            getattr(self.broker, own_way)()
            self.play(self.choice.uniform(0, 1))
            self.broker.start()
            return
        for child in psutil.Process(self.service.process.pid).children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                if child.name() == "nats-server":
                    getattr(child, childs_way)()

    def _start_service(self):
        if "Traceback" in self.service.output:
            print(self.service.output)
        self.service = service = Serve(self.site)
        self.play(120, until=lambda: "online" in service.output or service.process.poll() is not None)
        assert "online" in service.output, service.output


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("link", choices=["mosquitto", "embedded", "serial"])
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        with ExitStack() as stack:
            trial = Trial(stack, Path(folder), options.link, options.seed)
            trial.run(options.faults)
        records = list(read_history(Path(folder) / "data"))
    stored = [each.model_dump() for record in records for each in (record.alert, record.impact) if each]
    heard = trial.listener.messages("alert") + trial.listener.messages("impact")
    wearers = trial.wearers.values()
    wrong = list(dict.fromkeys(judge(wearers, stored) + judge(wearers, heard + stored)))
    wrong += [f"{each.rig_id} still keeps {len(each.device.kept)} frames" for each in wearers if each.device.kept]
    hits = [wearer.kept(hit) for wearer in wearers for hit in wearer.hits]
    print(f"{trial.faults.total()} faults: {', '.join(f'{n} {kind}' for kind, n in trial.faults.most_common())}")
    print(f"{len(hits)} hits, of which the devices kept {sum(hits)}")
    print(f"{len(judge(wearers, heard))} that the subscriber would have to find in the history")
    print(f"{len(wrong)} wrong", *wrong, sep="\n")
    return not wrong


if __name__ == "__main__":
    sys.exit(0 if main() else "A hit was lost, doubled or broken.")
