"""When the readings do not fit the estimate: is the head spinning, are the offsets wrong, or is a sensor dead?"""

import math

import numpy as np

from schemas.units import Floats, G
from streamer.motion.fused import tuning
from streamer.motion.fused.layout import OFFSETS, OMEGA, OMEGA_TERM, PRODUCTS, READINGS, TILT, UNKNOWNS
from streamer.motion.fused.state import State
from streamer.motion.result import FASTEST_RAD_S

_PRODUCT = [[0, 5, 4], [5, 1, 3], [4, 3, 2]]
_LARGEST_OFFSET_G = 20


class Misfit:
    """The residuals of the last step, in standard deviations of what noise and sensor errors would leave."""

    def __init__(self, state: State, span_s: float) -> None:
        residuals, means = state.equations[UNKNOWNS:], state.means
        by_channel, readings = residuals[:, state.readings], means[state.readings]
        gain_errors = np.diag(state.gain_variance * 3 * np.mean(readings[state.weight > 0] ** 2))
        covariance = by_channel @ (state.covariance[state.offsets, state.offsets] + gain_errors) @ by_channel.T
        variances, axes = np.linalg.eigh(covariance)
        whiten = axes.T / np.sqrt(np.abs(variances) + state.sensors["noise"] / span_s)[:, None]
        self._at_rest = whiten @ by_channel @ readings
        self._by_product = whiten @ residuals[:, PRODUCTS:READINGS]

        self.size = float(np.mean((whiten @ residuals @ means) ** 2))
        """The mean square, with ω as estimated."""
        self.size_at_rest = float(np.mean(self._at_rest**2))
        """The same, were ω zero."""
        self.spinning = self.size < 0.15 * self.size_at_rest
        """The estimated ω explains most of the residuals."""
        self.offset_variance = min(float(np.mean((by_channel @ readings) ** 2)), (_LARGEST_OFFSET_G * G) ** 2)
        """How large the offsets' errors would have to be, were ω zero."""

    def square_root(self) -> tuple[Floats, float]:
        """The ω, up to its sign, that best accounts for the residuals, and the mean square that it leaves.

        This is the paper's square root, refined by Gauss-Newton steps.
        """
        products = np.linalg.lstsq(self._by_product, -self._at_rest, rcond=0.01)[0]
        values, vectors = np.linalg.eigh(products[_PRODUCT])
        omega: Floats = vectors[:, -1] * np.sqrt(max(values[-1], 0))
        forms = self._by_product[:, _PRODUCT] * (1 + np.eye(3)) / 2
        for _ in range(4):
            jacobian = forms @ omega
            omega = omega - np.linalg.lstsq(2 * jacobian, self._at_rest + jacobian @ omega, rcond=0.01)[0]
        if not np.abs(omega).max() < FASTEST_RAD_S:
            return np.zeros(3), self.size_at_rest
        return omega, float(np.mean((self._at_rest + forms @ omega @ omega) ** 2))


def noise_explains(state: State, span_s: float) -> bool:
    """Whether noise alone accounts for the residuals of the last step. If so, a `Misfit` would find no misfit."""
    residuals = state.equations[UNKNOWNS:] @ state.means
    return bool(residuals @ residuals * span_s < tuning.MISFIT * len(residuals) * state.sensors["noise"])


def fit_offsets(state: State, span_s: float, alpha_sd: float = tuning.USUAL_RAD_S2) -> None:
    """Correct the offsets on the supposition that over the last step the head was nearly at rest.

    An offset of 1 g gives a false α of hundreds of rad/s². Left to the Kalman filter, ω would be far outside the
    reach of its derivatives before the first correction.
    """
    by_channel = state.equations[:, state.readings]
    noise = by_channel * state.variance @ by_channel.T * state.sensors["noise"] / span_s
    motion = np.repeat([G**2, alpha_sd**2, 0.05 * (alpha_sd / tuning.USUAL_RAD_S2) ** 2], [3, 3, state.residuals])
    cross_covariance = state.covariance[:, state.offsets] @ by_channel.T
    weights = np.linalg.pinv(by_channel @ cross_covariance[state.offsets] + noise + np.diag(motion), hermitian=True)
    innovation = by_channel @ state.means[state.readings]
    if innovation @ weights @ innovation > tuning.OUTLIER * state.channels:
        return  # it was far from rest
    gain = cross_covariance @ weights
    change = gain @ innovation
    state.estimate[OFFSETS:] += change[OFFSETS:]
    state.means[state.readings] -= change[state.offsets]
    state.slow[:] = state.means
    shrunk = state.covariance - gain @ cross_covariance.T
    state.covariance[:] = (shrunk + shrunk.T) / 2
    state.estimate[OMEGA:TILT] = state.head["recent_spin"] = 0
    state.reset_deviation(OMEGA, tuning.START_RAD_S)


def _distance(state: State, offsets: Floats) -> float:
    """The mean square of departures from the rig file's offsets, in standard deviations that allow for warming."""
    variances = state.prior[state.offsets] + state.variance * state.noise + state.gain_variance * G**2
    variances += (state.warming_rates * min(state.worn_s, tuning.DRIFT_S / 2)) ** 2
    return float(offsets**2 @ ((state.weight > 0) / variances) / (state.residuals + UNKNOWNS))


def _distance_at_rest(state: State, readings: Floats) -> float:
    """The same for the offsets that these raw readings would need, were they of gravity alone."""
    readings = readings - state.nominal[state.offsets]
    force = state.to_force @ readings
    return _distance(state, readings - state.directions @ force * G / (math.hypot(*force) + 1e-9))


def offsets_are_false(state: State, terms: Floats) -> bool:
    """Whether the learnt offsets are far from the rig file's, although those would do well for a head at rest."""
    offsets = state.estimate[state.offsets]
    distance = _distance(state, offsets - state.nominal[state.offsets])
    return distance > 2 and distance > 2 + 2 * _distance_at_rest(state, offsets + terms[state.readings])


def rest_is_likelier(state: State) -> bool:
    """Whether the readings are still and suit a head at rest, while the estimate turns without good reason.

    A turn about a level axis would move gravity. One about the vertical may be true, unless it follows a misfit.
    """
    x, y, z, *_, omega_x, omega_y, omega_z = state.slow[: OMEGA_TERM + 3].tolist()
    speed = math.hypot(omega_x, omega_y, omega_z)
    adrift = state.health["adrift"]
    if not is_still(state) or (speed < tuning.REST_RAD_S and not adrift):
        return False
    tipping = math.hypot(y * omega_z - z * omega_y, z * omega_x - x * omega_z, x * omega_y - y * omega_x) / G
    doubtful = state.sensors["doubt_s"] > 0 or tipping > tuning.REST_RAD_S + abs(state.head["omega_variance"]) ** 0.5
    return bool((doubtful or adrift) and _distance_at_rest(state, state.still_readings) < 3)


def is_upset(state: State) -> bool:
    """Whether the orientation is far from what gravity shows: upside down, or 20° off while the head rests."""
    x, y, z, *_, omega_x, omega_y, omega_z = state.slow[: OMEGA_TERM + 3].tolist()
    resting = is_still(state) and math.hypot(omega_x, omega_y, omega_z) < tuning.START_RAD_S
    return bool(-state.head["lift"] < max(tuning.LEAST_LIFT, resting * 0.94 * math.hypot(x, y, z)))


def is_still(state: State) -> bool:
    return bool(state.head["still_s"] > tuning.REST_S)


def numb_channels(state: State, terms: Floats) -> int:
    """The channels of a sensor that gives noise about zero while the others feel gravity, a bit for each."""
    readings = (terms[state.readings] + state.estimate[state.offsets] - state.middles).tolist()
    sizes = {sensor: math.hypot(*readings[3 * sensor : 3 * sensor + 3]) for sensor in state.whole_sensors}
    if numb := int(state.sensors["numb"]):
        return numb if sizes[numb.bit_length() // 3 - 1] < 0.5 * G else 0
    if len(sizes) < 3:
        return 0
    least, second, *_, most = sorted(sizes, key=sizes.__getitem__)
    alone = sizes[least] < 0.2 * G and sizes[second] > 0.6 * G and sizes[most] < 1.6 * sizes[second]
    channels = 0b111 << 3 * least
    return channels if alone and not channels & state.sensors["stuck"] else 0
