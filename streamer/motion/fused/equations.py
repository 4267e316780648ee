"""The rigid-body equations, with what has been learnt of the sensors.

A channel at p that feels along d reads d·(q + A p) plus its offset, where A = [α]× + ωωᵀ − |ω|² I.
"""

import math

from schemas.units import Floats
from streamer.compiled import helper
from streamer.motion.fused.algebra import add, add_product, levi_civita, scale, zero_matrix
from streamer.motion.fused.layout import (
    ALPHA,
    FIRST_RESIDUAL,
    OFFSETS,
    OMEGA,
    OMEGA_TERM,
    PRODUCTS,
    READINGS,
    SHAPE_STATES,
    SPECIFIC_FORCE,
    UNKNOWNS,
    Filter,
)
from streamer.motion.fused.simd import SIMD_WIDTH, keep_rolled, simd, simd_zeros, total

INDISPENSABLE = 1e-3
"""A channel that shows less than this in the residuals cannot be left out: the others do not determine the motion."""


@helper
def shape_of(f: Filter, channel: int) -> tuple[int, int]:
    """Where a channel's p and its d start in the estimate."""
    p = f.rig.first_shape + SHAPE_STATES * (channel // 3)
    return p, p + 3 + 3 * (channel % 3)


@helper
def linearise(f: Filter) -> Floats:
    """J: how q, α and the residuals of the last step fall as each part of the estimate rises."""
    x, means, channels = f.estimate, f.means, f.rig.channels
    spin = means[PRODUCTS] + means[PRODUCTS + 1] + means[PRODUCTS + 2]
    by_channel = zero_matrix(channels, f.rig.state_width)  # the derivatives of what each channel should read
    for c in range(channels):
        p, d = shape_of(f, c)
        by_channel[c, OFFSETS + c] = 1.0
        for i in range(3):
            p_i, d_i = x[p + i], x[d + i]
            by_direction, by_position, by_omega = means[SPECIFIC_FORCE + i] - spin * p_i, -spin * d_i, 0.0
            for j in range(3):
                k, sign, product = levi_civita(i, j)
                p_j, d_j, skew = x[p + j], x[d + j], sign * means[ALPHA + k]
                by_direction += (means[product] - skew) * p_j
                by_position += (means[product] + skew) * d_j
                by_omega += means[OMEGA_TERM + j] * (d_i * p_j + p_i * d_j) - 2 * means[OMEGA_TERM + i] * d_j * p_j
            by_channel[c, d + i], by_channel[c, p + i], by_channel[c, OMEGA + i] = by_direction, by_position, by_omega
    jacobian = zero_matrix(channels, f.rig.state_width)
    add_product(jacobian, 1.0, f.equations[:channels, READINGS:], by_channel)
    return jacobian


@helper
def _model(f: Filter) -> Floats:
    """Each channel's equation. Times the terms, it gives what the channel reads less what it should."""
    x, model = f.estimate, zero_matrix(f.rig.channels, f.rig.term_width)
    for c in range(f.rig.channels):
        p, d = shape_of(f, c)
        model[c, READINGS + c] = 1.0
        for i in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            p_j, p_k, d_j, d_k = x[p + j], x[p + k], x[d + j], x[d + k]
            model[c, SPECIFIC_FORCE + i] = -x[d + i]
            model[c, ALPHA + i] = d_j * p_k - d_k * p_j
            model[c, PRODUCTS + i] = d_j * p_j + d_k * p_k
            model[c, PRODUCTS + 3 + i] = -d_j * p_k - d_k * p_j
    return model


@helper
def alpha_noise(f: Filter, i: int, j: int) -> float:
    """The covariance of αᵢ and αⱼ, as a multiple of the noise."""
    sums = simd_zeros()
    for c in range(0, f.rig.channels, SIMD_WIDTH):
        at = simd(READINGS + c)
        sums += f.equations[ALPHA + i, at] * f.equations[ALPHA + j, at] * f.channel.variance[simd(c)]
    return total(sums)


@helper
def solve(f: Filter) -> None:
    """Combine the channels' equations into six that give q and α by least squares, and the residuals."""
    channels, health = f.rig.channels, f.health
    equations = zero_matrix(channels, f.rig.term_width)
    add_product(equations, 1.0, f.projection[:channels, :channels], _model(f))
    # Where some cannot be left out, it is best that they be working channels of the widest range. So those go last.
    last = health.left_out & f.rig.widest & ~(f.sensors.stuck | f.sensors.numb)
    health.indispensable = 0
    for group in (health.left_out & ~last, last):
        for c in range(channels):
            if not group >> c & 1:
                continue
            # What the residuals say of this channel's error is taken out of every equation.
            error = zero_matrix(1, f.rig.term_width)[0]
            for row in range(UNKNOWNS, channels):
                add(error, equations[row, READINGS + c], equations[row])
            if error[READINGS + c] > INDISPENSABLE:
                for row in range(channels):
                    add(equations[row], -equations[row, READINGS + c] / error[READINGS + c], error)
            else:
                health.indispensable |= 1 << c
    # The projection is that of the rig file. Gauss-Jordan elimination makes it exact for the learnt shape.
    for unknown in range(UNKNOWNS):
        scale(equations[unknown], -1 / equations[unknown, unknown])
        for row in range(channels):
            if row != unknown:
                add(equations[row], equations[row, unknown], equations[unknown])
    adopt(f, equations)
    # For sensors spread evenly about their middle, this is the root of the sum of their squared distances from it.
    health.lever_m = math.sqrt(4.5 / (alpha_noise(f, 0, 0) + alpha_noise(f, 1, 1) + alpha_noise(f, 2, 2)))
    health.solved, health.loud_run = 1, 0


@helper
def adopt(f: Filter, equations: Floats) -> None:
    """Keep solved equations, in which only the products of ω and the readings are left, by row and by term."""
    for term in range(PRODUCTS, READINGS + f.rig.channels):
        for row in range(UNKNOWNS):
            f.equations[row, term] = f.by_term[term, row] = equations[row, term]
        for row in range(UNKNOWNS, f.rig.channels):
            keep_rolled()
            f.equations[row, term] = f.by_term[term, FIRST_RESIDUAL + row - UNKNOWNS] = equations[row, term]


@helper
def of_readings(f: Filter, first: int) -> Floats:
    """What this sample's readings add to the equations from column `first` of `by_term` on, as one SIMD vector."""
    now, by_term, sums = f.now, f.by_term, simd_zeros()
    for k in range(READINGS, READINGS + f.rig.channels, 3):
        at = simd(first)
        sums += now[k] * by_term[k, at] + now[k + 1] * by_term[k + 1, at] + now[k + 2] * by_term[k + 2, at]
    return sums


@helper
def of_spin(f: Filter, first: int, x: float, y: float, z: float) -> Floats:
    """What the centripetal force of this ω adds to them."""
    by_term, at, k = f.by_term, simd(first), PRODUCTS
    squares = x * x * by_term[k, at] + y * y * by_term[k + 1, at] + z * z * by_term[k + 2, at]
    mixed = y * z * by_term[k + 3, at] + z * x * by_term[k + 4, at] + x * y * by_term[k + 5, at]
    sums: Floats = squares + mixed
    return sums
