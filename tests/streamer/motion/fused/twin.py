"""The kernel of `fused` again, in plain numpy with whole matrices. Read it beside docs/fused.md.

It shares the kernel's record, so that the same check serves both. It also borrows the kernel's bookkeeping of
which channels to believe and how lively the head is, which runs as ordinary Python here.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from schemas.units import G
from streamer.motion.fused import tuning
from streamer.motion.fused.equations import INDISPENSABLE, adopt
from streamer.motion.fused.filter import FINISHED, count_sample, end_step, note_aliasing, step_is_over
from streamer.motion.fused.health import allowed_share, choose_channels, find_clipped, judge, load_sample, take_in
from streamer.motion.fused.kalman import IGNORED, measure_noise, summarise, time_stillness
from streamer.motion.fused.layout import ATTITUDE, OFFSETS, PRODUCTS, READINGS, covariance_of

OMEGA, TILT, VELOCITY = slice(0, 3), slice(3, 6), slice(6, 9)
ROWS, COLUMNS = [0, 1, 2, 1, 2, 0], [0, 1, 2, 2, 0, 1]  # of each product in ωωᵀ
BASIS = np.zeros((6, 3, 3))
BASIS[range(6), ROWS, COLUMNS] = BASIS[range(6), COLUMNS, ROWS] = 1


def cross(vector):
    return np.cross(np.eye(3), vector)


def expected(f, x, q, alpha, outer):
    """What each channel should read, less its offset: d·(q + α × p + ω × (ω × p)), where `outer` is ωωᵀ."""
    shape = x[f.rig.first_shape :][: 4 * f.rig.channels].reshape(-1, 4, 3)
    felt = q + shape[:, 0] @ (cross(alpha) + outer - np.trace(outer) * np.eye(3)).T
    return np.einsum("sci,si->sc", shape[:, 1:], felt).ravel()


def solve(f):
    """Least squares for q and α, and the residuals, without the channels that are left out."""
    n, x, health = f.rig.channels, f.estimate, f.health
    T, health.indispensable = f.projection[:n, :n].copy(), 0
    last = f.rig.widest & ~(f.sensors.stuck | f.sensors.numb)
    for c in sorted((c for c in range(n) if health.left_out >> c & 1), key=lambda c: last >> c & 1):
        if T[6:, c] @ T[6:, c] > INDISPENSABLE:
            T -= np.outer(T[:, c], T[6:, c] @ T[6:]) / (T[6:, c] @ T[6:, c])
        else:
            health.indispensable |= 1 << c
    A = np.column_stack([expected(f, x, *np.split(unit, 2), np.zeros((3, 3))) for unit in np.eye(6)])
    C = np.column_stack([expected(f, x, np.zeros(3), np.zeros(3), outer) for outer in BASIS])
    fit = np.linalg.solve(T[:6] @ A, T[:6])
    combine = np.vstack([fit, T[6:] - T[6:] @ A @ fit])
    adopt(f, np.hstack([np.zeros((n, PRODUCTS)), -combine @ C, combine]))
    health.lever_m = np.sqrt(4.5 / np.sum(fit[3:] ** 2 * f.channel.variance[:n]))
    health.solved, health.loud_run = 1, 0


def integrate(f, period_s):
    """The trapezoidal rule, with the centripetal force from ω as predicted by the last α."""
    omega, last_alpha = f.estimate[OMEGA].copy(), f.now[3:6].copy()
    predicted = omega + period_s * last_alpha
    predicted *= allowed_share(f, *predicted)
    f.now[PRODUCTS:READINGS] = predicted[ROWS] * predicted[COLUMNS]
    f.now[:6] = f.equations[:6] @ f.now
    turn(f, period_s * (omega + predicted) / 2)
    if period_s > tuning.ALIASING_S / 4:
        note_aliasing(f, last_alpha)

    omega += period_s * (last_alpha + f.now[3:6]) / 2
    if (share := allowed_share(f, *omega)) < 1:
        f.step.omega_error += tuning.MOST_ERROR_RAD_S
        f.step.spoilt, f.sensors.lost_s = 1, tuning.RECOVERY_S
    f.estimate[OMEGA] = f.now[6:9] = share * omega
    f.total[:READINGS] += f.now[:READINGS]


def unmodelled(f):
    return np.minimum(f.step.aliasing + f.step.omega_error**2, tuning.MOST_ERROR_RAD_S**2)


def turn(f, rotation_vector):
    attitude = Rotation.from_quat(f.now[ATTITUDE:PRODUCTS], scalar_first=True) * Rotation.from_rotvec(rotation_vector)
    f.now[ATTITUDE:PRODUCTS] = attitude.as_quat(scalar_first=True)


def equation_jacobian(f):
    """How q, α and the residuals fall as each part of x rises, by complex-step differentiation."""
    n, x, omega = f.rig.channels, f.estimate[: f.rig.states], f.means[6:9]
    outer = np.tensordot(f.means[PRODUCTS:READINGS], BASIS, 1)
    columns = []
    for nudge in 1e-20j * np.eye(len(x)):
        nudged = outer + np.outer(omega, nudge[OMEGA]) + np.outer(nudge[OMEGA], omega)
        columns.append(expected(f, x + nudge, f.means[:3], f.means[3:6], nudged) + nudge[OFFSETS : OFFSETS + n])
    return f.equations[:n, READINGS : READINGS + n] @ np.transpose(columns).imag * 1e20


def predict(f, x, P, J):
    dt, rotation, pushed = f.step.span_s, f.step.rotation, f.step.velocity_change
    F = np.eye(len(x))
    F[OMEGA] -= dt * J[3:6]
    F[OMEGA, OMEGA] += dt**2 / 2 * J[3:6, OMEGA] @ J[3:6, OMEGA]
    F[TILT, OMEGA] = dt * rotation
    F[5, 5] = tuning.HEADING_S / (dt + tuning.HEADING_S)
    F[VELOCITY] -= dt * rotation @ J[:3]
    F[VELOCITY, TILT] = -cross(pushed)
    x[VELOCITY] += pushed + np.cross(x[TILT], pushed) + [0, 0, G * dt]

    Q = np.zeros_like(P)
    to_alpha = f.equations[3:6, READINGS:][:, : f.rig.channels] * np.sqrt(f.channel.variance[: f.rig.channels])
    Q[OMEGA, OMEGA] = to_alpha @ to_alpha.T * f.sensors.noise * dt + np.diag(unmodelled(f))
    unsampled = np.minimum(np.abs(f.means[3:6]) * dt / f.step.samples**2, tuning.MOST_ERROR_RAD_S)
    Q[OMEGA, OMEGA] += tuning.ROUGHNESS * np.diag(unsampled**2)
    Q[VELOCITY, VELOCITY] = (tuning.SPRINT + tuning.JOLT_SHARE * f.head.jolt_m_s**2) * dt * np.eye(3)
    P[:] = F @ P @ F.T + Q


def measure(f, x, P, J):
    """H, the innovations and the diagonal of R: first for the residuals, then for ω and the velocity."""
    dt, head, equations = f.step.span_s, f.head, f.equations[6 : f.rig.channels]
    lag_s = dt * (1 - 1 / f.step.samples) / 2
    H = np.vstack([J[6:] + lag_s * J[6:, OMEGA] @ J[3:6], np.eye(len(x))[OMEGA], np.eye(len(x))[VELOCITY]])
    innovations = np.concatenate([equations @ f.means, -x[OMEGA], -x[VELOCITY]])

    forms = np.tensordot(equations[:, PRODUCTS:READINGS], BASIS, 1) * (1 + np.eye(3)) / 2
    curvature = 2 * forms**2 @ np.diag(P)[OMEGA] @ np.diag(P)[OMEGA]
    mistimed = f.sensors.delay_variance * f.step.steepness / (f.rig.channels * f.step.samples**2)
    residuals = f.sensors.noise + curvature * (dt + tuning.CURVATURE_S) + dt * (mistimed + IGNORED * f.step.spoilt)
    awake = min(1, tuning.STILL_SHARE + max(0, head.unrest - tuning.STILL_UNREST) ** 2)
    circling = f.slow[6:9] @ f.slow[6:9]
    steady = tuning.STEADY_RELEASE * max(0, circling - tuning.CERTAIN_VARIANCES * head.omega_variance) ** 2
    turning = awake * head.omega_noise + (1 - awake) * steady + tuning.SPIN_RELEASE * head.recent_spin**2
    sway = tuning.SWAY + tuning.SWAY_SPIN * circling + IGNORED * (head.lift > -tuning.LEAST_LIFT)
    return H, innovations, np.concatenate([residuals, turning, sway + tuning.HEAVE * np.eye(3)[2]]) / dt


def update(f, x, P, H, innovations, R):
    """The textbook update, one measurement at a time so that each outlier can be given less weight."""
    correction, updated, misfits = np.zeros(len(x)), P.copy(), []
    for h, innovation, r in zip(H, innovations, R, strict=True):
        left = innovation - h @ correction
        S = h @ updated @ h + r
        misfits.append(left**2 / S)
        K = updated @ h / max(S, left**2 / tuning.OUTLIER)
        correction += K * left
        updated -= np.outer(K, h @ updated)

    fits, spoilt = np.sum(misfits[:-6]) / f.rig.residuals < tuning.MISFIT, f.step.spoilt
    if not spoilt:
        f.health.misfit_s = 0 if fits else f.health.misfit_s + f.step.span_s
        if fits and f.head.omega_variance < tuning.ADRIFT_RAD_S**2:
            f.sensors.lost_s = max(0, f.sensors.lost_s - f.step.span_s)
    f.sensors.doubt_s = f.sensors.doubt_s - f.step.span_s if fits and not spoilt else tuning.DOUBT_S
    f.health.adrift = not spoilt and f.head.omega_variance > tuning.ADRIFT_RAD_S**2
    violent = f.head.quiet_s < f.step.span_s or f.head.recent_spin > tuning.LEARN_RAD_S**2
    withheld = np.zeros_like(P)  # the part of the correction that is not applied
    if violent and fits and not spoilt:
        f.health.solved = 0
    else:
        shape = f.rig.first_shape + np.arange(4 * f.rig.channels)
        withheld[shape, shape] = 1
        for c, direction in enumerate(shape.reshape(-1, 4, 3)[:, 1:].reshape(-1, 3)):
            withheld[OFFSETS + c, direction] = -f.slow[:3]
    x += correction - withheld @ correction
    P[:] = updated + withheld @ (P - updated) @ withheld.T
    return correction


def level(f, x, P, correction):
    dt, rotation = f.step.span_s, f.step.rotation
    holding = f.head.impact_s < tuning.HOLD_S
    angle = f.head.impact_s * rotation @ correction[OMEGA] if holding else x[TILT] * dt / (dt + tuning.LEVEL_S)
    x[TILT] -= angle
    turn(f, rotation.T @ angle)
    f.head.tilt_sd = min(np.sqrt(P[3, 3] + P[4, 4] + x[3] ** 2 + x[4] ** 2), np.pi)


def advance(record, readings, first, period_s, orientations, vectors, tilt_sds, quality):
    f = record.view(np.recarray)[0]
    x, P = f.estimate[: f.rig.states], covariance_of(f)[:, : f.rig.states]
    f.sensors.period_s = period_s
    for n in range(first, len(readings)):
        load_sample(f, readings, n)
        clipped, spoilt_by_clipping = find_clipped(f)
        if step_is_over(f, spoilt_by_clipping):
            summarise(f, P)
            time_stillness(f)
            if f.health.opened:
                J = equation_jacobian(f)
                predict(f, x, P, J)
                H, innovations, R = measure(f, x, P, J)
                measure_noise(f)
                level(f, x, P, update(f, x, P, H, innovations, R))
            if end_step(f):
                return n

        loud = take_in(f, clipped)
        choose_channels(f, clipped, spoilt_by_clipping)
        if not f.health.solved:
            solve(f)
        integrate(f, period_s if f.head.age_s else 0)
        quality[n] = judge(f, clipped, loud)
        orientations[n], tilt_sds[n] = f.now[ATTITUDE:PRODUCTS], f.head.tilt_sd
        vectors[:, n] = *f.now[:9].reshape(3, 3), np.sqrt(np.diag(P)[OMEGA] + unmodelled(f) + f.head.hidden_turn)
        count_sample(f, period_s)
    return FINISHED
