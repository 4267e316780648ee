"""The nine injury criteria. Signals are (n, 3) in head axes: g, rad/s and rad/s²."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from schemas.messages import Criteria
from schemas.units import Floats
from streamer.compiled import kernel

HIC_LIMITS_S = (0.015, 0.036)

_BRIC_RAD_S = np.array([66.25, 56.45, 42.87])
_UBRIC_RAD_S = np.array([211.0, 171.0, 115.0])
_UBRIC_RAD_S2 = np.array([20000.0, 10300.0, 7760.0])
_GAMBIT_G, _GAMBIT_RAD_S2 = 250.0, 25000.0
_DAMAGE_STIFFNESS = np.array([[33778.3, 0, -1636.3], [0, 23493.0, 0], [-1636.3, 0, 18571.3]])
_MODE_STIFFNESS, _MODES = np.linalg.eigh(_DAMAGE_STIFFNESS)
_DAMAGE_DAMPING_S = 0.0059148
_DAMAGE_SCALE = 2.9903

_COARSEST_HIC_STEP_S = 0.00125


def resultant(signal: Floats) -> Floats:
    size: Floats = np.sqrt(np.einsum("ij,ij->i", signal, signal))
    return size


def assess(linear_g: Floats, omega: Floats, alpha: Floats, period_s: float) -> Criteria:
    """All nine, for one or more samples."""
    size_g, size_alpha = resultant(linear_g), resultant(alpha)
    hic15, hic36 = hic(size_g, period_s, HIC_LIMITS_S)
    strain, severity = damage(alpha, period_s), size_g**2.5
    return Criteria(
        hic15=hic15,
        hic36=hic36,
        gsi=float(severity.sum() - (severity[0] + severity[-1]) / 2) * period_s,
        gambit=math.sqrt(((size_g / _GAMBIT_G) ** 2 + (size_alpha / _GAMBIT_RAD_S2) ** 2).max()),
        bric=math.hypot(*(np.abs(omega).max(0) / _BRIC_RAD_S)),
        ubric=ubric(omega, alpha),
        damage=strain,
        harm=0.0148 * hic15 + 15.6 * strain,
        combined_probability=combined_probability(float(size_g.max()), float(size_alpha.max())),
    )


def hic(size_g: Floats, period_s: float, limits_s: tuple[float, ...]) -> list[float]:
    """For each limit, the largest D · (mean over D)^2.5 among all intervals no longer than the limit."""
    # A slow recording has few intervals that short, or none, so it is read between its samples too.
    parts = math.ceil(min(period_s / _COARSEST_HIC_STEP_S, 1000))
    if parts > 1:
        size_g = np.interp(np.arange((len(size_g) - 1) * parts + 1) / parts, np.arange(len(size_g)), size_g)
        period_s /= parts
    steps = [min(math.floor(limit / period_s + 1e-6), len(size_g) - 1) for limit in limits_s]
    longest = max(steps)

    area, largest = np.zeros(len(size_g)), np.zeros(longest)
    np.cumsum((size_g[1:] + size_g[:-1]) * (period_s / 2), out=area[1:])
    _largest_rises(area, largest)
    duration_s = np.arange(1, longest + 1) * period_s
    scores = duration_s * (largest / duration_s) ** 2.5
    return [float(scores[:count].max(initial=0)) for count in steps]


@kernel
def _largest_rises(values: Floats, largest: Floats) -> None:
    """Raise `largest[k]` to the most that the values rise in k + 1 steps."""
    for first in range(len(values)):
        value, later = values[first], values[first + 1 :]
        for k in range(min(len(largest), len(later))):
            largest[k] = max(largest[k], later[k] - value)


def ubric(omega: Floats, alpha: Floats) -> float:
    """UBrIC on the peak-to-peak angular velocity. An axis that does not turn adds nothing."""
    velocities = np.ptp(omega, axis=0) / _UBRIC_RAD_S
    accelerations = np.abs(alpha).max(0) / _UBRIC_RAD_S2
    pairs = zip(velocities.tolist(), accelerations.tolist(), strict=True)
    return math.hypot(*(w + (a - w) * math.exp(-a / w) for w, a in pairs if w > 0))


def damage(alpha: Floats, period_s: float) -> float:
    """DAMAGE from rest, exact for an angular acceleration that is straight between samples.

    Damping is proportional to stiffness, so the system splits into three oscillators.
    """
    # Rounding the period to four figures, and the length to a power of two, lets windows share a response.
    length = 2 << (len(alpha) - 1).bit_length()
    spectra = np.fft.rfft(_MODES.T @ alpha.T, length) * _mode_responses(float(f"{period_s:.4g}"), length)
    swings = np.fft.irfft(spectra, length)[:, : len(alpha)]
    return _DAMAGE_SCALE * float(resultant(swings.T).max())


@lru_cache(maxsize=8)
def _mode_responses(period_s: float, length: int) -> NDArray[np.complex128]:
    """The spectrum of each oscillator's displacement after one sample of 1, padded with zeros from half the length."""
    decay = _DAMAGE_DAMPING_S * _MODE_STIFFNESS / 2
    pole = (-decay + 1j * np.sqrt(_MODE_STIFFNESS - decay**2))[:, None]
    growth = np.expm1(pole * period_s)
    after_step, after_ramp = growth / pole, (growth / (pole * period_s) - 1) / pole
    # The sample rises from the one before, falls to the next, and then the oscillator swings freely.
    free = (growth * after_ramp + after_step) * np.exp(pole * period_s * np.arange(length // 2 - 1))
    spectra: NDArray[np.complex128] = np.fft.rfft(np.hstack([after_ramp, free]).imag / pole.imag, length)
    return spectra


def combined_probability(peak_g: float, peak_rad_s2: float) -> float:
    """Rowson and Duma's logistic fit, in a form that cannot overflow."""
    logit = -10.2 + 0.0433 * peak_g + 0.000873 * peak_rad_s2 - 9.2e-7 * peak_g * peak_rad_s2
    return 0.5 * (1 + math.tanh(logit / 2))
