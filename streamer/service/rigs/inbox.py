"""One rig's blocks that wait for the estimator, and which of them to give up under overload."""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from firmware_bridge.block import Block, Lane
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

JOINED_S = 0.65
"""Quiet blocks that wait together are processed as one of up to this length, which speeds a late worker up."""

SAMPLES_PER_S = 64_000
BURST_SAMPLES = 1_000_000
FRAME_COST = 16
"""One rig's allowance: this rate, or four times its own, after a burst. A frame counts as at least 16 samples."""

_LEAD_S = 0.06
_FOLLOW_S = 0.2
_WORTH_A_TURN = 12  # samples
_HARD = 8  # times what counts as loud
_SLACK_S = 0.0015  # from the largest raw reading to the filtered peak


class Allowance:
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


@dataclass(slots=True)
class Arrival:
    block: Block
    arrival_s: float
    loud: bool
    irreplaceable: bool = False
    """Part of a burst, of which even the quiet samples belong to an impact."""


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
    """Of a block of the live lane with nothing unusual about it."""
    samples, boot_id, first, time, period_s = (
        block.samples,
        block.boot_id,
        block.first_sample,
        block.start_time,
        block.period_s,
    )
    head = Block(samples[:count], boot_id, first, time, period_s)
    tail = Block(samples[count:], boot_id, first + count, time + count * period_s, period_s)
    head.temperature_c = tail.temperature_c = block.temperature_c
    head.worn = tail.worn = block.worn
    return head, tail


class Inbox:
    """Sheds quiet samples first: a block that may hold an impact is kept, and so is what follows it."""

    def __init__(self, rig: Rig, levels: Levels) -> None:
        self.allowance = Allowance(rig.sample_rate_hz)
        self.shed_samples = 0
        self.samples = 0
        self._arrivals: deque[Arrival] = deque()
        self._zeros = rig.zeros().ravel()
        self._loud_blocks = 0
        self._behind = False
        self._pressed_until_s = -math.inf
        self._rig = rig
        self._follow_s = 0.0
        self._broken = dict.fromkeys(Lane, False)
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

    def __len__(self) -> int:
        return len(self._arrivals)

    @property
    def urgent(self) -> bool:
        """A waiting block may hold an impact. A rig that sends too much gets no priority."""
        return self._loud_blocks > 0 and not self.allowance.exceeded

    @property
    def waiting_since_s(self) -> float:
        return self._arrivals[0].arrival_s if self._arrivals else math.inf

    def put(self, block: Block, arrival_s: float, irreplaceable: bool = False) -> None:
        count = len(block.samples)
        peak, size = _peak(block.samples.reshape(count, -1), self._zeros, self.loud)
        # An alert is known soon after a hit's peak. The rest of the block can wait for the other rigs' alerts.
        enough = peak + math.ceil(self._past_peak_s / block.period_s)
        if (
            size > _HARD * self.loud
            and enough < count - _WORTH_A_TURN
            and not (block.restart or block.backfill or block.flags)
        ):
            hit, rest = _halves(block, enough)
            self._arrivals += Arrival(hit, arrival_s, True), Arrival(rest, arrival_s, False, irreplaceable)
        else:
            self._arrivals.append(Arrival(block, arrival_s, peak >= 0, irreplaceable))
        self._loud_blocks += peak >= 0
        self.samples += count
        while len(self._arrivals) > MAX_BLOCKS or self.samples > MAX_SAMPLES:
            self._shed(self._pop().block)

    def take(self, now_s: float) -> Arrival | None:
        """The next block worth processing. The first after shed ones restarts the motion state, and is flagged."""
        self.allowance.refill(now_s)
        while self._arrivals:
            arrival = self._pop()
            block = arrival.block
            self._judge_wait(now_s - arrival.arrival_s, now_s)
            matters = self._matters(arrival)
            if self.allowance.exhausted or (not matters and (self._behind or self.allowance.exceeded)):
                self._shed(block)
                continue
            self.allowance.spend(len(block.samples))
            if not self._broken[block.lane]:
                return self._join(arrival) if self._arrivals and not (arrival.loud or self._behind) else arrival
            self._broken[block.lane] = False
            marked = replace(block, restart=True, flags=block.flags | {flags.SHED, flags.GAP})
            return replace(arrival, block=marked)
        self._behind = False
        return None

    def _join(self, arrival: Arrival) -> Arrival:
        first, parts, samples = arrival.block, [arrival.block.samples], len(arrival.block.samples)
        while self._arrivals and not (self._arrivals[0].loud or self.allowance.exceeded):
            later = self._arrivals[0].block
            if (samples + len(later.samples)) * first.period_s > JOINED_S or not first.joins(samples, later):
                break
            arrival = self._pop()
            parts.append(arrival.block.samples)
            samples += len(parts[-1])
            self._follow_s -= len(parts[-1]) * first.period_s
            self.allowance.spend(len(parts[-1]))
        if len(parts) > 1:
            arrival.block = replace(first, samples=np.concatenate(parts))
        return arrival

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
            return (arrival.irreplaceable and not self.allowance.exceeded) or self._leads_to_loud()
        return True

    def _leads_to_loud(self) -> bool:
        """The samples just before an impact begin its window, and set its starting state."""
        ahead_s = 0.0
        for arrival in self._arrivals if self._loud_blocks else ():
            if arrival.loud or ahead_s > _LEAD_S:
                return ahead_s <= _LEAD_S
            ahead_s += len(arrival.block.samples) * arrival.block.period_s
        return False

    def _pop(self) -> Arrival:
        arrival = self._arrivals.popleft()
        self.samples -= len(arrival.block.samples)
        self._loud_blocks -= arrival.loud
        return arrival

    def _shed(self, block: Block) -> None:
        self.shed_samples += len(block.samples)
        self._broken[block.lane] = True
