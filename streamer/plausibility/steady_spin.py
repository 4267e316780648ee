"""Telling a steady spin from a fault. Both give constant readings that are not 1 g and differ between sensors."""

import math
from collections.abc import Generator

import numpy as np

from schemas.units import Floats, G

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
