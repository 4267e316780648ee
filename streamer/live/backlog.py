"""One rig's blocks that wait for the estimator, and which of them to give up under overload."""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from firmware_bridge.block import Block, Stream
from schemas import flags
from schemas.levels import Levels
from schemas.rig import Rig
from schemas.units import Floats, G
from streamer.compiled import kernel
from streamer.impacts.cfc import design

MAX_WAIT_S = 1.0
CAUGHT_UP_S = 0.05
"""Once a block has waited the first, quiet blocks are shed until one has waited less than the second."""

PRESSED_WAIT_S = 0.25
PRESSED_FOR_S = 3.0
"""For this long afterwards the wait allowed is shorter, because a hit has to wait for the blocks before it."""

MAX_BLOCKS = 4096
MAX_SAMPLES = 200_000
"""Past either, the oldest block is shed whatever it holds."""

SAMPLES_PER_S = 64_000
BURST_SAMPLES = 1_000_000
FRAME_COST = 16
"""One rig's rate limit: this rate, or four times its own, after a burst. A frame counts as at least 16 samples."""

_LEAD_S = 0.06
_FOLLOW_S = 0.2
_WORTH_A_TURN = 12  # samples
_HARD = 8  # times what counts as loud
_SLACK_S = 0.0015  # from the largest raw reading to the filtered peak


class RateLimit:
    """A token bucket, in samples. Over it, only what may be an impact is processed; twice over it, nothing is."""

    def __init__(self, nominal_hz: float) -> None:
        self._rate = max(SAMPLES_PER_S, 4 * nominal_hz)
        self._left = float(BURST_SAMPLES)
        self._filled_at = 0.0

    @property
    def exceeded(self) -> bool:
        return self._left < 0

    @property
    def exhausted(self) -> bool:
        return self._left < -BURST_SAMPLES

    def refill(self, now_s: float) -> None:
        self._left = min(BURST_SAMPLES, self._left + (now_s - self._filled_at) * self._rate)
        self._filled_at = now_s

    def spend(self, samples: int) -> None:
        self._left -= max(samples, FRAME_COST)

    def spend_on_nothing(self, now_s: float) -> None:
        """For a frame that gives no samples. A flood of those must not get the samples that matter shed."""
        self.refill(now_s)
        if not self.exceeded:
            self.spend(0)


@dataclass(slots=True)
class Arrival:
    block: Block
    arrival_s: float
    loud: bool
    irreplaceable: bool = False
    """Part of a burst, of which even the quiet samples belong to an impact."""
    replayed: bool = False
    """From the journal of an earlier run."""


@kernel
def _peak(samples: Floats, zeros: Floats, limit: float) -> tuple[int, float]:
    """The sample with the largest reading, and that reading. If none is beyond the limit, -1 and the limit."""
    found = -1
    for sample in range(samples.shape[0]):
        for channel in range(samples.shape[1]):
            size = abs(samples[sample, channel] - zeros[channel])
            if size > limit:
                limit, found = size, sample
    return found, limit


def _halves(block: Block, count: int) -> tuple[Block, Block]:
    """Of a block of the live stream with nothing unusual about it. `replace` would delay the alert."""
    samples, first, time, period_s = block.samples, block.first_sample, block.start_time, block.period_s
    head = Block(samples[:count], block.boot_id, first, time, period_s)
    tail = Block(samples[count:], block.boot_id, first + count, time + count * period_s, period_s)
    head.temperature_c = tail.temperature_c = block.temperature_c
    head.worn = tail.worn = block.worn
    return head, tail


class Backlog:
    """Sheds quiet samples first: a block that may hold an impact is kept, and so is what follows it."""

    def __init__(self, rig: Rig, levels: Levels) -> None:
        self.rate_limit = RateLimit(rig.sample_rate_hz)
        self.shed_samples = 0
        self.samples = 0
        self.passed = [0 for _ in Stream]
        """For each stream, the samples that have been taken or shed."""
        self._arrivals: deque[Arrival] = deque()
        self._zeros = rig.zeros().ravel()
        self.loud_blocks = 0
        self._behind = self._shedding = False
        self._pressed_until_s = -math.inf
        self._rig = rig
        self._follow_s = 0.0
        self._broken = dict.fromkeys(Stream, False)
        self.tune(levels)

    def tune(self, levels: Levels) -> None:
        """Judge the next blocks by these levels."""
        self.levels, rate_hz = levels, self._rig.sample_rate_hz
        # About half of what a sensor reads on some axis when the head reaches a trigger, and more than running gives.
        trigger_g, trigger_rad_s2 = levels.triggers
        positions = self._rig.positions()
        reach = float(np.linalg.norm(positions - positions.mean(axis=0), axis=1).max())
        self.loud = G + min(trigger_g * G / 3, trigger_rad_s2 * reach / 2)
        """A reading that is further from its zero than this, in m/s², may belong to an impact."""
        self._past_peak_s = design(levels.filter, rate_hz).reach / rate_hz + _SLACK_S

    @property
    def long(self) -> bool:
        """More waits than the estimator will get through in a moment."""
        return self.samples >= MAX_SAMPLES // 8

    def crowded(self, now_s: float) -> bool:
        """Whether further samples would risk being shed, however much they matter."""
        self.rate_limit.refill(now_s)
        return 2 * self.samples > MAX_SAMPLES or 2 * len(self._arrivals) > MAX_BLOCKS or self.rate_limit.exceeded

    def put(self, block: Block, arrival_s: float, *, irreplaceable: bool = False, replayed: bool = False) -> None:
        count = len(block.samples)
        peak, size = _peak(block.samples.reshape(count, -1), self._zeros, self.loud)
        arrival = Arrival(block, arrival_s, peak >= 0, irreplaceable, replayed)
        # An alert is known soon after a hit's peak. The rest of the block can wait for the other rigs' alerts.
        enough = peak + math.ceil(self._past_peak_s / block.period_s)
        if (
            size > _HARD * self.loud
            and enough < count - _WORTH_A_TURN
            and not (block.restart or block.backfill or block.flags)
        ):
            arrival.block, rest = _halves(block, enough)
            self._arrivals += arrival, Arrival(rest, arrival_s, False, irreplaceable, replayed)
        else:
            self._arrivals.append(arrival)
        self.loud_blocks += peak >= 0
        self.samples += count
        while len(self._arrivals) > MAX_BLOCKS or self.samples > MAX_SAMPLES:
            self._shed(self._pop().block)

    def take(self, now_s: float) -> Arrival | None:
        """The next block worth processing. The first after shed ones restarts the motion state, and is flagged."""
        self.rate_limit.refill(now_s)
        while self._arrivals:
            arrival = self._pop()
            block = arrival.block
            self._judge_wait(now_s - arrival.arrival_s, now_s)
            matters = self._matters(arrival)
            if self.rate_limit.exhausted or (not matters and (self._behind or self.rate_limit.exceeded)):
                self._shed(block)
                continue
            self.rate_limit.spend(len(block.samples))
            if not self._broken[block.stream]:
                return arrival
            self._broken[block.stream] = False
            marked = replace(block, restart=True, flags=block.flags | {flags.SHED, flags.GAP})
            return replace(arrival, block=marked)
        self._behind = False
        return None

    def take_shedding(self) -> bool:
        """Whether samples have been shed since the last call."""
        shedding, self._shedding = self._shedding, False
        return shedding

    def _judge_wait(self, waited_s: float, now_s: float) -> None:
        allowed_s = CAUGHT_UP_S if self._behind else PRESSED_WAIT_S if now_s < self._pressed_until_s else MAX_WAIT_S
        self._behind = waited_s > allowed_s
        if self._behind:
            self._pressed_until_s = now_s + PRESSED_FOR_S

    def _matters(self, arrival: Arrival) -> bool:
        if arrival.loud:
            self._follow_s = _FOLLOW_S
        elif self._follow_s > 0:
            self._follow_s -= len(arrival.block.samples) * arrival.block.period_s
        else:
            return (arrival.irreplaceable and not self.rate_limit.exceeded) or self._leads_to_loud()
        return True

    def _leads_to_loud(self) -> bool:
        """The samples just before an impact begin its window, and set its starting state."""
        ahead_s = 0.0
        for arrival in self._arrivals if self.loud_blocks else ():
            if arrival.loud or ahead_s > _LEAD_S:
                return ahead_s <= _LEAD_S
            ahead_s += len(arrival.block.samples) * arrival.block.period_s
        return False

    def _pop(self) -> Arrival:
        arrival = self._arrivals.popleft()
        self.samples -= len(arrival.block.samples)
        self.passed[arrival.block.stream] += len(arrival.block.samples)
        self.loud_blocks -= arrival.loud
        return arrival

    def _shed(self, block: Block) -> None:
        self.shed_samples += len(block.samples)
        self._broken[block.stream] = self._shedding = True
