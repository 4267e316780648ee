import numpy as np

from firmware_bridge.block import Block
from schemas.levels import Levels
from streamer.live.backlog import BURST_SAMPLES, MAX_SAMPLES, MAX_WAIT_S, Backlog
from streamer.simulation.match import Hit, Match
from streamer.simulation.presets import helmet, mouthguard
from streamer.simulation.sensors import Sensors


def block(number, size_g=1.0, length=64):
    return Block(np.full((length, 4, 3), size_g * 9.8), 1, number * length, 0.0, 1 / 1600)


def drain(backlog, now_s):
    return [arrival.block for arrival in iter(lambda: backlog.take(now_s), None)]


def test_nothing_is_shed_while_the_worker_keeps_up():
    backlog = Backlog(helmet(), Levels())
    for number in range(100):
        backlog.put(block(number), 0)
    assert [each.flags for each in drain(backlog, MAX_WAIT_S / 2)] == [frozenset()] * 100


def test_a_backlog_loses_its_quiet_samples_and_keeps_the_whole_impact():
    backlog = Backlog(helmet(), Levels())
    for number in range(100):
        backlog.put(block(number, 12 if number == 50 else 1), 0)
    kept = drain(backlog, 2 * MAX_WAIT_S)
    numbers = [each.first_sample // 64 for each in kept]
    assert numbers[:7] == [48, 49, 50, 51, 52, 53, 54]
    assert len(kept) < 10
    assert backlog.shed_samples == 64 * (100 - len(kept))
    assert [(each.restart, "shed" in each.flags) for each in kept[:2]] == [(True, True), (False, False)]


def test_the_queue_and_a_loud_floods_share_are_bounded():
    backlog = Backlog(helmet(), Levels())
    flood, processed = block(0, 100, 1024), 0
    for _ in range(20):
        for _ in range(500):
            backlog.put(flood, 0)
        assert backlog.samples <= MAX_SAMPLES
        processed += sum(len(each.samples) for each in drain(backlog, 0))
    assert processed <= 2 * BURST_SAMPLES + 1024
    assert processed + backlog.shed_samples == 20 * 500 * 1024


def test_a_rig_that_has_fallen_behind_catches_up_in_one_jump_and_stays_close_for_a_while():
    backlog = Backlog(helmet(), Levels())
    for number in range(30):
        backlog.put(block(number), 0.04 * number)
    assert [each.first_sample // 64 for each in drain(backlog, 1.16)] == [28, 29]
    for now_s, kept in ((2, 0), (10, 1)):
        backlog.put(block(30), now_s - 0.5)
        assert len(drain(backlog, now_s)) == kept


def test_running_is_not_urgent_and_a_hit_is():
    rig = mouthguard()
    readings = Sensors(rig, 1).read(Match(3200, 1, [Hit(30.02, 12, 2)], still_s=0).advance(751 * 128))
    backlog, urgent = Backlog(rig, Levels()), []
    for number, samples in enumerate(np.split(readings, 751)):
        backlog.put(Block(samples, 1, number * 128, 0.0, 1 / 3200), 0)
        urgent.append(backlog.loud_blocks > 0)
        backlog.take(0)
    assert urgent[-1]
    assert np.mean(urgent) < 0.1


def test_a_hard_hit_is_handed_over_without_the_samples_long_after_its_peak():
    backlog, whole = Backlog(helmet(), Levels()), block(3)
    whole.samples[10] *= 90
    backlog.put(whole, 0)
    first, rest = drain(backlog, 0)
    assert 10 + 0.0056 * 1600 < len(first.samples) < 32
    assert (rest.first_sample, rest.start_time) == (192 + len(first.samples), len(first.samples) / 1600)
    assert np.array_equal(np.concatenate([first.samples, rest.samples]), whole.samples)
