"""Frames in any order, to blocks in order and in time."""

import math
import pickle
from dataclasses import replace
from itertools import pairwise
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.block import Stream
from firmware_bridge.timeline.boot import HOLD_S, Boot
from firmware_bridge.wire.frames import Frame, FrameError
from schemas.units import G
from tests.firmware_bridge.timeline.arrivals import (
    BOOTED_S,
    DELAY_S,
    RATE,
    RIG,
    SIZE,
    burst,
    contents,
    frame,
    heartbeat,
    marks,
    of_stream,
    prompt,
    run,
    stream,
    time_errors,
)
from tests.support.ordering import Ordering


def test_a_clean_stream():
    blocks, timeline = run(stream(0, 50))
    assert contents(blocks) == list(range(50 * SIZE))
    assert (marks(blocks), timeline.lost_samples, timeline.problem) == ([(0, "restart")], 0, None)
    assert time_errors(blocks) == pytest.approx(DELAY_S, abs=1e-5)


def test_only_the_first_frames_wait():
    timeline = Ordering(RIG)
    assert [len(timeline.push(*each)) for each in stream(0, 20)] == [0] * 7 + [8] + [1] * 12


@pytest.mark.parametrize("rate_hz", [3086, 3300, 1600, 6400])
def test_the_period_comes_from_the_devices_clock_though_frames_come_in_clumps(rate_hz):
    clumps_s = BOOTED_S + np.random.default_rng(1).uniform(0, 0.3, 1000).cumsum()
    blocks, timeline = run([(f, clumps_s[clumps_s.searchsorted(at)]) for f, at in stream(0, 600, rate_hz=rate_hz)])
    assert timeline.rate_hz == pytest.approx(rate_hz, rel=1e-6)
    assert [1 / block.period_s for block in blocks[2:]] == pytest.approx([rate_hz] * 598, rel=1e-4)
    assert marks(blocks) == [(0, "restart")]
    assert np.abs(time_errors(blocks, rate_hz)[-100:]).max() < DELAY_S + 0.01
    assert all(a.start_time + (SIZE - 1) * a.period_s < b.start_time for a, b in pairwise(blocks))


def test_jitter_in_the_stamps_cancels():
    jitter_us = np.random.default_rng(1).integers(0, 4000, 500).tolist()
    sent = stream(0, 500, rate_hz=3086)
    blocks, timeline = run(
        [(replace(f, clock_us=f.clock_us + us), at + 0.004) for (f, at), us in zip(sent, jitter_us, strict=True)]
    )
    assert timeline.rate_hz == pytest.approx(3086, rel=5e-4)
    assert marks(blocks) == [(0, "restart")]


@pytest.mark.parametrize("fast", [0.99, 1.01])
def test_times_follow_the_host_when_the_devices_clock_drifts(fast):
    blocks, _ = run([(each, BOOTED_S + (at - BOOTED_S) / fast) for each, at in stream(0, 3000)])
    assert np.abs(time_errors(blocks, RATE * fast)).max() < 0.11
    assert marks(blocks) == [(0, "restart")]


@pytest.mark.parametrize("unit_us", [1000, 1e-3, math.inf], ids=["milliseconds", "nanoseconds", "stuck"])
def test_a_useless_clock_is_named_and_the_nominal_rate_used(unit_us):
    blocks, timeline = run([(replace(f, clock_us=int(f.clock_us / unit_us)), at) for f, at in stream(0, 200)])
    assert contents(blocks) == list(range(200 * SIZE))
    assert not any(block.restart for block in blocks[1:])
    assert timeline.rate_hz == RATE
    assert "microseconds" in timeline.problem
    # The first frames of a clock that races look like a backlog.
    assert np.abs(time_errors(blocks[10:])).max() < 0.05


def test_a_clock_of_32_bits_may_wrap():
    sent = [(replace(f, clock_us=(f.clock_us - 2_000_000) % 2**32), at) for f, at in stream(0, 100)]
    blocks, timeline = run(sent)
    assert (marks(blocks), timeline.rate_hz) == ([(0, "restart")], pytest.approx(RATE))
    assert time_errors(blocks) == pytest.approx(DELAY_S, abs=1e-4)


def test_the_index_wraps():
    first_index = 2**32 - 20 * SIZE - 5
    sent = stream(0, 40, first_index=first_index)
    sent[20] = sent[20][0], sent[21][1] + 0.001
    blocks, timeline = run(sent)
    assert contents(blocks) == list(range(40 * SIZE))
    assert (marks(blocks), timeline.lost_samples) == ([(first_index, "restart")], 0)
    assert blocks[-1].first_sample == first_index + 39 * SIZE


@pytest.mark.parametrize("missing", [1, 16])
def test_a_short_gap_is_bridged_by_a_line_and_flagged(missing):
    blocks, timeline = run(stream(0, 20) + [prompt(SIZE * number + missing) for number in range(20, 30)])
    assert contents(blocks) == list(range(30 * SIZE + missing))
    assert (marks(blocks), timeline.lost_samples) == ([(0, "restart"), (20 * SIZE, "gap")], missing)
    assert time_errors(blocks) == pytest.approx(DELAY_S, abs=1e-5)


@pytest.mark.parametrize("missing", [17, SIZE, 600 * RATE])
def test_a_longer_gap_restarts(missing):
    blocks, timeline = run(stream(0, 20) + [prompt(SIZE * number + missing) for number in range(20, 30)])
    assert marks(blocks) == [(0, "restart"), (20 * SIZE + missing, "restart", "gap")]
    assert timeline.lost_samples == missing
    assert time_errors(blocks) == pytest.approx(DELAY_S, abs=1e-5)


def test_a_frame_waits_only_briefly_for_a_lost_one():
    _, timeline = run(stream(0, 20))
    after, arrival_s = prompt(21 * SIZE)
    assert timeline.push(after, arrival_s) == timeline.poll(arrival_s + 0.9 * HOLD_S) == []
    assert timeline.due_s < math.inf
    assert [block.first_sample for block in timeline.poll(arrival_s + HOLD_S)] == [21 * SIZE]
    assert timeline.due_s == math.inf


def test_a_fresh_burst_does_not_wait():
    timeline = Ordering(RIG)
    sent = [heartbeat(19), *burst(20, 20.2), *burst(21, 21.2)]
    assert [len(timeline.push(*each)) for each in sent] == [0] + [1] * 10


def test_no_sample_is_lost_though_every_frame_has_a_new_boot_id():
    blocks, _ = run([(frame(0, boot_id=number), BOOTED_S + number / 1000) for number in range(100)])
    assert sorted(block.boot_id for block in blocks) == list(range(100))


def test_a_pause_that_the_index_does_not_show_restarts():
    later = [(replace(f, clock_us=f.clock_us + 3_000_000), at + 3) for f, at in stream(20, 30)]
    blocks, timeline = run(stream(0, 20) + later)
    assert marks(blocks) == [(0, "restart"), (20 * SIZE, "restart", "gap")]
    assert timeline.rate_hz == pytest.approx(RATE)


def test_frames_that_overlap_give_each_sample_once():
    assert contents(run([prompt(100 * number) for number in range(30)])[0]) == list(range(2900 + SIZE))


@pytest.mark.parametrize("delay_s", [0.15, 0.3, 2])
def test_a_frame_that_comes_too_late_for_its_place_is_backfill_with_its_neighbours(delay_s):
    sent = stream(0, 100)
    sent[20] = sent[20][0], sent[20][1] + delay_s
    blocks, timeline = run(sent)
    old = of_stream(blocks, Stream.BACKFILL)
    assert (marks(old), timeline.lost_samples) == ([(10 * SIZE, "restart"), *[(20 * SIZE, "late")] * (delay_s > 1)], 0)
    assert contents(old) == list(range(10 * SIZE, 31 * SIZE))
    assert contents(of_stream(blocks, Stream.LIVE)) == [*range(20 * SIZE), *range(21 * SIZE, 100 * SIZE)]
    assert time_errors(blocks) == pytest.approx(DELAY_S, abs=1e-5)


def test_a_backlog_is_flagged_late_and_keeps_its_times():
    sent = [(each, max(at, BOOTED_S + 7) if n >= 50 else at) for n, (each, at) in enumerate(stream(0, 200))]
    blocks, _ = run(sent)
    assert ["late" in block.flags for block in blocks[49:52]] == [False, True, True]
    assert not blocks[-1].flags
    assert np.abs(time_errors(blocks)).max() < 0.11


@pytest.mark.parametrize("fast", [1, 1.00005])
@pytest.mark.parametrize("counts_on", [True, False], ids=["index counts on", "index stops"])
def test_heartbeats_date_late_bursts(counts_on, fast):
    sent = [heartbeat(second, fast) for second in range(100, 400, 2)]
    for at, (clock_s, sent_s) in enumerate([(30, 101), (120, 300.5), (120.5, 301), (350, 350.2)]):
        sent += burst(clock_s, sent_s, None if counts_on else 5 * SIZE * at, fast)
    blocks, timeline = run(sent)
    assert np.abs(time_errors(blocks, RATE * fast)).max() < 0.02
    assert [sorted(block.flags) for block in blocks] == [["late"]] * 15 + [[]] * 5
    assert [block.restart for block in blocks] == [True, False, False, False, False] * 4
    assert (timeline.lost_samples, timeline.rate_hz, timeline.problem) == (0, pytest.approx(RATE), None)


def test_bursts_sent_newest_first_and_twice_are_each_delivered_once():
    sent = [heartbeat(200), *burst(150, 201), *burst(90, 202), *burst(20, 203), *burst(90, 204), *burst(150, 205)]
    blocks, _ = run(sent)
    assert contents(blocks) == [second * RATE + row for second in (150, 90, 20) for row in range(5 * SIZE)]
    assert marks(blocks[::5]) == [(second * RATE, "restart", "late") for second in (150, 90, 20)]
    assert time_errors(blocks) == pytest.approx(DELAY_S, abs=1e-5)


def test_a_heartbeat_just_after_the_first_burst_still_dates_it():
    blocks, _ = run([*burst(20, 200), heartbeat(200.1)])
    assert time_errors(blocks) == pytest.approx(DELAY_S, abs=1e-5)
    assert all(block.flags == {"late"} for block in blocks)


def test_a_frame_lost_inside_a_burst_is_a_gap():
    sent = burst(20, 200)
    del sent[2]
    blocks, timeline = run([heartbeat(199), *sent])
    assert (marks(blocks)[2], timeline.lost_samples) == ((20 * RATE + 3 * SIZE, "restart", "gap", "late"), SIZE)


@pytest.mark.parametrize("fast", [0.9999, 1.0001, 1.003])
def test_a_burst_is_dated_hours_later_though_the_clock_drifts(fast):
    beats = [heartbeat(second, fast) for second in [*range(600), *range(7200, 7220)]]
    blocks, timeline = run([*beats, *burst(3000, 7200.1, fast=fast), *burst(300, 7210, fast=fast)])
    assert np.abs(time_errors(blocks, RATE * fast)).max() < 0.05
    assert timeline.heartbeat_s == pytest.approx(beats[-1][1], abs=0.05)


@pytest.mark.parametrize("counts_on", [True, False], ids=["index counts on", "index stops"])
@pytest.mark.parametrize("heard_from_s", [4000, 4400])
def test_bursts_from_either_side_of_a_wrap_of_the_clock(counts_on, heard_from_s):
    sent = [heartbeat(second) for second in range(heard_from_s, 4500, 5)]
    for at, (clock_s, sent_s) in enumerate([(4200, 4401), (4294.9, 4480), (4450, 4450.2)]):
        sent += burst(clock_s, sent_s, None if counts_on else 5 * SIZE * at)
    blocks, _ = run([(replace(f, clock_us=f.clock_us % 2**32), at) for f, at in sent])
    assert ({block.boot_id for block in blocks}, len(set(contents(blocks)))) == ({7}, 15 * SIZE)
    assert time_errors(blocks) == pytest.approx(DELAY_S, abs=1e-3)


def test_a_stall_in_the_middle_of_a_burst_delivers_it_again_whole():
    sent = burst(20, 20.2)
    blocks, _ = run([heartbeat(19), *sent[:3], *[(each, at + 2) for each, at in sent[3:]]])
    assert contents(of_stream(blocks, Stream.BACKFILL)) == list(range(20 * RATE, 20 * RATE + 5 * SIZE))


@pytest.mark.parametrize("seed", range(3))
def test_a_link_that_stalls_and_catches_up_moves_no_time_and_names_no_drift(seed):
    random, free_s, timeline, blocks = np.random.default_rng(seed), 0.0, Ordering(RIG), []
    for number, (each, at) in enumerate(stream(0, 3000)):
        stall_s = random.uniform(0.2, 8) if number > 10 and random.random() < 0.003 else 0
        free_s = max(at + random.exponential(0.01) + stall_s, free_s + 0.01)
        blocks += timeline.push(each, free_s)
        assert timeline.problem is None
    assert np.abs(time_errors(blocks)).max() < 0.1
    assert sum(block.restart for block in of_stream(blocks, Stream.LIVE)) == 1


@pytest.mark.parametrize("mean_s", [0.05, 0.5])
def test_heartbeats_that_are_delayed_at_random_are_not_taken_for_drift(mean_s):
    random, free_s, timeline = np.random.default_rng(0), 0.0, Ordering(RIG)
    for second in range(3000):
        beat, at = heartbeat(second)
        free_s = max(free_s, at + random.exponential(mean_s) + 20 * (second % 100 == 50))
        timeline.push(beat, free_s)
        assert timeline.problem is None


@pytest.mark.parametrize("step_s", [-3, -600, 1.7e9])
def test_a_clock_that_is_set_moves_no_time(step_s):
    sent = [
        (replace(f, clock_us=f.clock_us + round(1e9 + 1e6 * step_s * (at > BOOTED_S + 4))), at)
        for f, at in stream(0, 300)
    ]
    blocks, timeline = run(sent)
    assert np.abs(time_errors(blocks)).max() < 0.01
    assert (timeline.rate_hz, timeline.problem) == (pytest.approx(RATE), None)


@pytest.mark.parametrize("rate_hz", [1600, 6400])
def test_a_change_of_rate_is_followed_within_seconds(rate_hz):
    later = stream(250, 250 + 6 * rate_hz // SIZE, rate_hz=rate_hz)
    shift_s = 10 - 250 * SIZE / rate_hz
    later = [(replace(f, clock_us=f.clock_us + round(shift_s * 1e6)), at + shift_s) for f, at in later]
    assert run(stream(0, 250) + later)[1].rate_hz == pytest.approx(rate_hz, rel=1e-3)


def test_blocks_carry_the_devices_temperature_and_whether_it_is_worn():
    blocks, _ = run([(replace(f, version=2, temperature_c=36.5, worn=False), at) for f, at in stream(0, 20)])
    assert {(block.temperature_c, block.worn) for block in blocks} == {(36.5, False)}


def test_each_sensor_has_its_own_scale():
    rig = RIG.model_copy(
        update={"sensors": (*RIG.sensors[:3], RIG.sensors[3].model_copy(update={"g_per_count": 0.01}))}
    )
    (block,), _ = run([prompt(0, level=100)], Ordering(rig))
    assert block.samples[0, 2:, 0] / G == pytest.approx([4.9, 1])


def test_the_epoch_is_added():
    _, timeline = run(stream(0, 20))
    timeline.epoch_s = 1e9
    assert timeline.push(*prompt(20 * SIZE))[0].start_time == pytest.approx(1e9 + BOOTED_S + 0.8 + DELAY_S, abs=1e-5)


def test_a_frame_of_another_rig_is_refused():
    with pytest.raises(FrameError, match="5 sensors and the rig file 4"):
        Ordering(RIG).push(Frame(1, 0, 0, np.zeros((1, 5, 3), np.int16)), 0)


@given(st.lists(st.floats(0, 0.04 + 0.9 * HOLD_S), min_size=30, max_size=30))
def test_mild_reordering_leaves_no_trace(delays_s):
    blocks, timeline = run([(each, at + delay) for (each, at), delay in zip(stream(0, 30), delays_s, strict=True)])
    assert contents(blocks) == list(range(30 * SIZE))
    assert (marks(blocks), timeline.lost_samples) == ([(0, "restart")], 0)


@given(st.lists(st.lists(st.floats(0, 1.5), max_size=3), min_size=40, max_size=40), st.sampled_from([0, 2**32 - 999]))
def test_whatever_is_lost_repeated_or_reordered_each_sample_comes_under_one_id(delays_s, first_index):
    frames = zip(stream(0, 40, first_index=first_index), delays_s, strict=True)
    sent = [(each, at + delay_s) for (each, at), delays in frames for delay_s in delays]
    blocks, _ = run([*sent, prompt(40 * SIZE, first_index=first_index)])
    expected = [SIZE * n + row for n, delays in enumerate([*delays_s, [0]]) if delays for row in range(SIZE)]
    live = contents(of_stream(blocks, Stream.LIVE))
    assert (sorted(set(contents(blocks))), live) == (expected, sorted(set(live)))
    assert {(b.boot_id, (b.first_sample - contents([b])[0]) % 2**32) for b in blocks} == {(7, first_index)}


@pytest.mark.parametrize("seed", range(5))
def test_the_short_path_for_usual_frames_changes_nothing(seed):
    random = np.random.default_rng(seed)
    boot_ids = random.choice([7, 7, 8], 40).repeat(random.integers(1, 15, 40)).tolist()
    steps = [(boot_id, int(random.choice([1] * 15 + [-5, 0, 2]))) for boot_id in boot_ids]
    sent, numbers = [], {7: 0, 8: 0}
    for at, (boot_id, step) in enumerate(steps):
        numbers[boot_id] = max(0, numbers[boot_id] + step)
        sent.append((frame(SIZE * numbers[boot_id], boot_id=boot_id), 0.1 * at))

    def outcome():
        blocks, timeline = run(sent)
        return contents(blocks), [replace(block, samples=None) for block in blocks], timeline.lost_samples

    with patch.object(Boot, "take_next", return_value=None):
        expected = outcome()
    assert outcome() == expected


HEADERS = st.tuples(
    st.integers(0, 5),
    st.integers(0, 40) | st.integers(0, 2**32 - 1),
    st.integers(0, 10_000) | st.integers(0, 2**64 - 1),
    st.integers(0, 8),
    st.floats(0, 3),
)


@given(st.lists(HEADERS, max_size=80))
def test_arbitrary_headers_give_sound_blocks(headers):
    now_s, sent = 0.0, []
    for *header, size, wait_s in headers:
        now_s += wait_s
        sent.append((Frame(*header, np.ones((size, 4, 3), np.int16)), now_s))
    blocks, timeline = run(sent)
    assert timeline.lost_samples >= 0
    for block in blocks:
        assert len(block.samples)
        assert math.isfinite(block.start_time)
        assert RATE / 8.01 < 1 / block.period_s < RATE * 8.01


@pytest.mark.parametrize("boots", [1, 10**9])
def test_memory_is_bounded_though_every_other_frame_is_lost(boots, monkeypatch):
    monkeypatch.setattr("firmware_bridge.timeline.seen_frames.MAX_HOLES", 32)
    monkeypatch.setattr("firmware_bridge.timeline.seen_frames.WITNESS_BITS", 2)
    monkeypatch.setattr("streamer.live.frame_log.CONTEXT_BYTES", 20_000)
    monkeypatch.setattr("streamer.live.frame_log._SLACK_BYTES", 5_000)
    timeline, counts, sizes = Ordering(RIG), np.ones((32, 4, 3), np.int16), []
    for number in range(3000):
        timeline.push(Frame(number % boots, 64 * number, 20_000 * number, counts), 0.02 * number)
        if number % 25 == 0:
            sizes.append(len(pickle.dumps(timeline)))
    assert max(sizes[60:]) < 1.02 * max(sizes[:60])
