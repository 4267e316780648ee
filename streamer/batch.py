"""The usual blocks of many rigs, taken through the glitch test, `fused` and the detector's buffer in one compiled call.

A usual block follows on from the last, under the same levels, and holds nothing that could be a glitch. The kernel
calls the same functions as the path for one block does, so the results are the same to the last bit.
"""

import weakref
from typing import Any, ClassVar

import numpy as np
from numba.typed import List
from numpy.typing import NDArray

from firmware_bridge.block import Block
from schemas.units import Floats
from streamer.compiled import kernel
from streamer.impacts.buffer import store
from streamer.impacts.glitches import is_smooth
from streamer.impacts.suspect import follow_fall
from streamer.motion.fused.kernel import FINISHED, advance
from streamer.motion.result import Motion

State = tuple[NDArray[Any], ...]
"""One rig's arrays: four of its glitch filter's, its estimator's record, and four of its detector's."""

NEW, UNUSUAL = -2, -3
"""What a job's `_DONE` holds, beside `FINISHED` and the sample before which the estimator's review is due."""

# The columns of a job.
_DONE, _LAST_LOUD, _SLOT, _FIRST_VALUE, _FIRST, _COUNT, _ROW, _TIME, _PERIOD_S, _LOUD_G, _LOUD_RAD_S2 = range(11)


@kernel
def _run(
    states: Any,
    jobs: Floats,
    values: Floats,
    orientations: Floats,
    vectors: Floats,
    tilt_sds: Floats,
    bits: NDArray[np.uint8],
) -> None:
    """The arrays after `jobs` hold the readings and the motion of one job after another."""
    for job in jobs:
        history, present, smallest, leverage, record, rows, row_bits, fall, centre = states[int(job[_SLOT])]
        first_value, first, count, row = int(job[_FIRST_VALUE]), int(job[_FIRST]), int(job[_COUNT]), int(job[_ROW])
        readings, stop = values[first_value : first_value + count * present.size], first + count
        if job[_DONE] == NEW:
            by_sensor = readings.reshape(count, len(present), 3)
            if not is_smooth(by_sensor, history, present, smallest, leverage):
                job[_DONE] = UNUSUAL
                continue
        own, quality = vectors[12 * first : 12 * stop].reshape(4, count, 3), bits[first:stop]
        by_channel, period_s = readings.reshape(count, present.size), job[_PERIOD_S]
        job[_DONE] = done = advance(
            record,
            by_channel,
            max(int(job[_DONE]), 0),
            period_s,
            orientations[first:stop],
            own,
            tilt_sds[first:stop],
            quality,
        )
        if done == FINISHED:
            timing, loud = (job[_TIME], period_s), (job[_LOUD_G], job[_LOUD_RAD_S2])
            job[_LAST_LOUD] = store(rows, row_bits, row, own[0], own[1], own[2], quality, 0, count, *timing, *loud)
            follow_fall(rows, row, row + count, centre, period_s, fall)


@kernel
def _first_states(state: State) -> Any:
    states = List()
    states.append(state)
    return states


@kernel
def _put(states: Any, index: int, state: State) -> int:
    """Returns the index, which is a new one if it was -1."""
    if index < 0:
        states.append(state)
        return len(states) - 1
    states[index] = state
    return index


class Slot:
    """Keeps a rig's state where the kernel finds it by number, for as long as somebody keeps the slot.

    Handing the kernel the arrays themselves each time would cost as much as a call for each rig.
    """

    states: ClassVar[Any] = None
    _free: ClassVar[list[int]] = []
    _nothing: ClassVar[State]

    def __init__(self, state: State) -> None:
        self.state = state
        if Slot.states is None:
            # The first entry holds nothing of any rig's, and takes the place of those that have gone.
            Slot._nothing = tuple(each[:0].copy() for each in state)
            Slot.states = _first_states(Slot._nothing)
        self.index = _put(Slot.states, Slot._free.pop() if Slot._free else -1, state)
        weakref.finalize(self, Slot._release, self.index).atexit = False

    @staticmethod
    def _release(index: int) -> None:
        Slot._free.append(_put(Slot.states, index, Slot._nothing))


class Batch:
    """`add` blocks, `run` once, and then ask for each one's `outcome`. It is for one thread."""

    def __init__(self) -> None:
        self.samples = 0
        self._planned: list[tuple[float, ...]] = []
        self._readings: list[Floats] = []
        self._values = 0

    def add(self, slot: Slot, block: Block, row: int, loud: tuple[float, float]) -> int:
        """`row` is where the block goes in the detector's buffer. Returns the job's number."""
        readings, count = block.samples, len(block.samples)
        self._planned.append(
            (NEW, -1, slot.index, self._values, self.samples, count, row, block.start_time, block.period_s, *loud)
        )
        self._readings.append(readings)
        self.samples += count
        self._values += readings.size
        return len(self._planned) - 1

    def run(self) -> None:
        if n := self.samples:
            self._jobs = np.array(self._planned)
            values = np.concatenate(self._readings, axis=None, dtype=np.float64)
            self._arrays = values, np.empty((n, 4)), np.empty(12 * n), np.empty(n), np.empty(n, np.uint8)
            _run(Slot.states, self._jobs, *self._arrays)

    def resume(self, job: int) -> None:
        """After the review that stopped it."""
        _run(Slot.states, self._jobs[job : job + 1], *self._arrays)

    def outcome(self, job: int) -> int:
        return int(self._jobs.item(job, _DONE))

    def result(self, job: int) -> tuple[Motion, int]:
        """Of a job that is finished: its motion, and the last of its rows that is loud, or -1."""
        _, orientations, vectors, tilt_sds, bits = self._arrays
        first = int(self._planned[job][_FIRST])
        stop = first + int(self._planned[job][_COUNT])
        own = vectors[12 * first : 12 * stop].reshape(4, -1, 3)
        motion = Motion(
            orientations[first:stop], own[2], own[1], own[0], bits[first:stop], own[3], tilt_sds[first:stop]
        )
        return motion, int(self._jobs.item(job, _LAST_LOUD))
