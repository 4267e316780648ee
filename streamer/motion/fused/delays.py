"""Sensors that are not read at one instant: learning their delays from hits, and the taps that undo them.

Delays are in sample periods. In a hit, a sensor that is read late by δ reads δ times its rate of change too much,
and the residuals show it. The kernel sums the normal equations of that fit. Three small Kalman filters take in each
hit's fit, one for each of `tuning.TIMINGS`, and they count by how well each has foretold the hits so far.
"""

import numpy as np

from schemas.rig import Rig
from schemas.units import Floats
from streamer.motion.fused import tuning
from streamer.motion.fused.memory import Memory
from streamer.motion.fused.state import HISTORY, TAPS

_NEGLIGIBLE = 0.02
_SKIPS = 4
_FURTHEST_AHEAD = 0.5
"""Further beyond its latest reading, a cubic would magnify a sensor's noise too much."""
_FROM_POWERS = np.linalg.inv(np.vander(np.arange(TAPS), increasing=True))


class Delays:
    def __init__(self, memory: Memory, rig: Rig) -> None:
        self._memory = memory
        stated = rig.delays_s() * rig.sample_rate_hz
        self._stated, self._unstated = np.nan_to_num(stated), np.isnan(stated)
        share = min(1.0, tuning.LONGEST_PERIOD_S * rig.sample_rate_hz)
        self._fixed, self._wandering = (share * np.transpose(tuning.TIMINGS)[..., None, None]) ** 2
        self.forget()

    def forget(self) -> None:
        """Call this after `Memory.forget_sensors`."""
        self._means = np.tile(self._stated, (len(tuning.TIMINGS), 1))
        self._covariances = self._fixed * np.diag(self._unstated)
        self._evidence = np.array(tuning.FIRST_EVIDENCE)
        self._skips = self._hits = 0
        self._apply()

    def learn(self) -> None:
        """Take in the loud samples since the last call."""
        memory, fit, count = self._memory, self._memory.delay_fit, len(self._stated)
        if not fit["samples"]:
            return
        if self._skips:
            self._skips, memory.record["delay_fit"] = self._skips - 1, 0
            return
        # A delay that all the sensors share cannot be seen.
        centring = np.eye(count) - 1 / count
        lower = fit["normal"][:count, :count]
        normal, moment = centring @ (lower + np.tril(lower, -1).T) @ centring, centring @ fit["moment"][:count]
        # What delays do not explain, such as a knock, is far from white noise. It counts as one large error.
        noise, residuals = memory.sensors["noise"] / memory.sensors["period_s"], memory.rig["residuals"]
        unexplained = fit["squares"] - moment @ np.linalg.solve(
            normal + (1e-9 * normal.max() + noise) * np.eye(count), moment
        )
        variance = noise + max(0, unexplained / residuals - 1.3 * fit["samples"] * noise)
        memory.record["delay_fit"] = 0

        # The information form, because one hit may say nothing of some sensors.
        information, errors = normal / variance, self._means - self.periods
        total = self._covariances + self._wandering * np.eye(count)
        spread = np.eye(count) + information @ total
        surplus = moment / variance - errors @ information
        weighted = np.linalg.solve(spread, surplus[..., None])
        log_likelihood = errors @ moment / variance - np.sum(errors @ information * errors, axis=1) / 2
        log_likelihood += (np.sum(surplus * (total @ weighted)[..., 0], axis=1) - np.linalg.slogdet(spread)[1]) / 2
        self._means += (self._covariances @ weighted)[..., 0]
        self._covariances -= self._covariances @ np.linalg.solve(spread, information @ self._covariances)
        self._covariances += self._fixed * np.diag(self._unstated) * 1e-4
        evidence = self._evidence + log_likelihood
        self._evidence = np.maximum(evidence - evidence.max(), -tuning.MOST_EVIDENCE)
        self._apply()
        # Once the choice is clear there is little left to learn, and most hits are not worth the time.
        self._skips = _SKIPS * int(np.sort(self._evidence)[-2] <= -tuning.MOST_EVIDENCE / 3 and self._hits >= _SKIPS)
        self._hits += 1

    def _apply(self) -> None:
        memory = self._memory
        odds = np.exp(self._evidence) / np.exp(self._evidence).sum()
        delays = odds @ self._means
        scatter = self._covariances + self._wandering * np.eye(len(delays))
        differential = np.trace(scatter, axis1=1, axis2=2) - scatter.sum(axis=(1, 2)) / len(delays)
        variances = (differential + np.square(self._means - delays).sum(axis=1)) / (len(delays) - 1)
        memory.sensors["delay_variance"] = odds @ variances
        if np.abs(delays - self._stated).max() < _NEGLIGIBLE:
            delays = self._stated
        self.periods: Floats = delays
        """How late each sensor is taken to be read."""

        # Where the rig file does not fix the sample's instant, or fixes it too late, it is the first sensor's.
        if self._unstated.all() or delays.min() < -_FURTHEST_AHEAD:
            delays = delays - delays.min()
        firsts = np.clip(delays.astype(int) - 1, 0, HISTORY - TAPS)
        # Lagrange's weights for the value of so many periods before the first tap.
        ages = np.minimum(delays - firsts, TAPS - 1)[:, None]
        taps = np.zeros((len(delays), HISTORY))
        np.put_along_axis(taps, firsts[:, None] + np.arange(TAPS), ages ** np.arange(TAPS) @ _FROM_POWERS, axis=1)
        memory.taps[:] = np.repeat(taps.T, 3, axis=1)
        memory.sensors["reach"] = firsts.max() + TAPS - 1 if delays.any() else 0
