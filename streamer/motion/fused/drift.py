"""Offsets that move as the sensors warm: the slow part of the filter's prediction, which the consistency check runs.

Each offset b has a rate r, and where the device gives a temperature T, a change k for each degree: db = r dt + k dT.
The kernel corrects r and k along with the rest of the estimate. The size of r is not known in advance. It is the
*pace* times the usual drift of such a part, and the pace is estimated from the rates that the readings reveal.
"""

import math

import numpy as np
from numpy.typing import NDArray

from schemas.rig import Rig
from schemas.units import Floats, G
from streamer.compiled import helper, kernel
from streamer.motion.fused import tuning
from streamer.motion.fused.algebra import add, square
from streamer.motion.fused.layout import OFFSETS, Filter, covariance_of
from streamer.motion.fused.simd import keep_rolled
from streamer.motion.fused.state import State


@helper
def _move_offsets(f: Filter, covariance: Floats, first: int, factor: float) -> None:
    """x ← F x and P ← F P Fᵀ, where F adds `factor` times the states from `first` on to the offsets."""
    for c in range(f.rig.channels):
        f.estimate[OFFSETS + c] += factor * f.estimate[first + c]
        add(covariance[OFFSETS + c], factor, covariance[first + c])
    for i in range(f.rig.states):
        for c in range(f.rig.channels):
            keep_rolled()
            covariance[i, OFFSETS + c] += factor * covariance[i, first + c]


@kernel
def _predict(record: NDArray[np.void], elapsed_s: float, change_c: float, variances: Floats) -> tuple[float, float]:
    """Move the offsets on in time and temperature. The rates die away, and `variances` is their prior.

    Returns how many rates the data determine, and the sum of their squares over their prior variances.
    """
    f: Filter = record[0]
    channels, covariance, kept = f.rig.channels, covariance_of(f), math.exp(-elapsed_s / tuning.DRIFT_S)
    rates, per_degree = OFFSETS + channels, f.rig.first_shape + 4 * channels
    _move_offsets(f, covariance, rates, tuning.DRIFT_S * (1 - kept))
    if change_c:
        _move_offsets(f, covariance, per_degree, change_c)
    determined = shown = 0.0
    for c in range(channels):
        rate = rates + c
        f.estimate[rate] *= kept
        for i in range(f.rig.states):
            keep_rolled()
            covariance[rate, i] *= kept
            covariance[i, rate] *= kept
        covariance[rate, rate] += (1 - kept * kept) * variances[c]
        determined += 1 - covariance[rate, rate] / variances[c]
        shown += square(f.estimate[rate]) / variances[c]
    return determined, shown


class Drift:
    def __init__(self, state: State, rig: Rig) -> None:
        self._state = state
        self._usual_per_degree = tuning.DRIFT_PER_C * G * rig.per_channel("range_g").ravel()
        fastest = np.sqrt(state.prior[state.offsets]) / tuning.FASTEST_DRIFT_S
        usual = state.warming_rates
        self._usual_rates: Floats = np.minimum(usual, fastest)
        self._fastest_pace = tuning.FASTEST_PACE * float(np.max(usual / self._usual_rates))
        self.forget()

    def forget(self) -> None:
        """Go back to the offsets of the rig file."""
        state = self._state
        for terms in (state.means, state.slow):
            terms[state.readings] += (state.estimate - state.nominal)[state.offsets]
        for part in (state.offsets, state.rates, state.per_degree):
            state.estimate[part] = state.nominal[part]
            state.covariance[part] = state.covariance[:, part] = 0
        state.use_states(state.shape.stop)
        self._temperature_c: float | None = None
        self._squared_pace = tuning.FIRST_PACE**2
        state.variances[state.offsets] = state.prior[state.offsets]
        state.variances[state.rates] = self._squared_pace * self._usual_rates**2

    def advance(self, elapsed_s: float, temperature_c: float | None, most_c: float) -> None:
        """Move the offsets on, by no more than `most_c` of a change in temperature, and adapt the pace."""
        self._state.worn_s += elapsed_s
        change_c = 0.0 if temperature_c is None else self._believed_change(temperature_c, most_c)
        prior = self._squared_pace * self._usual_rates**2
        determined, shown = _predict(self._state.record, float(elapsed_s), change_c, prior)
        # MacKay's estimate of a prior's variance: the squared estimates, over how many the data determine. The pace
        # so far counts as one more.
        squared_pace = (
            self._squared_pace * ((shown + 1) / (max(determined, 0) + 1)) if elapsed_s else self._squared_pace
        )
        squared_pace = min(max(squared_pace, tuning.SLOWEST_PACE**2), self._fastest_pace**2, 4 * self._squared_pace)
        if not 0.7 < squared_pace / self._squared_pace < 1.4:
            self._set_pace(squared_pace)

    def allow_for_gap(self) -> None:
        """The offsets may have drifted on for a time that is not known."""
        state = self._state
        variances = state.variances[state.offsets]
        drifted = self._squared_pace * (self._usual_rates * tuning.GAP_S) ** 2
        variances += drifted * (variances < state.prior[state.offsets])

    def _believed_change(self, temperature_c: float, most_c: float) -> float:
        """The change of temperature that is believed. The first temperature brings k into the estimate."""
        state = self._state
        if self._temperature_c is None:
            self._temperature_c = temperature_c
            state.use_states(state.per_degree.stop)
            state.variances[state.per_degree] = self._usual_per_degree**2
            self._set_pace(tuning.SLOWEST_PACE**2)
        change_c = float(min(max(temperature_c - self._temperature_c, -most_c), most_c))
        self._temperature_c += change_c
        return change_c

    def _set_pace(self, squared_pace: float) -> None:
        """Put the estimate as if the rates had had this prior all along.

        The change of the prior's precision acts as a measurement of zero, whose variance is negative if it falls.
        """
        state, change = self._state, 1 / squared_pace - 1 / self._squared_pace
        cross_covariance = state.covariance[state.rates]
        innovation_covariance = change * cross_covariance[:, state.rates] + np.diag(self._usual_rates**2)
        gain = change * np.linalg.solve(innovation_covariance, cross_covariance).T
        state.estimate -= gain @ state.estimate[state.rates]
        shrunk = gain @ cross_covariance
        state.covariance -= (shrunk + shrunk.T) / 2
        self._squared_pace = squared_pace
