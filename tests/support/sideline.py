"""Devices that stream through a broker in real time, and are struck on demand."""

import math
import threading
import time
from collections import deque
from contextlib import closing

import numpy as np

from firmware_bridge.wire.emulator import Emulator
from firmware_bridge.wire.frames import encode_frame
from schemas import topics
from streamer.simulation.match import Hit, Match
from streamer.simulation.presets import helmet
from streamer.simulation.sensors import Sensors
from streamer.store.database import Database, PackedMessage
from tests.support.brokers import Listener

FRAME_S = 0.04


class Devices:
    """Helmets at rest. Take an id out of `sending` to silence it."""

    def __init__(self, port, ids, login=None):
        self.rig = helmet()
        self.sending = set(ids)
        self.struck_at = {}
        """For each rig, the Unix time at which the frame with its last blow was published."""
        self.emulators = {each: Emulator(self.rig) for each in ids}
        self.held = {}
        """Give an id a list here, and its frames gather in it instead of being sent. See `send_late`."""
        self._blows = {each: deque() for each in ids}
        self._rest = self._frames([], 50)
        self._client = Listener(port, topics=(), login=login)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._send, daemon=True)
        self._thread.start()

    def strike(self, *ids, peak_g=100, peak_rad_s=10, direction=(-1, 0, 0)):
        """A blow that lies wholly inside the next frame. By default it raises an alert."""
        frames = self._frames([Hit(0.02, peak_g, peak_rad_s, direction=direction)], 25)
        for each in ids:
            self._blows[each].extend(enumerate(frames))

    def send_late(self, rig_id, payloads):
        for payload in payloads:
            self._client.publish(topics.rig(rig_id, "raw"), payload, qos=1)

    def _frames(self, hits, count):
        rate_hz = self.rig.sample_rate_hz
        truth = Match(rate_hz, 1, hits=hits, still_s=math.inf).advance(round(count * FRAME_S * rate_hz))
        return np.split(Sensors(self.rig, 1).read(truth), count)

    def _send(self):
        started_s, number = time.monotonic(), 0
        while not self._stop.wait(max(started_s + number * FRAME_S - time.monotonic(), 0)):
            for each, emulator in self.emulators.items():
                blow = self._blows[each]
                place, samples = blow.popleft() if blow else (None, self._rest[number % len(self._rest)])
                payload = encode_frame(emulator.frame(samples))
                if place == 0:
                    self.struck_at[each] = time.time()
                if (held := self.held.get(each)) is not None:
                    held.append(payload)
                elif each in self.sending:
                    self._client.publish(topics.rig(each, "raw"), payload, qos=0)
            number += 1

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        self._client.close()


def fill_store(data_dir, records):
    """Store records as a service would have, long ago."""
    data_dir.mkdir(mode=0o700, exist_ok=True)
    with closing(Database.open(data_dir)) as database, database.connection:
        for record in records:
            for parcel in (PackedMessage.of(message) for message in (record.alert, record.impact) if message):
                database.add(parcel)
                database.mark_sent(parcel.kind, parcel.id)
            if record.ack:
                database.acknowledge(parcel.rig, record.ack)
