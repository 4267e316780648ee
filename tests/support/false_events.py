"""What sets a device off when no head is hit: bites, drops and handling.

The sizes and durations are plausible guesses, not measurements. Each event moves the device as one rigid body, which
is the harder case: sensors that disagree already give an event away.
"""

import numpy as np

from schemas.rig import Rig
from schemas.units import Floats, G
from streamer.simulation.truth import Gimbal, Truth, ease

EVENT_S = 1.5
DURATION_S = 2.0
"""Each recording lasts this long. It starts still, and the event comes at EVENT_S."""


def bite(rig: Rig, seed: int) -> Truth:
    """The device shifts on the teeth and rings at 40 to 400 Hz, and ends where it began."""
    random, time = _start(rig, seed)
    rad_s = 2 * np.pi * _spread(random, 40, 400)
    phase = np.maximum(time - EVENT_S, 0) * rad_s
    age = phase / random.uniform(1.5, 6)
    shift = age**3 * np.exp(-age) * np.sin(phase)
    speed = np.gradient(shift, time)
    ring = np.array([shift, speed, np.gradient(speed, time)])
    ring /= np.abs(ring[2]).max()
    push = np.outer(_direction(random), _spread(random, 12, 80) * G * ring[2])
    return _moved(rig, time, push, _direction(random), _spread(random, 500, 6000) * ring)


def drop(rig: Rig, seed: int) -> Truth:
    """The device tumbles from 0.3 to 1.8 m, and stops in 1.5 to 15 ms: on a hard floor, or on turf."""
    random, time = _start(rig, seed)
    fall_s = np.sqrt(2 * random.uniform(0.3, 1.8) / G)
    release = ease(time - (EVENT_S - fall_s), 0.04)
    landing = ease(time - EVENT_S, contact_s := _spread(random, 0.0015, 0.015))
    downward = G * (release[1] - landing[1] - (fall_s - 0.02 + contact_s / 2) * landing[2])
    tumble = random.uniform(0, 15) * (release - landing)
    return _moved(rig, time, np.outer([0, 0, 1], downward), _direction(random), tumble)


def handling(rig: Rig, seed: int) -> Truth:
    """A hand swings the device, and knocks it for 2 to 25 ms: against the teeth, its case or a bench."""
    random, time = _start(rig, seed)
    contact_s = _spread(random, 0.002, 0.025)
    motion = ease(time - EVENT_S + 0.3, 0.3) - ease(time - EVENT_S, contact_s)
    speed = _spread(random, 15, 50) * G * contact_s / 2
    push = np.outer(_direction(random), speed * motion[2])
    return _moved(rig, time, push, _direction(random), min(15, _spread(random, 300, 4000) * contact_s / 2) * motion)


FALSE_EVENTS = {"bite": bite, "drop": drop, "handling": handling}


def _start(rig: Rig, seed: int) -> tuple[np.random.Generator, Floats]:
    return np.random.default_rng([seed, 7]), np.arange(round(DURATION_S * rig.sample_rate_hz)) / rig.sample_rate_hz


def _spread(random: np.random.Generator, low: float, high: float) -> float:
    """Evenly on a logarithmic scale."""
    return float(low * (high / low) ** random.random())


def _direction(random: np.random.Generator) -> Floats:
    vector = random.standard_normal(3)
    vector /= np.linalg.norm(vector)
    return vector


def _moved(rig: Rig, time: Floats, push: Floats, axis: Floats, angle: Floats) -> Truth:
    """The device's own centre gets `push`, (3, n), and turns by `angle` with its two derivatives, (3, n).

    The result is the motion of the point where the rig file puts the head's centre of gravity.
    """
    device = Gimbal.level(push)
    device.turn(axis, *angle)
    omega, alpha, force = device.vectors.transpose(0, 2, 1)
    arm = -rig.positions().mean(axis=0)
    force += np.cross(alpha, arm) + np.cross(omega, np.cross(omega, arm))
    return device.truth(time)
