import numpy as np
import pytest

from streamer import Estimator
from streamer.compiled import kernel
from streamer.motion.fused.simd import SIMD_WIDTH, bits, keep_rolled, ones, prefetch, simd, simd_zeros, total
from streamer.simulation.match import Hit, Match
from streamer.simulation.sensors import Sensors
from tests.support.trials import RIGS, nine_accelerometers


def every_operation(row, matrix, first, out):
    keep_rolled()
    prefetch(matrix, (1, simd(first)))
    a, b, sums = row[simd(first)], matrix[1, simd(first)], simd_zeros()
    sums += a * b
    sums -= 2.0 - abs(a)
    sums *= 0.5
    out[0, simd(first)] = sums
    out[1, simd(first)] = (a + 1.0) * 3.0 - (0.25 * b + a)
    out[2, simd(first)] = ones(~0b1011_0010_01 >> 2)
    row[simd(0)] = matrix[0, simd(2)]
    return total(b), bits(b > sums), bits(b >= 1.0), bits(b > 1.0), bits(b == 1.0)


compiled = kernel(every_operation)


@pytest.mark.parametrize("first", [0, 3, 2 * SIMD_WIDTH])
def test_simd_vectors_mean_in_a_kernel_what_they_mean_in_numpy(first):
    def run(function):
        # Small whole numbers tie, and leave nothing to round. What is not a number fails every comparison.
        numbers = np.random.default_rng(first).integers(-2, 3, (6, 3 * SIMD_WIDTH)).astype(float)
        numbers[0, first + 1], numbers[2, first + 5] = np.nan, 1
        return function(numbers[0], numbers[1:3], first, numbers[3:]), numbers

    np.testing.assert_equal(run(compiled), run(every_operation))


@pytest.mark.parametrize("rig", [RIGS["mouthguard"], nine_accelerometers()])
def test_no_simd_vector_strays_into_the_room_that_only_a_larger_rig_needs(rig):
    truth = Match(rig.sample_rate_hz, 0, [Hit(0.6, 80, 25)]).advance(round(2 * rig.sample_rate_hz))
    readings = Sensors(rig).read(truth)
    motions = []
    for filling in (0.25, np.nan):
        estimator = Estimator(rig)
        state = estimator._filter._state
        spare = state.record["covariance_room"][0, len(state.estimate) * state.rig["state_stride"] :]
        spare[:] = filling
        motions.append(estimator.update(readings, temperature_c=30).angular_velocity)
        np.testing.assert_equal(np.unique(spare), [filling])
    np.testing.assert_equal(*motions)
