"""Fitting the motion of a rigid body to a turn, by Gauss-Newton steps.

The unknowns stand in one vector: ω at each edge of the bins, then each channel's offset. In each bin the readings are
a sum of *terms*, each a row with a number for each channel: three for the linear acceleration, three for the change in
ω, nine for the products of ω with itself, and one for each offset. The linear acceleration is of no interest, so its
terms are projected out of the others and out of the readings.
"""

import math
from collections.abc import Generator

import numpy as np

from schemas.units import Floats

BINS = 16
"""In a window of samples."""
FASTEST_RAD_S = 100.0
"""A loose prior on the angular velocity, which keeps the fit from running away."""
MOST_STEPS = 12

_SPINS = np.array([each for each in np.ndindex(3, 3, 3) if each != (1, 1, 1)]) - 1.0
_SPINS /= np.linalg.norm(_SPINS, axis=1, keepdims=True)
STARTS = BINS // 4 + 1 + len(_SPINS)
"""The first guesses: the head is still at every fourth edge, or it spins about one of 26 axes."""

_LEVERS, _FORMS, _SEEN, _OFFSETS = 3, 6, 15, 16
"""The first row of each kind of term. `_SEEN` holds the readings."""
_OMEGAS = 3 * (BINS + 1)


def fit_turn(
    effects: Floats, readings: Floats, variances: Floats, offsets: Floats, start: int
) -> Generator[None, None, float]:
    """The least χ² that the steps reach, which may be a local minimum.

    `effects` (channels, 15) are the terms but for the offsets, and `offsets` are their standard deviations. `start` is
    the rank of the first guess, from 0 for the best to `STARTS` - 1.
    """
    channels = len(offsets)
    weights = 1 / np.sqrt(variances)
    terms = np.concatenate([effects.T, readings[:1], np.eye(channels)]) * weights[:, None]
    terms[:, _SEEN] = readings * weights
    terms = _without_linear(terms)
    unknowns = np.concatenate([_first_guess(terms, start), np.zeros(channels)])
    priors = np.concatenate([np.full(_OMEGAS, FASTEST_RAD_S**-2), (offsets + 1e-6) ** -2])
    least = math.inf
    for step in range(MOST_STEPS):
        if step % 2:
            yield
        residuals, jacobian = _linearised(terms, unknowns)
        cost = float(residuals @ residuals + priors @ unknowns**2)
        if abs(cost - least) < 0.02 * cost or not math.isfinite(cost):
            break
        least = min(least, cost)
        unknowns += np.linalg.solve(jacobian @ jacobian.T + np.diag(priors), jacobian @ residuals - priors * unknowns)
    return least


def _first_guess(terms: Floats, rank: int) -> Floats:
    """The integral of α, plus a constant. Of the constants, that which has this rank in how well it fits."""
    levers, forms, seen = terms[:, _LEVERS:_FORMS], terms[:, _FORMS:_SEEN], terms[:, _SEEN, None]
    normal = levers @ levers.swapaxes(1, 2) + np.eye(3) / FASTEST_RAD_S**2
    changes = np.linalg.solve(normal, levers @ seen.swapaxes(1, 2)).swapaxes(1, 2).astype(np.float64)
    path: Floats = np.concatenate([np.zeros((1, 3)), changes[:, 0].cumsum(axis=0)])
    speed = math.sqrt(np.linalg.norm(seen) / (np.linalg.norm(forms) + 1e-30))
    constants = np.concatenate([-path[::4], speed * _SPINS - path.sum(axis=0) / len(path)])
    # What is left in a bin is a polynomial in the constant, so one product of matrices tries them all.
    middles = path[1:, None] - changes / 2
    left = seen - changes @ levers - (outer_squares(middles) + outer_squares(changes) / 12) @ forms
    pulls = (middles @ forms.reshape(BINS, 3, -1)).reshape(BINS, 3, -1)
    left = left - 2 * constants @ pulls - outer_squares(constants) @ forms
    guess: Floats = path + constants[np.einsum("bsc,bsc->s", left, left).argsort()[rank]]
    return guess.ravel()


def outer_squares(vectors: Floats) -> Floats:
    """(..., 3) to (..., 9): each vector's outer product with itself."""
    return (vectors[..., None] * vectors[..., None, :]).reshape(*vectors.shape[:-1], 9)


def _without_linear(terms: Floats) -> Floats:
    """Each bin's terms, less whatever a linear acceleration could explain."""
    linear = terms[:, :_LEVERS]
    overlaps = terms @ linear.swapaxes(1, 2)
    normal = overlaps[:, :_LEVERS]
    # The ridge is for a direction that no working channel feels.
    ridge = (1e-12 * np.einsum("bii->b", normal) + 1e-200)[:, None, None] * np.eye(3)
    left: Floats = terms - overlaps @ np.linalg.solve(normal + ridge, linear)
    return left


def _linearised(terms: Floats, unknowns: Floats) -> tuple[Floats, Floats]:
    """What the fit leaves of each reading, and the Jacobian of the fit: (unknowns, readings)."""
    levers, forms, by_offset = terms[:, _LEVERS:_FORMS], terms[:, _FORMS:_SEEN], terms[:, _OFFSETS:]
    omega = unknowns[:_OMEGAS].reshape(-1, 1, 3)
    middles, changes = (omega[1:] + omega[:-1]) / 2, omega[1:] - omega[:-1]
    pulls, sweeps = ((each @ forms.reshape(BINS, 3, -1)).reshape(BINS, 3, -1) for each in (middles, changes / 12))
    fitted = (middles @ pulls + changes @ (levers + sweeps))[:, 0] + unknowns[_OMEGAS:] @ by_offset
    jacobian = np.zeros((len(unknowns), BINS, terms.shape[2]))
    by_edge, bins = jacobian[:_OMEGAS].reshape(BINS + 1, 3, BINS, -1), np.arange(BINS)
    by_edge[bins, :, bins], by_edge[bins + 1, :, bins] = pulls - levers, pulls + levers
    jacobian[_OMEGAS:] = by_offset.swapaxes(0, 1)
    return (terms[:, _SEEN] - fitted).ravel(), jacobian.reshape(len(unknowns), -1)
