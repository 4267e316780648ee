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
from streamer.compiled import kernel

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
    slopes, least = np.empty((6 + channels + 1, channels)), math.inf
    for step in range(MOST_STEPS):
        if step % 4 == 3:  # a model that fits seldom gets this far
            yield
        system = np.zeros((len(unknowns), len(unknowns) + 1))
        cost = _normal_equations(terms, unknowns, priors, slopes, system)
        if abs(cost - least) < 0.02 * cost or not math.isfinite(cost):
            break
        least = min(least, cost)
        unknowns += np.linalg.solve(system[:, :-1], system[:, -1])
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


@kernel
def _normal_equations(terms: Floats, unknowns: Floats, priors: Floats, slopes: Floats, system: Floats) -> float:
    """Return χ², and fill in `system` for the next step, with the right side as its last column.

    `slopes` is room for a bin's Jacobian, and for its residuals as the last row.
    """
    channels, last, cost = terms.shape[2], len(slopes) - 1, 0.0
    for each in range(len(unknowns)):
        system[each, each], system[each, len(unknowns)] = priors[each], -priors[each] * unknowns[each]
        cost += priors[each] * unknowns[each] ** 2
    for index in range(BINS):
        rows, before, after = terms[index], 3 * index, 3 * index + 3
        for channel in range(channels):
            left = rows[_SEEN, channel]
            for i in range(3):
                lever, pull, sweep = rows[_LEVERS + i, channel], 0.0, 0.0
                for j in range(3):
                    pull += rows[_FORMS + 3 * i + j, channel] * (unknowns[after + j] + unknowns[before + j]) / 2
                    sweep += rows[_FORMS + 3 * i + j, channel] * (unknowns[after + j] - unknowns[before + j]) / 12
                left -= pull * (unknowns[after + i] + unknowns[before + i]) / 2
                left -= (lever + sweep) * (unknowns[after + i] - unknowns[before + i])
                slopes[i, channel], slopes[3 + i, channel] = pull - lever, pull + lever
            for other in range(channels):
                slopes[6 + other, channel] = rows[_OFFSETS + other, channel]
                left -= rows[_OFFSETS + other, channel] * unknowns[_OMEGAS + other]
            slopes[last, channel] = left
            cost += left**2
        for i in range(last):
            row = before + i if i < 6 else _OMEGAS + i - 6
            for j in range(i, last + 1):
                product = 0.0
                for channel in range(channels):
                    product += slopes[i, channel] * slopes[j, channel]
                column = before + j if j < 6 else _OMEGAS + j - 6
                system[row, column] += product
                if i < j < last:
                    system[column, row] += product
    return cost
