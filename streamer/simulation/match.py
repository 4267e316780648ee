"""An endless match, seen from one athlete's head: blows, and the play between them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from schemas.rig import Vector
from schemas.units import Floats, G
from streamer.simulation.truth import Gimbal, Truth, ease

BRAKING_S = 0.06
"""How long the neck takes to stop the spin."""
RECOVERY_S = 0.6
"""How long the head then takes to swing back, and the body to give up the speed it gained."""


@dataclass(frozen=True, slots=True)
class Hit:
    """A haversine pulse of linear and angular acceleration. Its peaks come on top of the athlete's own motion."""

    time_s: float
    peak_g: float
    peak_rad_s: float = 0.0
    """The angular velocity that the pulse ends with. For a given angular acceleration, use `peak_rad_s2 * D / 2`."""
    duration_s: float = 0.012
    direction: Vector = (-1.0, 0.0, 0.0)
    """Where the head is pushed, in head axes at the start. Any length."""
    axis: Vector = (0.0, 1.0, 0.0)
    """What the head spins about, in head axes. Any length."""

    def __post_init__(self) -> None:
        if not (self.duration_s > 0 and any(self.direction) and any(self.axis)):
            raise ValueError("a hit needs a positive duration, and a direction and an axis that are not zero")

    @property
    def peak_rad_s2(self) -> float:
        return 2 * self.peak_rad_s / self.duration_s

    @property
    def end_s(self) -> float:
        """When no trace of the hit is left."""
        return self.time_s + self.duration_s + BRAKING_S + RECOVERY_S

    def profile(self, time: Floats) -> tuple[Floats, Floats]:
        """The push, (n,) in m/s², and the angle about `axis` with its two derivatives, (3, n)."""
        elapsed = np.minimum(time, self.end_s) - self.time_s
        blow = ease(elapsed, self.duration_s)
        braking = ease(elapsed - self.duration_s, BRAKING_S)
        recovery = ease(elapsed - self.duration_s - BRAKING_S, RECOVERY_S)
        rebound = (self.duration_s + BRAKING_S) / (BRAKING_S + RECOVERY_S)  # makes the angle end at zero
        speed_gained = self.peak_g * G * self.duration_s / 2
        return speed_gained * (blow[2] - recovery[2]), self.peak_rad_s * (
            blow - braking + rebound * (recovery - braking)
        )


def random_hits(seed: int, first_s: float = 4.0, mean_interval_s: float = 6.0) -> Iterator[Hit]:
    """Endless hits of 15 to 110 g from every side. Most are light, and about one in four passes the default levels."""
    random = np.random.default_rng([seed, 1])
    time_s = first_s
    while True:
        peak_g = 15 + 95 * random.random() ** 2
        duration_s = random.uniform(0.008, 0.018)
        peak_rad_s2 = peak_g * random.uniform(35, 80)
        x, y, z, about_x, about_y, about_z = random.standard_normal(6).tolist()
        peak_rad_s = min(peak_rad_s2 * duration_s / 2, 40)
        yield Hit(time_s, peak_g, peak_rad_s, duration_s, (x, y, z), (about_x, about_y, about_z))
        time_s += mean_interval_s * random.uniform(0.5, 1.5)


KNOT_RATE_HZ = 25
WAKING_S = 1.5
TONES = 16

# Lowest and highest frequency in Hz, and RMS, of each random signal.
_POSTURE = [(0.02, 0.35, 0.8), (0.05, 0.6, 0.2), (0.05, 0.6, 0.12)]  # yaw, pitch, roll in rad
_GLANCES = [(0.4, 1.5, 0.15), (0.8, 3.0, 0.035), (0.8, 3.0, 0.025)]  # likewise
_STRIDES = [(0.5, 3.5, 3.0), (0.5, 3.0, 2.0), (2.5, 3.1, 6.0)]  # world x, y, z in m/s²
_EFFORT = [(0.01, 0.06, 1.0)]

_CUBIC_B_SPLINE = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class Play:
    """What a head does between hits: standing, looking about and running.

    It is a smooth random function of time, and keeps no state, so any stretch can be had in any order.
    The signals are sums of tones. To be cheap at several kHz, the tones only set the knots of a cubic spline.
    """

    def __init__(self, seed: int, still_s: float) -> None:
        random = np.random.default_rng([seed, 0])
        lowest, highest, rms = np.array(_POSTURE + _GLANCES + _STRIDES + _EFFORT).T[:, :, None]
        self._rad_s = 2 * np.pi * lowest * (highest / lowest) ** random.random((len(rms), TONES))
        self._phase = random.uniform(0, 2 * np.pi, self._rad_s.shape)
        self._amplitude = rms * np.sqrt(2 / TONES)
        self._still_s = still_s

    def at(self, time: Floats) -> tuple[Floats, Floats]:
        """For rising times: (3, 3, n) of yaw, pitch and roll, each with two derivatives, and (3, n) of acceleration."""
        position = time * KNOT_RATE_HZ
        piece = np.floor(position).astype(np.intp)
        within = position - piece
        lengths = np.bincount(piece - piece[0])
        # A knot reaches two pieces back, so the knots lag by that much and the still start is exactly still.
        knots = self._knots((piece[0] - 3 + np.arange(len(lengths) + 3)) / KNOT_RATE_HZ)
        powers = np.tensordot(_CUBIC_B_SPLINE, [knots[:, k : k + len(lengths)] for k in range(4)], 1)
        constant, linear, square, cube = np.repeat(powers, lengths, axis=2)
        cube *= within
        value = constant + within * (linear + within * (square + cube))
        slope = (linear[:3] + within * (2 * square[:3] + 3 * cube[:3])) * KNOT_RATE_HZ
        bend = (square[:3] + 3 * cube[:3]) * (2 * KNOT_RATE_HZ**2)
        return np.stack([value[:3], slope, bend], axis=1), value[3:]

    def _knots(self, time: Floats) -> Floats:
        signals = self._amplitude * np.sin(self._rad_s[..., None] * time + self._phase[..., None]).sum(axis=1)
        awake = _smooth((time - self._still_s) / WAKING_S)
        running = _smooth(signals[9] + 1)
        angles = signals[0:3] * (0.5 + 0.5 * running) + signals[3:6] * (0.15 + 0.85 * running)
        knots: Floats = awake * np.concatenate([angles, signals[6:9] * (0.02 + 0.98 * running)])
        return knots


def _smooth(value: Floats) -> Floats:
    eased: Floats = np.sin(np.pi / 2 * np.clip(value, 0, 1)) ** 2
    return eased


_YAW_PITCH_ROLL = np.eye(3)[::-1]


class Match:
    """Upright and still for `still_s` (which may be `math.inf`), then at play. The block sizes change nothing.

    `hits` must be in order of time, and may be endless and overlap. The default is `random_hits(seed)`.
    """

    def __init__(self, rate_hz: float, seed: int = 0, hits: Iterable[Hit] | None = None, still_s: float = 1.0) -> None:
        self._rate_hz = rate_hz
        self._play = Play(seed, still_s)
        self._hits = iter(random_hits(seed) if hits is None else hits)
        self._next_hit = next(self._hits, None)
        self._under_way: list[tuple[Hit, Floats]] = []
        self._samples = 0

    def advance(self, count: int) -> Truth:
        """The next `count` samples, at least one."""
        time = np.arange(self._samples, self._samples + count) / self._rate_hz
        self._samples += count
        while self._next_hit is not None and self._next_hit.time_s <= time[-1]:
            # A push keeps its direction in the world, so that the recovery undoes it however the head has turned.
            facing = self._head(np.array([self._next_hit.time_s])).quaternion[:, 0]
            self._under_way.append((self._next_hit, _rotate(facing, _unit(self._next_hit.direction))))
            self._next_hit = next(self._hits, None)
        truth = self._head(time).truth(time)
        self._under_way = [(hit, push) for hit, push in self._under_way if hit.end_s > time[-1]]
        return truth

    def _head(self, time: Floats) -> Gimbal:
        angles, acceleration = self._play.at(time)
        spins = []
        for hit, direction in self._under_way:
            first, last = np.searchsorted(time, [hit.time_s, hit.end_s])
            span = slice(first, last)
            push, spin = hit.profile(time[span])
            acceleration[:, span] += direction[:, None] * push
            spins.append((span, _unit(hit.axis), spin))
        head = Gimbal.level(acceleration)
        for axis, angle in zip(_YAW_PITCH_ROLL, angles, strict=True):
            head.turn(axis, *angle)
        for span, axis, spin in spins:
            struck = Gimbal(head.quaternion[:, span], head.vectors[..., span])
            struck.turn(axis, *spin)
            head.quaternion[:, span], head.vectors[..., span] = struck.quaternion, struck.vectors
        return head


def _unit(vector: Iterable[float]) -> Floats:
    array = np.array(vector, dtype=float)
    array /= np.linalg.norm(array)
    return array


def _rotate(quaternion: Floats, vector: Floats) -> Floats:
    twice = 2 * np.cross(quaternion[1:], vector)
    turned: Floats = vector + quaternion[0] * twice + np.cross(quaternion[1:], twice)
    return turned
