"""The filter's slow judgements: made after the first step, once a second, and when the readings stop fitting."""

import math

import numpy as np

from schemas.rig import Rig
from schemas.units import Floats, G
from streamer.motion.fused import tuning
from streamer.motion.fused.delays import Delays
from streamer.motion.fused.drift import Drift
from streamer.motion.fused.hidden_turn import HiddenTurn
from streamer.motion.fused.memory import Memory
from streamer.motion.fused.misfit import (
    Misfit,
    fit_offsets,
    is_still,
    is_upset,
    noise_explains,
    numb_channels,
    offsets_are_false,
    rest_is_likelier,
    spin_is_false,
)
from streamer.motion.fused.state import (
    ATTITUDE,
    OFFSETS,
    OMEGA,
    OMEGA_TERM,
    PRODUCTS,
    READINGS,
    TILT,
    VELOCITY,
)
from streamer.motion.result import WARMING_UP


class Reviewer:
    """Runs between two samples, at times that depend on the samples alone."""

    def __init__(self, memory: Memory, rig: Rig, spin_given: bool) -> None:
        self._memory = memory
        self._drift, self._delays = Drift(memory, rig), Delays(memory, rig)
        self._hidden_turn = HiddenTurn(memory)
        self._temperature_c: float | None = None
        self._starting = True
        self._spin_given = spin_given
        self._experience_s = self._reviewed_s = 0.0
        self._mean_square_spin = [1.0, 1.0, 1.0]
        self._mean_spin = [0.0, 0.0, 0.0]
        self._last_spin: Floats = np.zeros(3)
        self._was_upset = self._was_lost = False
        self._lost_for_s = self._unchecked_s = 0.0
        self._walk = memory.prior / tuning.SHAPE_WALK_S
        self._walk[memory.offsets] = memory.prior[memory.offsets] / tuning.OFFSET_WALK_S
        reach = tuning.SHAPE_REACH * np.sqrt(memory.prior)
        reach[: memory.shape.start] = reach[memory.shape.stop :] = math.inf
        self._lowest, self._highest = memory.nominal - reach, memory.nominal + reach

    def note_temperature(self, temperature_c: float | None) -> None:
        """Call this before each block. The offsets follow it at the next review, or at once after a gap."""
        self._temperature_c = temperature_c
        if self._starting:
            self._drift.advance(0.0, temperature_c, math.inf)

    def restart(self) -> None:
        memory = self._memory
        self._experience_s += memory.head["age_s"] - self._reviewed_s
        self._reviewed_s, self._spin_given = 0.0, False
        self._last_spin = memory.estimate[OMEGA:TILT].copy()
        self._starting = True
        self._delays.learn()
        self._drift.allow_for_gap()
        memory.forget_motion()
        memory.sensors["warming_up"] = WARMING_UP * (self._experience_s < tuning.SETTLE_S)

    def review(self) -> None:
        memory, health = self._memory, self._memory.health
        age_s = float(memory.head["age_s"])
        elapsed_s, self._reviewed_s = age_s - self._reviewed_s, age_s
        self._experience_s += elapsed_s
        self._lost_for_s = (self._lost_for_s + elapsed_s) if memory.sensors["lost_s"] and self._was_lost else 0.0
        if health["diverged"] or not np.abs(memory.means).max() < 1e7 or self._lost_for_s > tuning.GIVE_UP_S:
            self._begin_again()
            return
        self._unchecked_s += elapsed_s
        doubtful = memory.sensors["doubt_s"] > 0 or self._experience_s < tuning.DOUBT_S
        thorough = doubtful or self._unchecked_s > tuning.THOROUGH_S
        opening, misfitting = not health["opened"], health["misfit_s"] > tuning.MISFIT_S

        numb = numb_channels(memory, memory.means)
        if numb != memory.sensors["numb"] and (opening or misfitting or numb == numb_channels(memory, memory.slow)):
            self._begin_again()
            memory.sensors["numb"], memory.sensors["lost_s"] = numb, 0
            return
        if is_still(memory):  # the noise can be no more than stillness allows, whatever garbage has made of it
            for name in ("noise", "residual_noise"):
                memory.sensors[name] = min(memory.sensors[name], tuning.STILL_VARIANCES * memory.noise)
        if opening:
            self._open(elapsed_s)
        elif rest_is_likelier(memory):
            self._rest()
        elif misfitting or health["adrift"]:
            if offsets_are_false(memory, memory.means):
                self._begin_again()
                return
            self._recover()
        elif not self._check(elapsed_s, thorough):
            self._begin_again()
            return
        self._was_lost = memory.sensors["lost_s"] > 0

        if thorough:
            self._age_sensors(self._unchecked_s)
            self._unchecked_s = 0.0
        self._drift.advance(elapsed_s, self._temperature_c, tuning.FASTEST_C_S * elapsed_s)
        if memory.head["quiet_s"] > tuning.AFTER_S:
            self._delays.learn()
        settling_s = tuning.SETTLE_S - self._experience_s
        memory.sensors["warming_up"] = WARMING_UP * (settling_s > 0)
        health["review_s"] = age_s + (settling_s if settling_s > 0 else tuning.REVIEW_S)
        if settling_s <= 0:
            memory.sensors["offset_variance"] = memory.offset_variance

    def _rest(self) -> None:
        """Learn the offsets anew from the still readings, with ω and α taken to be zero."""
        memory = self._memory
        self._drift.forget()
        memory.means[memory.readings] = memory.still_readings - memory.estimate[memory.offsets]
        fit_offsets(memory, float(memory.head["still_s"]), alpha_sd=0.0)
        self._set_spin(np.zeros(3), tuning.REST_RAD_S)
        self._level()
        self._mean_square_spin, self._mean_spin = [1.0, 1.0, 1.0], [0.0, 0.0, 0.0]
        self._follow_spin(0.0)
        memory.slow[:OMEGA_TERM] = *(memory.to_force @ memory.slow[memory.readings]), 0, 0, 0
        memory.head["unrest"], memory.health["misfit_s"] = 1, 0
        memory.sensors["lost_s"] = tuning.RECOVERY_S

    def _recover(self) -> None:
        """The estimate is lost. Try ω first, and then the offsets."""
        memory, span_s = self._memory, self._memory.health["last_step_s"]
        memory.health["misfit_s"] = 0
        self._last_spin = memory.estimate[OMEGA:TILT].copy()
        misfit = Misfit(memory, span_s)
        if memory.health["adrift"] and misfit.size < min(misfit.size_at_rest - 1, tuning.MISFIT):
            self._set_spin(self._last_spin, tuning.ADRIFT_RAD_S / 2)  # it was only uncertain
            return
        memory.sensors["lost_s"] = tuning.RECOVERY_S
        if memory.health["adrift"]:
            self._find_spin(misfit)
        elif not self._blame_spin(misfit):
            if not misfit.spinning:
                # The offsets are learnt anew from the rig file, so that nothing stays of what garbage has taught.
                self._drift.forget()
                self._set_spin(np.zeros(3))
                self._experience_s, misfit = 0.0, Misfit(memory, span_s)
            if misfit.spinning or misfit.size_at_rest > 2:
                self._widen_offsets(misfit, span_s)
            if not misfit.spinning:
                self._level()

    def _check(self, elapsed_s: float, thorough: bool) -> bool:
        """Look for an estimate that fits the readings and yet is wrong. Returns False if all must begin again."""
        memory = self._memory
        spinning = self._follow_spin(elapsed_s) > tuning.SUSPECT_RAD_S
        if (spinning and spin_is_false(memory)) or (thorough and offsets_are_false(memory, memory.slow)):
            return False
        upset = is_upset(memory)
        if upset and self._was_upset:
            self._level()
        self._was_upset = upset
        if thorough or is_still(memory) or any(memory.head["hidden_turn"].tolist()):
            self._hidden_turn.look()
        return True

    def _begin_again(self) -> None:
        """Nothing that has been learnt can be trusted."""
        memory = self._memory
        self._last_spin = np.zeros(3)
        memory.forget_sensors()
        memory.forget_motion()
        self._drift.forget()
        self._delays.forget()
        self._hidden_turn.forget()
        memory.sensors["lost_s"] = tuning.RECOVERY_S
        self._experience_s = self._reviewed_s = self._lost_for_s = 0.0
        self._spin_given = self._was_lost = self._was_upset = False
        self._mean_square_spin, self._mean_spin = [1.0, 1.0, 1.0], [0.0, 0.0, 0.0]

    def _open(self, span_s: float) -> None:
        """Take in the first step since a start, which the Kalman filter has left alone."""
        memory = self._memory
        memory.slow[:] = memory.means
        memory.health["opened"], memory.head["unrest"] = True, 3
        # So early, the noise has not been measured, and may be more than the rig file says.
        misfit = None if noise_explains(memory, span_s / 4) else Misfit(memory, span_s / 4)
        # Offsets that have been learnt are not given up for one step, which may lie in the middle of a hit.
        unlearnt = self._experience_s < tuning.SETTLE_S
        if misfit and misfit.size > tuning.MISFIT:
            if not self._blame_spin(misfit) and unlearnt:
                self._widen_offsets(misfit, span_s)
        elif unlearnt and not self._spin_given and memory.false_alpha() > tuning.USUAL_RAD_S2:
            fit_offsets(memory, span_s)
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
        memory = self._memory
        memory.estimate[OMEGA:TILT] = omega if omega @ self._last_spin >= 0 else -omega
        memory.unsettle(OMEGA, deviation)
        memory.head["recent_spin"] = omega @ omega
        memory.slow[OMEGA_TERM:READINGS] = 0

    def _widen_offsets(self, misfit: Misfit, span_s: float) -> None:
        """Widen the variance of the offsets to cover the misfit. A spin that explains most of the residuals stays."""
        memory = self._memory
        variance = 2 * misfit.offset_variance * (misfit.size / misfit.size_at_rest if misfit.spinning else 1)
        memory.covariance[memory.offsets, memory.offsets] += variance * np.diag(memory.variance)
        memory.sensors["offset_variance"] = variance
        self._experience_s = 0.0
        if not misfit.spinning and not self._spin_given:
            fit_offsets(memory, span_s)

    def _level(self) -> None:
        """Take the sensors' mean reading for gravity, unless it is nothing like it."""
        memory = self._memory
        x, y, z = (memory.to_force @ memory.means[memory.readings]).tolist()
        size = math.hypot(x, y, z)
        if not 0.3 * G < size < 3 * G:
            return
        attitude = (size - z, -y, x, 0.0) if size - z > 1e-6 * size else (0.0, 1.0, 0.0, 0.0)
        memory.now[ATTITUDE : ATTITUDE + 4] = [part / math.hypot(*attitude) for part in attitude]
        memory.estimate[TILT:OFFSETS] = 0
        memory.unsettle(TILT, tuning.START_TILT_RAD)
        memory.unsettle(VELOCITY, tuning.START_M_S)
        memory.head["lift"], memory.head["tilt_sd"] = -G, tuning.START_TILT_RAD * math.sqrt(2)

    def _follow_spin(self, elapsed_s: float) -> float:
        """Let ω range further about an axis that the head turns about, and freely if it keeps turning one way.

        Returns the speed of late, rad/s.
        """
        slow = self._memory.slow.tolist()
        rate = elapsed_s / (elapsed_s + tuning.OMEGA_MEMORY_S)
        for i in range(3):
            self._mean_square_spin[i] += rate * (min(slow[PRODUCTS + i], 9.0) - self._mean_square_spin[i])
            self._mean_spin[i] += rate * (slow[OMEGA_TERM + i] - self._mean_spin[i])
        least = tuning.OMEGA_NOISE_FLOOR + math.hypot(*self._mean_spin) ** 4
        self._memory.head["omega_noise"] = [least + tuning.OMEGA_NOISE_SHARE * spin for spin in self._mean_square_spin]
        return math.hypot(*slow[OMEGA_TERM : OMEGA_TERM + 3])

    def _age_sensors(self, elapsed_s: float) -> None:
        """Sensors drift, so variances grow back toward the rig file's. No hit teaches a shape far outside that."""
        memory = self._memory
        memory.variances += elapsed_s * self._walk * (memory.variances < memory.prior)
        np.minimum(np.maximum(memory.estimate, self._lowest), self._highest, out=memory.estimate)
