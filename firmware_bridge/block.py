"""A run of evenly spaced samples with its place in time."""

from dataclasses import dataclass
from enum import IntEnum

from schemas.units import Floats

INDEX_MODULUS = 2**32

BURST_S = 0.2
"""The least that a device which sends bursts sends around a hit."""


class Stream(IntEnum):
    """A rig's two sequences of blocks. Each has a motion state of its own, so old samples never disturb new ones."""

    LIVE = 0
    """The newest samples of the current boot."""

    BACKFILL = 1
    """Samples that came after later ones had been delivered, or that belong to an earlier boot."""


@dataclass(slots=True)  # not frozen, which would triple the cost of making one for each frame
class Block:
    samples: Floats
    """(n, sensors, 3), n ≥ 1: m/s² in each sensor's own axes, before calibration."""

    boot_id: int

    first_sample: int
    """Index since boot. It counts on through a wrap; messages carry it modulo `INDEX_MODULUS`."""

    start_time: float
    """Time of the first sample: Unix seconds, or a recording's own time."""

    period_s: float

    restart: bool = False
    """The samples do not follow on from the block before: the first block, a reboot, or a gap too long to bridge."""

    backfill: bool = False
    """Older than samples already delivered, and not seen before. `restart` then refers to the last such block."""

    flags: frozenset[str] = frozenset()
    """Words from `schemas.flags` that hold for this block, such as `gap` and `late`."""

    temperature_c: float | None = None

    worn: bool | None = None
    """What the device said of itself when it took these samples, if it can tell."""

    @property
    def stream(self) -> Stream:
        return Stream.BACKFILL if self.backfill else Stream.LIVE
