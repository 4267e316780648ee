"""Which frames wait for each other, and what becomes of them."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.wire.frames import MAX_SAMPLES, Frame, decode_frame, encode_frame
from schemas.units import G
from streamer.live.batcher import MAX_UNACKNOWLEDGED, FrameBatcher
from streamer.simulation.presets import helmet
from tests.support.live_rig import Bench

RIG = helmet()
LOUD = round(5 / RIG.g_per_count)


def stream(count=20, size=64, first=0, **keys):
    noise = np.random.default_rng(1).integers(-9, 9, (count, size, 4, 3), np.int16)
    return [Frame(7, (first + n * size) % 2**32, n * size * 625, noise[n], **keys) for n in range(count)]


def batches(frames, phase=0.01, rig=RIG, rate_hz=1600, acknowledge=None, on_time=True):
    """Each is taken as soon as it is due, if the service is `on_time`."""
    batcher, taken = FrameBatcher(rig, phase), []
    batcher.set_loud(4 * G)
    batcher.wait_s = 0.2
    for frame in frames:
        taken += batcher.add((decode_frame(encode_frame(frame)), 0.0, None), 1 / rate_hz, acknowledge)
        taken += batcher.take() if batcher.due and on_time else []
    return taken + batcher.take()


def lengths(frames, **options):
    return [len(each.received) for each in batches(frames, **options)]


@pytest.mark.parametrize("keys", [{}, {"version": 2, "worn": True, "temperature_c": 36.5}])
def test_a_quiet_stream_is_taken_in_batches_with_every_sample(keys):
    frames = stream(**keys)
    taken = [each.frame for each in batches(frames)]
    assert [len(each.counts) // 64 for each in taken] == [1, 4, 5, 5, 5]
    assert np.array_equal(*(np.concatenate([each.counts for each in side]) for side in (taken, frames)))
    assert (taken[2].first_index, taken[2].clock_us, taken[2].worn) == (320, 200_000, frames[0].worn)


def test_the_batches_of_different_rigs_end_at_different_frames():
    assert sorted(lengths(stream(6), phase=phase / 5 + 0.1)[1] for phase in range(5)) == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("reading", [LOUD, -LOUD])
def test_a_loud_reading_on_any_channel_ends_the_wait_at_once_and_so_does_the_next_frame(reading):
    for channel in range(12):
        frames = stream(10)
        frames[6].counts[63].flat[channel] = reading
        assert lengths(frames) == [1, 4, 2, 1, 2]


@pytest.mark.parametrize(("rate_hz", "expected"), [(3200, [1, 16, 16, 7]), (1600, [1, 8, 8, 8, 8, 7])])
def test_a_batch_that_nobody_has_come_for_grows_to_the_longest_frame_but_never_to_a_stall(rate_hz, expected):
    frames = [replace(each, clock_us=each.clock_us * 1600 // rate_hz) for each in stream(40)]
    assert lengths(frames, rate_hz=rate_hz, on_time=False) == expected


def test_rubbish_on_a_channel_that_does_not_exist_is_not_loud():
    sensors, frames = [*RIG.sensors[:3], RIG.sensors[3].model_copy(update={"channels": "xy"})], stream(5)
    frames[2].counts[:, 3, 2] = 32_767
    assert lengths(frames, rig=RIG.model_copy(update={"sensors": sensors})) == [1, 4]


@pytest.mark.parametrize(
    "change",
    [
        {"boot_id": 8},
        {"first_index": 7 * 64 + 1},
        {"clock_us": 7 * 40_000 + 3000},
        {"worn": False},
        {"wants_receipt": True},
    ],
)
def test_a_frame_that_differs_from_its_neighbours_is_not_joined_to_them(change):
    frames = stream(10, version=2, worn=True)
    frames[7] = replace(frames[7], **change)
    assert lengths(frames) == [1, 4, 2, 1, 1, 1]
    assert encode_frame(batches(frames)[3].frame) == encode_frame(frames[7])


@pytest.mark.parametrize("timed", [True, False])
def test_text_lines_never_wait_but_are_joined_when_they_have_to(timed):
    lines = [Frame(7, n, 625 * n * timed, np.full((1, 4, 3), 0.5)) for n in range(100)]
    batcher = FrameBatcher(RIG)
    batcher.wait_s = 0.2
    taken = [batch for line in lines for batch in batcher.add((line, 0.0, None), 1 / 1600)]
    assert batcher.due
    assert [each.frame.counts.sum() / 6 for each in taken + batcher.take()] == [1, 99]


def test_few_frames_wait_for_their_puback_however_short_they_are():
    assert max(lengths(stream(200, size=2), acknowledge=object)) == MAX_UNACKNOWLEDGED


@pytest.mark.parametrize("size", [1, 33, 384, 385, MAX_SAMPLES])
def test_a_batch_can_be_saved_as_a_frame_also_where_the_index_wraps(size):
    frames = stream(3000 // size, size, first=2**32 - 1500)
    saved = [decode_frame(encode_frame(each.frame)) for each in batches(frames, on_time=False)]
    assert sum(len(each.counts) for each in saved) == len(frames) * size


@given(st.integers(0, 1559), st.binary(max_size=30), st.integers(0, 1560))
def test_a_mangled_payload_costs_only_itself_and_the_others_are_recorded_as_they_came(at, patch, length):
    bench, payloads = Bench(), [encode_frame(frame) for frame in stream(5)]
    mangled = (payloads[2][:at] + patch + payloads[2][at + len(patch) :])[: max(length, at)]
    for payload in (*payloads[:2], mangled, *payloads[3:]):
        bench.receive(payload)
    assert bench.recorded == [each for each in payloads if each != payloads[2] or mangled == each]
    assert bench.status()["frames"] == 5 - bench.status()["bad_frames"] == len(bench.recorded)
