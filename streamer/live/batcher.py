"""Joins the frames of a steady stream, so that Python is paid once for several.

On a large site, quiet frames wait for each other on purpose. A frame that may hold a hit makes its batch due at once,
so batching delays motion, and an alert only by the work on the frames before it. A batch that is due goes on growing
until it is taken, so a sample costs less while the service is behind.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.block import INDEX_MODULUS
from firmware_bridge.timeline.block_builder import STALL_S
from firmware_bridge.timeline.clocks import JITTER_S
from firmware_bridge.wire.frames import MAX_SAMPLES, Frame
from schemas.rig import Rig
from streamer.compiled import kernel
from streamer.live.events import Acknowledge, Received

LOOK_AHEAD_S = 0.04
"""Frames do not wait for this long after a loud one, since the slowest filter needs them to judge its last samples."""

MAX_UNACKNOWLEDGED = 4
"""Of frames at QoS 1, since a broker stops sending while 20 lack their PUBACK."""

_LONGEST_S = STALL_S / 2  # a batch arrives with its last frame, and the wait for that must not look like a stall


class Batch(NamedTuple):
    """Frames as one, with the arrival and the PUBACK of the last."""

    frame: Frame
    arrival_s: float
    acknowledge: Acknowledge | None
    received: list[Received]


@kernel
def _beyond(counts: NDArray[np.generic], bounds: NDArray[np.int32]) -> bool:
    found = False
    for sample in range(counts.shape[0]):
        for channel in range(counts.shape[1]):
            found |= (counts[sample, channel] < bounds[0, channel]) | (counts[sample, channel] > bounds[1, channel])
    return found


class FrameBatcher:
    """`phase`, from 0 to 1, keeps the batches of a site's rigs from all falling due at the same frame."""

    def __init__(self, rig: Rig, phase: float = 0.0) -> None:
        self.wait_s = 0.0
        """How long a quiet batch grows, on average, before it is `due`."""
        self.due = self.loud = False
        self.arrival_s = math.inf
        """Of the last frame that waits, if any does."""
        self._rig, self._phase = rig, phase
        self._bounds: NDArray[np.int32] | None = None
        self._received: list[Received] = []
        self._acknowledge: Acknowledge | None = None
        self._samples = 0
        self._next: tuple[int, int, bool | None, bool] | None = None
        self._next_clock_s = self._quiet_s = 0.0

    def __len__(self) -> int:
        return len(self._received)

    def set_loud(self, loud: float) -> None:
        """A reading is loud if it is further from its zero than this, in m/s²."""
        rig = self._rig
        bounds = (rig.zeros() + np.multiply.outer([-1, 1], np.where(rig.present(), loud, np.inf))) / rig.count_sizes()
        self._bounds = np.clip(bounds, -(2**16), 2**16).astype(np.int32).reshape(2, -1)

    def add(self, received: Received, period_s: float | None, acknowledge: Acknowledge | None = None) -> list[Batch]:
        """Take a frame that suits the rig, and return the batches that can grow no more.

        `period_s` is the device's, as far as that is known. Without one, nothing is joined.
        """
        frame, arrival_s, _ = received
        count, clock_s, in_g = len(frame.counts), frame.clock_us / 1e6, frame.in_g
        # Frames that want a receipt are kept and mended one by one.
        if period_s is None or not count or frame.wants_receipt:
            self._next = None
            return [*self.take(), Batch(frame, arrival_s, acknowledge, [received])]

        follows = self._next == (frame.boot_id, frame.first_index, frame.worn, in_g)
        follows = follows and (abs(clock_s - self._next_clock_s) < JITTER_S / 10 or (in_g and not clock_s))
        samples = self._samples + count
        fits = samples <= MAX_SAMPLES and samples * period_s <= _LONGEST_S and arrival_s < self.arrival_s + _LONGEST_S
        ended = [] if follows and fits else self.take()
        self._next = frame.boot_id, (frame.first_index + count) % INDEX_MODULUS, frame.worn, in_g
        self._next_clock_s = (self._next_clock_s if self._received else clock_s) + count * period_s
        self._received.append(received)
        self._samples += count
        self.arrival_s, self._acknowledge = arrival_s, acknowledge or self._acknowledge

        # Text lines are not looked at here, and so may not wait.
        loud = not in_g and self._bounds is not None and _beyond(frame.counts.reshape(count, -1), self._bounds)
        self._phase += count * period_s / self.wait_s if self.wait_s else 1.0
        crowded = self._acknowledge is not None and len(self._received) >= MAX_UNACKNOWLEDGED
        self.due |= loud or in_g or crowded or self._phase >= 1 or self._quiet_s < LOOK_AHEAD_S
        self.loud |= loud
        self._phase %= 1
        self._quiet_s = 0.0 if loud else self._quiet_s + count * period_s
        # A frame that begins something goes alone, since a reboot under an old boot id is named after it.
        return ended if follows else ended + self.take()

    def take(self) -> list[Batch]:
        """The batch that waits, if one does."""
        if not (received := self._received):
            return []
        frame = received[0][0]
        if len(received) > 1:
            counts = [each.counts for each, _, _ in received]
            frame = frame.with_counts(np.concatenate(counts, dtype=frame.counts.dtype))
        batch = Batch(frame, self.arrival_s, self._acknowledge, received)
        self._received, self._samples, self._acknowledge, self.arrival_s = [], 0, None, math.inf
        self.due = self.loud = False
        return [batch]
