"""The layout of all that one filter knows: one record, which the kernel and the consistency check share.

Each array has room for the largest rig, so one compiled kernel serves every rig. Readings are in m/s². A noise is
given as the variance of a mean over one second, so that the mean over a step has that variance over the step's length.
Residuals and noise are those of the rig's noisiest channel: `weight` scales the other channels to match it.
"""

from typing import Any

import numpy as np

from schemas.units import Floats
from streamer.compiled import helper
from streamer.motion.fused.simd import SIMD_WIDTH

MOST_SENSORS = 8
MOST_CHANNELS = 3 * MOST_SENSORS


HISTORY = 8
"""How many raw samples are kept."""
TAPS = 4
"""A reading at the sample's instant comes from the cubic through this many of them."""

# The parts of the estimate x, which are also the rows and columns of its covariance P. TILT is the turn, in world
# axes, that the published orientation still owes. After the motion come each channel's offset, and then the rate at
# which each drifts. From `first_shape` on, each sensor has its position and the direction along which each of its
# three channels feels: its shape. Last, once a temperature has been given, comes each offset's change for a degree.
OMEGA, TILT, VELOCITY, OFFSETS = 0, 3, 6, 9
MOTION_STATES = OFFSETS
SHAPE_STATES = 12
MOST_STATES = 184

# The terms of one sample: q, α, ω, Q, the products xx, yy, zz, yz, zx, xy of ω, and the readings less their offsets.
# Each channel's equation is linear in them.
SPECIFIC_FORCE, ALPHA, OMEGA_TERM, ATTITUDE, PRODUCTS, READINGS = 0, 3, 6, 9, 13, 19
MOST_TERMS = 48

UNKNOWNS = 6
"""The first rows of `equations` give q and α. The others give the residuals: the paper's square-root equation."""

FIRST_RESIDUAL = SIMD_WIDTH
"""The column of `by_term` at which the residuals start, after one SIMD vector for q and α."""

Filter = Any
"""A record of type `FILTER`."""

CACHE_LINE = 64

_REAL, _WHOLE = np.float64, np.int64


def _record(*fields: tuple[Any, ...]) -> np.dtype[np.void]:
    return np.dtype(list(fields), align=True)


CHANNELS = _record(  # fixed by the rig file, for each channel
    ("weight", _REAL, MOST_CHANNELS),  # the noisiest channel's standard deviation over this one's; 0 if it is absent
    ("variance", _REAL, MOST_CHANNELS),  # 1 / weight², or 0
    ("middle", _REAL, MOST_CHANNELS),
    ("clip_limit", _REAL, MOST_CHANNELS),  # how far from the middle a reading has clipped
    ("loud", _REAL, MOST_CHANNELS),  # how far from its recent mean a reading is loud
    ("tick", _REAL, MOST_CHANNELS),  # the squared change that shows it to be moving
    ("patience", _REAL, MOST_CHANNELS),  # how often it may stand still while the others move
)

RIG = _record(  # fixed by the rig file. Sets of channels have a bit for each
    ("channels", _WHOLE),  # three for each sensor
    ("absent", _WHOLE),
    ("widest", _WHOLE),  # the channels of the largest range
    ("residuals", _WHOLE),  # how many rows of `equations` are not empty, beyond the unknowns; at least 1
    ("first_shape", _WHOLE),
    ("states", _WHOLE),
    ("state_width", _WHOLE),  # the states, and the terms, padded with zeros to whole SIMD vectors
    ("term_width", _WHOLE),
    ("state_stride", _WHOLE),  # the length of a row of P, which has room for the states that a temperature adds
    ("noise", _REAL),
    ("flex", _REAL),  # the squared share of the readings that a rigid rig may show in its residuals
    ("range", _REAL),  # of the widest channels
    ("fastest_rad_s", _REAL),  # no readings within that range could show a faster spin
)

SENSORS = _record(  # measured since, and kept over a restart
    ("noise", _REAL),  # the rig's, unless the residuals show clearly more
    ("period_s", _REAL),
    ("residual_noise", _REAL),
    ("steps", _REAL),  # how many that is measured over
    ("offset_variance", _REAL),  # what offsets that are not yet learnt add to a residual
    ("delay_variance", _REAL),  # of the error in a sensor's delay, in sample periods squared
    ("reach", _WHOLE),  # the age of the oldest reading that `taps` draw on; 0 if no sensor is delayed
    ("warming_up", _WHOLE),
    ("lost_s", _REAL),  # how long the readings must still fit before the estimate counts as found again
    ("doubt_s", _REAL),  # how much longer a misfit, a knock or clipping still casts doubt on it
    ("stuck", _WHOLE),
    ("numb", _WHOLE),  # the channels that the consistency check found to give only noise
)

STEP = _record(  # the step under way
    ("samples", _WHOLE),
    ("span_s", _REAL),
    ("over", _WHOLE),
    ("spoilt", _WHOLE),  # its residuals say nothing of ω
    ("omega_error", _REAL),  # rad/s that clipping or a knock may have added to ω
    ("aliasing", _REAL, 3),  # the variance that changes of α between samples may have added to ω
    ("steepness", _REAL),  # the weighted readings' squared changes from sample to sample, while they are loud
    ("velocity_change", _REAL, 3),  # that q gave, in world axes
    ("rotation", _REAL, (3, 3)),  # head to world, midway
)

HEAD = _record(  # what the head has been doing since the last start
    ("age_s", _REAL),
    ("quiet_s", _REAL),  # since the last loud sample
    ("impact_s", _REAL),  # since the first of those
    ("unrest", _REAL),  # how much the readings vary; noise alone gives about 1
    ("still_s", _REAL),  # how long they have stayed within the noise of `still_readings`
    ("omega_noise", _REAL, 3),  # how far from zero ω is expected to be
    ("hidden_turn", _REAL, 3),  # the squared ω of a steady turn that may have been taken for offsets
    ("roughness", _REAL, 3),  # the usual squared change of α from one sample to the next, on a slow rig
    ("recent_spin", _REAL),  # the largest |ω|² of late
    ("jolt_m_s", _REAL),  # the change of velocity in recent impacts
    ("lift", _REAL),  # q along the world's z, smoothed: −g when all is well
    ("omega_variance", _REAL),  # summed over the axes, before the last step
    ("tilt_sd", _REAL),
)

HEALTH = _record(  # of the readings and the estimate, since the last start
    ("opened", _WHOLE),  # the consistency check has taken in the first step
    ("check_s", _REAL),  # the age at which the next check is due
    ("last_step_s", _REAL),
    ("misfit_s", _REAL),  # how long the innovations have been far too large
    ("adrift", _WHOLE),  # ω is too uncertain for the Jacobians to be of use
    ("diverged", _WHOLE),  # the arithmetic has broken down
    ("samples", _WHOLE),
    ("ticked", _WHOLE),  # the channels that have moved
    ("solved", _WHOLE),  # `equations` hold for the shape as it is now
    ("left_out", _WHOLE),  # the channels that they are to do without
    ("indispensable", _WHOLE),  # those of them that they could not
    ("lever_m", _REAL),  # an error in a reading, over the error in α that they make of it
    ("loud_run", _WHOLE),  # loud samples in a row, under these equations
    ("strain", _REAL),  # the squared residuals, smoothed
    ("allowance", _REAL),  # what a rigid rig may show of that
)

DELAY_FIT = _record(  # the normal equations of the residuals against each sensor's rate of change, since the last check
    ("normal", _REAL, (MOST_SENSORS, MOST_SENSORS)),
    ("moment", _REAL, MOST_SENSORS),
    ("squares", _REAL),
    ("samples", _WHOLE),
)

_PARTS = (
    ("rig", RIG),
    ("sensors", SENSORS),
    ("step", STEP),
    ("head", HEAD),
    ("health", HEALTH),
    ("delay_fit", DELAY_FIT),
)

FILTER = _record(
    # The terms. The arrays come first, so that they start on cache lines.
    ("now", _REAL, MOST_TERMS),  # the terms of this sample
    ("total", _REAL, MOST_TERMS),  # summed over this step
    ("means", _REAL, MOST_TERMS),  # over the last step
    ("slow", _REAL, MOST_TERMS),  # over the last STILL_S
    ("still_readings", _REAL, MOST_CHANNELS),  # their mean over `still_s`, with the offsets left in
    ("step_residuals", _REAL, MOST_CHANNELS),  # of the step before
    ("step_start", _REAL, MOST_CHANNELS),  # the readings with which that ended
    # Bringing the sensors to one instant.
    ("sample", _REAL, MOST_CHANNELS),  # the raw readings under way
    ("history", _REAL, (HISTORY, MOST_CHANNELS)),  # a ring of the latest raw readings
    ("clip_history", _WHOLE, HISTORY),  # the channels that clipped in each
    ("taps", _REAL, (HISTORY, MOST_CHANNELS)),  # the weight of each channel's reading of each age, in samples
    ("loud_readings", _REAL, (2, MOST_CHANNELS)),  # of the last two loud samples, the newest first
    ("loud_residuals", _REAL, MOST_CHANNELS),  # of the last one
    ("delay_jacobian", _REAL, (MOST_SENSORS, MOST_CHANNELS)),  # of those residuals, by each sensor's delay
    # The search for stuck channels.
    ("anchor", _REAL, MOST_CHANNELS),  # the reading when the channel last moved
    ("jitter", _REAL, MOST_CHANNELS),  # squared changes since the last look
    ("missed", _REAL, MOST_CHANNELS),  # how often it stood still while the others moved
    ("channel", CHANNELS),
    # The rigid-body equations.
    ("by_term", _REAL, (MOST_TERMS, FIRST_RESIDUAL + MOST_CHANNELS)),  # `equations`, transposed
    ("equations", _REAL, (MOST_CHANNELS, MOST_TERMS)),  # times the terms: q, α and the residuals
    ("projection", _REAL, (MOST_CHANNELS, MOST_CHANNELS)),  # from channels to least-squares q and α, and residuals
    ("estimate", _REAL, MOST_STATES),  # x
    *_PARTS,
    ("padding", np.uint8, -_record(*_PARTS).itemsize % CACHE_LINE),
    # P comes last and is packed from the start of its room, so that a small rig never touches the rest.
    ("covariance_room", _REAL, MOST_STATES * MOST_STATES),
)


@helper
def covariance_of(f: Filter) -> Floats:
    """P, with each row padded."""
    states, stride = f.rig.states, f.rig.state_stride
    covariance: Floats = f.covariance_room[: states * stride].reshape(states, stride)
    return covariance
