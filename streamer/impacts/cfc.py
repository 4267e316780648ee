"""The filters of SAE J211, and others like them: a two-pole Butterworth, run forward and backward.

The two passes together are one symmetric impulse response, which dies away within a few periods of the corner.
Applying that response directly makes each filtered sample depend on its near neighbours alone. So an alert need not
wait for the end of the window, and still rests on the same numbers as the impact that follows it.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from schemas.levels import NO_FILTER, corner_hz
from schemas.units import Floats
from streamer.compiled import kernel

LOWEST_RATE_IN_CORNERS = 2.5
"""At a lower rate the corner is past 80% of Nyquist, and nothing is filtered."""

_LONGEST_REACH_S = 0.009
_LONGEST_REACH_IN_PERIODS = 3.3
"""The response is cut off at the longer of these two. The second counts periods of the corner."""
_NEGLIGIBLE_WEIGHT = 1e-4


@dataclass(frozen=True, slots=True)
class Filter:
    name: str
    """What is applied, which is "none" if the rate is too low for the filter that was asked for."""

    taps: Floats
    reach: int
    """How many samples on each side a filtered sample depends on. 0 means unfiltered."""

    largest_gain: float
    """No filtered resultant exceeds the largest raw one within reach by more than this factor."""

    def apply(self, signals: Floats, before: int = 0, after: int = 0) -> Floats:
        """Filter (n, channels), less the `before` and `after` rows that are only context. The ends are held."""
        rows = np.arange(before - self.reach, len(signals) - after + self.reach)
        channels = signals.T.take(rows, axis=1, mode="clip")
        filtered = np.zeros((len(channels), len(rows) - 2 * self.reach))
        _correlate(channels, self.taps, filtered)
        return filtered.T


@kernel
def _correlate(channels: Floats, taps: Floats, sums: Floats) -> None:
    for channel in range(len(channels)):
        for lag in range(len(taps)):
            tap, later = taps[lag], channels[channel, lag:]
            for n in range(sums.shape[1]):
                sums[channel, n] += tap * later[n]


def design(name: str, rate_hz: float) -> Filter:
    """The filter of this name for this rate, to four figures: a device's measured rate wavers in the rest."""
    return _design(name, float(f"{rate_hz:.4g}"))


@lru_cache(maxsize=256)
def _design(name: str, rate_hz: float) -> Filter:
    corner = corner_hz(name)
    if corner is None or rate_hz < LOWEST_RATE_IN_CORNERS * corner:
        return Filter(NO_FILTER, np.ones(1), 0, 1.0)
    longest = math.floor(max(_LONGEST_REACH_S, _LONGEST_REACH_IN_PERIODS / corner) * rate_hz)
    length = 16 * longest
    warped = np.tan(np.pi * np.fft.rfftfreq(length)) / math.tan(math.pi * corner / rate_hz)
    response = np.fft.irfft(1 / (1 + warped**4), length)[: length // 2]
    weight_from = 2 * np.cumsum(np.abs(response[::-1]))[::-1]
    reach = min(longest, int(np.argmax(weight_from < _NEGLIGIBLE_WEIGHT)) - 1)
    taps = np.concatenate([response[reach:0:-1], response[: reach + 1]])
    taps[[0, -1]] += (1 - taps.sum()) / 2  # the weight that was cut off, so that a steady signal passes unchanged
    return Filter(name, taps, reach, float(np.abs(taps).sum()))
