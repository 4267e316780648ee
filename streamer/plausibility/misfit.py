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
from streamer.plausibility.bins import BINS
from streamer.plausibility.evidence import FALLING_G, Pose, Turn
from streamer.plausibility.explanations import Model
from streamer.plausibility.turn_fit import FASTEST_RAD_S, fit_turn, outer_squares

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
