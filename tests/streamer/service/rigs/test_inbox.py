from dataclasses import replace

import numpy as np
import pytest

from firmware_bridge.block import Block
from schemas.levels import Levels
from streamer.service.rigs.inbox import BURST_SAMPLES, MAX_SAMPLES, MAX_WAIT_S, Inbox
from streamer.simulation.match import Hit, Match
from streamer.simulation.presets import helmet, mouthguard
from streamer.simulation.sensors import Sensors


def block(number, size_g=1.0, length=64):
    return Block(np.full((length, 4, 3), size_g * 9.8), 1, number * length, 0.0, 1 / 1600)


def drain(inbox, now_s):
    return [arrival.block for arrival in iter(lambda: inbox.take(now_s), None)]


def test_nothing_is_shed_while_the_worker_keeps_up():
    inbox = Inbox(helmet(), Levels())
    for number in range(100):
        inbox.put(block(number), 0)
    assert [each.flags for each in drain(inbox, MAX_WAIT_S / 2)] == [frozenset()] * 100


def test_a_backlog_loses_its_quiet_samples_and_keeps_the_whole_impact():
    inbox = Inbox(helmet(), Levels())
    for number in range(100):
        inbox.put(block(number, 12 if number == 50 else 1), 0)
    kept = drain(inbox, 2 * MAX_WAIT_S)
    numbers = [each.first_sample // 64 for each in kept]
    assert numbers[:7] == [48, 49, 50, 51, 52, 53, 54]
    assert len(kept) < 10
    assert inbox.shed_samples == 64 * (100 - len(kept))
    assert [(each.restart, "shed" in each.flags) for each in kept[:2]] == [(True, True), (False, False)]


def test_the_queue_and_a_loud_floods_share_are_bounded():
    inbox = Inbox(helmet(), Levels())
    flood, processed = block(0, 100, 1024), 0
    for _ in range(20):
        for _ in range(500):
            inbox.put(flood, 0)
        assert inbox.samples <= MAX_SAMPLES
        processed += sum(len(each.samples) for each in drain(inbox, 0))
    assert processed <= 2 * BURST_SAMPLES + 1024
    assert processed + inbox.shed_samples == 20 * 500 * 1024


def test_a_rig_that_has_fallen_behind_catches_up_in_one_jump_and_stays_close_for_a_while():
    inbox = Inbox(helmet(), Levels())
    for number in range(30):
        inbox.put(block(number), 0.04 * number)
    assert [each.first_sample // 64 for each in drain(inbox, 1.16)] == [28, 29]
    for now_s, kept in ((2, 0), (10, 1)):
        inbox.put(block(30), now_s - 0.5)
        assert len(drain(inbox, now_s)) == kept


def test_running_is_not_urgent_and_a_hit_is():
    rig = mouthguard()
    readings = Sensors(rig, 1).read(Match(3200, 1, [Hit(30.02, 12, 2)], still_s=0).advance(751 * 128))
    inbox, urgent = Inbox(rig, Levels()), []
    for number, samples in enumerate(np.split(readings, 751)):
        inbox.put(Block(samples, 1, number * 128, 0.0, 1 / 3200), 0)
        urgent.append(inbox.urgent)
        inbox.take(0)
    assert urgent[-1]
    assert np.mean(urgent) < 0.1


def test_a_hard_hit_is_handed_over_without_the_samples_long_after_its_peak():
    inbox, whole = Inbox(helmet(), Levels()), block(3)
    whole.samples[10] *= 90
    inbox.put(whole, 0)
    first, rest = drain(inbox, 0)
    assert 10 + 0.0056 * 1600 < len(first.samples) < 32
    assert (rest.first_sample, rest.start_time) == (192 + len(first.samples), len(first.samples) / 1600)
    assert np.array_equal(np.concatenate([first.samples, rest.samples]), whole.samples)


@pytest.mark.parametrize(
    "change",
    [{"restart": True}, {"flags": {"gap"}}, {"boot_id": 2}, {"worn": False}, {"start_time": 0.29}, {"period_s": 6e-4}],
)
def test_quiet_blocks_that_wait_are_joined_unless_something_tells_them_apart(change):
    inbox = Inbox(helmet(), Levels())
    blocks = [replace(block(n, 12 if n == 9 else 1 + n / 100), start_time=0.04 * n) for n in range(30)]
    blocks[7] = replace(blocks[7], **change)
    for each in blocks:
        inbox.put(each, 0)
    taken = drain(inbox, 0)
    assert [each.first_sample // 64 for each in taken if each.first_sample != 8 * 64] == [0, 7, 9, 10, 26]
    assert np.array_equal(*(np.concatenate([each.samples for each in side]) for side in (taken, blocks)))
