"""Athletes with devices that stream or that run the C library, and the verdict on what was heard of their hits."""

import math
import random
from collections import deque
from dataclasses import dataclass
from functools import cache

import numpy as np

from firmware_bridge.wire.emulator import BurstConfig, Emulator
from firmware_bridge.wire.frames import decode_frame, encode_frame
from streamer.simulation.match import Hit, Match
from streamer.simulation.presets import helmet
from streamer.simulation.sensors import Sensors
from tests.support.c_device import CDevice

RIG = helmet()
RATE = round(RIG.sample_rate_hz)
STEP = 64
STEP_S = STEP / RATE
"""From one look at the devices to the next."""

BLOW_AT = 5 * STEP


@cache
def blow(number, sensors_seed):
    """The peak, and 0.64 s of samples with a hit. Some are too soft for an alert."""
    choice = random.Random(number)
    peak_g = choice.choice([25, 40, 90, 100, 110, 130])
    direction = [choice.gauss(0, 1) for _ in range(3)]
    hit = Hit((BLOW_AT + choice.uniform(0, STEP)) / RATE, peak_g, peak_g / 8, direction=direction)
    return peak_g, Sensors(RIG, sensors_seed).read(Match(RATE, hits=[hit], still_s=math.inf).advance(16 * STEP))


@cache
def rest():
    """Steps of a head that is still."""
    return np.split(Sensors(RIG, 0).read(Match(RATE, hits=(), still_s=math.inf).advance(200 * STEP)), 200)


@dataclass
class TrueHit:
    rig: str
    boot_id: int
    index: int
    peak_g: float


def judge(wearers, messages, excused=frozenset()):
    """What is wrong with the alerts and impacts that were heard, in this order, once the devices have nothing left.

    An id that is `excused` was published just before a power cut and never stored. Its hit may get a second id, and its
    revisions may begin again.
    """
    by_id, wrong = {}, []
    for message in messages:
        by_id.setdefault(message["id"], []).append(message)
    for wearer, hit in ((each, hit) for each in wearers for hit in each.hits):
        name = f"{hit.rig}-{hit.boot_id:08x}-"
        ids = [each for each in by_id if each.startswith(name) and -80 < int(each[len(name) :]) - hit.index < 480]
        heard = [message for each in ids for message in by_id.pop(each)]
        impacts = [each for each in heard if "waveform" in each]
        if excused.isdisjoint(ids):
            impacts.sort(key=lambda each: each["revision"])
        if len(set(ids) - excused) > 1:
            wrong.append(f"doubled: {hit} is {ids}")
        elif not wearer.kept(hit):
            continue
        elif not impacts or (hit.peak_g > 80 and len(heard) == len(impacts)):
            wrong.append(f"lost: {hit} has {len(heard) - len(impacts)} alerts and {len(impacts)} impacts")
        elif {"truncated", "gap"} & {*impacts[-1]["flags"]} or abs(
            impacts[-1]["peak_linear_g"] / hit.peak_g - 1
        ) > 0.06:
            wrong.append(f"not whole: {hit} is {impacts[-1]['peak_linear_g']:.0f} g, {impacts[-1]['flags']}")
    return wrong + [f"no such hit: {each}" for each in by_id]


class Wearer:
    """A burst device on an athlete who is struck now and then. It notes which samples have had a receipt."""

    def __init__(self, rig_id, choice, frame_s=0.02):
        self.rig_id, self._choice = rig_id, choice
        self.device = CDevice(RIG, choice.getrandbits(32), BurstConfig.of(RIG, frame_s, slot_count=round(6 / frame_s)))
        self.hits = []
        self._receipts = {}
        self._playing = deque()

    def step(self, chance):
        """Live through `STEP_S`, with this chance of a hit. Returns the frames to send."""
        if not self._playing and self._choice.random() < chance:
            peak_g, samples = blow(number := self._choice.randrange(24), number)
            index = self.device.index + BLOW_AT
            self.hits.append(TrueHit(self.rig_id, self.device.boot_id, index, peak_g))
            self._playing.extend(np.split(samples, 16))
        self.device.sample(self._playing.popleft()) if self._playing else self.device.skip(STEP)
        return list(iter(self.device.next_bytes, b""))

    def reboot(self, memory_survives):
        self._playing.clear()
        self.device.reboot(self._choice.getrandbits(32), memory_survives=memory_survives)

    def rest(self, seconds):
        left = len(self._playing) * STEP
        while self._playing:
            self.device.sample(self._playing.popleft())
        self.device.skip(seconds * RATE - left)

    def take_receipt(self, receipt):
        self._receipts.setdefault(receipt.boot_id, []).append(receipt)
        self.device.take_receipt(receipt)

    def kept(self, hit):
        """Once the device has nothing left to send: whether it held on to all of this hit until its receipts came."""
        receipts = self._receipts.get(hit.boot_id, ())
        near = [each for each in receipts if abs(each.first_index - hit.index) < 2**17]
        wanted = range(hit.index - round(0.02 * RATE), hit.index + round(0.2 * RATE), 8)
        return all(any(0 <= index - each.first_index < each.samples for each in near) for index in wanted)


class Streamer:
    """A device that sends every sample and keeps none. `forgo` is told of frames that nobody has undertaken to keep."""

    def __init__(self, rig_id, choice):
        self.rig_id, self._choice = rig_id, choice
        self.device = Emulator(RIG, choice.getrandbits(32))
        self.hits = []
        self._forgone = set()
        self._playing = deque()

    def step(self, chance):
        if not self._playing and self._choice.random() < chance:
            peak_g, samples = blow(self._choice.randrange(24), 0)
            self.hits.append(TrueHit(self.rig_id, self.device.boot_id, self.device.index + BLOW_AT, peak_g))
            self._playing.extend(np.split(samples, 16))
        return [
            encode_frame(self.device.frame(self._playing.popleft() if self._playing else self._choice.choice(rest())))
        ]

    def reboot(self, memory_survives):
        self.rest(0)
        self.device = Emulator(RIG, self._choice.getrandbits(32))

    def rest(self, seconds):
        self._forgone |= {(self.device.boot_id, self.device.index + step * STEP) for step in range(len(self._playing))}
        self._playing.clear()
        self.device.skip(seconds * RATE)

    def forgo(self, payloads):
        self._forgone |= {(frame.boot_id, frame.first_index) for frame in map(decode_frame, payloads)}

    def kept(self, hit):
        return self._forgone.isdisjoint((hit.boot_id, hit.index + step * STEP) for step in range(-2, 7))
