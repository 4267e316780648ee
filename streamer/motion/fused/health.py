"""Which channels to believe, how fast a spin they allow, and whether the rig moves as one body."""

import math

from schemas.units import Floats
from streamer.compiled import helper
from streamer.motion.fused import tuning
from streamer.motion.fused.algebra import square
from streamer.motion.fused.equations import of_readings, of_spin
from streamer.motion.fused.layout import FIRST_RESIDUAL, HISTORY, OFFSETS, PRODUCTS, READINGS, UNKNOWNS, Filter
from streamer.motion.fused.simd import SIMD_WIDTH, bits, keep_rolled, ones, simd, simd_zeros, total
from streamer.motion.result import ESTIMATE_LOST, NOT_RIGID, SATURATED, SENSOR_FAULT

_STUCK_CHECK_SAMPLES = 8


@helper
def load_sample(f: Filter, readings: Floats, n: int) -> None:
    """Copy sample n to where it is padded. The last SIMD vector is moved back, so as not to read beyond it."""
    for c in range(0, f.rig.channels, SIMD_WIDTH):
        at = simd(min(c, f.rig.channels - SIMD_WIDTH))
        f.sample[at] = readings[n, at]


@helper
def find_clipped(f: Filter) -> tuple[int, int]:
    """The channels that clip in the sample, and those whose reading at its instant would draw on a clipped one."""
    clipped = 0
    for c in range(0, f.rig.channels, SIMD_WIDTH):
        at = simd(c)
        clipped |= bits(abs(f.sample[at] - f.channel.middle[at]) >= f.channel.clip_limit[at]) << c
    spoilt = clipped
    for age in range(1, f.sensors.reach + 1):
        keep_rolled()
        spoilt |= f.clip_history[(f.health.samples - age) % HISTORY]
    return clipped, spoilt


@helper
def take_in(f: Filter, clipped: int) -> bool:
    """Bring the sample to one instant and put it into the terms. Returns whether a reading is far from its mean."""
    history, count, reach, loud = f.history, f.health.samples, f.sensors.reach, 0
    f.clip_history[count % HISTORY] = clipped
    f.health.samples += 1
    for c in range(0, f.rig.channels, SIMD_WIDTH):
        at, term, values = simd(c), simd(READINGS + c), f.sample[simd(c)]
        if not count:
            for row in range(HISTORY):
                history[row, at] = values
        history[count % HISTORY, at] = values
        change = values - history[(count - 1) % HISTORY, at]
        f.jitter[at] += change * change
        if reach:
            values = simd_zeros()
            for age in range(reach + 1):
                values += f.taps[age, simd(c)] * history[(count - age) % HISTORY, at]
        f.now[term] = values = values - f.estimate[simd(OFFSETS + c)]
        f.total[term] += values
        loud |= bits(abs(values - f.slow[term]) > f.channel.loud[at])
    return bool(loud and f.health.opened)


@helper
def _find_stuck(f: Filter, clipped: int) -> None:
    """A channel is stuck if it stays exactly the same while, time and again, two sensors move along all their axes.

    So quiet sensors on a still head are not stuck. Nor is a channel that a hit clips for a moment.
    """
    # In a hit, ideal sensors of fewer axes all move while one at the centre of rotation rightly does not.
    moving, moving_sensors = f.health.ticked | f.rig.absent * (f.head.quiet_s > tuning.HOLD_S), 0
    for sensor in range(f.rig.channels // 3):
        keep_rolled()
        moving_sensors += moving >> 3 * sensor & 0b111 == 0b111
    others_move = moving_sensors >= 2
    ticked, stuck = 0 if others_move else f.health.ticked, 0
    at_limit = f.sensors.period_s / (f.sensors.period_s + tuning.RAIL_S)
    for c in range(0, f.rig.channels, SIMD_WIDTH):
        at = simd(c)
        latest, jitter = f.history[(f.health.samples - 1) % HISTORY, at], f.jitter[at]
        wander = latest - f.anchor[at]
        moved = bits(jitter + wander * wander > f.channel.tick[at])
        missed = at_limit * ones(clipped >> c) + ones(~clipped >> c) if others_move else simd_zeros()
        f.missed[at] = ones(bits(jitter == 0.0)) * (f.missed[at] + missed)
        f.jitter[at], f.anchor[at] = simd_zeros(), latest - ones(~moved) * wander
        ticked |= moved << c
        stuck |= bits(f.missed[at] >= f.channel.patience[at]) << c
    f.health.ticked, f.sensors.stuck = ticked, stuck


@helper
def choose_channels(f: Filter, clipped: int, spoilt_by_clipping: int) -> None:
    """Leave out the channels that are faulty or have clipped."""
    step, health = f.step, f.health
    if health.samples % _STUCK_CHECK_SAMPLES == 0:
        _find_stuck(f, clipped)
    faulty = f.sensors.stuck | f.sensors.numb
    if faulty | spoilt_by_clipping != health.left_out:
        step.spoilt |= step.samples > 0  # its means now mix two sets of equations
        health.left_out, health.solved = faulty | spoilt_by_clipping, 0


@helper
def _noise_allowance(f: Filter) -> float:
    """What noise and offsets may add to the squared residuals of one sample."""
    sensors = f.sensors
    return float(f.rig.residuals * (3 * sensors.noise / sensors.period_s + 4 * sensors.offset_variance))


@helper
def _motion_allowance(f: Filter, baseline: float) -> tuple[float, float]:
    """What gain errors, a little flexing and unknown delays may add to them; and the sample's steepness.

    The readings count from `baseline` times their recent mean.
    A delay shows only where several sensors change at once. So the steepest sensor does not count toward it, and a
    knock on one sensor earns no allowance.
    """
    newest, previous = f.history[(f.health.samples - 1) % HISTORY], f.history[(f.health.samples - 2) % HISTORY]
    size = steepness = steepest = 0.0
    for sensor in range(f.rig.channels // 3):
        own = 0.0
        for c in range(3 * sensor, 3 * sensor + 3):
            keep_rolled()
            weight = f.channel.weight[c] * (not f.health.left_out >> c & 1)
            size += square(weight * (f.now[READINGS + c] - baseline * f.slow[READINGS + c]))
            own += square(weight * (newest[c] - previous[c]))
        steepness, steepest = steepness + own, max(steepest, own)
    timing = tuning.MISTIMING * square(min(1.0, tuning.LONGEST_PERIOD_S / f.sensors.period_s))
    return f.rig.flex * size + timing * (steepness - steepest), steepness


@helper
def allowed_share(f: Filter, x: float, y: float, z: float) -> float:
    """1 if this sample's readings allow the given ω, or else the share of it that they show.

    The residuals of the readings alone are the centripetal force, plus errors. So they bound ω with no memory.
    """
    spin = x * x + y * y + z * z
    share = f.rig.fastest_rad_s / math.sqrt(spin) if spin > square(f.rig.fastest_rad_s) else 1.0
    if not square(spin * f.health.lever_m) > _noise_allowance(f):
        return share  # the force is lost in the noise of one sample
    needed = shown = 0.0
    for column in range(FIRST_RESIDUAL, FIRST_RESIDUAL + f.rig.channels - UNKNOWNS, SIMD_WIDTH):
        centripetal, measured = of_spin(f, column, share * x, share * y, share * z), of_readings(f, column)
        needed, shown = needed + total(centripetal * centripetal), shown + total(measured * measured)
    if needed <= shown:
        return share
    needed, shown = math.sqrt(needed), math.sqrt(shown)
    allowance, _ = _motion_allowance(f, 0.0)
    possible = needed <= shown + math.sqrt(_noise_allowance(f) + allowance)
    return share if possible else share * math.sqrt(shown / needed)


@helper
def _fit_delays(f: Filter) -> None:
    """Add the loud sample before this one to the fit. A sensor read late by δ reads δ times its rate of change more."""
    fit, jacobian, by_term = f.delay_fit, f.delay_jacobian, f.by_term
    for row in range(0, f.rig.channels - UNKNOWNS, SIMD_WIDTH):
        at, column = simd(row), simd(FIRST_RESIDUAL + row)
        residuals = f.loud_residuals[at]
        for sensor in range(f.rig.channels // 3):
            by_delay = simd_zeros()
            for axis in range(3):
                c = 3 * sensor + axis
                by_delay += 0.5 * (f.now[READINGS + c] - f.loud_readings[1, c]) * by_term[READINGS + c, column]
            jacobian[sensor, at] = by_delay
            for other in range(sensor + 1):
                fit.normal[sensor, other] += total(by_delay * jacobian[other, simd(row)])
            fit.moment[sensor] += total(by_delay * residuals)
        fit.squares += total(residuals * residuals)
    fit.samples += 1


@helper
def _strained(f: Filter) -> bool:
    """Whether a loud sample's residuals are more than a rigid rig leaves, given the error of ω."""
    health, period_s = f.health, f.sensors.period_s
    if health.loud_run >= 2:
        _fit_delays(f)
    health.loud_run += 1
    strain = 0.0
    for row in range(0, f.rig.channels - UNKNOWNS, SIMD_WIDTH):
        residuals = of_readings(f, FIRST_RESIDUAL + row)
        for term in range(PRODUCTS, READINGS):
            residuals += f.now[term] * f.by_term[term, simd(FIRST_RESIDUAL + row)]
        f.loud_residuals[simd(row)] = residuals
        strain += total(residuals * residuals)
    for c in range(0, f.rig.channels, SIMD_WIDTH):
        f.loud_readings[1, simd(c)] = f.loud_readings[0, simd(c)]
        f.loud_readings[0, simd(c)] = f.now[simd(READINGS + c)]

    allowance, steepness = _motion_allowance(f, 1.0)
    spin = f.now[PRODUCTS] + f.now[PRODUCTS + 1] + f.now[PRODUCTS + 2]
    allowance += _noise_allowance(f) + 16 * spin * f.head.omega_variance * square(health.lever_m)
    f.step.steepness += steepness
    rate = period_s / (period_s + tuning.RIGID_S)
    health.strain += rate * (strain - health.strain)
    health.allowance = max(allowance, health.allowance * (1 - rate))
    return bool(health.strain > health.allowance)


@helper
def judge(f: Filter, clipped: int, loud: bool) -> int:
    """The sample's bits of quality. What spoils it is noted for the step."""
    sensors, step, head, health = f.sensors, f.step, f.head, f.health
    faulty = sensors.stuck | sensors.numb
    quality: int = sensors.warming_up | SENSOR_FAULT * (faulty != 0) | ESTIMATE_LOST * (sensors.lost_s > 0)
    # It is no fault for a quiet sensor to clip while those of a wider range take over.
    if clipped & ~faulty & (f.rig.widest | health.indispensable):
        quality |= SATURATED
        step.spoilt = 1
        step.omega_error += tuning.CLIP_ERROR * f.rig.range / health.lever_m * sensors.period_s
    if loud:
        if head.quiet_s >= tuning.HOLD_S:
            head.impact_s = 0.0
        head.quiet_s = 0.0
        if _strained(f):
            quality |= NOT_RIGID
            step.spoilt = 1
            step.omega_error += tuning.KNOCK_ERROR * math.sqrt(health.strain) / health.lever_m * sensors.period_s
    else:
        health.strain = health.allowance = 0.0
        health.loud_run = 0
    return quality
