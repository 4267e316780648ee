"""A simulated athlete whose hits come when the test says."""

import math
import os
import threading
import tty
from contextlib import contextmanager

import numpy as np

from firmware_bridge.wire.cobs_stream import encode_stream
from firmware_bridge.wire.emulator import BurstEmulator, Emulator
from firmware_bridge.wire.frames import encode_frame
from streamer.simulation.match import Hit, Match
from streamer.simulation.presets import helmet
from streamer.simulation.sensors import Sensors

FRAME_S = 0.04


class Athlete:
    """Stands still between hits. `send` takes each frame, at once: the stream is not paced."""

    def __init__(self, send, rig=None):
        self._send = send
        self._rig = rig or helmet()
        self._sensors = Sensors(self._rig, 1)
        self.device = Emulator(self._rig)

    @classmethod
    def on_mqtt(cls, client, rig_id, rig=None):
        return cls(lambda frame: client.publish(f"headstream/rig/{rig_id}/raw", encode_frame(frame)), rig)

    def stand(self, seconds, hits=()):
        frames, rate = round(seconds / FRAME_S), self._rig.sample_rate_hz
        truth = Match(rate, hits=hits, still_s=math.inf).advance(frames * round(FRAME_S * rate))
        for block in np.split(self._sensors.read(truth), frames):
            self._send(self.device.frame(block))

    def take_hit(self, peak_g=100, then_s=0.76):
        self.stand(0.2 + then_s, [Hit(0.2, peak_g, peak_rad_s=peak_g / 8)])

    @contextmanager
    def trickling(self):
        """Meanwhile, one sample at rest is sent every 0.3 s."""
        done = threading.Event()

        def trickle():
            while not done.wait(0.3):
                self._send(self.device.frame(self._sensors.read(Match(1600, still_s=math.inf).advance(1))))

        threading.Thread(target=trickle, daemon=True).start()
        try:
            yield
        finally:
            done.set()


def one_hit(before_s=1.0):
    """The frames of a stream in which the hit is in the sixth after `before_s`."""
    frames = []
    athlete = Athlete(frames.append)
    athlete.stand(before_s)
    athlete.take_hit()
    return frames


def burst(status):
    """The frames that a burst device keeps of one hit of 100 g."""
    device = BurstEmulator(helmet())
    device.status = status
    device.sample(Sensors(helmet(), 1).read(Match(1600, hits=[Hit(0.21, 100, 12)], still_s=math.inf).advance(960)))
    return device.kept


class SerialLead:
    """A pseudo-terminal with an athlete on the far end."""

    def __enter__(self):
        self._far, self._near = os.openpty()
        tty.setraw(self._near)
        self.entry = {"id": "wired", "source": "serial", "port": os.ttyname(self._near)}
        self.athlete = Athlete(lambda frame: os.write(self._far, encode_stream(frame)))
        return self

    def __exit__(self, *_):
        os.close(self._far)
        os.close(self._near)
