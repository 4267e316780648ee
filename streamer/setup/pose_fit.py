"""Fitting `reading = response @ up + zero` for every sensor, where each pose's `up` is an unknown unit vector.

It also tells whether the poses determine the fit, and which ones to add.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from schemas.units import Floats

UNKNOWNS = 9
"""Of the ellipsoid that the poses lie on, and so the fewest poses that can give a fit."""
ITERATIONS = 4

FEWEST_POSES = 10
"""One more than the fit has unknowns, so that a bad pose can show."""
GOOD = 0.0015
"""The 1 sigma of the least certain gain or zero below which more poses are not worth asking for."""
USABLE = 0.01
SAME_POSE_G = 0.15
MOST_SUGGESTED = 12

_SIDES = (("back", "", "front"), ("left", "", "right"), ("top", "", "bottom"))


@dataclass(frozen=True)
class Fit:
    responses: Floats
    """(sensors, 3, 3). Gravity fixes them only up to one rotation or reflection, common to all."""
    zeros_g: Floats
    """(sensors, 3)"""
    ups: Floats
    """(poses, 3)"""
    scatter: float
    """RMS of what the fit leaves unexplained, for each degree of freedom, as a multiple of the poses' stated errors."""

    def turned(self, rotation: Floats) -> "Fit":
        """The same fit in other axes, in which `up` is `rotation @ up`."""
        return Fit(self.responses @ rotation.T, self.zeros_g, self.ups @ rotation.T, self.scatter)


def _quadric_terms(points: Floats) -> Floats:
    """(n, 9): the terms of an ellipsoid's equation at each point."""
    x, y, z = points.T
    return np.column_stack([x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z, x, y, z])


def fit_poses(means_g: Floats, errors_g: Floats) -> Fit | None:
    """Least squares for (poses, sensors, 3) readings with (poses,) errors. None if they lie on no ellipsoid.

    All the channels are affine in `up`, so their three principal components are too, and lie on an ellipsoid. Mapping
    that to the unit sphere gives each `up`. The rest is linear regression, and a few rounds settle the weights.
    """
    poses = len(means_g)
    if poses < UNKNOWNS:
        return None
    channels, weights = means_g.reshape(poses, -1), 1 / errors_g[:, None]
    points = np.linalg.svd(channels - channels.mean(axis=0), full_matrices=False)[0][:, :3] * math.sqrt(poses / 3)
    for _ in range(ITERATIONS):
        ups = _onto_sphere(points, weights)
        if ups is None:
            return None
        design = np.column_stack([ups, np.ones(poses)])
        solution = np.linalg.lstsq(design * weights, channels * weights)[0]
        points = np.linalg.lstsq(solution[:3].T, (channels - solution[3]).T)[0].T
    assert ups is not None
    freedom = channels.size - (solution.size + 2 * poses - 3)
    scatter = math.sqrt(np.square((channels - design @ solution) * weights).sum() / freedom)
    return Fit(solution[:3].T.reshape(-1, 3, 3), solution[3].reshape(-1, 3), ups, scatter)


def _onto_sphere(points: Floats, weights: Floats) -> Floats | None:
    xx, yy, zz, xy, xz, yz, *linear = np.linalg.lstsq(_quadric_terms(points) * weights, weights[:, 0])[0]
    shape = np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])
    values, vectors = np.linalg.eigh(shape)
    if values[0] <= 1e-6:
        return None
    stretched = (points + np.linalg.solve(shape, linear) / 2) @ (vectors * np.sqrt(values)) @ vectors.T
    ups: Floats = stretched / np.linalg.norm(stretched, axis=1, keepdims=True)
    return ups


def nearest_orthogonal(matrices: Floats) -> Floats:
    left, _, right = np.linalg.svd(matrices)
    orthogonal: Floats = left @ right
    return orthogonal


def uncertainty(ups: Floats, errors_g: Floats, sensors: int) -> tuple[Floats, Floats]:
    """1 sigma of each sensor's (3, 3) gain and (3,) zero, given the poses and their errors on each channel.

    How a sensor differs from the mean of all is a plain regression. The mean itself is known only by its length being
    1 g, which is what needs the poses to be many and well spread.
    """
    weights = 1 / errors_g[:, None]
    differing = _variances(np.column_stack([ups, np.ones(len(ups))]) * weights) * (1 - 1 / sensors)
    common = _variances(_quadric_terms(ups) * weights) / sensors
    return np.sqrt(common[[[0, 3, 4], [3, 1, 5], [4, 5, 2]]] + differing[:3]), np.sqrt(common[6:] + differing[3])


def _variances(design: Floats) -> Floats:
    """A prior of 1 sigma = 1 keeps what the poses leave open finite, and still far beyond any limit."""
    return np.linalg.inv(design.T @ design + np.eye(design.shape[1])).diagonal().astype(np.float64)


def twist_deg(gain: Floats) -> float:
    """How far a sensor with this gain is turned from what its axes say."""
    return float(np.degrees(np.arccos(np.clip((np.trace(nearest_orthogonal(gain)) - 1) / 2, -1, 1))))


def _named_poses() -> dict[str, Floats]:
    poses = {}
    for steps in sorted(product((1, 0, -1), repeat=3), key=np.count_nonzero)[1:]:
        sides = [names[step + 1] for names, step in zip(_SIDES, steps, strict=True) if step]
        axes = " ".join(f"{'+' if step > 0 else '-'}{axis}" for axis, step in zip("xyz", steps, strict=True) if step)
        name = f"{'-'.join(sides)} {('side', 'edge', 'corner')[len(sides) - 1]} up ({axes})"
        poses[name] = np.array(steps) / np.linalg.norm(steps)
    return poses


_POSES = _named_poses()


def count_distinct(ups: Floats) -> int:
    kept: list[Floats] = []
    for up in ups:
        if all(np.linalg.norm(up - other) > SAME_POSE_G for other in kept):
            kept.append(up)
    return len(kept)


def worst_uncertainty(ups: Floats, errors_g: Floats, sensors: int) -> float:
    return max(float(each.max()) for each in uncertainty(ups, errors_g, sensors))


def missing_poses(ups: Floats, errors_g: Floats, sensors: int) -> list[str]:
    """At least one pose, and as few as it takes: each is the one that cuts the uncertainty most."""
    typical_g = float(np.median(errors_g))
    # Even the best dozen poses leave about 0.6 of a pose's error, so noisy sensors have a higher goal.
    goal = max(GOOD, 0.9 * typical_g)
    remaining, names = dict(_POSES), list[str]()
    while len(names) < MOST_SUGGESTED:
        errors_g = np.append(errors_g, typical_g)
        totals = {
            name: sum(np.square(each).sum() for each in uncertainty(np.vstack([ups, up]), errors_g, sensors))
            for name, up in remaining.items()
        }
        names.append(min(totals, key=totals.__getitem__))
        ups = np.vstack([ups, remaining.pop(names[-1])])
        if count_distinct(ups) >= FEWEST_POSES and worst_uncertainty(ups, errors_g, sensors) <= goal:
            break
    return [name for name in _POSES if name in names]


def rough_ups(means_g: Floats) -> Floats:
    """Which way was up, when there is no fit: as seen from the centre of a 1 g sphere through the mean readings.

    Poses on one circle fit two spheres, so a small offset is preferred.
    """
    points = means_g.mean(axis=1)
    best_cost = np.inf
    best_ups: Floats = points
    for centre in [np.zeros(3), *(points.mean(axis=0) + np.vstack([np.eye(3), -np.eye(3)]))]:
        for _ in range(60):
            distances = np.maximum(np.linalg.norm(points - centre, axis=1), 1e-9)
            ups = (points - centre) / distances[:, None]
            centre = (points - ups).sum(axis=0) / (len(points) + 0.02)
        cost = np.square(distances - 1).sum() + 0.02 * centre @ centre
        if cost < best_cost:
            best_cost, best_ups = cost, ups
    return best_ups
