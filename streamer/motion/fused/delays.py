"""Sensors that are not read at one instant: learning their delays from hits, and the taps that undo them.

Delays are in sample periods. In a hit, a sensor that is read late by δ reads δ times its rate of change too much,
and the residuals show it. The kernel sums the normal equations of that fit. Three small Kalman filters take in each
hit's fit, one for each of `tuning.TIMINGS`, and they count by how well each has foretold the hits so far.
"""

import numpy as np

from schemas.rig import Rig
from schemas.units import Floats
from streamer.motion.fused import tuning
from streamer.motion.fused.layout import HISTORY, TAPS
from streamer.motion.fused.state import State

_NEGLIGIBLE = 0.02
_SKIPS = 4
_FURTHEST_AHEAD = 0.5
"""Further beyond its latest reading, a cubic would magnify a sensor's noise too much."""
_FROM_POWERS = np.linalg.inv(np.vander(np.arange(TAPS), increasing=True))


class Delays:
    def __init__(self, state: State, rig: Rig) -> None:
        self._state = state
        stated = rig.delays_s() * rig.sample_rate_hz
        self._stated, self._unstated = np.nan_to_num(stated), np.isnan(stated)
        share = min(1.0, tuning.LONGEST_PERIOD_S * rig.sample_rate_hz)
        fixed, wandering = (share * np.transpose(tuning.TIMINGS)[..., None, None]) ** 2
        self._identity = np.eye(len(stated))
        self._fixed, self._wandering = fixed * np.diag(self._unstated), wandering * self._identity
        self.forget()

    def forget(self) -> None:
        """Call this after `State.forget_sensors`."""
        self._means = np.tile(self._stated, (len(tuning.TIMINGS), 1))
        self._covariances = self._fixed.copy()
        self._evidence = np.array(tuning.FIRST_EVIDENCE)
        self._skips = self._hits = 0
        self._weigh()
        self._set_taps()

    def learn(self) -> None:
        """Take in the loud samples since the last call."""
        state = self._state
        if not state.delay_fit["samples"]:
            return
        if self._skips:
            self._skips -= 1
        else:
            self._update(*self._fit())
            before = self.periods
            self._weigh()
            if self.periods is not before:
                self._set_taps()
            # Once the choice is clear there is little left to learn, and most hits are not worth the time.
            clear = sorted(self._evidence.tolist())[-2] <= -tuning.MOST_EVIDENCE / 3
            self._skips = _SKIPS * (clear and self._hits >= _SKIPS)
            self._hits += 1
        state.clear("delay_fit")

    def _fit(self) -> tuple[Floats, Floats]:
        """What the loud samples say of the delays. It is the information form, for they may say nothing of some."""
        state, fit, identity, count = self._state, self._state.delay_fit, self._identity, len(self._stated)
        # A delay that all the sensors share cannot be seen.
        centring = identity - 1 / count
        lower = fit["normal"][:count, :count]
        normal, moment = centring @ (lower + lower.T - lower * identity) @ centring, centring @ fit["moment"][:count]
        # What delays do not explain, such as a knock, is far from white noise. It counts as one large error.
        noise, residuals = state.sensors["noise"] / state.sensors["period_s"], state.rig["residuals"]
        explained = moment @ np.linalg.solve(normal + (1e-9 * normal.max() + noise) * identity, moment)
        variance = noise + max(0, (fit["squares"] - explained) / residuals - 1.3 * fit["samples"] * noise)
        return normal / variance, moment / variance

    def _update(self, information: Floats, moment: Floats) -> None:
        """The update of the three filters, and of the evidence for each."""
        errors, total = self._means - self.periods, self._covariances + self._wandering
        spread, foretold = self._identity + information @ total, errors @ information
        surplus = moment - foretold
        solved = np.linalg.solve(spread, np.concatenate([surplus[..., None], information @ self._covariances], axis=2))
        weighted = solved[..., :1]
        quadratic = (surplus * (total @ weighted)[..., 0] - foretold * errors).sum(axis=1)
        log_likelihood = errors @ moment + (quadratic - np.linalg.slogdet(spread)[1]) / 2
        self._means += (self._covariances @ weighted)[..., 0]
        self._covariances += 1e-4 * self._fixed - self._covariances @ solved[..., 1:]
        evidence = self._evidence + log_likelihood
        self._evidence = np.maximum(evidence - evidence.max(), -tuning.MOST_EVIDENCE)

    def _weigh(self) -> None:
        """Combine the three filters, each by its odds."""
        odds, count = np.exp(self._evidence), len(self._stated)
        odds /= odds.sum()
        delays = odds @ self._means
        differential = (self._covariances + self._wandering) * (self._identity - 1 / count)
        variances = differential.sum(axis=(1, 2)) + np.square(self._means - delays).sum(axis=1)
        self._state.sensors["delay_variance"] = odds @ variances / (count - 1)
        self.periods: Floats = self._stated if np.abs(delays - self._stated).max() < _NEGLIGIBLE else delays
        """How late each sensor is taken to be read."""

    def _set_taps(self) -> None:
        state, delays = self._state, self.periods
        # Where the rig file does not fix the sample's instant, or fixes it too late, it is the first sensor's.
        if self._unstated.all() or delays.min() < -_FURTHEST_AHEAD:
            delays = delays - delays.min()
        firsts = np.clip(delays.astype(int) - 1, 0, HISTORY - TAPS)
        # Lagrange's weights for the value of so many periods before the first tap.
        ages = np.minimum(delays - firsts, TAPS - 1)[:, None]
        state.taps[:] = 0
        for sensor, weights in enumerate(ages ** np.arange(TAPS) @ _FROM_POWERS):
            state.taps[firsts[sensor] : firsts[sensor] + TAPS, 3 * sensor : 3 * sensor + 3] = weights[:, None]
        state.sensors["reach"] = firsts.max() + TAPS - 1 if delays.any() else 0
