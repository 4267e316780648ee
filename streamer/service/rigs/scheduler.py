"""Shares the event loop among the rigs: samples that may hold a hit, other samples, impacts, motion, then diagnosis."""

import asyncio
import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVarTuple

from streamer.service.rigs.rig_runner import RigRunner

SLICE_S = 0.001
"""The longest stretch of work between two looks at the sockets, beyond one turn for each rig that may be hit."""

MEASURE_WITHIN_S = 0.25
"""Under overload, impacts take a turn this often although samples are waiting."""

BURST_S = 0.05
LOUD_BURST_S = 0.15
"""Statuses and the disk's threads stand back while samples are waiting, but for no longer than these."""

JUDGE_EVERY_S = 0.02
"""While the worker is `crowded`, diagnosis takes a turn this often."""

AFTER_LOUD_S = 0.002
"""A burst lasts this long beyond its last loud block, since the frames of a struck squad come a little apart."""

_HURRIED_TURNS = 3  # the quiet samples before a hit, which may not all join, and the hit
_LOOK_AGAIN_S = 0.002

Arguments = TypeVarTuple("Arguments")


def guarded(runner: RigRunner, work: Callable[[*Arguments], None], *arguments: *Arguments) -> None:
    """Do one rig's work so that a fault in it harms no other."""
    try:
        work(*arguments)
    except Exception as error:
        with suppress(Exception):
            runner.recover(error)


class Scheduler:
    """Within each kind of work the rigs take turns."""

    def __init__(self) -> None:
        self.crowded = False
        """So many rigs send that the processor's time is worth more than the freshness of their motion."""
        self._judged_s = 0.0
        # Dictionaries serve as ordered sets: each holds a rig at most once.
        self._loud: dict[RigRunner, None] = {}
        self._quiet: dict[RigRunner, None] = {}
        self._windows: dict[RigRunner, None] = {}
        self._motion: dict[RigRunner, None] = {}
        self._judging: dict[RigRunner, None] = {}
        self._measured_s = 0.0
        self._burst_began_s = self._loud_until_s = -math.inf
        self._scheduled = False
        self._working: RigRunner | None = None

    async def stand_back(self) -> None:
        """Wait out the burst of frames that is under way, if one is. The next one is not waited for."""
        began_s = self._burst_began_s
        while self._still_in_burst(began_s):
            await asyncio.sleep(_LOOK_AGAIN_S)

    def stand_back_thread(self) -> None:
        """The same for another thread, which would take the interpreter from the event loop."""
        began_s = self._burst_began_s
        while self._still_in_burst(began_s):
            time.sleep(_LOOK_AGAIN_S)

    def _still_in_burst(self, began_s: float) -> bool:
        longest_s = LOUD_BURST_S if self._loud else BURST_S
        now_s = time.monotonic()
        return (began_s == self._burst_began_s or now_s < self._loud_until_s) and now_s - began_s < longest_s

    def wake(self, runner: RigRunner) -> None:
        if runner is self._working:
            return  # it is looked at when its turn ends
        if runner.inbox.samples or runner.gatherer.runs:
            self._queue(runner)
        if runner.windows:
            self._windows[runner] = None
        if runner.motion.waiting:
            self._motion[runner] = None
        if runner.plausibility.busy:
            self._judging[runner] = None
        if not self._scheduled:
            self._schedule()

    def hurry(self, runner: RigRunner) -> None:
        """Give a rig that may just have been hit a turn now, before the other rigs' sockets are read."""
        for _ in range(_HURRIED_TURNS):
            if runner not in self._loud:
                return
            del self._loud[runner]
            self._loud_until_s = time.monotonic() + AFTER_LOUD_S
            self._do(runner, runner.process_one)

    def tick(self, now_s: float) -> None:
        if self.crowded and self._judging and now_s - self._judged_s >= JUDGE_EVERY_S and not self._loud:
            self._judged_s, runner = now_s, _next(self._judging)
            self._do(runner, runner.plausibility.think)
        self._schedule()

    def drain(self) -> None:
        """Do all that waits, now."""
        while self._step(time.monotonic()):
            pass

    def _queue(self, runner: RigRunner) -> None:
        if self._burst_began_s == -math.inf:
            self._burst_began_s = time.monotonic()
        if runner.urgent:
            self._quiet.pop(runner, None)
            self._loud[runner] = None
        elif runner not in self._loud:
            self._quiet[runner] = None

    def _schedule(self) -> None:
        judging = self._judging and not self.crowded
        if not self._scheduled and (self._loud or self._quiet or self._windows or self._motion or judging):
            self._scheduled = True
            asyncio.get_running_loop().call_soon(self._run)

    def _run(self) -> None:
        now = began = time.monotonic()
        # Every rig that may have been hit gets a turn first, since whatever has arrived since would queue behind them.
        turns = len(self._loud)
        while self._step(now):
            now, turns = time.monotonic(), turns - 1
            if turns <= 0 and (now - began > SLICE_S or now < self._loud_until_s):
                break
        self._scheduled = False
        self._schedule()

    def _step(self, now_s: float) -> bool:
        samples = self._loud or self._quiet
        if not samples or not self._windows:
            self._measured_s = now_s
        if self._windows and (not samples or now_s - self._measured_s > MEASURE_WITHIN_S):
            self._measured_s = now_s
            runner = _next(self._windows)
            work = runner.measure_one
        elif samples:
            runner = _next(samples)
            work = runner.process_one
            if samples is self._loud:
                self._loud_until_s = now_s + AFTER_LOUD_S
        elif self._motion:
            runner = _next(self._motion)
            work = runner.motion.send_one
        elif self._judging and not self.crowded:
            runner = _next(self._judging)
            work = runner.plausibility.think
        else:
            return False
        self._do(runner, work)
        return True

    def _do(self, runner: RigRunner, work: Callable[[], None]) -> None:
        self._working = runner
        guarded(runner, work)
        self._working = None
        self.wake(runner)
        if not self._loud and not self._quiet:
            self._burst_began_s = -math.inf


def _next(turns: dict[RigRunner, None]) -> RigRunner:
    runner = next(iter(turns))
    del turns[runner]
    return runner
