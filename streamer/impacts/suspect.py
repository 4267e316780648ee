"""Signs that an event was a bite, a drop or handling, and not a head's motion. They only ever advise.

Two signs are known when a window opens, so the alert carries them too: the device says that it is not worn, or it has
been falling. Two more are read from the waveform once the window has closed. Rules that mark more false events are
known, but they also mark the hardest true hits.
"""

import numpy as np

from firmware_bridge.block import Block
from schemas import flags
from schemas.units import Floats, G
from streamer.compiled import kernel
from streamer.impacts.buffer import ALPHA, FALLEN, LINEAR, OMEGA, SampleBuffer
from streamer.impacts.criteria import resultant

WEIGHTLESS_G = 0.35
SHORTEST_FALL_S, LONGEST_FALL_S = 0.2, 1.2
"""Falls of 0.2 to 7 m. A runner leaves the ground for less."""
WEIGHT_FELT_S = 0.1
"""A logger that was zeroed at rest reads as if falling, so falls count only once about 1 g was felt for this long."""

WAVEFORM_FILTER = "CFC 180"
"""The waveform's rules hold for this filter, so it is used for them whichever one the site has chosen."""

BRIEFEST_PULSE_S = 0.003
"""The width of a head's linear pulse at half its height is more than this."""

PUSH_S = 0.02
CLEAR_PUSH_M_S = 1.0
"""An event that changes the velocity by this much within PUSH_S has moved something, whatever its shape."""

LIGHT_PUSH_M_S, LIGHT_TURN_RAD_S = 0.4, 4.0
ONE_SIDED = 0.7
"""A lighter event counts too if this share of its acceleration acts one way, and leaves one of those two changes."""

_WEAKEST_PULSE_G = 5.0  # below this the linear peak may be noise, beside an event that is all rotation
_SMOOTHING_S = 0.01
_FELT, _FALLEN = 3, 4


@kernel
def time_fall(rows: Floats, first: int, stop: int, centre: Floats, period_s: float, state: Floats) -> None:
    """Fill in FALLEN. `state` is the smoothed specific force at `centre` in g, then the seconds of weight and of fall.

    The force is taken amid the sensors, because a mouthguard tumbles about itself and not about a head's centre.
    """
    x, y, z = centre[0] / G, centre[1] / G, centre[2] / G
    fx, fy, fz, felt, fallen = state[0], state[1], state[2], state[_FELT], state[_FALLEN]
    rate = period_s / (period_s + _SMOOTHING_S)
    for row in rows[first:stop]:
        ax, ay, az = row[ALPHA], row[ALPHA + 1], row[ALPHA + 2]
        wx, wy, wz = row[OMEGA], row[OMEGA + 1], row[OMEGA + 2]
        along, spin = wx * x + wy * y + wz * z, wx * wx + wy * wy + wz * wz
        fx += rate * (row[LINEAR] + ay * z - az * y + wx * along - x * spin - fx)
        fy += rate * (row[LINEAR + 1] + az * x - ax * z + wy * along - y * spin - fy)
        fz += rate * (row[LINEAR + 2] + ax * y - ay * x + wz * along - z * spin - fz)
        square = fx * fx + fy * fy + fz * fz
        if felt < WEIGHT_FELT_S:
            felt = felt + period_s if 0.5 < square < 2 else 0.0
        else:
            fallen = fallen + period_s if square < WEIGHTLESS_G**2 else 0.0
        row[FALLEN] = fallen
    state[0], state[1], state[2], state[_FELT], state[_FALLEN] = fx, fy, fz, felt, fallen


class Circumstances:
    """What was happening to the device before each sample of one unbroken run."""

    def __init__(self, buffer: SampleBuffer, sensors_centre: Floats) -> None:
        self._buffer = buffer
        self._centre = sensors_centre
        self._fall = np.zeros(_FALLEN + 1)
        self._unworn = range(0)

    def take_in(self, block: Block, count: int) -> None:
        """Take in the last `count` samples of the buffer, which came from `block`."""
        buffer = self._buffer
        stop = buffer.end - buffer.base
        time_fall(buffer.rows, stop - count, stop, self._centre, float(block.period_s), self._fall)
        if block.worn is False:
            first = buffer.end - count
            self._unworn = range(self._unworn.start if first - 1 in self._unworn else first, buffer.end)

    def reasons(self, first: int, trigger: int) -> tuple[str, ...]:
        """For a window from `first` on. Only what came before the trigger counts: a hit can knock a device out."""
        fallen_s = self._buffer.between(first, trigger + 1)[:, FALLEN]
        unworn = first in self._unworn and trigger in self._unworn
        fell = SHORTEST_FALL_S <= fallen_s.item(fallen_s.argmax()) <= LONGEST_FALL_S
        return (flags.NOT_WORN,) * unworn + (flags.FREE_FALL,) * fell


def waveform_reasons(signals: Floats, period_s: float) -> list[str]:
    """What a window's filtered signals, in the columns of `SampleBuffer`, show of a false event."""
    # The median is gravity, and whatever else was steady.
    ranked = np.sort(signals[:, LINEAR : LINEAR + 3], axis=0)  # several times as quick as `np.median`
    linear_g = signals[:, LINEAR : LINEAR + 3] - (ranked[(len(ranked) - 1) // 2] + ranked[len(ranked) // 2]) / 2
    size_g = resultant(linear_g)
    peak, half = int(size_g.argmax()), max(1, round(PUSH_S / 2 / period_s))
    if not half <= peak < len(size_g) - half:
        return []  # part of the pulse may be missing

    velocity = np.cumsum(linear_g, axis=0) * (G * period_s)
    moved = (
        resultant(velocity[2 * half :] - velocity[: -2 * half]).max() >= CLEAR_PUSH_M_S
        or _one_sided_change(linear_g * G, half, period_s) >= LIGHT_PUSH_M_S
        or _one_sided_change(signals[:, ALPHA : ALPHA + 3], half, period_s) >= LIGHT_TURN_RAD_S
    )
    signs = {
        flags.BRIEF_PULSE: size_g[peak] >= _WEAKEST_PULSE_G and _width(size_g, peak) * period_s < BRIEFEST_PULSE_S,
        flags.NO_VELOCITY_CHANGE: not moved,
    }
    return [reason for reason, seen in signs.items() if seen]


def _one_sided_change(acceleration: Floats, half: int, period_s: float) -> float:
    """The change of velocity within `half` samples of the peak, or 0 if the acceleration there goes to and fro."""
    size = resultant(acceleration)
    peak = int(size.argmax())
    near = slice(max(0, peak - half), peak + half + 1)
    net = float(np.linalg.norm(acceleration[near].sum(axis=0)))
    return net * period_s if net >= ONE_SIDED * size[near].sum() else 0.0


def _width(size: Floats, peak: int) -> float:
    """In samples, at half the peak's height. Infinite if the signal does not fall that far on both sides."""
    width = 0.0
    for side in size[peak:], size[peak::-1]:
        below = int(np.argmax(side < side[0] / 2))
        if not below:
            return np.inf
        width += below - (side[0] / 2 - side[below]) / (side[below - 1] - side[below])
    return width
