"""`fused` as an incremental filter."""

import numpy as np

from schemas.rig import Rig
from schemas.units import Floats
from streamer.motion.fused.kernel import FINISHED, advance
from streamer.motion.fused.memory import Memory
from streamer.motion.fused.review import Reviewer
from streamer.motion.fused.state import MOST_SENSORS
from streamer.motion.result import Motion


class FusedFilter:
    """`fused` for one rig. The first sample has Q = I and the given angular velocity (rad/s), or none."""

    def __init__(self, rig: Rig, angular_velocity: Floats | None = None) -> None:
        self._memory = Memory(rig)
        self._memory.forget_motion(angular_velocity)
        self._reviewer = Reviewer(self._memory, rig, angular_velocity is not None)
        self._shelved_with: tuple[int, ...] | None = None
        """The faulty sensors, for as long as the memory is shelved."""

    @property
    def faulty_sensors(self) -> tuple[int, ...]:
        """The sensors, counted from 0, of which a channel is left out."""
        if self._shelved_with is not None:
            return self._shelved_with
        sensors = self._memory.sensors
        faulty = int(sensors["stuck"] | sensors["numb"])
        return tuple(sensor for sensor in range(MOST_SENSORS) if faulty >> 3 * sensor & 0b111) if faulty else ()

    def shelve(self) -> None:
        """Take less memory until the next call. Nothing is forgotten."""
        if self._shelved_with is None:
            self._shelved_with = self.faulty_sensors
            self._memory.shelve()

    def restart(self) -> None:
        """Forget the motion, and keep what has been learnt of the sensors."""
        self._unshelve()
        if self._memory.head["age_s"]:
            self._reviewer.restart()

    def update(self, readings: Floats, period_s: float, temperature_c: float | None) -> Motion:
        """Advance by `readings`: (n, sensors, 3), C-contiguous float64, m/s² in each sensor's own axes."""
        self._unshelve()
        memory, n = self._memory, len(readings)
        orientation, vectors, tilt_sd, quality = np.empty((n, 4)), np.empty((4, n, 3)), np.empty(n), np.empty(n, "B")
        flat, done = readings.reshape(n, memory.channels), 0
        self._reviewer.note_temperature(temperature_c)
        while True:
            done = advance(memory.record, flat, done, float(period_s), orientation, vectors, tilt_sd, quality)
            if done == FINISHED:
                return Motion(orientation, vectors[2], vectors[1], vectors[0], quality, vectors[3], tilt_sd)
            self._reviewer.review()

    def _unshelve(self) -> None:
        if self._shelved_with is not None:
            self._shelved_with = None
            self._memory.unshelve()
