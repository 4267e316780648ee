"""The public face of the three methods: checks the input, and hands it to the chosen filter."""

import math
from collections.abc import Sequence
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from schemas.errors import InputError
from schemas.rig import Rig
from schemas.site import Method
from schemas.units import Floats
from streamer.motion.fused import FusedFilter
from streamer.motion.paper import PaperFilter
from streamer.motion.result import FASTEST_RAD_S, Motion

METHODS: tuple[str, ...] = get_args(Method)

_ABSURD = 1e200


class Estimator:
    """Recovers one head's motion, block by block. Blocks of any sizes give the same result.

    The first sample has the initial state: no rotation, and `angular_velocity` (rad/s) where that is given.
    """

    def __init__(self, rig: Rig, method: str = "fused", angular_velocity: Sequence[float] | None = None) -> None:
        if method not in METHODS:
            raise InputError(f"method: {method!r} is unknown; use one of {', '.join(METHODS)}")
        initial = None if angular_velocity is None else _vector(angular_velocity)
        self.rig = rig
        self.method = method
        self._shape = (len(rig.sensors), 3)
        self._period_s = 1 / rig.sample_rate_hz
        self._filter = FusedFilter(rig, initial) if method == "fused" else PaperFilter(rig, method, initial)

    @property
    def faulty_sensors(self) -> tuple[int, ...]:
        """The sensors, counted from 0, that `fused` leaves out because they are dead or stuck."""
        return self._filter.faulty_sensors if isinstance(self._filter, FusedFilter) else ()

    def update(self, block: ArrayLike, period_s: float | None = None, temperature_c: float | None = None) -> Motion:
        """Advance by `block`: (n, sensors, 3), m/s², in each sensor's own axes.

        `period_s` is the time between samples, where it is known better than from the rig's nominal rate.
        `temperature_c` is that of the sensors, where the device measures it.
        A block that is refused leaves the state as it was.
        """
        if period_s is None:
            period_s = self._period_s
        elif not 0 < period_s < math.inf:
            raise InputError(f"period_s: {period_s} is not a time between samples; give it in seconds, above 0")
        if temperature_c is not None and not math.isfinite(temperature_c):
            raise InputError(f"temperature_c: {temperature_c} is not a temperature; give it in °C, or None")
        readings = self._readings(block)
        if isinstance(self._filter, FusedFilter):
            return self._filter.update(readings, period_s, temperature_c)
        return self._filter.update(readings, period_s)

    def restart(self) -> None:
        """Forget the motion, because the next block does not follow on from the last. Learnt offsets are kept."""
        self._filter.restart()

    def shelve(self) -> None:
        """Take less memory until the next block, which may be long in coming. No result changes."""
        if isinstance(self._filter, FusedFilter):
            self._filter.shelve()

    def _readings(self, block: ArrayLike) -> Floats:
        try:
            readings = np.ascontiguousarray(block, np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"block: not an array of numbers ({error})") from None
        if readings.shape[1:] != self._shape:
            raise InputError(f"block: its shape is {readings.shape}, and this rig needs (n, {self._shape[0]}, 3)")
        # One product tells whether any value is not finite, in a fraction of the time of testing each. For a long
        # block, vdot would set threads spinning.
        squares = np.vdot(readings, readings) if readings.size < 8192 else np.einsum("nsi,nsi", readings, readings)
        if not squares < _ABSURD:
            sample, sensor, _ = np.unravel_index(np.argmax(np.abs(readings)), readings.shape)
            raise InputError(
                f"block: sample {sample} of sensor {sensor + 1} is {readings[sample, sensor].tolist()}; "
                "fill in missing values, or leave them out and call restart()"
            )
        # numba would compile the kernels again for an array that is read-only.
        return readings if readings.flags.writeable else readings.copy()


def _vector(angular_velocity: Sequence[float]) -> Floats:
    try:
        vector = np.array(angular_velocity, np.float64)
    except (TypeError, ValueError):
        vector = np.empty(0)
    if vector.shape != (3,) or not (np.abs(vector) <= FASTEST_RAD_S).all():
        raise InputError(
            f"angular_velocity: {angular_velocity!r} is not three finite numbers within ±{FASTEST_RAD_S:g}; "
            "give x, y, z in rad/s"
        )
    return vector
