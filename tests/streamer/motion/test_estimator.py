from copy import deepcopy
from dataclasses import fields
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from schemas.errors import InputError
from streamer import Estimator, Motion
from streamer.motion.estimator import METHODS
from streamer.simulation.match import Hit, Match
from streamer.simulation.sensors import Sensors
from tests.support.trials import RIGS, altered, joined

RIG = altered(RIGS["helmet"], range_g=60)
SAMPLES = 4800


@cache
def eventful():
    """Three seconds with a wrong offset, a hit that clips, a knock and a sensor that sticks."""
    readings = Sensors(RIG).read(Match(1600, 0, [Hit(1.2, 70, 25)], still_s=0).advance(SAMPLES))
    readings[:, 0, 1] += 8
    readings[2800:2808, 2] += 200
    readings[3500:4200, 1] = readings[3500, 1]
    return readings


def assert_same(one, other):
    for field in fields(Motion):
        np.testing.assert_array_equal(getattr(one, field.name), getattr(other, field.name), field.name)


@pytest.mark.parametrize("method", METHODS)
@given(cuts=st.lists(st.integers(0, SAMPLES), max_size=30), step=st.integers(5, SAMPLES))
def test_how_a_recording_is_cut_changes_nothing(method, cuts, step):
    estimator = Estimator(RIG, method)
    blocks = np.split(eventful(), sorted([*cuts, *range(0, SAMPLES, step)]))
    assert_same(joined([estimator.update(block) for block in blocks]), Estimator(RIG, method).update(eventful()))


@pytest.mark.parametrize("method", METHODS)
def test_one_sample_at_a_time(method):
    estimator = Estimator(RIG, method)
    singly = joined([estimator.update(sample[None]) for sample in eventful()])
    assert_same(singly, Estimator(RIG, method).update(eventful()))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("omega", [None, (5, -4, 3)])
def test_the_first_sample_has_the_initial_state(method, omega):
    motion = Estimator(RIG, method, omega).update(eventful()[:10])
    assert motion.orientation[0].tolist() == [1, 0, 0, 0]
    assert motion.angular_velocity[0].tolist() == list(omega or (0, 0, 0))


@pytest.mark.parametrize("method", METHODS)
def test_a_copy_goes_its_own_way(method):
    original = Estimator(RIG, method)
    original.update(eventful()[:1000])
    copy = deepcopy(original)
    assert_same(copy.update(eventful()[1000:]), original.update(eventful()[1000:]))


def test_fused_is_the_default_and_alone_gives_deviations():
    assert Estimator(RIG).update(eventful()).angular_velocity_sd.shape == (SAMPLES, 3)
    assert Estimator(RIG, "ao").update(eventful()).angular_velocity_sd is None


def test_blocks_may_be_lists_read_only_strided_or_empty():
    block = eventful()[:200]
    read_only = block.copy()
    read_only.flags.writeable = False
    for form in (block.tolist(), read_only, np.asfortranarray(block)):
        estimator = Estimator(RIG)
        assert len(estimator.update(block[:0])) == 0
        assert_same(estimator.update(form), Estimator(RIG).update(block))


def spoilt(value, samples):
    block = np.zeros((samples, 4, 3))
    block[7, 2, 1] = value
    return block


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ((np.zeros((5, 12)),), r"shape is \(5, 12\).*\(n, 4, 3\)"),
        ((np.zeros((4, 3)),), "shape is"),
        ((np.zeros((5, 5, 3)),), "shape is"),
        (("text",), "not an array of numbers"),
        (([[[1, 2, 3]], [[1]]],), "not an array of numbers"),
        *[((spoilt(bad, n),), "sample 7 of sensor 3") for bad in (np.nan, -np.inf, 1e150, 1e300) for n in (9, 9000)],
        *[((np.zeros((5, 4, 3)), period_s), "period_s") for period_s in (0, -1, np.nan, np.inf)],
    ],
)
def test_a_refused_block_leaves_the_state_as_it_was(arguments, complaint):
    estimator = Estimator(RIG)
    before = estimator.update(eventful()[:100])
    with pytest.raises(InputError, match=complaint):
        estimator.update(*arguments)
    assert_same(joined([before, estimator.update(eventful()[100:400])]), Estimator(RIG).update(eventful()[:400]))


@pytest.mark.parametrize("omega", [(1, 2), (1, 2, np.nan), "fast", 3.0, (0, 0, 1e6)])
def test_a_bad_initial_angular_velocity_is_refused(omega):
    with pytest.raises(InputError, match="angular_velocity"):
        Estimator(RIG, angular_velocity=omega)


def test_an_unknown_method_is_refused_with_the_choices():
    with pytest.raises(InputError, match="fused, sqrt-ao, ao"):
        Estimator(RIG, "kalman")


@pytest.mark.parametrize("method", METHODS)
def test_shelving_between_blocks_changes_nothing(method):
    shelved, plain = Estimator(RIG, method), Estimator(RIG, method)
    for number, block in enumerate(np.split(eventful(), 24)):
        shelved.shelve()
        assert shelved.faulty_sensors == plain.faulty_sensors
        if number == 9:
            shelved = deepcopy(shelved)
            shelved.restart(), plain.restart()
        assert_same(shelved.update(block), plain.update(block))


@pytest.mark.parametrize("shelved", [False, True])
def test_a_restarted_copy_keeps_the_learnt_offsets_and_leaves_the_original_alone(shelved):
    readings = Sensors(RIG).read(Match(1600, 0, [], still_s=np.inf).advance(SAMPLES))
    readings[:, 0, 1] += 3
    original, uncopied = Estimator(RIG), Estimator(RIG)
    original.update(readings), uncopied.update(readings)
    if shelved:
        original.shelve()
    copy = deepcopy(original)
    copy.restart()
    false_alpha = [
        np.linalg.norm(each.update(readings[:16]).angular_acceleration.mean(axis=0)) for each in (copy, Estimator(RIG))
    ]
    assert false_alpha[0] < false_alpha[1] / 3
    assert_same(original.update(readings[:800]), uncopied.update(readings[:800]))
