"""The loop: ω and Q advance at every sample, and the Kalman filter corrects them after each step of many samples."""

import math

import numpy as np
from numpy.typing import NDArray

from schemas.rig import Rig
from schemas.units import Floats
from streamer.compiled import helper, kernel
from streamer.motion.fused import tuning
from streamer.motion.fused.algebra import square, turn
from streamer.motion.fused.consistency import ConsistencyCheck
from streamer.motion.fused.equations import linearise, of_readings, of_spin, solve
from streamer.motion.fused.health import allowed_share, choose_channels, find_clipped, judge, load_sample, take_in
from streamer.motion.fused.kalman import (
    level,
    measure,
    measure_noise,
    predict,
    summarise,
    time_stillness,
    unmodelled_variance,
    update,
)
from streamer.motion.fused.layout import (
    ALPHA,
    ATTITUDE,
    MOST_SENSORS,
    OMEGA,
    OMEGA_TERM,
    PRODUCTS,
    READINGS,
    SPECIFIC_FORCE,
    Filter,
    covariance_of,
)
from streamer.motion.fused.simd import SIMD_WIDTH, prefetch, simd
from streamer.motion.fused.state import State
from streamer.motion.result import Motion

FINISHED = -1


@helper
def may_alias(period_s: float) -> bool:
    return period_s > tuning.ALIASING_S / 4


@helper
def note_aliasing(f: Filter, last_alpha: tuple[float, float, float]) -> None:
    """A jolt that is sharper than the sampling is caught or missed by chance. It shows as a sudden jump in α.

    Noise and steady vibration make α jump too, but all the time, and the measured noise allows for them.
    """
    period_s, roughness = f.sensors.period_s, f.head.roughness
    slowness = square(square(period_s / tuning.ALIASING_S))
    share = tuning.ALIASING * slowness / (1 + slowness)
    rate = period_s / (period_s + min(f.head.age_s, tuning.STILL_S))
    for i in range(3):
        jump = square(f.now[ALPHA + i] - last_alpha[i])
        roughness[i] += rate * (jump - roughness[i])
        f.step.aliasing[i] += share * square(period_s) * max(0.0, jump - tuning.SUDDEN * roughness[i])


@helper
def integrate(f: Filter, period_s: float) -> None:
    """The paper's AO step: find q and α with the predicted ω, then advance ω and Q.

    Neither ω may be faster than this sample's centripetal force allows. α depends on ω², so without that bound an
    error in one could drive both to infinity.
    """
    estimate, now, half_s = f.estimate, f.now, 0.5 * period_s
    x, y, z = estimate[OMEGA], estimate[OMEGA + 1], estimate[OMEGA + 2]
    dx, dy, dz = half_s * now[ALPHA], half_s * now[ALPHA + 1], half_s * now[ALPHA + 2]
    ahead_x, ahead_y, ahead_z = x + 2 * dx, y + 2 * dy, z + 2 * dz
    share = allowed_share(f, ahead_x, ahead_y, ahead_z)
    a, b, c = share * ahead_x, share * ahead_y, share * ahead_z
    now[PRODUCTS], now[PRODUCTS + 1], now[PRODUCTS + 2] = a * a, b * b, c * c
    now[PRODUCTS + 3], now[PRODUCTS + 4], now[PRODUCTS + 5] = b * c, c * a, a * b
    last_alpha = now[ALPHA], now[ALPHA + 1], now[ALPHA + 2]
    # q and α. The vector's last two elements fall on ω, which is set below.
    now[simd(SPECIFIC_FORCE)] = of_readings(f, 0) + of_spin(f, 0, a, b, c)
    if may_alias(period_s):
        note_aliasing(f, last_alpha)
    turn(now, half_s * (x + a), half_s * (y + b), half_s * (z + c))

    x, y, z = x + dx + half_s * now[ALPHA], y + dy + half_s * now[ALPHA + 1], z + dz + half_s * now[ALPHA + 2]
    share = allowed_share(f, x, y, z)
    if share < 1:
        x, y, z = share * x, share * y, share * z
        f.step.omega_error += tuning.MOST_ERROR_RAD_S
        f.step.spoilt, f.sensors.lost_s = 1, tuning.RECOVERY_S
    now[OMEGA_TERM], now[OMEGA_TERM + 1], now[OMEGA_TERM + 2] = x, y, z
    estimate[OMEGA], estimate[OMEGA + 1], estimate[OMEGA + 2] = x, y, z
    for term in range(READINGS):
        f.total[term] += now[term]


@helper
def count_sample(f: Filter, period_s: float) -> None:
    """Steps are quick at a start, around loud samples, and while the head turns fast."""
    step, head = f.step, f.head
    step.samples += 1
    step.span_s += period_s
    head.age_s += period_s
    head.quiet_s += period_s
    head.impact_s += period_s
    span_s, spin = step.span_s + 0.5 * period_s, f.now[PRODUCTS] + f.now[PRODUCTS + 1] + f.now[PRODUCTS + 2]
    struck = head.quiet_s < tuning.AFTER_S + tuning.QUICK_STEP_S
    hurried = not f.health.opened or struck or spin * square(span_s) > square(tuning.STEP_TURN_RAD)
    step.over = span_s >= (tuning.QUICK_STEP_S if hurried else tuning.STEP_S)


@helper
def fetch_ahead(f: Filter, covariance: Floats, rate_hz: float) -> None:
    """Where many filters take turns, P has left the cache since the last step. Each sample brings back a row."""
    row = len(covariance) - (tuning.STEP_S - f.step.span_s) * rate_hz
    if 0 <= row < len(covariance):
        for j in range(0, f.rig.state_width, SIMD_WIDTH):
            prefetch(covariance, (int(row), simd(j)))


@helper
def step_is_over(f: Filter, spoilt_by_clipping: int) -> bool:
    """A step ends early where the channels in use are about to change, so that it has one set of equations."""
    changing = spoilt_by_clipping | f.sensors.stuck | f.sensors.numb != f.health.left_out
    return bool(f.step.over or (changing and f.health.opened and f.step.span_s >= tuning.SHORTEST_STEP_S))


@helper
def end_step(f: Filter) -> bool:
    """Begin the next step. Returns whether the consistency check must run first."""
    step, head, health = f.step, f.head, f.health
    step.samples = step.spoilt = step.over = 0
    step.span_s = step.omega_error = step.steepness = step.aliasing[0] = step.aliasing[1] = step.aliasing[2] = 0.0
    # An alert should not wait for a check that can wait itself.
    due = head.age_s > health.check_s + tuning.CHECK_S * (head.impact_s < tuning.HOLD_S)
    return bool(due or not health.opened or health.diverged or health.adrift or health.misfit_s > tuning.MISFIT_S)


@helper
def deviation(f: Filter, covariance: Floats, axis: int) -> float:
    """The standard deviation of ω that is published."""
    variance = abs(covariance[OMEGA + axis, OMEGA + axis]) + unmodelled_variance(f, axis) + f.head.hidden_turn[axis]
    return math.sqrt(variance)


@kernel
def advance(
    record: NDArray[np.void],
    readings: Floats,
    first: int,
    period_s: float,
    orientations: Floats,
    vectors: Floats,
    tilt_sds: Floats,
    quality: NDArray[np.uint8],
) -> int:
    """Fill the outputs from sample `first` on. Returns FINISHED, or the sample before which a check is due.

    `readings` is (n, channels). `vectors` (4, n, 3) takes q, α, ω and the standard deviation of ω.
    """
    f: Filter = record[0]
    f.sensors.period_s, covariance = period_s, covariance_of(f)
    deviations = 0.0, 0.0, 0.0
    for n in range(max(first, 0), len(readings)):  # `max` spares each use of n the test for a negative index
        load_sample(f, readings, n)
        clipped, spoilt_by_clipping = find_clipped(f)
        if step_is_over(f, spoilt_by_clipping):
            summarise(f, covariance)
            time_stillness(f)
            if f.health.opened:  # the first step since a start is left to the consistency check
                by_state = linearise(f)
                predict(f, covariance, by_state)
                jacobian, innovations, variances = measure(f, covariance, by_state)
                measure_noise(f)
                level(f, covariance, update(f, covariance, jacobian, innovations, variances))
            if end_step(f):
                return n

        loud = take_in(f, clipped)
        choose_channels(f, clipped, spoilt_by_clipping)
        if not f.health.solved:
            solve(f)
        integrate(f, period_s * (f.head.age_s > 0))  # the first sample has the initial state
        quality[n], tilt_sds[n] = judge(f, clipped, loud), f.head.tilt_sd
        if n == first or not f.step.samples or f.step.spoilt or may_alias(period_s):  # else they are as they were
            deviations = deviation(f, covariance, 0), deviation(f, covariance, 1), deviation(f, covariance, 2)
        for i in range(4):
            orientations[n, i] = f.now[ATTITUDE + i]
        for i in range(3):
            vectors[0, n, i], vectors[1, n, i] = f.now[SPECIFIC_FORCE + i], f.now[ALPHA + i]
            vectors[2, n, i] = f.now[OMEGA_TERM + i]
            vectors[3, n, i] = deviations[i]
        count_sample(f, period_s)
        fetch_ahead(f, covariance, 1 / period_s)
    return FINISHED


class FusedFilter:
    """`fused` for one rig. The first sample has Q = I and the given angular velocity (rad/s), or none."""

    def __init__(self, rig: Rig, angular_velocity: Floats | None = None) -> None:
        self._state = State(rig)
        self._state.forget_motion(angular_velocity)
        self._check = ConsistencyCheck(self._state, rig, angular_velocity is not None)
        self._shelved_with: tuple[int, ...] | None = None
        """The faulty sensors, for as long as the state is shelved."""

    @property
    def faulty_sensors(self) -> tuple[int, ...]:
        """The sensors, counted from 0, of which a channel is left out."""
        if self._shelved_with is not None:
            return self._shelved_with
        sensors = self._state.sensors
        faulty = int(sensors["stuck"] | sensors["numb"])
        return tuple(sensor for sensor in range(MOST_SENSORS) if faulty >> 3 * sensor & 0b111) if faulty else ()

    def shelve(self) -> None:
        """Take less memory until the next call. Nothing is forgotten."""
        if self._shelved_with is None:
            self._shelved_with = self.faulty_sensors
            self._state.shelve()

    def restart(self) -> None:
        """Forget the motion, and keep what has been learnt of the sensors."""
        self._unshelve()
        if self._state.head["age_s"]:
            self._check.restart()

    def update(self, readings: Floats, period_s: float, temperature_c: float | None) -> Motion:
        """Advance by `readings`: (n, sensors, 3), C-contiguous float64, m/s² in each sensor's own axes."""
        self._unshelve()
        state, n = self._state, len(readings)
        orientation, vectors, tilt_sd, quality = np.empty((n, 4)), np.empty((4, n, 3)), np.empty(n), np.empty(n, "B")
        flat, done = readings.reshape(n, state.channels), 0
        self._check.note_temperature(temperature_c)
        while True:
            done = advance(state.record, flat, done, float(period_s), orientation, vectors, tilt_sd, quality)
            if done == FINISHED:
                return Motion(orientation, vectors[2], vectors[1], vectors[0], quality, vectors[3], tilt_sd)
            self._check.run()

    def _unshelve(self) -> None:
        if self._shelved_with is not None:
            self._shelved_with = None
            self._state.unshelve()
