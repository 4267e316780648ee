"""`sqrt-ao` and `ao`, as in Wan, Fawzi and Kesari, arXiv 2101.10405.

A sensor at X reads P X + q. The skew part of P is α, and the rest is W².
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from schemas.errors import InputError
from schemas.geometry import FLATTEST, flatness
from schemas.rig import Rig
from schemas.units import Floats
from streamer.compiled import helper, kernel
from streamer.motion.result import SATURATED, Motion

# Where the two largest eigenvalues meet, the adjugate below vanishes. Stopping just short of that point lifts the
# eigenvalue by a part in 10⁷, and the adjugate then spans their common plane, in which any direction will do.
_LOWEST_COSINE = -1 + 1e-14


@helper
def largest_eigenpair(
    xx: float, yy: float, zz: float, xy: float, xz: float, yz: float
) -> tuple[float, float, float, float]:
    """Of a symmetric matrix, in closed form: the eigenvalue, then a unit eigenvector, of either sign."""
    mean = (xx + yy + zz) * (1 / 3)
    xx, yy, zz = xx - mean, yy - mean, zz - mean
    spread = math.sqrt((xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)) * (1 / 6))
    if spread <= 1e-14 * abs(mean) + 1e-100:
        return mean, 0.0, 0.0, 1.0

    # Scaled so, the eigenvalues are 2 cos θ for the three θ with cos 3θ = determinant / 2.
    scale = 1 / spread
    xx, yy, zz, xy, xz, yz = xx * scale, yy * scale, zz * scale, xy * scale, xz * scale, yz * scale
    cosine = 0.5 * (xx * (yy * zz - yz * yz) + xy * (2 * xz * yz - xy * zz) - xz * xz * yy)
    cosine = 1.0 if cosine > 1 else _LOWEST_COSINE if cosine < _LOWEST_COSINE else cosine
    root = 2 * math.cos(math.acos(cosine) * (1 / 3))

    # Each column of the adjugate of (matrix − root) lies along the eigenvector. The longest has the least rounding.
    xx, yy, zz = xx - root, yy - root, zz - root
    minor_x, minor_y, minor_z = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
    if minor_x > minor_y and minor_x > minor_z:
        x, y, z = minor_x, xz * yz - xy * zz, xy * yz - xz * yy
    elif minor_y > minor_z:
        x, y, z = xz * yz - xy * zz, minor_y, xy * xz - yz * xx
    else:
        x, y, z = xy * yz - xz * yy, xy * xz - yz * xx, minor_z
    scale = 1 / math.sqrt(x * x + y * y + z * z)
    return mean + spread * root, x * scale, y * scale, z * scale


Vector = tuple[float, float, float]
Quaternion = tuple[float, float, float, float]

NEAR_REST_RAD_S = 3.0
"""The paper lets the AO prediction pick the sign while W(n−1) is "small", and gives no figure. This is ours."""

OPENING_S = 0.5
"""For this long after a start near rest, the AO prediction runs on from the known W(0) instead of from W(n−1).

Until the body gets going, W(n−1) is the square root of sensor error, and one step from it picks the sign by chance.
"""


@helper
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@helper
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@helper
def _sum(a: Vector, b: Vector, scale: float) -> Vector:
    return (a[0] + b[0]) * scale, (a[1] + b[1]) * scale, (a[2] + b[2]) * scale


@helper
def _square_root(xx: float, yy: float, zz: float, xy: float, xz: float, yz: float) -> Vector:
    """The ω, up to its sign, whose W² is nearest to sym P: the paper's corrector step."""
    largest, x, y, z = largest_eigenpair(xx, yy, zz, xy, xz, yz)
    squared = 0.5 * (largest - (xx + yy + zz))
    speed = math.sqrt(squared) if squared > 0 else 0.0
    return speed * x, speed * y, speed * z


@helper
def turned(orientation: Quaternion, turn: Vector) -> Quaternion:
    """Q exp(turn), for a rotation vector in head axes."""
    a, b, d = turn
    squared = a * a + b * b + d * d
    if squared < 1e-3:  # these terms are exact to rounding, and far cheaper than the functions
        cosine = 1 - squared * (1 / 8 - squared * (1 / 384 - squared * (1 / 46080)))
        sinc = 0.5 - squared * (1 / 48 - squared * (1 / 3840 - squared * (1 / 645120)))
    else:
        angle = math.sqrt(squared)
        cosine, sinc = math.cos(0.5 * angle), math.sin(0.5 * angle) / angle
    w, x, y, z = orientation
    unit = 1.5 - 0.5 * (w * w + x * x + y * y + z * z)  # keeps rounding from growing the norm over a match
    c, a, b, d = cosine * unit, a * sinc * unit, b * sinc * unit, d * sinc * unit
    return (
        w * c - x * a - y * b - z * d,
        w * a + x * c + y * d - z * b,
        w * b - x * d + y * c + z * a,
        w * d + x * b - y * a + z * c,
    )


@kernel
def advance(
    readings: Floats,
    period_s: float,
    use_root: bool,
    first: bool,
    to_field: Floats,
    zeros: Floats,
    reference: Floats,
    rails: Floats,
    state: Floats,
    orientations: Floats,
    omegas: Floats,
    alphas: Floats,
    accelerations: Floats,
    quality: NDArray[np.uint8],
) -> None:
    """Fill the five outputs from `readings` (n, channels), and carry `state` on.

    `state` holds Q, ω, α and the AO prediction of the sample before, then the time spent of OPENING_S.
    `to_field` (channels, 12) turns readings less `zeros` into α, sym P and the reading at `reference`. With
    `first`, the first sample takes Q and ω from `state` as they are. `rails` (2, channels) is where readings clip.
    """
    orientation = (state[0], state[1], state[2], state[3])
    omega = (state[4], state[5], state[6])
    alpha = (state[7], state[8], state[9])
    predicted = (state[10], state[11], state[12])
    elapsed_s = state[13]
    arm = (reference[0], reference[1], reference[2])
    for n in range(readings.shape[0]):
        ax = ay = az = xx = yy = zz = xy = xz = yz = qx = qy = qz = 0.0
        clipped = False
        for channel in range(readings.shape[1]):
            clipped |= (readings[n, channel] <= rails[0, channel]) | (readings[n, channel] >= rails[1, channel])
            value = readings[n, channel] - zeros[channel]
            ax += value * to_field[channel, 0]
            ay += value * to_field[channel, 1]
            az += value * to_field[channel, 2]
            xx += value * to_field[channel, 3]
            yy += value * to_field[channel, 4]
            zz += value * to_field[channel, 5]
            xy += value * to_field[channel, 6]
            xz += value * to_field[channel, 7]
            yz += value * to_field[channel, 8]
            qx += value * to_field[channel, 9]
            qy += value * to_field[channel, 10]
            qz += value * to_field[channel, 11]
        step = _sum(alpha, (ax, ay, az), 0.5 * period_s)
        alpha = (ax, ay, az)
        squared = _dot(omega, omega)
        small = squared < NEAR_REST_RAD_S**2 or squared < _dot(step, step)
        elapsed_s = elapsed_s + period_s if small and use_root else OPENING_S
        current = predicted = _sum(predicted if elapsed_s < OPENING_S else omega, step, 1.0)

        if use_root:
            root = _square_root(xx, yy, zz, xy, xz, yz)
            current = root if _dot(root, predicted if small else omega) >= 0 else (-root[0], -root[1], -root[2])
            centripetal = _cross(root, _cross(root, arm))
        else:
            centripetal = (_dot((xx, xy, xz), arm), _dot((xy, yy, yz), arm), _dot((xz, yz, zz), arm))
        relative = _sum(_cross(alpha, arm), centripetal, 1.0)
        linear = (qx - relative[0], qy - relative[1], qz - relative[2])

        if n == 0 and first:
            predicted = omega
        else:
            orientation = turned(orientation, _sum(omega, current, 0.5 * period_s))
            omega = current

        orientations[n, 0], orientations[n, 1], orientations[n, 2], orientations[n, 3] = orientation
        omegas[n, 0], omegas[n, 1], omegas[n, 2] = omega
        alphas[n, 0], alphas[n, 1], alphas[n, 2] = alpha
        accelerations[n, 0], accelerations[n, 1], accelerations[n, 2] = linear
        quality[n] = SATURATED if clipped else 0
    state[0], state[1], state[2], state[3] = orientation
    state[4], state[5], state[6] = omega
    state[7], state[8], state[9] = alpha
    state[10], state[11], state[12] = predicted
    state[13] = elapsed_s


class PaperFilter:
    """`sqrt-ao` or `ao` for one rig. The first sample has Q = I and the given angular velocity (rad/s), or none."""

    def __init__(self, rig: Rig, method: str, angular_velocity: Sequence[float] | Floats | None = None) -> None:
        positions = rig.positions()
        _refuse_flat(positions, method)
        if not rig.present().all():
            raise InputError(f"sensors.channels: method {method!r} needs all three axes of every sensor; use 'fused'")
        # The paper takes q from sensor 1. With spare sensors, the least-squares q comes from the mean of them all.
        share = np.eye(4)[0] if len(positions) == 4 else np.full(len(positions), 1 / len(positions))
        self._use_root = method == "sqrt-ao"
        self._to_field = _field_map(positions, rig.to_head(), share)
        self._zeros = rig.zeros().ravel()
        self._reference = share @ positions
        self._rails = (rig.middles() + np.multiply.outer([-1, 1], rig.clip_limits())).reshape(2, -1)
        self._state = np.zeros(14)
        self._state[0] = 1
        if angular_velocity is not None:
            self._state[4:7] = angular_velocity
        self._first = True

    def restart(self) -> None:
        """Start afresh, from rest: the given angular velocity held for the very first sample only."""
        if not self._first:
            self._state[:] = 0
            self._state[0] = 1
            self._first = True

    def update(self, readings: Floats, period_s: float) -> Motion:
        """Advance by `readings`: (n, sensors, 3), C-contiguous float64, m/s² in each sensor's own axes."""
        n = len(readings)
        motion = Motion(np.empty((n, 4)), np.empty((n, 3)), np.empty((n, 3)), np.empty((n, 3)), np.empty(n, np.uint8))
        advance(
            readings.reshape(n, len(self._zeros)),
            float(period_s),
            self._use_root,
            self._first,
            self._to_field,
            self._zeros,
            self._reference,
            self._rails,
            self._state,
            motion.orientation,
            motion.angular_velocity,
            motion.angular_acceleration,
            motion.acceleration,
            motion.quality,
        )
        self._first = self._first and n == 0
        return motion


def _refuse_flat(positions: Floats, method: str) -> None:
    if flatness(positions) <= FLATTEST:
        raise InputError(
            f"sensors.position_mm: the sensors lie in one plane, and method {method!r} needs the change of "
            "acceleration across that plane too; move a sensor off the plane, or use method 'fused'"
        )


def _field_map(positions: Floats, to_head: Floats, share: Floats) -> Floats:
    """(channels, 12): what each channel adds to α, to sym P, and to the reading at the reference point."""
    weights = np.linalg.pinv(positions - positions.mean(0))
    p = np.einsum("sic,js->ijsc", to_head, weights)
    skew, symmetric = (p - p.swapaxes(0, 1)) / 2, (p + p.swapaxes(0, 1)) / 2
    terms = np.concatenate(
        [
            skew[[2, 0, 1], [1, 2, 0]],
            symmetric[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]],
            np.einsum("sic,s->isc", to_head, share),
        ]
    )
    return np.ascontiguousarray(terms.reshape(len(terms), -1).T)
