"""How badly a model fits a pose or a turn. A misfit of 1 is about the most that a true model shows.

A point r of a rigid body feels q + α × r + ω × (ω × r), where α is the rate of change of ω. That leaves six unknowns at
each instant for the twelve channels of four sensors, and at rest only the two that say which way is down.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from schemas.geometry import rigid_model
from schemas.rig import Rig
from schemas.units import Floats, G
from streamer.plausibility.evidence import FALLING_G, Pose, Turn
from streamer.plausibility.explanations import Model
from streamer.plausibility.turn_fit import BINS, FASTEST_RAD_S, fit_turn, outer_squares

PLAYING, FALLING = 0.4, 0.6
"""The misfits of a brief pose that is no rest, but may be a moment of running or of free fall."""
MOST_PLAYING_G = 4.0
HELD_WITHIN_RAD = math.radians(10)
"""How well someone holds a rig in a pose that they were asked for (1 sigma)."""


@dataclass(frozen=True, slots=True)
class Models:
    """Models side by side, with only the channels that exist. Each array has a row for each model."""

    directions: Floats
    positions: Floats
    zeros: Floats
    offsets: Floats
    gravities: Floats
    slownesses: Floats
    noise_densities: Floats
    responses: Floats
    """Of each channel to the linear and the angular acceleration."""
    forms: Floats
    """The centripetal term of a channel is ωᵀ F ω, and these are the nine numbers of each F."""

    @classmethod
    def of(cls, rig: Rig, models: Sequence[Model]) -> Self:
        present = rig.present()
        directions = np.array([model.directions for model in models])[:, present]
        positions = np.array([model.positions for model in models])[:, np.nonzero(present)[0]]
        responses = rigid_model(positions.reshape(-1, 3), directions.reshape(-1, 1, 3))
        outer = directions[..., None] * positions[..., None, :]
        forms = (outer + outer.swapaxes(2, 3)) / 2 - np.einsum("mcii->mc", outer)[..., None, None] * np.eye(3)
        return cls(
            directions,
            positions,
            zeros=np.array([model.zeros for model in models])[:, present],
            offsets=np.array([model.offsets for model in models])[:, present],
            gravities=np.array([G * model.gravity for model in models]),
            slownesses=np.array([model.slowness for model in models]),
            noise_densities=np.linalg.norm(directions, axis=2) * rig.per_channel("noise_g_per_root_hz")[present] * G,
            responses=responses.reshape(len(models), -1, 6),
            forms=forms.reshape(len(models), -1, 9),
        )

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def pose_misfits(self, pose: Pose, which: list[int]) -> Floats:
        """For each of these models: how far the channels are from reading one vector of 1 g."""
        gravities = self.gravities[which]
        spreads = np.hypot(self.offsets[which], self.noise_densities[which] / math.sqrt(2 * pose.seconds))
        directions, readings = self.directions[which] / spreads[..., None], (pose.mean - self.zeros[which]) / spreads
        covariances = np.linalg.inv(directions.swapaxes(1, 2) @ directions + 1e-14 * np.eye(3))
        forces = np.einsum("mij,mcj,mc->mi", covariances, directions, readings)
        departures = np.square(readings - np.einsum("mci,mi->mc", directions, forces)).sum(axis=1)
        variances = np.trace(covariances, axis1=1, axis2=2) / 3 + (0.02 * G) ** 2
        sizes = np.linalg.norm(forces, axis=1)
        errors = (sizes - gravities) ** 2 / variances
        if pose.up is not None:
            askew = np.square(forces - sizes[:, None] * pose.up).sum(axis=1) * (gravities > 0)
            errors += askew / (variances + (HELD_WITHIN_RAD * G) ** 2)
        freedom = len(pose.mean) - 3
        # Each part is divided by a value that chance passes about once in 100,000 times.
        misfits: Floats = departures / (freedom + 6 * math.sqrt(freedom) + 13) + errors / 25
        if not pose.brief:
            return misfits
        moving = np.where(sizes < FALLING_G * G, FALLING, np.maximum(PLAYING, (sizes / G / MOST_PLAYING_G) ** 2))
        return np.where(gravities > 0, np.minimum(misfits, moving), np.maximum(misfits, FALLING))

    def rough_turn_misfits(self, turn: Turn, which: list[int]) -> Floats:
        """With ω taken as the plain integral of α. It is quick, and tells which models deserve `turn_misfit`."""
        responses, forms = self.responses[which], self.forms[which].swapaxes(1, 2)
        readings = turn.means - self.zeros[which, None]
        to_motion = np.linalg.solve(responses.swapaxes(1, 2) @ responses + 1e-15 * np.eye(6), responses.swapaxes(1, 2))
        to_left = (np.eye(responses.shape[1]) - responses @ to_motion).swapaxes(1, 2)
        to_change = to_motion[:, 3:].swapaxes(1, 2) * turn.bin_s * self.slownesses[which, None, None]
        weights = 1 / turn.variances.max(axis=1)

        def misfits(centripetal: Floats) -> Floats:
            left = (readings - centripetal) @ to_left
            left -= (weights @ left)[:, None] / max(weights.sum(), 1e-30)
            squares: Floats = np.einsum("mbc,mbc,b->m", left, left, weights)
            return squares

        tried = [misfits(np.zeros(1))]
        for still in 0, -1:  # the head is taken not to turn at the start, or at the end
            centripetal = np.zeros(readings.shape)
            for _ in range(2):
                changes = (readings - centripetal) @ to_change
                omega = changes.cumsum(axis=1) - changes / 2
                omega = (omega - omega[:, [still]]).clip(-FASTEST_RAD_S, FASTEST_RAD_S)
                centripetal = outer_squares(omega) @ forms
            tried.append(misfits(centripetal))
        least: Floats = np.min(tried, axis=0) / (2 * BINS * (responses.shape[1] - 6))
        return least

    def turn_misfit(self, turn: Turn, index: int, start: int = 0) -> Generator[None, None, float]:
        """By a full fit of ω and of each channel's offset. `start` is as for `fit_turn`."""
        levers = self.responses[index, :, 3:] / (turn.bin_s * self.slownesses[index])
        effects = np.concatenate([self.directions[index], levers, self.forms[index]], axis=1)
        readings = turn.means - self.zeros[index]
        cost = yield from fit_turn(effects, readings, turn.variances, self.offsets[index], start)
        return min(cost, 1e12) / (2 * BINS * (len(effects) - 6))


PLACEMENT_ERROR = 0.04
"""Of the differences between sensors: what misplaced sensors and a slowly changing speed may add."""
GAIN_ERROR = 0.015

_GRID = np.array([(across, along) for across in range(-3, 4) for along in range(-3, 4)]) / 3


def _hemisphere(count: int) -> Floats:
    height = (np.arange(count) + 0.5) / count
    turn = np.arange(count) * math.pi * (3 - math.sqrt(5))
    radius = np.sqrt(1 - height**2)
    return np.column_stack([radius * np.cos(turn), radius * np.sin(turn), height])


_DIRECTIONS = _hemisphere(600)


def is_steady_spin(
    readings: Floats, directions: Floats, positions: Floats, errors: Floats, radius_m: float
) -> Generator[None, None, bool]:
    """Whether constant readings fit a spin about a vertical axis. Each array has a row for each channel, in SI units.

    Both a spin and a fault give constant readings that are not 1 g and differ between sensors.
    About any other axis, gravity would circle and the readings would not be constant. So along the axis every sensor
    reads 1 g, and across it the readings grow in proportion to the distance. An axis within `radius_m` of the centre of
    gravity is believed if it fits. A distant one looks much like a wrong scale, so it needs clear evidence.
    """
    yield
    size = math.sqrt(3 * np.square(readings).mean())
    apart = readings - directions @ np.linalg.pinv(directions) @ readings
    spreads = np.sqrt(errors**2 + (GAIN_ERROR * size) ** 2 + 3 * PLACEMENT_ERROR**2 * np.square(apart).mean())
    readings, directions = readings / spreads, directions / spreads[:, None]
    to_force = np.linalg.pinv(directions)
    to_departures = np.eye(len(readings)) - directions @ to_force
    departures = to_departures @ readings
    force_variance = np.square(to_force).sum() / 3 + (0.05 * G) ** 2

    def fit(axes: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """For each axis: χ² in all, χ² of the departures alone, ω², and the force at the centre of gravity."""
        pulls = (axes @ directions.T) * (axes @ positions.T) - (directions * positions).sum(axis=1)
        seen = pulls @ to_departures
        squares = np.maximum(seen @ departures, 0) / (np.square(seen).sum(axis=1) + 1e-30)
        left = departures @ departures - squares * (seen @ departures)
        forces = (readings - squares[:, None] * pulls) @ to_force.T
        return left + (np.abs((axes * forces).sum(axis=1)) - G) ** 2 / force_variance, left, squares, forces

    yield
    axis = _DIRECTIONS[fit(_DIRECTIONS)[0].argmin()]
    for step in (0.12, 0.06, 0.02, 0.006, 0.002):
        yield
        nearby = axis + step * _GRID @ np.linalg.svd(axis[None])[2][1:]
        nearby /= np.linalg.norm(nearby, axis=1, keepdims=True)
        axis = nearby[fit(nearby)[0].argmin()]
    misfit, left, square, force = (each[0] for each in fit(axis[None]))

    freedom = len(readings) - 5
    if misfit > freedom + 5 * math.sqrt(freedom) + 8 or size < 0.7 * G:
        return False
    clear = departures @ departures - left > max(12, 4 * left)
    return bool(clear or np.linalg.norm(np.cross(axis, force)) < square * radius_m)
