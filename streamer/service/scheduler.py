"""Shares the event loop among the rigs. The most urgent kind of `Work` goes first, and rigs take turns at it."""

import asyncio
import math
import time
from typing import Protocol

from streamer.live.rig import Work

SLICE_S = 0.001
"""The longest stretch of work between two looks at the sockets, beyond one turn for each rig that may be hit."""

RUSH_S = 0.05
LOUD_RUSH_S = 0.15
"""A rush lasts while samples are waiting. Statuses and the disk's threads stand back, but for no longer than these."""

AFTER_LOUD_S = 0.002
"""A rush lasts this long beyond its last loud block, since the frames of a struck squad come a little apart."""

READ_FIRST_S = 0.01
"""While the worker is `crowded`, quiet work waits this long, since a hit may be among the frames yet to be read."""

DIAGNOSE_EVERY_S = 0.02
"""While the worker is `crowded`, diagnosis takes a turn this often."""

_HURRIED_TURNS = 3  # the quiet samples before a hit, which may be in a block of their own, and the hit
_LOOK_AGAIN_S = 0.002


class Turns(Protocol):
    @property
    def work(self) -> Work | None: ...

    def take_turn(self) -> None: ...


class Scheduler:
    def __init__(self) -> None:
        self.crowded = False
        """So many rigs send that the processor's time is worth more than a quick diagnosis."""
        self._queues: list[dict[Turns, None]] = [{} for _ in Work]
        """Ordered sets. A rig whose work has changed since it was queued is passed over."""
        self._loud, self._quiet = self._queues[Work.LOUD_SAMPLES], self._queues[Work.SAMPLES]
        self._rush_began_s = self._loud_until_s = self._diagnose_from_s = -math.inf
        self._next_run: asyncio.TimerHandle | None = None

    async def stand_back(self) -> None:
        """Wait out the rush that is under way, if one is. The next one is not waited for."""
        began_s = self._rush_began_s
        while self._still_in_rush(began_s):
            await asyncio.sleep(_LOOK_AGAIN_S)

    def stand_back_thread(self) -> None:
        """The same for another thread, which would take the interpreter from the event loop."""
        began_s = self._rush_began_s
        while self._still_in_rush(began_s):
            time.sleep(_LOOK_AGAIN_S)

    def wake(self, rig: Turns) -> None:
        """Queue a rig for its work. One that may just have been hit has its turn now, before other sockets are read."""
        work = rig.work
        if work is Work.LOUD_SAMPLES:
            self._begin_rush()
            for _ in range(_HURRIED_TURNS):
                self._loud_until_s = time.monotonic() + AFTER_LOUD_S
                rig.take_turn()
                if (work := rig.work) is not Work.LOUD_SAMPLES:
                    break
        if work is not None:
            self._queue(rig, work)
        if work is Work.LOUD_SAMPLES:
            self._run_in(0)
        elif self._next_run is None and (work is not None or self._rush_began_s > -math.inf):
            self._run_in(READ_FIRST_S if self.crowded else 0)

    def _run_in(self, seconds: float) -> None:
        if self._next_run:
            self._next_run.cancel()
        self._next_run = asyncio.get_running_loop().call_later(seconds, self._run)

    def _queue(self, rig: Turns, work: Work) -> None:
        self._queues[work][rig] = None
        if work <= Work.SAMPLES:
            self._begin_rush()

    def _begin_rush(self) -> None:
        if self._rush_began_s == -math.inf:
            self._rush_began_s = time.monotonic()

    def _still_in_rush(self, began_s: float) -> bool:
        longest_s, now_s = LOUD_RUSH_S if self._loud else RUSH_S, time.monotonic()
        return (began_s == self._rush_began_s or now_s < self._loud_until_s) and now_s - began_s < longest_s

    def _run(self) -> None:
        self._next_run = None
        now_s = began_s = time.monotonic()
        # Every rig that may have been hit gets a turn first, since whatever has arrived since would queue behind them.
        turns = len(self._loud)
        while self._step(now_s):
            now_s, turns = time.monotonic(), turns - 1
            if turns <= 0 and (now_s - began_s > SLICE_S or now_s < self._loud_until_s):
                self._run_in(0)
                return

    def _step(self, now_s: float) -> bool:
        if not self._loud and not self._quiet:
            self._rush_began_s = -math.inf
        for work, queue in enumerate(self._queues):
            if not queue or (work == Work.DIAGNOSIS and now_s < self._diagnose_from_s):
                continue
            del queue[rig := next(iter(queue))]
            if rig.work == work:
                if queue is self._loud:
                    self._loud_until_s = now_s + AFTER_LOUD_S
                elif work == Work.DIAGNOSIS and self.crowded:
                    self._diagnose_from_s = now_s + DIAGNOSE_EVERY_S
                rig.take_turn()
            if (more := rig.work) is not None:
                self._queue(rig, more)
            return True
        return False
