"""The squad's simulated devices, which send real frames. Most stream, and one keeps bursts and walks out of range."""

import asyncio
import heapq
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from firmware_bridge.links.mqtt import MqttLink
from firmware_bridge.wire.emulator import BurstEmulator, DeviceStatus, Emulator
from firmware_bridge.wire.frames import Frame, encode_frame
from firmware_bridge.wire.receipts import ReceiptError, decode_receipt
from schemas import topics
from schemas.units import Floats
from streamer.demo.squad import Athlete
from streamer.simulation.match import Hit, Match, random_hits
from streamer.simulation.sensors import Sensors

FRAME_S = 0.04
FIRST_ALERT = Hit(0.8, peak_g=92, peak_rad_s=30, direction=(-1, 0.5, 0.1), axis=(0.3, 0.8, 0.5))
UNSEEN_ALERT = Hit(15, peak_g=86, peak_rad_s=26, direction=(0.2, -1, 0.1), axis=(0.8, 0.2, 0.5))
"""The burst device takes this while it is out of range for the first time."""

AWAY_S = (12.0, 22.0)
"""The part of each minute in which the burst device is out of range."""

_FRAMES_AT_ONCE = 12
_TEMPERATURES_C = {"mouthguard": 35.5, "helmet": 27.0}


def _blocks(athlete: Athlete, squad_size: int) -> Iterator[Floats]:
    """What the sensors read, a frame's worth at a time."""
    # The squad as a whole takes a hit every few seconds, whatever its size.
    interval_s = max(8.0, 4.0 * squad_size)
    first_s = 2 + interval_s * ((athlete.number - 2) % squad_size + 1) / squad_size
    scripted = [FIRST_ALERT] if athlete.number == 1 else [UNSEEN_ALERT] if athlete.sends_bursts else []
    hits = heapq.merge(scripted, random_hits(athlete.number, first_s, interval_s), key=lambda hit: hit.time_s)
    match, sensors = Match(athlete.rig.sample_rate_hz, athlete.number, hits), Sensors(athlete.rig, athlete.number)
    samples = round(FRAME_S * athlete.rig.sample_rate_hz)
    # The first batches differ in length, so that the athletes are not all simulated in the same instant.
    for batch in itertools.chain([1 + athlete.number % _FRAMES_AT_ONCE], itertools.repeat(_FRAMES_AT_ONCE)):
        yield from np.split(sensors.read(match.advance(batch * samples)), batch)


def _status(athlete: Athlete, clock_s: float) -> DeviceStatus:
    """The battery loses a percent in three minutes, and never quite runs out."""
    battery_percent = max(5, 100 - 7 * (athlete.number % 6) - int(clock_s / 180))
    return DeviceStatus(worn=True, battery_percent=battery_percent, temperature_c=_TEMPERATURES_C[athlete.kind])


class _StreamingDevice:
    def __init__(self, athlete: Athlete, squad_size: int) -> None:
        self._athlete, self._blocks, self._emulator = athlete, _blocks(athlete, squad_size), Emulator(athlete.rig)

    def step(self) -> list[Frame]:
        """Play for `FRAME_S`, and give the frames that reach the broker."""
        self._emulator.status = _status(self._athlete, self._emulator.clock_s)
        return [self._emulator.frame(next(self._blocks))]


class _BurstDevice:
    def __init__(self, athlete: Athlete, squad_size: int, say: Callable[[str], None]) -> None:
        self._athlete, self._blocks, self._emulator = athlete, _blocks(athlete, squad_size), BurstEmulator(athlete.rig)
        self._say = say
        self._away = False

    def step(self) -> list[Frame]:
        emulator, name = self._emulator, self._athlete.name
        emulator.status = _status(self._athlete, emulator.clock_s)
        emulator.sample(next(self._blocks))
        was_away, self._away = self._away, AWAY_S[0] <= emulator.clock_s % 60 < AWAY_S[1]
        if self._away and not was_away:
            self._say(f"{name} walks out of range. The mouthguard keeps any hit until it is back.")
        elif was_away and not self._away:
            self._say(f"{name} is back in range, and the mouthguard sends what it has kept.")
            emulator.link_up()
        return [] if self._away else list(iter(emulator.next_frame, None))

    def hear(self, payload: bytes) -> None:
        if not self._away:
            with suppress(ReceiptError):
                self._emulator.take_receipt(decode_receipt(payload))


class Devices:
    """Give their link the `subscriptions`, with `take` for its messages. `say` is told when one leaves or returns."""

    def __init__(self, squad: Sequence[Athlete], say: Callable[[str], None]) -> None:
        self._senders: dict[str, _StreamingDevice | _BurstDevice] = {}
        self._listeners: dict[str, _BurstDevice] = {}
        for athlete in squad:
            raw, receipt = topics.rig(athlete.id, "raw"), topics.rig(athlete.id, "receipt")
            if athlete.sends_bursts:
                self._senders[raw] = self._listeners[receipt] = _BurstDevice(athlete, len(squad), say)
            else:
                self._senders[raw] = _StreamingDevice(athlete, len(squad))
        self.subscriptions = dict.fromkeys(self._listeners, 0)

    def take(self, topic: str, payload: bytes, _retained: bool) -> None:
        self._listeners[topic].hear(payload)

    def step(self) -> list[tuple[str, bytes]]:
        """Play for `FRAME_S`, and give the topic and the payload of each frame to send."""
        return [(topic, encode_frame(frame)) for topic, device in self._senders.items() for frame in device.step()]

    async def play(self, link: MqttLink, seconds: float | None) -> None:
        """Send the frames in real time."""
        start = time.monotonic()
        for count in itertools.count(1):
            if seconds is not None and count * FRAME_S > seconds:
                return
            messages = self.step()
            await asyncio.sleep(start + count * FRAME_S - time.monotonic())
            for topic, payload in messages:
                # As with a real device, what cannot be sent is lost unless it is kept.
                with suppress(ConnectionError):
                    await link.publish(topic, payload)
