"""Which boot a frame belongs to: a resend, or the start of a new boot?

Theory of operation
-------------------
Impacts are named by boot id and sample index. A resend that is taken for a reboot doubles an alert, and a reboot that
is taken for a resend loses one. Firmware is asked for a fresh boot id at each power-up, so **the boot id is believed
until a frame disproves it**, however old the frame is. Some firmware never changes the id, though, and its reboot looks
like a resend from the start: the index and the clock both go back. Three things can tell the two apart.

- *Content.* A resend is unchanged, while the noise of a new boot is new. `Witnesses` keeps checksums of frames from
  the whole of each boot, so any long run of frames meets one.
- *Order.* Within a boot, a lower index was sampled earlier.
- *Pace.* A rebooted device has been up no longer than the old boot has been silent, and its clock then keeps pace with
  the host's. Stored frames come as fast as the link takes them.

A frame that could be from a reboot, but proves nothing, is *in doubt*. It and those that follow await a verdict.

The first row that fits a frame decides:

======================================================  ====================================================
The frame                                               Verdict
======================================================  ====================================================
has a boot id that is not remembered                    A new boot, under that id
starts where the boot's newest frame ended              The same boot
has a witness among its samples, which agrees           The same boot, as are the frames in doubt
has a witness that disagrees                            A reboot, which began with the frames in doubt
wants a receipt                                         The same boot: such a device resends at any time
has an old index, and a clock that has gone on          A reboot of the index alone: the clock still holds
has a clock that is not over 2 s behind the newest      The same boot, as are the frames in doubt
has a clock longer than the boot's silence, plus 2 s    The same boot, as are the frames in doubt
is any other                                            In doubt
======================================================  ====================================================

======================================================  ====================================================
Frames in doubt                                         Verdict
======================================================  ====================================================
hold only samples that came before                      They wait for a witness, and are dropped without one
are heartbeats or unseen, and keep pace for 1 s         A reboot
hold unseen samples, and have waited 1.5 s              The same boot
======================================================  ====================================================

A reboot under a used id gets an id of its own, made from the old one and its first frame, so that a recording gives
the same id again. Such *namesakes* share the device's boot id. A frame goes to the one that it fits, by default the
latest.
"""

import math
import zlib
from collections import deque
from collections.abc import Iterator
from enum import Enum, auto

from firmware_bridge.timeline.boot import Boot
from firmware_bridge.timeline.clocks import LATE_S
from firmware_bridge.timeline.seen_frames import checksum
from firmware_bridge.wire.frames import Frame

MAX_BOOTS = 32
MAX_DOUBTED_FRAMES = 256
DOUBT_S = 1.5
_PACE_S = 0.95
_PACE_SLACK = 0.25
_START_UP_S = 2.0
_LONGEST_UPTIME_S = 7 * 86_400  # a clock that shows more was set to the time of day

Arrival = tuple[Frame, float]
Sorted = list[tuple[Boot, Frame, float]]
"""Frames with their boots and their arrivals."""


class _Verdict(Enum):
    SAME_BOOT = auto()
    REBOOT = auto()
    IN_DOUBT = auto()


def _witnessed(boot: Boot, frame: Frame) -> bool | None:
    return boot.witnesses.agree(boot.start_of(frame), frame.counts)


def _lacks(boot: Boot, frame: Frame) -> bool:
    start = boot.start_of(frame)
    return len(frame.counts) > 0 and boot.lacks(start, start + len(frame.counts))


def _may_follow(boot: Boot, frame: Frame, arrival_s: float) -> bool:
    """Whether the frame's clock can have started since the boot was last heard."""
    return frame.clock_us / 1e6 <= arrival_s - boot.heard_s + _START_UP_S


def _clock_went_on(boot: Boot, frame: Frame, arrival_s: float) -> bool:
    """Whether the frame's samples are stamped after the boot's newest, and not in the boot's future."""
    now_s = boot.clock.host.device_now_s(arrival_s)
    return len(frame.counts) > 0 and boot.clock.time_s + LATE_S < boot.stamp_of(frame, arrival_s) < now_s + _START_UP_S


def _judge(boot: Boot, frame: Frame, arrival_s: float) -> _Verdict:
    """The first table above."""
    count = len(frame.counts)
    if count and boot.expects(frame):
        return _Verdict.SAME_BOOT
    if (agrees := _witnessed(boot, frame)) is not None:
        return _Verdict.SAME_BOOT if agrees else _Verdict.REBOOT
    if count and frame.wants_receipt:
        return _Verdict.SAME_BOOT
    old_index = count and boot.newest_end is not None and boot.start_of(frame) + count <= boot.newest_end
    if old_index and _clock_went_on(boot, frame, arrival_s):
        return _Verdict.REBOOT
    behind = boot.stamp_of(frame, arrival_s) < boot.clock.host.device_s - _START_UP_S
    return _Verdict.IN_DOUBT if behind and _may_follow(boot, frame, arrival_s) else _Verdict.SAME_BOOT


class Boots:
    """The boots of one rig that are remembered."""

    def __init__(self, nominal_period_s: float) -> None:
        self.deadline_s = math.inf
        """When `end_doubt` is due."""
        self.forgotten_losses = 0
        self._nominal_period_s = nominal_period_s
        self._boots: list[Boot] = []
        self._suspect: Boot | None = None
        self._doubted: deque[Arrival] = deque(maxlen=MAX_DOUBTED_FRAMES)

    def __iter__(self) -> Iterator[Boot]:
        """In the order in which they began."""
        return iter(self._boots)

    @property
    def in_doubt(self) -> bool:
        return self._suspect is not None

    @property
    def crowded(self) -> bool:
        """Whether another boot could only be remembered at the cost of frames that are waiting."""
        return len(self._boots) >= MAX_BOOTS and all(map(self._holds_frames, self._boots))

    def add(self, boot: Boot) -> Boot:
        if len(self._boots) >= MAX_BOOTS:
            oldest = min(self._boots, key=lambda each: (self._holds_frames(each), each.heard_s))
            self._boots.remove(oldest)
            self.forgotten_losses += oldest.holes.lost_samples
        self._boots.append(boot)
        return boot

    def sort(self, frame: Frame, arrival_s: float) -> Sorted:
        """The frame with its boot, after any frames whose doubt it ends. Nothing if it is in doubt itself."""
        boot = self._namesake_for(frame, arrival_s)
        if boot is None:
            boot = Boot(frame.boot_id, frame.boot_id, self._nominal_period_s, arrival_s)
            boot.ended_by_s = self._ended_by_s(frame, arrival_s)
            return [(self.add(boot), frame, arrival_s)]
        verdict = _judge(boot, frame, arrival_s)
        if verdict is _Verdict.SAME_BOOT:
            # A burst that wants a receipt is not judged, so it says nothing about heartbeats that are in doubt.
            settles = boot is self._suspect and not (frame.wants_receipt and len(frame.counts))
            return [*(self.end_doubt() if settles else []), (boot, frame, arrival_s)]

        settled = [] if boot is self._suspect else self.end_doubt()
        self._suspect = boot
        self._doubted.append((frame, arrival_s))
        if verdict is not _Verdict.IN_DOUBT or self._keep_pace(boot):
            same_clock = verdict is _Verdict.REBOOT and _clock_went_on(boot, frame, arrival_s)
            return settled + self._reboot(boot, same_clock)
        if _lacks(boot, frame):
            self.deadline_s = min(self.deadline_s, arrival_s + DOUBT_S)
        if len(self._doubted) == MAX_DOUBTED_FRAMES and self.deadline_s < math.inf:
            settled += self.end_doubt()
        return settled

    def end_doubt(self, boot: Boot | None = None) -> Sorted:
        """Give the frames in doubt to a boot: by default, to the one that they claim."""
        boot = boot or self._suspect
        settled = [(boot, *each) for each in self._doubted] if boot else []
        self._suspect, self.deadline_s = None, math.inf
        self._doubted.clear()
        return settled

    def _holds_frames(self, boot: Boot) -> bool:
        return boot.deadline_s < math.inf or boot is self._suspect

    def _ended_by_s(self, frame: Frame, arrival_s: float) -> float:
        """A stored frame of an unknown boot was taken before the boot that is sending it began. Otherwise infinite."""
        sender = max(self._boots, key=lambda boot: boot.awake_s, default=None)
        if sender is None or not (frame.wants_receipt and len(frame.counts)) or _may_follow(sender, frame, arrival_s):
            return math.inf
        from_power_up = 0 <= sender.heartbeat_s < _LONGEST_UPTIME_S
        return sender.clock.host.host_s(0.0) if from_power_up else math.inf

    def _keep_pace(self, boot: Boot) -> bool:
        """Whether the clock of the frames in doubt has run with the host's, with no witness to wait for."""
        frame, arrival_s = self._doubted[-1]
        for earlier, earlier_s in reversed(self._doubted):
            if len(earlier.counts) and not _lacks(boot, earlier):
                return False
            if (waited_s := arrival_s - earlier_s) >= _PACE_S:
                return abs((frame.clock_us - earlier.clock_us) / 1e6 - waited_s) < _PACE_SLACK * waited_s
        return False

    def _reboot(self, old: Boot, same_clock: bool) -> Sorted:
        first, arrival_s = self._doubted[0]
        mark = checksum(first.counts) ^ first.clock_us & 0xFFFFFFFF
        boot_id = zlib.crc32(old.boot_id.to_bytes(4, "little"), mark)
        boot = self.add(Boot(old.device_boot_id, boot_id, self._nominal_period_s, arrival_s))
        boot.reuses_id = True
        if same_clock:
            boot.clock.host, boot.heartbeat_s, boot.bursts = old.clock.host, old.heartbeat_s, old.bursts
        return self.end_doubt(boot)

    def _namesake_for(self, frame: Frame, arrival_s: float) -> Boot | None:
        namesakes = [boot for boot in reversed(self._boots) if boot.device_boot_id == frame.boot_id]
        if len(namesakes) < 2:
            return namesakes[0] if namesakes else None

        def delay_s(boot: Boot) -> float:
            return boot.clock.host.device_now_s(arrival_s) - boot.stamp_of(frame, arrival_s)

        if len(frame.counts):
            if expecting := [boot for boot in namesakes if boot.expects(frame)]:
                return min(expecting, key=lambda boot: abs(delay_s(boot)))
            if witnessed := [boot for boot in namesakes if _witnessed(boot, frame)]:
                return witnessed[0]
        # A boot cannot send what it has yet to sample.
        return next((boot for boot in namesakes if delay_s(boot) > -LATE_S), namesakes[0])
