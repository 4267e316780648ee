"""What the published standard deviation must add for a turn that the filter cannot follow."""

import math

import numpy as np

from schemas.units import Floats
from streamer.motion.fused import tuning
from streamer.motion.fused.layout import OMEGA_TERM, PRODUCTS, READINGS, UNKNOWNS
from streamer.motion.fused.misfit import is_still
from streamer.motion.fused.state import State


class HiddenTurn:
    """Watches for a slow steady turn about the vertical, which the filter may have taken for a change of the offsets.

    Gravity does not show such a turn, and α shows only its start. But its centripetal force moves the residuals in
    one particular direction, where drift moves them in any. Its sign is unknown, so it goes into the published
    standard deviation and not into ω.
    """

    def __init__(self, state: State) -> None:
        self._state = state
        self.forget()

    def forget(self) -> None:
        self._left_out, self._looks = 0, 0
        self._usual: Floats = np.zeros(self._state.residuals)
        self._change: Floats = np.zeros(self._state.residuals)

    def look(self) -> None:
        state = self._state
        if state.health["left_out"] != self._left_out or state.residuals < 2:
            self.forget()
            self._left_out = state.health["left_out"]
            return
        if state.head["impact_s"] < tuning.CHECK_S:
            return
        equations = state.equations[UNKNOWNS:]
        # The residuals as they would be, had no offsets been learnt.
        residuals = equations @ state.slow + equations[:, state.readings] @ state.estimate[state.offsets]
        if self._looks:
            self._change += (residuals - self._usual - self._change) / 2

        x, y, z, *_, omega_x, omega_y, omega_z = state.slow[: OMEGA_TERM + 3].tolist()
        gravity = math.hypot(x, y, z) + 1e-9
        x, y, z = x / gravity, y / gravity, z / gravity
        pattern = equations[:, PRODUCTS:READINGS] @ (x * x, y * y, z * z, y * z, z * x, x * y)
        lever = math.sqrt(pattern @ pattern) + 1e-9
        along = -float(pattern @ self._change) / lever
        across = (self._change @ self._change - along**2) / (state.residuals - 1)
        noise = state.sensors["noise"] / (2 * tuning.STILL_S) * (1 / 3 + 1 / max(self._looks, 1))
        least = tuning.TURN_DEVIATIONS * math.sqrt(noise)
        shown = along > max(least, tuning.TURN_DEVIATIONS * math.sqrt(abs(across)))
        if not shown and (along < least / 2 or across > 4 * noise):
            self._looks = min(self._looks + 1, tuning.TURN_LOOKS)
            self._usual += (residuals - self._usual) / self._looks

        # Still readings are no proof against a turn too slow to show. Two standard deviations are to cover it.
        known = abs(x * omega_x + y * omega_y + z * omega_z)
        missing = math.sqrt(known**2 + (along if shown else least + max(along, 0)) / lever) - known
        if not shown:
            missing = min(0.6 * missing, tuning.START_RAD_S) * is_still(state)
        state.head["hidden_turn"] = (missing * x) ** 2, (missing * y) ** 2, (missing * z) ** 2
