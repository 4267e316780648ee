"""A resend is never taken for a reboot, nor a reboot for a resend."""

import json
from dataclasses import replace

import numpy as np
import pytest

from firmware_bridge.block import Stream
from firmware_bridge.timeline.boot import BootMemory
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
    run,
    stream,
    time_errors,
)
from tests.support.ordering import Ordering


def kept(sent, boot_id=7):
    """As from a device that keeps its frames until it has a receipt."""
    return [(replace(f, boot_id=boot_id, version=2, wants_receipt=len(f.counts) > 0), at) for f, at in sent]


def shifted(sent, later_s):
    return [(each, at + later_s) for each, at in sent]


def restarted(timeline):
    """The timeline of the next run of the service, whose monotonic clock is 100 s behind."""
    after = Ordering(RIG)
    after.epoch_s = 100.0
    after.timeline.restore(
        (BootMemory(*row) for row in json.loads(json.dumps(timeline.memory(timeline.epoch_s)))), after.epoch_s
    )
    return after


@pytest.mark.parametrize(("first", "delay_s"), [(0, 0.001), (0, 0.3), (0, 110), (500, 81)])
def test_repeats_are_dropped(first, delay_s):
    sent = stream(0, 2500)
    blocks, _ = run(sent + [(each, at + delay_s) for each, at in sent[first:]])
    assert contents(blocks) == list(range(2500 * SIZE))
    assert marks(blocks) == [(0, "restart")]


@pytest.mark.parametrize("boot_id", [8, 7], ids=["a new id", "the same id"])
@pytest.mark.parametrize("frames_before", [20, 2000])
def test_a_reboot_starts_afresh_under_another_id(boot_id, frames_before):
    booted_s = BOOTED_S + frames_before * 0.04 + 1
    blocks, timeline = run(stream(0, frames_before) + stream(0, 30, boot_id=boot_id, booted_s=booted_s, level=1))
    after = blocks[frames_before:]
    assert contents(after) == list(range(30 * SIZE))
    assert (marks(after), timeline.lost_samples) == ([(0, "restart")], 0)
    assert len({block.boot_id for block in after} - {7}) == 1
    assert after[0].start_time == pytest.approx(booted_s + DELAY_S)
    assert not any(block.backfill for block in blocks)


def test_a_straggler_from_the_last_boot_does_not_disturb_the_new_one():
    straggler = frame(20 * SIZE), BOOTED_S + 2.5
    blocks, _ = run([*stream(0, 20), straggler, *stream(0, 30, boot_id=8, booted_s=BOOTED_S + 2)])
    assert [(b.first_sample, b.backfill) for b in blocks if b.boot_id == 7][-1] == (20 * SIZE, True)
    assert marks([block for block in blocks if block.boot_id == 8]) == [(0, "restart")]


@pytest.mark.parametrize("wants_receipt", [False, True])
@pytest.mark.parametrize("order", ["as sent", "shuffled"])
def test_a_resend_from_far_back_and_hours_later_is_dropped(order, wants_receipt):
    sent = kept(stream(0, 6000)) if wants_receipt else stream(0, 6000)
    numbers = np.arange(3001, 3500) if order == "as sent" else np.random.default_rng(0).integers(0, 6000, 500)
    blocks, _ = run(sent + [(sent[n][0], BOOTED_S + 10_000 + 0.04 * at) for at, n in enumerate(numbers)])
    assert (len(blocks), marks(blocks)) == (6000, [(0, "restart")])


@pytest.mark.parametrize("missed", [0, 3, 1501])
def test_a_reboot_under_the_same_id_loses_nothing_though_its_start_was_not_heard(missed):
    booted_s = BOOTED_S + 121
    blocks, timeline = run(stream(0, 3000) + stream(missed, missed + 50, booted_s=booted_s, level=1))
    after = blocks[3000:]
    assert contents(after) == list(range(missed * SIZE, (missed + 50) * SIZE))
    assert time_errors(after) == pytest.approx(121 + DELAY_S, abs=1e-3)
    assert {(block.stream, timeline.device_boot_id(block.boot_id)) for block in after} == {(Stream.LIVE, 7)}
    assert 7 not in {block.boot_id for block in after}


def test_a_reboot_of_a_device_without_noise_shows_in_the_first_frame_that_differs():
    again = stream(0, 20, booted_s=BOOTED_S + 2)
    again[10][0].counts[50:, 1:] = 2000
    blocks, _ = run(stream(0, 20) + again)
    assert contents([block for block in blocks if block.boot_id != 7]) == list(range(10 * SIZE, 20 * SIZE))


def test_a_reboot_under_the_same_id_is_known_by_its_pace_where_nothing_was_seen():
    blocks, _ = run(stream(5000, 5050) + stream(0, 50, booted_s=BOOTED_S + 203, level=1))
    assert contents(blocks[50:]) == list(range(50 * SIZE))
    assert time_errors(blocks[50:]) == pytest.approx(203 + DELAY_S, abs=1e-3)
    assert not any(block.boot_id == 7 or block.backfill for block in blocks[50:])


def test_unseen_frames_that_come_faster_than_they_were_taken_are_a_resend():
    blocks, _ = run(stream(5000, 5050) + [(each, BOOTED_S + 300 + at / 1000) for each, at in stream(0, 50)])
    assert contents(of_stream(blocks, Stream.BACKFILL)) == list(range(50 * SIZE))
    assert {block.boot_id for block in blocks} == {7}
    assert time_errors(blocks) == pytest.approx(DELAY_S, abs=1e-3)


def test_heartbeats_that_start_again_are_a_reboot_and_one_stale_heartbeat_is_not():
    before = [heartbeat(second) for second in range(60)]
    blocks, _ = run([*before, (before[1][0], BOOTED_S + 59.5), *kept(burst(20, 59.6))])
    assert {block.boot_id for block in blocks} == {7}
    blocks, _ = run(before + shifted(before[:10] + kept(burst(5, 5.2)), 61))
    assert 7 not in {block.boot_id for block in blocks}
    assert time_errors(blocks) == pytest.approx(61 + DELAY_S, abs=1e-3)


def test_an_index_that_starts_again_with_each_burst_gives_each_an_id_of_its_own():
    blocks, _ = run([heartbeat(99), *burst(20, 100, 0), *burst(50, 101, 0), *burst(90, 102, 0)])
    assert len({block.boot_id for block in blocks}) == 3
    assert time_errors(blocks) == pytest.approx(DELAY_S, abs=1e-3)


@pytest.mark.parametrize("restart", [False, True], ids=["in one run", "after the service restarted"])
def test_bursts_of_several_earlier_boots_keep_their_ids_and_times(restart):
    beats = [shifted(kept([heartbeat(second) for second in range(50)], boot), 100 * boot) for boot in range(10)]
    _, timeline = run([each for boot in beats[:9] for each in boot])
    timeline = restarted(timeline) if restart else timeline
    stored = [each for boot in (5, 0, 8) for each in kept(burst(60, 920.5), boot)]
    blocks, _ = run(shifted([*beats[9], *stored, *shifted(stored, 5)], -timeline.epoch_s), timeline)
    assert [(block.boot_id, block.first_sample) for block in blocks] == [
        (boot, 60 * RATE + SIZE * n) for boot in (0, 5, 8) for n in range(5)
    ]
    assert time_errors(blocks) == pytest.approx([100 * block.boot_id + DELAY_S for block in blocks], abs=1e-3)
    assert (sum(block.restart for block in blocks), timeline.problem) == (3, None)
    assert all(block.backfill and block.flags == {"late"} for block in blocks)


@pytest.mark.parametrize("remembers", [False, True])
def test_a_stream_that_is_resent_after_the_service_restarted_keeps_its_id_and_times(remembers):
    _, timeline = run(stream(0, 500))
    timeline = restarted(timeline) if remembers else Ordering(RIG)
    resent = [(each, BOOTED_S + 31 + at / 1000) for each, at in stream(0, 500)]
    blocks, _ = run(shifted(stream(750, 900) + resent, -timeline.epoch_s), timeline)
    assert sorted(set(contents(blocks))) == [*range(500 * SIZE), *range(750 * SIZE, 900 * SIZE)]
    assert {block.boot_id for block in blocks} == {7}
    assert time_errors(blocks) == pytest.approx(DELAY_S, abs=1e-3)


def test_a_burst_of_a_boot_that_was_never_heard_is_late_and_dated_before_the_reboot():
    blocks, timeline = run([heartbeat(second) for second in range(40, 50)] + kept(burst(300, 45.5), boot_id=6))
    assert all(block.flags == {"late"} and BOOTED_S - 0.3 < block.start_time < BOOTED_S for block in blocks)
    assert ([block.boot_id for block in blocks], timeline.problem) == ([6] * 5, None)


def test_two_burst_devices_under_one_id_are_named_until_one_stops():
    beats = [heartbeat(second) for second in range(20)]
    _, timeline = run(beats[:10] + shifted(kept(beats[:10], 8), 0.3))
    assert "two devices" in timeline.problem
    assert run(beats[10:], timeline)[1].problem is None
