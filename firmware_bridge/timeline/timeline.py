"""Puts the frames of one rig in order, and says which of their samples are new.

`reboots` gives each frame to a boot, `boot` puts it in order, and `clocks` dates it. The newest samples of the current
boot are for the live stream, and all others are backfill. `block_builder` makes the blocks of both.
"""

import math
from collections.abc import Iterable

from firmware_bridge.timeline.block_builder import FrameSamples
from firmware_bridge.timeline.boot import Boot, BootMemory, Released
from firmware_bridge.timeline.clocks import WIDEST_DRIFT
from firmware_bridge.timeline.reboots import Boots, Sorted
from firmware_bridge.wire.frames import Frame, FrameError
from schemas.rig import Rig

QUIET_S = 1.5
"""The current boot keeps the live stream through this much silence, which is longer than between two heartbeats."""

RIVALRY_S = 3.0
"""Two boots that are both awake for this long are two devices."""

NAMED_DRIFT = 0.01
NAMED_MISFIT = 0.05
"""How far from the host's a device's clock, or the rate of lines without times, must be to count as a problem."""

_BASELINE_S = 5.0


class Timeline:
    """Releases each sample once, whether frames are lost, repeated, reordered or late, and across reboots.

    Its times are on a clock of the host's that never steps. Adding an `epoch_s` makes them Unix times.
    """

    def __init__(self, rig: Rig) -> None:
        self.due_s = math.inf
        """When `poll` will next release something, even if no more frames come."""
        self._sensors = len(rig.sensors)
        self._nominal_period_s = 1 / rig.sample_rate_hz
        self._boots = Boots(self._nominal_period_s)
        self._current = Boot(-1, -1, self._nominal_period_s, -math.inf)
        self._newest: Frame | None = None
        self._now_s = self._rivalry_s = -math.inf

    @property
    def rate_hz(self) -> float:
        """By the device's clock; the nominal rate until that is known."""
        return 1 / self._current.clock.period_s

    @property
    def period_s(self) -> float | None:
        """Once it has been measured or the clock has proved useless, which takes a second or two."""
        clock = self._current.clock
        return clock.period_s if clock.measured or clock.broken else None

    @property
    def lost_samples(self) -> int:
        """Samples that are missing, apart from those between bursts. It falls again if they come after all."""
        return self._boots.forgotten_losses + sum(boot.holes.lost_samples for boot in self._boots)

    @property
    def bursts(self) -> bool:
        """Whether the device sends heartbeats or keeps its frames, and so may be silent on purpose."""
        return self._current.bursts

    @property
    def heartbeat_s(self) -> float | None:
        """When the current boot sent its latest heartbeat."""
        boot = self._current
        if boot.heartbeat_s == -math.inf:
            return None
        return boot.clock.host.host_s(boot.heartbeat_s) if boot.clock.trusted else boot.heard_s

    @property
    def problem(self) -> str | None:
        """Why times may be wrong, and what to do about it."""
        if self._now_s - self._rivalry_s < RIVALRY_S:
            return (
                "two devices are sending under this rig's id, so a hit may be put down to the wrong athlete; "
                "switch one off, or give it an id of its own"
            )
        clock, newest = self._current.clock, self._newest
        envelope = clock.host.envelope
        known = envelope.slope != 1 and sum(host_s for _, host_s in envelope.steps) >= _BASELINE_S
        pace = envelope.slope if known and envelope.shows_drift() else 1.0
        if newest is not None and newest.in_g and not newest.clock_us:
            if abs(pace - 1) > NAMED_MISFIT and pace > 0:
                return (
                    f"lines arrive at about {self.rate_hz / pace:.0f} Hz but are taken for {self.rate_hz:.0f} Hz, so "
                    "rotation is wrong too; begin each line with a time in seconds, or mend sample_rate_hz"
                )
        elif clock.broken:
            return (
                f"the device's clock does not fit its samples, so {self.rate_hz:.0f} Hz is assumed; "
                "check sample_rate_hz, and that frames are stamped in microseconds and text lines in seconds"
            )
        elif NAMED_DRIFT < abs(pace - 1) <= WIDEST_DRIFT:
            return (
                f"the device's clock drifts by {abs(pace - 1):.1%}: it shows {self.rate_hz:.0f} Hz, and samples come "
                f"at {self.rate_hz / pace:.0f} Hz, so rotation and HIC are out by as much; stamp frames from a timer "
                "and not from a count of samples, or check that the link keeps up"
            )
        return None

    def check(self, frame: Frame) -> None:
        """Raise `FrameError` if a frame does not suit the rig."""
        count, sensors, _ = frame.counts.shape
        if count and sensors != self._sensors:
            raise FrameError(f"the frame has {sensors} sensors and the rig file {self._sensors}; make them agree")

    def push(self, frame: Frame, arrival_s: float) -> list[Released]:
        """Take a frame that has passed `check`, and return what is ready."""
        # The usual frame follows on from the last while nothing waits, and needs no sorting.
        boot = self._current
        if len(frame.counts) and frame.boot_id == boot.device_boot_id and self.due_s == math.inf:
            part = None if self._boots.in_doubt else boot.take_next(frame, arrival_s)
            if part is not None:
                self._now_s, self._newest = arrival_s, frame
                return [part]
        released = self.poll(math.inf if self._boots.crowded else arrival_s)
        self._now_s = arrival_s
        return released + self._take(self._boots.sort(frame, arrival_s))

    def poll(self, now_s: float) -> list[Released]:
        """What has waited long enough."""
        released = []
        while self.due_s <= now_s and self.due_s < math.inf:
            self._now_s = self.due_s
            released += self._take(self._boots.end_doubt() if self._boots.deadline_s <= self._now_s else [])
        return released

    def device_boot_id(self, boot_id: int) -> int:
        """The boot id in the frames from which blocks with this id were made."""
        if boot_id == self._current.boot_id:
            return self._current.device_boot_id
        return next((boot.device_boot_id for boot in self._boots if boot.boot_id == boot_id), boot_id)

    def has_reused(self, device_boot_id: int) -> bool:
        """Whether the device has been seen to reboot under this id."""
        return any(boot.reuses_id and boot.device_boot_id == device_boot_id for boot in self._boots)

    def memory(self, epoch_s: float) -> list[BootMemory]:
        """What `restore` needs to date the samples of these boots."""
        dated = (boot for boot in self._boots if boot.clock.trusted and boot.clock.host.offset_s < math.inf)
        return [boot.memory(epoch_s) for boot in dated]

    def restore(self, memories: Iterable[BootMemory], epoch_s: float) -> None:
        """Take up the boots of an earlier timeline. Boots that are known already are skipped."""
        known = {boot.device_boot_id for boot in self._boots}
        for memory in memories:
            if memory.device_boot_id not in known:
                boot = self._boots.add(Boot.restored(memory, self._nominal_period_s, epoch_s))
                if boot.heard_s > self._current.heard_s:
                    self._current = boot

    def _take(self, frames: Sorted) -> list[Released]:
        """Give frames to their boots, and release whatever is due."""
        released: list[Released] = []
        for boot, frame, arrival_s in frames:
            if not len(frame.counts):
                boot.beat(frame, arrival_s)
                self._choose_current(boot, stored=False)
            elif not boot.take(frame, arrival_s):
                released.append(frame)
        for boot in self._boots:
            for each in boot.release(self._now_s) if boot.deadline_s <= self._now_s else ():
                if isinstance(each, FrameSamples) and not each.backfill:
                    self._choose_current(boot, stored=each.frame.wants_receipt)
                    each.backfill = boot is not self._current
                    self._newest = self._newest if each.backfill else each.frame
                released.append(each)
        self.due_s = min(self._boots.deadline_s, *(boot.deadline_s for boot in self._boots))
        return released

    def _choose_current(self, boot: Boot, stored: bool) -> None:
        """A boot has got further. It takes the live stream if the current one is over. `stored` samples may be old."""
        current = self._current
        if boot is current:
            return
        succeeds = current.heard_s <= boot.first_heard_s and not stored
        outlasts = boot.awake_s - current.heard_s > QUIET_S
        if succeeds or outlasts or current.heard_s == -math.inf:
            self._current = boot
        elif min(boot.awake_s, current.awake_s) - max(boot.first_heard_s, current.first_heard_s) > RIVALRY_S:
            self._rivalry_s = min(boot.awake_s, current.awake_s)
