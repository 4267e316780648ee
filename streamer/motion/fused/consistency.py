"""Does the estimate still fit the readings, and if not, how does the filter recover?

The check runs after the first step, once a second, and when the readings stop fitting.
"""

import math

import numpy as np

from schemas.rig import Rig
from schemas.units import Floats, G
from streamer.motion.fused import tuning
from streamer.motion.fused.delays import Delays
from streamer.motion.fused.drift import Drift
from streamer.motion.fused.hidden_turn import HiddenTurn
from streamer.motion.fused.layout import (
    ATTITUDE,
    OFFSETS,
    OMEGA,
    OMEGA_TERM,
    PRODUCTS,
    READINGS,
    TILT,
    VELOCITY,
)
from streamer.motion.fused.misfit import (
    Misfit,
    fit_offsets,
    is_still,
    is_upset,
    noise_explains,
    numb_channels,
    offsets_are_false,
    rest_is_likelier,
)
from streamer.motion.fused.state import State
from streamer.motion.result import WARMING_UP


class ConsistencyCheck:
    """Runs between two samples, at times that depend on the samples alone."""

    def __init__(self, state: State, rig: Rig, spin_given: bool) -> None:
        self._state = state
        self._drift, self._delays = Drift(state, rig), Delays(state, rig)
        self._hidden_turn = HiddenTurn(state)
        self._temperature_c: float | None = None
        self._starting = True
        self._spin_given = spin_given
        self._experience_s = self._checked_s = 0.0
        self._mean_square_spin = [1.0, 1.0, 1.0]
        self._mean_spin = [0.0, 0.0, 0.0]
        self._last_spin: Floats = np.zeros(3)
        self._was_upset = self._was_lost = False
        self._lost_for_s = self._since_thorough_s = 0.0
        reach = tuning.SHAPE_REACH * np.sqrt(state.prior)
        reach[: state.shape.start] = reach[state.shape.stop :] = math.inf
        self._lowest, self._highest = state.nominal - reach, state.nominal + reach

    def note_temperature(self, temperature_c: float | None) -> None:
        """Call this before each block. The offsets follow it at the next check, or at once after a gap."""
        self._temperature_c = temperature_c
        if self._starting:
            self._drift.advance(0.0, temperature_c, math.inf)

    def restart(self) -> None:
        state = self._state
        self._experience_s += state.head["age_s"] - self._checked_s
        self._checked_s, self._spin_given = 0.0, False
        self._last_spin = state.estimate[OMEGA:TILT].copy()
        self._starting = True
        self._delays.learn()
        self._drift.allow_for_gap()
        state.forget_motion()
        state.sensors["warming_up"] = WARMING_UP * (self._experience_s < tuning.WARM_UP_S)

    def run(self) -> None:
        state, health = self._state, self._state.health
        age_s = float(state.head["age_s"])
        elapsed_s, self._checked_s = age_s - self._checked_s, age_s
        self._experience_s += elapsed_s
        self._lost_for_s = (self._lost_for_s + elapsed_s) if state.sensors["lost_s"] and self._was_lost else 0.0
        if health["diverged"] or not np.abs(state.means).max() < 1e7 or self._lost_for_s > tuning.GIVE_UP_S:
            self._begin_again()
            return
        self._since_thorough_s += elapsed_s
        doubtful = state.sensors["doubt_s"] > 0 or self._experience_s < tuning.DOUBT_S
        thorough = doubtful or self._since_thorough_s > tuning.THOROUGH_S
        opening, misfitting = not health["opened"], health["misfit_s"] > tuning.MISFIT_S

        numb = numb_channels(state, state.means)
        if numb != state.sensors["numb"] and (opening or misfitting or numb == numb_channels(state, state.slow)):
            self._begin_again()
            state.sensors["numb"], state.sensors["lost_s"] = numb, 0
            return
        if is_still(state):  # the noise can be no more than stillness allows, whatever garbage has made of it
            for name in ("noise", "residual_noise"):
                state.sensors[name] = min(state.sensors[name], tuning.STILL_VARIANCES * state.noise)
        if opening:
            self._open(elapsed_s)
        elif rest_is_likelier(state):
            self._rest()
        elif misfitting or health["adrift"]:
            if offsets_are_false(state, state.means):
                self._begin_again()
                return
            self._recover()
        elif not self._holds_up(elapsed_s, thorough):
            self._begin_again()
            return
        self._was_lost = state.sensors["lost_s"] > 0

        if thorough:
            self._age_sensors(self._since_thorough_s)
            self._since_thorough_s = 0.0
        self._drift.advance(elapsed_s, self._temperature_c, tuning.FASTEST_C_S * elapsed_s)
        if state.head["quiet_s"] > tuning.AFTER_S:
            self._delays.learn()
        warming_s = tuning.WARM_UP_S - self._experience_s
        state.sensors["warming_up"] = WARMING_UP * (warming_s > 0)
        health["check_s"] = age_s + (warming_s if warming_s > 0 else tuning.CHECK_S)
        if warming_s <= 0:
            state.sensors["offset_variance"] = state.offset_variance

    def _rest(self) -> None:
        """Learn the offsets anew from the still readings, with ω and α taken to be zero."""
        state = self._state
        self._drift.forget()
        state.means[state.readings] = state.still_readings - state.estimate[state.offsets]
        fit_offsets(state, float(state.head["still_s"]), alpha_sd=0.0)
        self._set_spin(np.zeros(3), tuning.REST_RAD_S)
        self._level()
        self._mean_square_spin, self._mean_spin = [1.0, 1.0, 1.0], [0.0, 0.0, 0.0]
        self._adapt_omega_noise(0.0)
        state.slow[:OMEGA_TERM] = *(state.to_force @ state.slow[state.readings]), 0, 0, 0
        state.head["unrest"], state.health["misfit_s"] = 1, 0
        state.sensors["lost_s"] = tuning.RECOVERY_S

    def _recover(self) -> None:
        """The estimate is lost. Try ω first, and then the offsets."""
        state, span_s = self._state, self._state.health["last_step_s"]
        state.health["misfit_s"] = 0
        self._last_spin = state.estimate[OMEGA:TILT].copy()
        misfit = Misfit(state, span_s)
        if state.health["adrift"] and misfit.size < min(misfit.size_at_rest - 1, tuning.MISFIT):
            self._set_spin(self._last_spin, tuning.ADRIFT_RAD_S / 2)  # it was only uncertain
            return
        state.sensors["lost_s"] = tuning.RECOVERY_S
        if state.health["adrift"]:
            self._find_spin(misfit)
        elif not self._blame_spin(misfit):
            if not misfit.spinning:
                # The offsets are learnt anew from the rig file, so that nothing stays of what garbage has taught.
                self._drift.forget()
                self._set_spin(np.zeros(3))
                self._experience_s, misfit = 0.0, Misfit(state, span_s)
            if misfit.spinning or misfit.size_at_rest > 2:
                self._widen_offsets(misfit, span_s)
            if not misfit.spinning:
                self._level()

    def _holds_up(self, elapsed_s: float, thorough: bool) -> bool:
        """Look for an estimate that fits the readings and yet is wrong. Returns False if all must begin again."""
        state = self._state
        self._adapt_omega_noise(elapsed_s)
        if thorough and offsets_are_false(state, state.slow):
            return False
        upset = is_upset(state)
        if upset and self._was_upset:
            self._level()
        self._was_upset = upset
        if thorough or is_still(state) or any(state.head["hidden_turn"].tolist()):
            self._hidden_turn.look()
        return True

    def _begin_again(self) -> None:
        """Nothing that has been learnt can be trusted."""
        state = self._state
        self._last_spin = np.zeros(3)
        state.forget_sensors()
        state.forget_motion()
        self._drift.forget()
        self._delays.forget()
        self._hidden_turn.forget()
        state.sensors["lost_s"] = tuning.RECOVERY_S
        self._experience_s = self._checked_s = self._lost_for_s = 0.0
        self._spin_given = self._was_lost = self._was_upset = False
        self._mean_square_spin, self._mean_spin = [1.0, 1.0, 1.0], [0.0, 0.0, 0.0]

    def _open(self, span_s: float) -> None:
        """Take in the first step since a start, which the Kalman filter has left alone."""
        state = self._state
        state.slow[:] = state.means
        state.health["opened"], state.head["unrest"] = True, 3
        # So early, the noise has not been measured, and may be more than the rig file says.
        misfit = None if noise_explains(state, span_s / 4) else Misfit(state, span_s / 4)
        # Offsets that have been learnt are not given up for one step, which may lie in the middle of a hit.
        unlearnt = self._experience_s < tuning.WARM_UP_S
        if misfit and misfit.size > tuning.MISFIT:
            if not self._blame_spin(misfit) and unlearnt:
                self._widen_offsets(misfit, span_s)
        elif unlearnt and not self._spin_given and state.false_alpha() > tuning.USUAL_RAD_S2:
            fit_offsets(state, span_s)
        self._level()
        self._spin_given = self._starting = False

    def _find_spin(self, misfit: Misfit) -> None:
        """Start ω afresh from the residuals alone, after a knock or clipping."""
        omega = np.zeros(3)
        if misfit.size_at_rest > tuning.MISFIT:
            root, left = misfit.square_root()
            omega = root if left < misfit.size_at_rest / 4 else omega
        self._set_spin(omega, tuning.ADRIFT_RAD_S / 2)

    def _blame_spin(self, misfit: Misfit) -> bool:
        """Put ω right, if that alone mends the misfit.

        Wrong offsets are far likelier on a head than a spin that began unseen, so a spin has to fit very well.
        """
        if misfit.size_at_rest < tuning.MISFIT:
            self._set_spin(np.zeros(3))
            return True
        omega, left = misfit.square_root()
        fits = left < max(1.5, misfit.size_at_rest / 1000) and left < misfit.size / 30
        if fits:
            self._set_spin(omega)
        return fits

    def _set_spin(self, omega: Floats, deviation: float = tuning.START_RAD_S) -> None:
        """The residuals cannot tell the sign of a spin, so it keeps the one that it last had."""
        state = self._state
        state.estimate[OMEGA:TILT] = omega if omega @ self._last_spin >= 0 else -omega
        state.reset_deviation(OMEGA, deviation)
        state.head["recent_spin"] = omega @ omega
        state.slow[OMEGA_TERM:READINGS] = 0

    def _widen_offsets(self, misfit: Misfit, span_s: float) -> None:
        """Widen the variance of the offsets to cover the misfit. A spin that explains most of the residuals stays."""
        state = self._state
        variance = 2 * misfit.offset_variance * (misfit.size / misfit.size_at_rest if misfit.spinning else 1)
        state.covariance[state.offsets, state.offsets] += variance * np.diag(state.variance)
        state.sensors["offset_variance"] = variance
        self._experience_s = 0.0
        if not misfit.spinning and not self._spin_given:
            fit_offsets(state, span_s)

    def _level(self) -> None:
        """Take the sensors' mean reading for gravity, unless it is nothing like it."""
        state = self._state
        x, y, z = (state.to_force @ state.means[state.readings]).tolist()
        size = math.hypot(x, y, z)
        if not 0.3 * G < size < 3 * G:
            return
        attitude = (size - z, -y, x, 0.0) if size - z > 1e-6 * size else (0.0, 1.0, 0.0, 0.0)
        state.now[ATTITUDE : ATTITUDE + 4] = [part / math.hypot(*attitude) for part in attitude]
        state.estimate[TILT:OFFSETS] = 0
        state.reset_deviation(TILT, tuning.START_TILT_RAD)
        state.reset_deviation(VELOCITY, tuning.START_M_S)
        state.head["lift"], state.head["tilt_sd"] = -G, tuning.START_TILT_RAD * math.sqrt(2)

    def _adapt_omega_noise(self, elapsed_s: float) -> None:
        """Let ω range further about an axis that the head turns about, and freely if it keeps turning one way."""
        slow = self._state.slow.tolist()
        rate = elapsed_s / (elapsed_s + tuning.OMEGA_MEMORY_S)
        for i in range(3):
            self._mean_square_spin[i] += rate * (min(slow[PRODUCTS + i], 9.0) - self._mean_square_spin[i])
            self._mean_spin[i] += rate * (slow[OMEGA_TERM + i] - self._mean_spin[i])
        least = tuning.OMEGA_NOISE_FLOOR + math.hypot(*self._mean_spin) ** 4
        self._state.head["omega_noise"] = [least + tuning.OMEGA_NOISE_SHARE * spin for spin in self._mean_square_spin]

    def _age_sensors(self, elapsed_s: float) -> None:
        """Sensors drift, so variances grow back toward the rig file's. No hit teaches a shape far outside that."""
        state = self._state
        state.variances += elapsed_s / tuning.WALK_S * state.prior * (state.variances < state.prior)
        np.minimum(np.maximum(state.estimate, self._lowest), self._highest, out=state.estimate)
