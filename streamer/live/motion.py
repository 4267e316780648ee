"""Motion messages: thinned to the site's rate, and the first thing to be dropped."""

import math
from collections import deque

import msgpack
import numpy as np
from numpy.typing import NDArray

from firmware_bridge.block import INDEX_MODULUS, Block
from schemas.units import Floats, G
from streamer.compiled import kernel
from streamer.motion.result import Motion, quality_flags

MAX_SAMPLES = 2048
MAX_BLOCKS = 256
"""What may wait for each rig. Past either, the oldest blocks are dropped, but never the newest."""

_Waiting = tuple[Block, Floats, frozenset[str]]
"""A block, the rows of `_thin` to send and their flags."""

_NO_SD = np.empty((0, 3)), np.empty(0)
_NO_FLAGS: frozenset[str] = frozenset()
_pack = msgpack.Packer().pack


@kernel
def _thin(
    first: float,
    step: float,
    quality: NDArray[np.uint8],
    orientation: Floats,
    omega: Floats,
    alpha: Floats,
    acceleration: Floats,
    omega_sd: Floats,
    tilt_sd: Floats,
) -> Floats:
    """A row for every `step` samples: its index, quality, Q, ω, α, q in g and, if known, the SDs of ω and tilt."""
    rows = np.empty((math.ceil((len(quality) - first) / step), 19 if len(tilt_sd) else 15))
    for number, row in enumerate(rows):
        n = min(int(first + number * step), len(quality) - 1)
        row[0], row[1], row[2] = n, quality[n], orientation[n, 0]
        for i in range(3):
            row[3 + i], row[6 + i], row[9 + i] = orientation[n, 1 + i], omega[n, i], alpha[n, i]
            row[12 + i] = acceleration[n, i] / G
            if len(tilt_sd):
                row[15 + i], row[18] = omega_sd[n, i], math.degrees(tilt_sd[n])
    return rows


class MotionFeed:
    """One rig's motion. Messages are built only when there is time to send them."""

    def __init__(self, rig_id: str) -> None:
        self.dropped = 0
        self._rig_id = rig_id
        self.rate_hz = 0.0
        self.waiting: deque[_Waiting] = deque()
        self._samples = 0
        self._due = 0.0
        self._flags = _NO_FLAGS

    def put(self, block: Block, motion: Motion) -> None:
        if not self.rate_hz or block.backfill:
            return
        if block.restart:
            self._due = 0.0
        # A block's flags wait for the next message, so that thinning does not hide a gap.
        self._flags |= block.flags
        if self._due < (count := len(block.samples)):
            step = max(1.0, 1 / (self.rate_hz * block.period_s))
            vectors = motion.orientation, motion.angular_velocity, motion.angular_acceleration, motion.acceleration
            omega_sd, tilt_sd = motion.angular_velocity_sd, motion.tilt_sd
            sds = _NO_SD if omega_sd is None or tilt_sd is None else (omega_sd, tilt_sd)
            rows = _thin(self._due, step, motion.quality, *vectors, *sds)
            self.waiting.append((block, rows, self._flags))
            self._due, self._samples, self._flags = self._due + len(rows) * step, self._samples + count, _NO_FLAGS
        self._due -= count
        while len(self.waiting) > (1 if self._samples > MAX_SAMPLES else MAX_BLOCKS):
            self.dropped += len(self._pop()[1])

    def take(self) -> list[bytes]:
        """The messages of the oldest waiting block."""
        block, rows, words = self._pop()
        return [_pack(self._message(block, row, words)) for row in rows.tolist()]

    def _pop(self) -> _Waiting:
        oldest = self.waiting.popleft()
        self._samples -= len(oldest[0].samples)
        return oldest

    def _message(self, block: Block, row: list[float], words: frozenset[str]) -> dict[str, object]:
        """The keys of a `MotionSample`. Passing them through that model would triple the cost."""
        if not math.isfinite(row[12] + row[13] + row[14]):
            raise ArithmeticError("the motion is not finite")
        keys: dict[str, object] = {
            "v": 1,
            "rig": self._rig_id,
            "time": block.start_time + row[0] * block.period_s,
            "sample": (block.first_sample + int(row[0])) % INDEX_MODULUS,
            "orientation": row[2:6],
            "angular_velocity_rad_s": row[6:9],
            "angular_accel_rad_s2": row[9:12],
            "linear_g": row[12:15],
            "flags": sorted(words.union(quality_flags(int(row[1])))) if words or row[1] else (),
        }
        if len(row) > 15:
            keys["angular_velocity_sd_rad_s"], keys["tilt_sd_deg"] = row[15:18], row[18]
        return keys
