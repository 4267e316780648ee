"""From the frames of one rig, as they arrive, to blocks in order and in time.

`reboots` gives each frame to a boot, `boot` puts it in order, and `clocks` dates it. The newest samples of the current
boot go to the live lane, and all others to `backfill`. `block_builder` makes the blocks of both.
"""

import math
from collections.abc import Callable, Iterable

from firmware_bridge.block import Block, Lane
from firmware_bridge.timeline.backfill import Backfill
from firmware_bridge.timeline.block_builder import STALL_S, BlockBuilder, FrameSamples
from firmware_bridge.timeline.boot import Boot, BootMemory
from firmware_bridge.timeline.clocks import WIDEST_DRIFT
from firmware_bridge.timeline.reboots import Boots, Sorted
from firmware_bridge.wire.frames import Frame, FrameError
from schemas.rig import Rig

QUIET_S = 1.5
"""The current boot keeps the live lane through this much silence, which is longer than between two heartbeats."""

RIVALRY_S = 3.0
"""Two boots that are both awake for this long are two devices."""

NAMED_DRIFT = 0.01
NAMED_MISFIT = 0.05
"""How far from the host's a device's clock, or the rate of lines without times, must be to count as a problem."""

_BASELINE_S = 5.0


def _none_needed(_frame: Frame) -> bool:
    return False


class Timeline:
    """Delivers every sample, whether frames are lost, repeated, reordered or late, and across reboots.

    The live lane never delivers a sample twice. The backfill lane repeats those around a late frame.
    Times given to it are on the host's monotonic clock. So are those of its blocks, plus `epoch_s`.
    A frame that is `needed` stays at hand for mending, however many come after it; the caller bounds those.
    """

    def __init__(self, rig: Rig, needed: Callable[[Frame], bool] = _none_needed) -> None:
        self.epoch_s = self._slept_s = 0.0
        self._sensors = len(rig.sensors)
        self._nominal_period_s = 1 / rig.sample_rate_hz
        self._boots = Boots(self._nominal_period_s)
        self._current = Boot(-1, -1, self._nominal_period_s, -math.inf)
        self._live = BlockBuilder(rig, Lane.LIVE)
        self._backfill = Backfill(rig, needed)
        self._deadline_s = math.inf
        self._now_s = self._built_s = self._rivalry_s = -math.inf

    @property
    def holding(self) -> bool:
        """Whether `poll` has blocks to come, even if no more frames do."""
        return self._deadline_s < math.inf

    @property
    def due_s(self) -> float:
        """When `poll` will next have something to do. That is never, unless the timeline is `holding`."""
        return self._deadline_s - self._slept_s

    @property
    def rate_hz(self) -> float:
        """By the device's clock; the nominal rate until that is known."""
        return 1 / self._current.clock.period_s

    @property
    def lost_samples(self) -> int:
        """Samples that are missing, apart from those between bursts. It falls again if they come after all."""
        return self._boots.forgotten_losses + sum(boot.holes.lost_samples for boot in self._boots)

    @property
    def bursts(self) -> bool:
        """Whether the device sends heartbeats or keeps its frames, and so may be silent on purpose."""
        return self._current.bursts

    @property
    def heartbeat_time(self) -> float | None:
        """When the current boot sent its latest heartbeat, on the clock of the blocks."""
        boot = self._current
        if boot.heartbeat_s == -math.inf:
            return None
        return self._own_epoch_s + (boot.clock.host.host_s(boot.heartbeat_s) if boot.clock.trusted else boot.heard_s)

    @property
    def problem(self) -> str | None:
        """Why times may be wrong, and what to do about it."""
        if self._now_s - self._rivalry_s < RIVALRY_S:
            return (
                "two devices are sending under this rig's id, so a hit may be put down to the wrong athlete; "
                "switch one off, or give it an id of its own"
            )
        clock, last = self._current.clock, self._live.last
        envelope = clock.host.envelope
        known = envelope.slope != 1 and sum(host_s for _, host_s in envelope.steps) >= _BASELINE_S
        pace = envelope.slope if known and envelope.shows_drift() else 1.0
        if last is not None and last.frame.in_g and not last.frame.clock_us:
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

    @property
    def _own_epoch_s(self) -> float:
        return self.epoch_s - self._slept_s

    def add_sleep(self, seconds: float) -> None:
        """The host slept for this long, and its monotonic clock stood still while the device's ran on."""
        self._slept_s += seconds

    def push(self, frame: Frame, arrival_s: float) -> list[Block]:
        """Take a frame and return the blocks that are ready, or raise `FrameError` if it does not suit the rig."""
        count, sensors, _ = frame.counts.shape
        if count and sensors != self._sensors:
            raise FrameError(f"the frame has {sensors} sensors and the rig file {self._sensors}; make them agree")
        self._now_s = arrival_s = arrival_s + self._slept_s
        # The usual frame follows on from the last while nothing waits, and needs no sorting.
        boot = self._current
        if count and frame.boot_id == boot.device_boot_id and self._deadline_s == math.inf:
            part = None if self._boots.in_doubt else boot.take_next(frame, arrival_s)
            if part is not None:
                return self._deliver_live(part)
        blocks = self._poll(math.inf if self._boots.crowded else arrival_s)
        self._now_s = arrival_s
        return blocks + self._take(self._boots.sort(frame, arrival_s))

    def poll(self, now_s: float) -> list[Block]:
        """The blocks that have waited long enough. `poll(math.inf)` gives all."""
        return self._poll(now_s + self._slept_s)

    def device_boot_id(self, boot_id: int) -> int:
        """The boot id in the frames from which blocks with this id were made."""
        if boot_id == self._current.boot_id:
            return self._current.device_boot_id
        return next((boot.device_boot_id for boot in self._boots if boot.boot_id == boot_id), boot_id)

    def memory(self) -> list[BootMemory]:
        """What `restore` needs to date the samples of these boots."""
        dated = (boot for boot in self._boots if boot.clock.trusted and boot.clock.host.offset_s < math.inf)
        return [boot.memory(self._own_epoch_s) for boot in dated]

    def restore(self, memories: Iterable[BootMemory]) -> None:
        """Take up the boots of an earlier timeline, once `epoch_s` is set. Boots that are known already are skipped."""
        known = {boot.device_boot_id for boot in self._boots}
        for memory in memories:
            if memory.device_boot_id not in known:
                boot = self._boots.add(Boot.restored(memory, self._nominal_period_s, self._own_epoch_s))
                if boot.heard_s > self._current.heard_s:
                    self._current = boot

    def _poll(self, now_s: float) -> list[Block]:
        blocks = []
        # Each wait ends at its own deadline, so the blocks do not depend on how often this is called.
        while self._deadline_s <= now_s and self.holding:
            self._now_s = self._deadline_s
            blocks += self._take(self._boots.end_doubt() if self._boots.deadline_s <= self._now_s else [])
        return blocks

    def _take(self, frames: Sorted) -> list[Block]:
        """Give frames to their boots, and deliver whatever is due."""
        for boot, frame, arrival_s in frames:
            if len(frame.counts):
                boot.take(frame, arrival_s)
            else:
                boot.beat(frame, arrival_s)
                self._choose_current(boot, stored=False)
        blocks = [block for boot in self._boots for block in self._release(boot)]
        if self._backfill.deadline_s <= self._now_s:
            blocks += self._backfill.release(self._now_s, self._own_epoch_s)
        held_s = [boot.deadline_s for boot in self._boots]
        self._deadline_s = min(self._boots.deadline_s, self._backfill.deadline_s, *held_s)
        return blocks

    def _release(self, boot: Boot) -> list[Block]:
        blocks = []
        for part, newest in boot.release(self._now_s) if boot.deadline_s <= self._now_s else ():
            if newest:
                self._choose_current(boot, stored=part.frame.wants_receipt)
            if newest and boot is self._current:
                blocks += self._deliver_live(part)
            else:
                blocks += self._backfill.add(part, self._now_s, self._own_epoch_s)
        return blocks

    def _choose_current(self, boot: Boot, stored: bool) -> None:
        """A boot has got further. It takes the live lane if the current one has ended. `stored` samples may be old."""
        current = self._current
        if boot is current:
            return
        succeeds = current.heard_s <= boot.first_heard_s and not stored
        outlasts = boot.awake_s - current.heard_s > QUIET_S
        if succeeds or outlasts or current.heard_s == -math.inf:
            self._current = boot
        elif min(boot.awake_s, current.awake_s) - max(boot.first_heard_s, current.first_heard_s) > RIVALRY_S:
            self._rivalry_s = min(boot.awake_s, current.awake_s)

    def _deliver_live(self, part: FrameSamples) -> list[Block]:
        last, now_s = self._live.last, self._now_s
        block = self._live.append(part, self._own_epoch_s)
        broke = (
            last is None
            or block.restart
            or part.start > last.end
            or now_s - self._built_s > STALL_S + (last.end - last.start) * block.period_s
        )
        self._built_s = now_s
        mended = self._backfill.note_live(part, broke, now_s, self._own_epoch_s)
        if self._backfill.deadline_s < math.inf:
            self._deadline_s = min(self._deadline_s, self._backfill.deadline_s)
        return [block, *mended]
