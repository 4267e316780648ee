"""One step of the extended Kalman filter, on the means of the samples since the step before.

docs/fused.md has the equations. The kernel calls `summarise`, `predict`, `measure`, `update` and `level` in turn.
The matrices of a step are made afresh, so that all filters work in the same few cached pages.
"""

import math

from schemas.units import Floats, G
from streamer.compiled import helper
from streamer.motion.fused import tuning
from streamer.motion.fused.algebra import (
    add,
    add_product,
    dot,
    levi_civita,
    mirror,
    scale,
    square,
    turn,
    zero_matrix,
)
from streamer.motion.fused.equations import alpha_noise, shape_of
from streamer.motion.fused.layout import (
    ALPHA,
    ATTITUDE,
    MOST_TERMS,
    MOTION_STATES,
    OFFSETS,
    OMEGA,
    OMEGA_TERM,
    READINGS,
    SHAPE_STATES,
    SPECIFIC_FORCE,
    TILT,
    UNKNOWNS,
    VELOCITY,
    Filter,
)
from streamer.motion.fused.simd import SIMD_WIDTH, keep_rolled, ones, simd, simd_zeros, total

IGNORED = 1e30
"""The variance of a measurement that is not to be used."""

_ABSURD = 1e6


@helper
def summarise(f: Filter, covariance: Floats) -> None:
    """Take the means of the step, and note how lively the head is."""
    step, head, means, slow = f.step, f.head, f.means, f.slow
    span_s = f.health.last_step_s = step.span_s
    rate = span_s / (span_s + tuning.STILL_S)
    for term in range(READINGS + f.rig.channels):
        keep_rolled()
        means[term] = f.total[term] / step.samples
    change = 0.0
    for c in range(0, f.rig.channels, SIMD_WIDTH):
        at, readings = simd(c), simd(READINGS + c)
        weight = f.channel.weight[at] * ones(~f.health.left_out >> c)
        departure, rise = weight * (means[readings] - slow[readings]), weight * (f.now[readings] - f.step_start[at])
        change += total(departure * departure)
        step.steepness += (head.quiet_s < span_s) * total(rise * rise)
        f.step_start[at] = f.now[readings]
    for term in range(0, MOST_TERMS, SIMD_WIDTH):
        at = simd(term)
        slow[at] += rate * (means[at] - slow[at])
        f.total[at] = simd_zeros()
    noise = f.sensors.noise * (f.rig.residuals + UNKNOWNS)
    head.unrest += rate * (min(change * span_s / noise, 30.0) - head.unrest)

    w, spin, squared_change, variance = means[ATTITUDE], 0.0, 0.0, 0.0
    for i in range(3):
        velocity_change = 0.0
        for j in range(3):
            k, sign, _ = levi_civita(i, j)
            half = means[ATTITUDE + 1 + i] * means[ATTITUDE + 1 + j]
            half += (w * w - 0.5) * (i == j) - sign * w * means[ATTITUDE + 1 + k]
            step.rotation[i, j] = 2 * half
            velocity_change += 2 * half * means[SPECIFIC_FORCE + j] * span_s
        step.velocity_change[i] = velocity_change
        squared_change += square(velocity_change)
        spin += square(means[OMEGA_TERM + i])
        variance += covariance[OMEGA + i, OMEGA + i]
    head.omega_variance = variance
    spin -= tuning.CERTAIN_VARIANCES * variance
    head.recent_spin = max(spin, head.recent_spin * tuning.SPIN_HOLD_S / (span_s + tuning.SPIN_HOLD_S))
    jolt = max(0.0, math.sqrt(squared_change) - tuning.JOLT_M_S2 * span_s)
    head.jolt_m_s = min(head.jolt_m_s * tuning.JOLT_S / (span_s + tuning.JOLT_S) + jolt, 20.0)
    if not jolt:
        head.lift += rate * (step.velocity_change[2] / span_s - head.lift)


@helper
def time_stillness(f: Filter) -> None:
    """Time how long the readings have not changed. It draws on nothing learnt, so it holds when the filter is lost."""
    head, span_s, change = f.head, f.step.span_s, 0.0
    for c in range(0, f.rig.channels, SIMD_WIDTH):
        departure = f.channel.weight[simd(c)] * _from_still(f, c)
        change += total(departure * departure)
    allowed = tuning.STILL_VARIANCES * f.rig.noise * (f.rig.residuals + UNKNOWNS) * (span_s + head.still_s)
    head.still_s = span_s + head.still_s * (change * span_s * head.still_s < allowed)
    for c in range(0, f.rig.channels, SIMD_WIDTH):
        f.still_readings[simd(c)] += span_s / head.still_s * _from_still(f, c)


@helper
def _from_still(f: Filter, first: int) -> Floats:
    """How far the step's mean readings, from channel `first` on, are from the still ones."""
    offsets: Floats = f.estimate[simd(OFFSETS + first)]
    departure: Floats = f.means[simd(READINGS + first)] + offsets - f.still_readings[simd(first)]
    return departure


@helper
def measure_noise(f: Filter) -> None:
    """Noise changes the residuals from one step to the next, and an error of the estimate hardly does."""
    sensors, residuals, scatter = f.sensors, f.rig.channels - UNKNOWNS, 0.0
    for m in range(residuals):
        residual = dot(f.equations[UNKNOWNS + m], f.means)
        scatter += square(residual - f.step_residuals[m])
        f.step_residuals[m] = residual
    if sensors.steps and f.head.quiet_s > tuning.HOLD_S and not f.step.spoilt:
        shown = min(scatter * f.step.span_s / (2 * f.rig.residuals), 10 * sensors.noise)
        sensors.residual_noise += (shown - sensors.residual_noise) / min(sensors.steps, tuning.NOISE_STEPS)
        sensors.noise = max(f.rig.noise, 0.85 * sensors.residual_noise)
    sensors.steps += 1


@helper
def unmodelled_variance(f: Filter, axis: int) -> float:
    """What aliasing, clipping and knocks have added to the variance of ω in the step so far."""
    return min(f.step.aliasing[axis] + square(f.step.omega_error), square(tuning.MOST_ERROR_RAD_S))


@helper
def predict(f: Filter, covariance: Floats, by_state: Floats) -> None:
    """P ← F P Fᵀ + Q. Errors in α become errors in ω, then in tilt, then in velocity.

    Of x, only the velocity is left to advance: ω and the orientation have advanced with each sample.
    """
    x, step, span_s, states, width = f.estimate, f.step, f.step.span_s, f.rig.states, f.rig.state_width

    # The rows of F for the motion. The others are those of I.
    transition = zero_matrix(MOTION_STATES, width)
    for i in range(MOTION_STATES):
        transition[i, i] = 1.0
    for j in range(3):
        add(transition[OMEGA + j], -span_s, by_state[ALPHA + j])
        x[VELOCITY + j] += step.velocity_change[j] + G * span_s * (j == 2)
        for i in range(3):
            k, sign, _ = levi_civita(i, j)
            swept, tipped = span_s * step.rotation[i, j], sign * step.velocity_change[k]
            transition[TILT + i, OMEGA + j] = swept
            # In a spin, an error of ω circles. To first order alone it would also grow.
            for via in range(3):
                twice = by_state[ALPHA + j, OMEGA + via] * by_state[ALPHA + via, OMEGA + i]
                transition[OMEGA + j, OMEGA + i] += 0.5 * square(span_s) * twice
            add(transition[VELOCITY + i], -swept, by_state[SPECIFIC_FORCE + j])
            transition[VELOCITY + i, TILT + j] += tipped
            x[VELOCITY + i] += tipped * x[TILT + j]
    # Nothing observes the heading, so only its recent error is kept.
    transition[TILT + 2, TILT + 2] = tuning.HEADING_S / (span_s + tuning.HEADING_S)

    # F P Fᵀ.
    propagated = zero_matrix(MOTION_STATES, width)
    add_product(propagated, 1.0, transition[:, :states], covariance)
    for i in range(MOTION_STATES):
        for j in range(0, width, SIMD_WIDTH):
            covariance[i, simd(j)] = propagated[i, simd(j)]
        for j in range(i + 1):
            covariance[i, j] = covariance[j, i] = dot(propagated[j], transition[i])
    mirror(covariance, MOTION_STATES, states, 0, MOTION_STATES)

    # Q.
    for i in range(3):
        for j in range(3):
            covariance[OMEGA + i, OMEGA + j] += alpha_noise(f, i, j) * f.sensors.noise * span_s
        unsampled = min(abs(f.means[ALPHA + i]) * span_s / square(float(step.samples)), tuning.MOST_ERROR_RAD_S)
        covariance[OMEGA + i, OMEGA + i] += tuning.ROUGHNESS * square(unsampled) + unmodelled_variance(f, i)
        covariance[VELOCITY + i, VELOCITY + i] += (tuning.SPRINT + tuning.JOLT_SHARE * square(f.head.jolt_m_s)) * span_s


@helper
def measure(f: Filter, covariance: Floats, by_state: Floats) -> tuple[Floats, Floats, Floats]:
    """H, the innovations and R's diagonal. The residuals should be zero. So, roughly, should ω and the velocity."""
    x, step, head, sensors = f.estimate, f.step, f.head, f.sensors
    span_s, residuals = step.span_s, f.rig.channels - UNKNOWNS
    jacobian, columns = zero_matrix(f.rig.channels, f.rig.state_width), zero_matrix(2, f.rig.channels)
    innovations, variances = columns[0], columns[1]
    lag_s = 0.5 * span_s * (1 - 1 / step.samples)  # x holds ω at the end of the step, and the means are of its middle
    mistimed = sensors.delay_variance * step.steepness / (f.rig.channels * square(float(step.samples)))
    for m in range(residuals):
        equation = f.equations[UNKNOWNS + m]
        add(jacobian[m], 1.0, by_state[UNKNOWNS + m])
        innovations[m], curvature = dot(equation, f.means), 0.0
        for i in range(3):
            add(jacobian[m], lag_s * by_state[UNKNOWNS + m, OMEGA + i], by_state[ALPHA + i])
            for j in range(3):
                # The residuals are quadratic in ω, which their Jacobian misses while ω is uncertain.
                _, _, product = levi_civita(i, j)
                weight = equation[product] * (1.0 if i == j else 0.5)
                curvature += 2 * square(weight) * covariance[OMEGA + i, OMEGA + i] * covariance[OMEGA + j, OMEGA + j]
        noise = sensors.noise + curvature * (span_s + tuning.CURVATURE_S)
        variances[m] = noise / span_s + mistimed + IGNORED * step.spoilt

    awake = min(1.0, tuning.STILL_SHARE + square(max(0.0, head.unrest - tuning.STILL_UNREST)))
    circling = square(f.slow[OMEGA_TERM]) + square(f.slow[OMEGA_TERM + 1]) + square(f.slow[OMEGA_TERM + 2])
    # Readings are still in a steady turn too, so stillness means rest only as far as the estimate allows.
    certain = max(0.0, circling - tuning.CERTAIN_VARIANCES * head.omega_variance)
    steady = (1 - awake) * tuning.STEADY_RELEASE * square(certain)
    sway = tuning.SWAY + tuning.SWAY_SPIN * circling + IGNORED * (head.lift > -tuning.LEAST_LIFT)
    for i in range(3):
        m = residuals + i
        jacobian[m, OMEGA + i] = jacobian[m + 3, VELOCITY + i] = 1.0
        innovations[m], innovations[m + 3] = -x[OMEGA + i], -x[VELOCITY + i]
        turning = awake * head.omega_noise[i] + steady + tuning.SPIN_RELEASE * square(head.recent_spin)
        variances[m] = turning / span_s
        variances[m + 3] = (sway + tuning.HEAVE * (i == 2)) / span_s
    return jacobian, innovations, variances


@helper
def update(f: Filter, covariance: Floats, jacobian: Floats, innovations: Floats, variances: Floats) -> Floats:
    """x ← x + K (z − h(x)) and P ← P − K H P, taking in the measurements one after another. Returns K (z − h(x))."""
    step, head, health = f.step, f.head, f.health
    count, residuals, states, width = f.rig.channels, f.rig.channels - UNKNOWNS, f.rig.states, f.rig.state_width
    correction: Floats = zero_matrix(1, width)[0]
    cross = zero_matrix(count, width)
    add_product(cross, 1.0, jacobian[:, :states], covariance)  # H P, which becomes L⁻¹ H P, where L Lᵀ = H P Hᵀ + R
    misfit = 0.0
    for m in range(count):
        for earlier in range(m):
            add(cross[m], -dot(jacobian[m], cross[earlier]), cross[earlier])
        innovation = innovations[m] - dot(jacobian[m], correction)
        variance = dot(jacobian[m], cross[m]) + variances[m]
        if m < residuals:
            misfit += square(innovation) / (variance * f.rig.residuals)
        deviation = math.sqrt(max(variance, square(innovation) / tuning.OUTLIER))
        scale(cross[m], 1 / deviation)
        add(correction, innovation / deviation, cross[m])

    fits = misfit < tuning.MISFIT
    if not step.spoilt:
        health.misfit_s = 0.0 if fits else health.misfit_s + step.span_s
        if fits and head.omega_variance < square(tuning.ADRIFT_RAD_S):
            f.sensors.lost_s = max(0.0, f.sensors.lost_s - step.span_s)
    f.sensors.doubt_s = f.sensors.doubt_s - step.span_s if fits and not step.spoilt else tuning.DOUBT_S
    health.adrift = not step.spoilt and head.omega_variance > square(tuning.ADRIFT_RAD_S)
    health.diverged = not dot(correction, correction) < _ABSURD

    # In gentle motion, the pull of ω and the velocity toward zero would pass for sensors that read too high. So the
    # shape is learnt only in violent motion.
    violent = head.quiet_s < step.span_s or head.recent_spin > square(tuning.LEARN_RAD_S)
    learning = violent and fits and not step.spoilt
    health.solved &= not learning
    first_held = f.rig.first_shape
    last_held = first_held if learning else first_held + SHAPE_STATES * (count // 3)
    if not learning:
        _pass_to_offsets(f, covariance, cross, correction)
    for first, last in ((0, first_held), (last_held, states)):
        for i in range(first, last):
            keep_rolled()
            f.estimate[i] += correction[i]
        add_product(covariance[first:], -1.0, cross[:, first:last].T, cross)
        mirror(covariance, first_held, last_held, first, last)
    return correction


@helper
def _pass_to_offsets(f: Filter, covariance: Floats, cross: Floats, correction: Floats) -> None:
    """Give each offset what the withheld correction of its channel's gain would have made of gravity.

    A plain Schmidt filter drops that correction. The error that a gain makes of gravity would then stay in α for
    good, and the larger `gain_error`, the more of every error would be dropped with it.

    With D the gain that is withheld, less that which is added, the covariance is that of a full update plus DᵀD.
    """
    count, first = f.rig.channels, f.rig.first_shape
    withheld = zero_matrix(count, f.rig.state_width)
    for m in range(count):
        for i in range(first, first + SHAPE_STATES * (count // 3)):
            keep_rolled()
            withheld[m, i] = cross[m, i]
    x, y, z = f.slow[SPECIFIC_FORCE], f.slow[SPECIFIC_FORCE + 1], f.slow[SPECIFIC_FORCE + 2]
    for c in range(count):
        _, d = shape_of(f, c)
        f.estimate[OFFSETS + c] += x * correction[d] + y * correction[d + 1] + z * correction[d + 2]
        for m in range(count):
            keep_rolled()
            withheld[m, OFFSETS + c] = -(x * cross[m, d] + y * cross[m, d + 1] + z * cross[m, d + 2])
    add_product(covariance[OFFSETS:], 1.0, withheld[:, OFFSETS : OFFSETS + count].T, withheld)


@helper
def level(f: Filter, covariance: Floats, correction: Floats) -> None:
    """Turn the published orientation by some of what it owes.

    During an impact, users want the turn since its start. So errors from before it wait until it is over.
    """
    x, head, rotation, span_s = f.estimate, f.head, f.step.rotation, f.step.span_s
    holding = head.impact_s < tuning.HOLD_S
    share = 0.0 if holding else span_s / (span_s + tuning.LEVEL_S)
    about_x = about_y = about_z = 0.0
    for i in range(3):
        angle = share * x[TILT + i]
        for j in range(3):
            angle += holding * head.impact_s * rotation[i, j] * correction[OMEGA + j]
        x[TILT + i] -= angle
        about_x += angle * rotation[i, 0]
        about_y += angle * rotation[i, 1]
        about_z += angle * rotation[i, 2]
    turn(f.now, about_x, about_y, about_z)
    variance = covariance[TILT, TILT] + covariance[TILT + 1, TILT + 1]
    head.tilt_sd = min(math.sqrt(abs(variance) + square(x[TILT]) + square(x[TILT + 1])), math.pi)
