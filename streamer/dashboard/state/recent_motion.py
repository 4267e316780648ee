"""The last seconds of motion, for the athletes whose page is open and no others."""

import math
import time
from collections import deque

from firmware_bridge.links.mqtt import MqttLink
from schemas import topics
from schemas.messages import MotionSample

SPAN_S = 10
MAX_RATE_HZ = 50
LIVE_S = 2.0
UNASKED_S = 3.0
"""A rig's motion is given up once no page has asked for it for this long."""


class RigMotion:
    def __init__(self) -> None:
        self.samples: deque[MotionSample] = deque(maxlen=SPAN_S * MAX_RATE_HZ)
        self.asked_s = self._arrived_s = -math.inf

    @property
    def is_live(self) -> bool:
        return time.monotonic() - self._arrived_s < LIVE_S

    def add(self, sample: MotionSample) -> None:
        self._arrived_s = time.monotonic()
        if self.samples and sample.time < self.samples[-1].time:
            self.samples.clear()  # a clock was set back, or a stored burst came in
        if not self.samples or sample.time - self.samples[-1].time >= 0.9 / MAX_RATE_HZ:
            self.samples.append(sample)
        while self.samples[0].time < sample.time - SPAN_S:
            self.samples.popleft()


class RecentMotion:
    def __init__(self, link: MqttLink) -> None:
        self._link = link
        self._motions: dict[str, RigMotion] = {}

    def of(self, rig: str) -> RigMotion:
        """A rig's motion is taken from the broker for as long as some page goes on asking for it."""
        if rig not in self._motions:
            self._motions[rig] = RigMotion()
            self._link.subscribe(topics.rig(rig, "motion"), 0)
        self._motions[rig].asked_s = time.monotonic()
        return self._motions[rig]

    def add(self, sample: MotionSample) -> None:
        if (motion := self._motions.get(sample.rig)) is None:
            return
        if time.monotonic() - motion.asked_s < UNASKED_S:
            motion.add(sample)
        else:
            del self._motions[sample.rig]
            self._link.unsubscribe(topics.rig(sample.rig, "motion"))
