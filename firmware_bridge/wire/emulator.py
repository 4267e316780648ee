"""Makes frames from samples as a device's firmware would, whether it streams or sends bursts."""

import math
import secrets
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from firmware_bridge.block import INDEX_MODULUS
from firmware_bridge.wire.frames import MAX_SAMPLES, Counts, Frame
from firmware_bridge.wire.receipts import Receipt
from schemas.rig import Rig
from schemas.units import LARGEST_COUNT, Floats

BEFORE_MS = 80
AFTER_MS = 200
RESTING_MS = 2000
"""The time constant with which the resting reading follows a channel."""

HEARTBEAT_US = 1_000_000
RESEND_US = (2_000_000, 4_000_000, 8_000_000)
_STEP_BITS = 14
"""Accelerations are compared in steps of 2¹⁴ µg, as squares."""

_Worth = tuple[int, int]
"""How hard a loud frame is, and its number, which settles ties."""

_QUIET: _Worth = (0, 0)


@dataclass(frozen=True, slots=True)
class DeviceStatus:
    """What a device knows of itself, and tells in version 2 frames."""

    worn: bool | None = None
    battery_percent: int | None = None
    temperature_c: float | None = None

    def stamp(self, frame: Frame) -> Frame:
        return replace(
            frame, version=2, worn=self.worn, battery_percent=self.battery_percent, temperature_c=self.temperature_c
        )


class Quantizer:
    """Turns samples in m/s² into counts, each sensor's in its own scale. A channel that does not exist reads 0."""

    def __init__(self, rig: Rig) -> None:
        sizes = np.where(rig.present(), rig.count_sizes(), np.inf)
        # Most rigs have one scale, and one number is quicker to divide by.
        self._count_sizes: Floats = sizes[:1, :1] if (sizes == sizes[0, 0]).all() else sizes

    def exact(self, samples: Floats) -> Floats:
        """The counts before they are rounded."""
        return samples / self._count_sizes

    def counts(self, samples: Floats) -> Counts:
        counts: Counts = np.rint(self.exact(samples)).clip(-LARGEST_COUNT - 1, LARGEST_COUNT).astype(np.int16)
        return counts


class Emulator:
    """One boot of one device. Its index and clock start at zero. It sends version 1 until it is given a `status`."""

    def __init__(self, rig: Rig, boot_id: int | None = None) -> None:
        self.boot_id = secrets.randbits(32) if boot_id is None else boot_id
        self.index = 0
        self.clock_s = 0.0
        self.status: DeviceStatus | None = None
        self._rig = rig
        self._quantizer = Quantizer(rig)

    def frame(self, samples: Floats, period_s: float | None = None) -> Frame:
        """The next frame, from (n, sensors, 3) samples in m/s². With no samples it is a heartbeat."""
        counts = self._quantizer.counts(samples)
        frame = Frame(self.boot_id, self.index % INDEX_MODULUS, round(self.clock_s * 1e6), counts)
        self.skip(len(samples), period_s)
        return self.status.stamp(frame) if self.status else frame

    def heartbeat(self) -> Frame:
        return self.frame(np.empty((0, len(self._rig.sensors), 3)))

    def skip(self, count: int, period_s: float | None = None) -> None:
        """Let `count` samples pass unsent."""
        self.index += count
        self.clock_s += count * (period_s or 1 / self._rig.sample_rate_hz)


@dataclass(frozen=True, slots=True)
class BurstConfig:
    """As `headstream_config`."""

    sample_rate_hz: int
    frame_samples: int
    micro_g_per_count: tuple[int, ...]
    trigger_milli_g: int
    slot_count: int

    @classmethod
    def of(cls, rig: Rig, frame_s: float = 0.02, trigger_g: float = 5, slot_count: int = 128) -> "BurstConfig":
        rate_hz = round(rig.sample_rate_hz)
        scales = tuple(round(g_per_count * 1e6) for g_per_count in rig.per_channel("g_per_count")[:, 0])
        return cls(rate_hz, min(math.ceil(frame_s * rate_hz), MAX_SAMPLES), scales, round(trigger_g * 1e3), slot_count)

    def frames_in(self, ms: int) -> int:
        return math.ceil(ms * self.sample_rate_hz / (1000 * self.frame_samples))


@dataclass(slots=True, eq=False)
class _Slot:
    frame: Frame
    number: float
    """Counts the frames of this boot from 1. It is minus infinity for an earlier boot's."""
    worth: _Worth = _QUIET
    sends: int = 0
    due_us: int = 0


class BurstEmulator:
    """A device that keeps the samples around each hit until it has a receipt.

    It sends the same frames at the same times as the C library in `device/bursts`, whose header explains the rules.
    Its clock is that of its samples: time passes only in `sample` and `skip`.
    """

    def __init__(self, rig: Rig, boot_id: int | None = None, config: BurstConfig | None = None) -> None:
        self._rig = rig
        self._config = config or BurstConfig.of(rig)
        self._before, self._after, self._resting_frames = map(self._config.frames_in, (BEFORE_MS, AFTER_MS, RESTING_MS))
        self._near = 2 * self._after
        self._scales = np.array(self._config.micro_g_per_count, np.int64)[:, None]
        self._kept: list[_Slot] = []
        self.status = DeviceStatus()
        self.reboot(boot_id)

    @property
    def boot_id(self) -> int:
        return self._stream.boot_id

    @property
    def index(self) -> int:
        return self._stream.index

    @property
    def clock_s(self) -> float:
        return self._stream.clock_s

    @property
    def kept(self) -> list[Frame]:
        """The frames that wait for a receipt."""
        return [slot.frame for slot in self._kept]

    def reboot(self, boot_id: int | None = None, *, memory_survives: bool = True) -> None:
        """Start the index and the clock again. Kept frames survive with the memory, and no other sample does."""
        self._stream = Emulator(self._rig, boot_id)
        self._kept = [replace(slot, number=-math.inf) for slot in self._kept if memory_survives]
        self.dropped_frames = 0
        self._filling: Frame | None = None
        self._number = 1
        self._keep_until = 0
        self._ring: deque[_Slot] = deque(maxlen=self._before)
        self._recent_worth: deque[_Worth] = deque(maxlen=self._near + 1)
        self._resting = np.zeros((len(self._rig.sensors), 3), np.int64)
        self.link_up()

    def sample(self, samples: Floats, period_s: float | None = None) -> None:
        """Take (n, sensors, 3) samples in m/s²."""
        whole, first = self._stream.frame(samples, period_s), 0
        period_us = 1e6 * (period_s or 1 / self._rig.sample_rate_hz)
        while first < len(samples):
            if self._filling is None:
                self._make_room()
                index, clock_us = (whole.first_index + first) % INDEX_MODULUS, whole.clock_us + round(first * period_us)
                self._filling = Frame(self.boot_id, index, clock_us, whole.counts[:0])
            part = whole.counts[first : first + self._config.frame_samples - len(self._filling.counts)]
            self._filling.counts = np.concatenate([self._filling.counts, part], dtype=np.int16)
            first += len(part)
            if len(self._filling.counts) == self._config.frame_samples:
                self._end_frame(self._filling)

    def skip(self, count: int, period_s: float | None = None) -> None:
        """Let `count` samples pass untaken."""
        if count and self._filling:
            self._end_frame(self._filling)
        self._stream.skip(count, period_s)

    def link_up(self) -> None:
        """The link has been made anew, so a heartbeat is due at once, and after it every kept frame."""
        self._heartbeat_due_us = 0
        for slot in self._kept:
            slot.sends = slot.due_us = 0

    def next_frame(self) -> Frame | None:
        """The frame to send now, if one is due."""
        now_us = round(self.clock_s * 1e6)
        if now_us >= self._heartbeat_due_us:
            self._heartbeat_due_us = now_us + HEARTBEAT_US
            return self.status.stamp(self._stream.heartbeat())
        if not (due := [slot for slot in self._kept if now_us >= slot.due_us]):
            return None
        slot = max(due, key=lambda slot: (-slot.due_us, slot.worth, -slot.frame.clock_us))
        slot.due_us = now_us + RESEND_US[min(slot.sends, len(RESEND_US) - 1)]
        slot.sends += 1
        return slot.frame

    def take_receipt(self, receipt: Receipt) -> None:
        self._kept = [slot for slot in self._kept if not receipt.covers(slot.frame)]

    def _make_room(self) -> None:
        if len({*self._kept, *self._ring}) == self._config.slot_count:
            older = [slot for slot in self._kept if self._number - slot.number > self._near]
            least = min(slot.worth for slot in older)
            for slot in older:
                if slot.worth == least:
                    self._kept.remove(slot)
                    self.dropped_frames += 1

    def _end_frame(self, frame: Frame) -> None:
        ended = _Slot(replace(self.status.stamp(frame), wants_receipt=True), self._number)
        counts = np.asarray(frame.counts, np.int16)
        own = self._own_worth(counts)
        self._recent_worth.append(own)
        joining = [ended] if self._number <= self._keep_until else []
        if own != _QUIET:
            self._keep_until = self._number + self._after
            joining = [slot for slot in (*self._ring, ended) if slot not in self._kept]
            for slot in self._kept:
                if self._number - slot.number <= self._near:
                    slot.worth = max(slot.worth, own)
        for slot in joining:
            slot.worth, slot.sends, slot.due_us = max(self._recent_worth), 0, 0
        self._kept += joining
        self._ring.append(ended)
        self._resting += counts[-1] - self._resting // self._resting_frames
        self._filling = None
        self._number += 1

    def _own_worth(self, counts: Counts) -> _Worth:
        """Any one sensor can trigger, and the second loudest tells how hard the hit is."""
        steps = np.abs(counts - self._resting // self._resting_frames) * self._scales >> _STEP_BITS
        loudness = np.sort(np.einsum("nsc,nsc->ns", steps, steps)).max(axis=0).clip(max=2**32 - 1)
        if loudness[-1] < (1000 * self._config.trigger_milli_g >> _STEP_BITS) ** 2:
            return _QUIET
        return 0 if self.status.worn is False else int(loudness[-2]), self._number
