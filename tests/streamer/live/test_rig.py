"""One rig, driven by hand."""

import math
from dataclasses import replace

import numpy as np
import pytest

from firmware_bridge.block import INDEX_MODULUS
from firmware_bridge.wire.emulator import DeviceStatus, Emulator
from firmware_bridge.wire.frames import Frame
from firmware_bridge.wire.receipts import Receipt
from schemas.messages import Alert, Impact, MotionSample
from streamer.impacts.window import Window
from streamer.live import frame_log
from streamer.live.commits import BLOCKING_FRAMES, SAVE_AT_FRAMES
from streamer.live.coverage import SILENT, SILENT_AFTER_S
from streamer.live.frame_log import KEEP_S
from streamer.live.motion import MAX_BLOCKS, MAX_SAMPLES
from streamer.pipeline import Pipeline
from streamer.simulation.match import Hit, Match
from streamer.simulation.presets import helmet
from streamer.simulation.sensors import Sensors
from tests.support.athlete import FRAME_S, Athlete, burst, one_hit
from tests.support.live_rig import Bench

SIZE = 64


def standing(seconds, first=0, **keys):
    frames = []
    Athlete(frames.append).stand(seconds)
    return [replace(each, first_index=(first + each.first_index) % INDEX_MODULUS, **keys) for each in frames]


def later(frames, seconds):
    shift, clock_us = round(seconds * 1600), round(seconds * 1e6)
    return [replace(each, first_index=each.first_index + shift, clock_us=each.clock_us + clock_us) for each in frames]


def journalled(bench):
    return sorted(index // SIZE for _, index in bench.journal)


@pytest.fixture
def failing(monkeypatch):
    """Makes a method raise, for as long as the list that this returns has anything in it."""

    def make(owner, name, times):
        real, left = getattr(owner, name), [None] * times

        def method(*arguments, **options):
            if left and (owner is Window or abs(arguments[1].samples).max() > 100):
                raise ZeroDivisionError(left.pop())
            return real(*arguments, **options)

        monkeypatch.setattr(owner, name, method)
        return left

    return make


# Order of work, and motion


def test_an_alert_and_its_impact_overtake_motion_and_motion_is_dropped_first():
    bench = Bench(motion_hz=50)
    for frame in one_hit(before_s=2):
        bench.receive(frame)
    bench.stop()
    assert [type(each) for each in bench.sent[:3]] == [Alert, Impact, MotionSample]
    assert bench.live.motion.dropped >= 2 * (74 - MAX_SAMPLES // SIZE) - 2
    assert bench.status()["shed_samples"] == 0


@pytest.mark.parametrize(("size", "frames", "kept"), [(2, 100, 100), (2, 300, MAX_BLOCKS), (1024, 4, 2)])
def test_the_newest_motion_outlasts_a_hold_up_whatever_the_frames_size(size, frames, kept):
    bench, counts = Bench(motion_hz=800), np.zeros((size, 4, 3), np.int16)
    for first in range(0, frames * size, size):
        bench.receive(Frame(1, first, first * 625, counts))
    bench.stop()
    assert [each.sample for each in bench.sent] == list(range((frames - kept) * size, frames * size, 2))


@pytest.mark.parametrize(("rate_hz", "samples"), [(0, []), (25, range(0, 640, 64)), (40, range(0, 640, 40))])
def test_motion_comes_at_the_sites_rate(rate_hz, samples):
    bench = Bench(motion_hz=rate_hz)
    bench.send(standing(0.4))
    assert [each.sample for each in bench.sent] == list(samples)


# Time


def test_a_rig_is_heard_at_once_and_silent_on_time():
    bench = Bench()
    bench.wait(0.33)
    bench.send(standing(FRAME_S), every_s=0)
    states = []
    for seconds in (0, SILENT_AFTER_S - 0.01, 0.04):
        bench.wait(seconds)
        states.append(bench.status()["state"])
    assert states == ["streaming", "streaming", "silent"]


def test_a_rig_is_not_silent_while_its_frames_wait_for_a_late_service():
    bench, frames = Bench(), standing(4)
    bench.send(frames[:-1])
    bench.receive(frames[-1])
    bench.now_s += 5
    bench.live.tick(bench.now)
    assert bench.live.streaming
    bench.wait(1)
    assert not bench.live.streaming


def test_an_idle_rig_seldom_asks_for_a_tick():
    bench, deadlines = Bench(), set()
    bench.send(one_hit())
    bench.wait(3)
    for _ in range(100):
        bench.wait(0.1)
        deadlines.add(bench.live.deadline_s)
    assert len(deadlines) <= 6


def test_frames_that_wait_for_a_lost_one_go_on_by_themselves():
    bench, frames = Bench(), one_hit()
    bench.send(frames[:29])
    bench.send(frames[30:32], every_s=0)
    assert bench.story() == []
    bench.wait(0.06)
    assert bench.story() == ["alert"]


def test_an_impact_in_frames_that_come_long_after_their_turn_is_found():
    bench, frames = Bench(), one_hit()
    bench.send(frames[:28] + frames[37:])
    bench.wait(30)
    assert bench.story() == []
    bench.send(frames[28:37])
    assert bench.story() == ["alert", (0, True)]
    assert bench.sent[-1].peak_linear_g == pytest.approx(100, rel=0.05)


def test_a_late_part_of_a_hit_is_closed_although_the_live_stream_always_has_a_batch_waiting():
    bench, frames = Bench(), []
    athlete = Athlete(frames.append)
    athlete.take_hit()
    athlete.stand(6)
    bench.live.batcher.wait_s = 0.4
    bench.send(frames[:3] + frames[12:100] + frames[3:7] + frames[100:140])
    assert bench.story() == ["alert", (0, False)]


# Receipts, PUBACKs and the journal


@pytest.mark.parametrize("first", [0, INDEX_MODULUS - 100 * SIZE])
def test_a_quiet_stream_is_acknowledged_within_a_few_frames_and_only_its_start_is_journalled(first):
    bench, behind = Bench(), []
    for frame in standing(20, first):
        bench.send([frame], qos=1)
        behind.append(bench.messages - bench.acknowledged)
    assert (max(behind) <= SAVE_AT_FRAMES, max(behind[50:]) <= 6) == (True, True)
    assert (bench.ever_journalled <= 2 * SAVE_AT_FRAMES, bench.journal) == (True, {})


def test_a_frame_that_is_not_analysed_gets_its_puback_only_once_it_is_journalled():
    bench, frames = Bench(), standing(SAVE_AT_FRAMES * FRAME_S)
    bench.send(frames[:-1], qos=1, every_s=0)
    assert bench.acknowledged == 0
    bench.send(frames[-1:], qos=1, every_s=0)
    assert (bench.acknowledged, journalled(bench)) == (SAVE_AT_FRAMES, list(range(SAVE_AT_FRAMES)))


def test_a_message_that_needs_no_keeping_is_acknowledged_at_once_but_never_before_an_earlier_frame():
    bench, (frame,) = Bench(), standing(FRAME_S)
    for message in (b"rubbish", Emulator(helmet(), frame.boot_id).heartbeat()):
        bench.receive(message, qos=1)
        assert bench.acknowledged == bench.messages
    bench.send([frame, b"rubbish"], qos=1, every_s=0)
    assert bench.acknowledged == 2
    bench.wait(0.5)
    assert bench.acknowledged == 4


def test_frames_beside_a_hole_stay_in_the_journal_until_it_is_filled():
    bench, frames = Bench(), standing(4)
    bench.send(frames[:50] + frames[52:], qos=1)
    assert [number for number in journalled(bench) if 20 < number < 90] == [47, 48, 49, *range(52, 65)]
    bench.send([frames[51], frames[50]], qos=1)
    bench.wait(1)
    assert [number for number in journalled(bench) if 20 < number < 90] == []


def test_an_impact_that_was_open_at_a_kill_is_finished_although_nothing_was_owed():
    bench = Bench()
    bench.send(one_hit()[:31])
    bench.start()
    bench.wait(2)
    assert bench.story() == ["alert", (0, False)]
    assert bench.sent[-1].peak_linear_g == pytest.approx(100, rel=0.05)


def test_one_receipt_covers_frames_that_follow_each_other_and_a_repeat_gets_it_again():
    bench, frames = Bench(), standing(0.2, version=2, wants_receipt=True)
    bench.send([*frames[:3], frames[4]], every_s=0)
    bench.wait(1)
    bench.send([frames[1]], every_s=1)
    boot_id = frames[0].boot_id
    assert bench.receipts == [Receipt(boot_id, first * SIZE, count * SIZE) for first, count in ((0, 3), (4, 1), (1, 1))]
    assert bench.ever_journalled == 4


def test_other_samples_at_a_known_index_are_journalled_before_their_receipt():
    bench = Bench()
    for level in (0, 5):
        bench.send([Frame(1, 0, 0, np.full((SIZE, 4, 3), level, np.int16), 2, wants_receipt=True)], every_s=1)
        assert (bench.journal[1, 0][0].counts.max(), len(bench.receipts)) == (level, 1 + bool(level))


@pytest.mark.parametrize("saves", [None, False], ids=["hangs", "discards"])
def test_a_failing_disk_holds_receipts_back_but_not_the_broker(saves):
    bench, kept = Bench(), later(burst(DeviceStatus()), 100)
    bench.saves = saves
    bench.send(kept)
    for frame in standing(0.4) + [each for number in range(40) for each in later(standing(FRAME_S), number + 1)]:
        bench.send([frame], qos=1)
        assert bench.messages - bench.acknowledged < BLOCKING_FRAMES
    assert (bench.story(), bench.receipts) == (["alert", (0, True)], [])
    bench.saves = True
    bench.wait(2)
    assert all(map(bench.has_receipt, kept))


def test_a_hit_whose_messages_the_store_discarded_is_published_again_by_the_next_start():
    bench, frames = Bench(), burst(DeviceStatus())
    bench.saves = False
    bench.send(frames)
    bench.wait(7)
    assert (bench.story(), bench.receipts, bench.journal) == (["alert", (0, True)], [], {})
    bench.saves = True
    bench.wait(2)
    assert all(map(bench.has_receipt, frames))
    bench.start()
    bench.wait(2)
    assert bench.story() == ["alert", (0, True), "alert", (1, True)]
    assert [span.cause for span in bench.saved.spans][-1] == SILENT
    bench.start()
    bench.wait(2)
    assert len(bench.story()) == 4


def test_a_restart_leaves_what_was_analysed_alone_until_a_frame_touches_it():
    bench, frames = Bench(), burst(DeviceStatus())
    bench.send(frames[:5])
    bench.wait(10)
    bench.start()
    assert (bench.story(), bench.live.work) == (["alert", (0, False)], None)
    bench.send(frames[5:])
    bench.wait(1)
    assert bench.story() == ["alert", (0, False), (1, True)]


@pytest.fixture
def small_budgets(monkeypatch):
    """Each holds a few bursts, of about 20 kB each."""
    monkeypatch.setattr(frame_log, "NEEDED_BYTES", 400_000)
    monkeypatch.setattr(frame_log, "CONTEXT_BYTES", 100_000)
    monkeypatch.setattr(frame_log, "_SLACK_BYTES", 25_000)


def seconds_journalled(bench):
    return {index // 1600 for _, index in bench.journal}


def test_broken_bursts_and_whole_ones_each_have_a_budget_of_their_own(small_budgets):
    bench, frames = Bench(), burst(DeviceStatus())
    for second in range(0, 40, 2):
        bench.send(later(frames[:4] + frames[5:] if second < 20 else frames, second), every_s=0)
        bench.wait(2)
    assert {*range(0, 20, 2), 36, 38} <= seconds_journalled(bench)
    assert 20 not in seconds_journalled(bench)
    for second in range(40, 100, 2):
        bench.send(later(frames[:4] + frames[5:], second), every_s=0)
        bench.wait(2)
    assert ({36, 38, 98} <= seconds_journalled(bench), 0 in seconds_journalled(bench)) == (True, False)
    assert sum(frame.counts.nbytes for frame, _ in bench.journal.values()) < 500_000
    bench.now_s += KEEP_S
    bench.wait(10)
    assert bench.journal == {}


@pytest.mark.parametrize("killed", [False, True])
def test_broken_bursts_are_completed_hours_later(small_budgets, killed):
    bench, bursts = Bench(), [burst(DeviceStatus())]
    bursts += [later(bursts[0], second) for second in range(1, 12)]
    bench.send([frame for each in bursts for frame in each[:2] + each[3:6] + each[7:]])
    bench.wait(2)
    assert sum(each.samples for each in bench.receipts) == 12 * 32 * (len(bursts[0]) - 2)
    bench.now_s += 5 * 3600
    bench.wait(1)
    if killed:
        bench.start()
    bench.send([each[at] for at in (6, 2) for each in bursts[::-1]])
    bench.wait(2)
    impacts = {each.id: each for each in bench.of(Impact)}
    assert sorted(each.id for each in bench.of(Alert)) == sorted(impacts)
    assert ["gap" in each.flags for each in impacts.values()] == [False] * 12


def test_a_device_that_waits_for_its_receipts_in_the_middle_of_a_hit_gets_them_before_the_window_is_closed():
    bench, frames = Bench(), burst(DeviceStatus())
    for first in range(0, len(frames), 4):
        bench.send(frames[first : first + 4], every_s=0)
        bench.wait(0.5)
        assert all(map(bench.has_receipt, frames[: first + 4]))
    assert bench.story() == ["alert", (0, True)]


def test_a_frame_that_comes_again_longer_is_not_overwritten_in_the_journal_by_its_shorter_self():
    bench, (frame,) = Bench(), standing(FRAME_S, version=2, wants_receipt=True)
    bench.send([replace(frame, counts=frame.counts[:20]), frame], every_s=0.2)
    bench.wait(2)
    assert (bench.has_receipt(frame), [len(each.counts) for each, _ in bench.journal.values()]) == (True, [SIZE])


# A boot id that never changes


def boot_with_hit(seed, hit_s):
    match = Match(1600, hits=[Hit(hit_s, 100, 12)] if hit_s else [], still_s=math.inf)
    device = Emulator(helmet(), 7)
    return [device.frame(each) for each in np.split(Sensors(helmet(), seed).read(match.advance(6400)), 100)]


@pytest.mark.parametrize("off_s", [4, 60])
def test_the_journalled_hit_of_an_earlier_boot_is_not_found_again_among_the_frames_of_the_next(off_s):
    bench = Bench()
    bench.send(boot_with_hit(1, 3.0)[:86], qos=1)
    bench.wait(2)
    bench.start()
    bench.wait(off_s)
    bench.send(boot_with_hit(2, None), qos=1)
    bench.wait(2)
    assert bench.story() == ["alert", (0, True)]


def test_a_hit_where_an_earlier_boot_had_frames_keeps_its_id_through_a_kill():
    bench, frames = Bench(), boot_with_hit(2, 0.3)
    bench.send(boot_with_hit(1, None))
    bench.wait(5)
    bench.send(frames[:10], qos=1)
    bench.start()
    bench.send(frames[bench.acknowledged :], qos=1)
    assert (bench.story().count("alert"), bench.story()[-1][1]) == (1, True)


def test_frames_that_all_have_one_index_do_not_pile_up():
    log = frame_log.FrameLog(helmet())
    for number, frame in enumerate(standing(20)):
        log.push(replace(frame, first_index=0), number * FRAME_S)
    assert log._entries.bytes < 30 * frame.counts.nbytes


# Faults in the pipeline


@pytest.mark.parametrize("where", [(Pipeline, "feed"), (Window, "measure")])
@pytest.mark.parametrize("device", ["streams", "keeps bursts"])
def test_a_hit_that_met_an_exception_is_analysed_again(failing, where, device):
    bench, left = Bench(), failing(*where, times=1)
    bench.send(one_hit() if device == "streams" else burst(DeviceStatus()))
    bench.wait(2)
    assert (left, bench.story().count("alert"), bench.story()[-1][1]) == ([], 1, True)
    assert bench.sent[-1].peak_linear_g == pytest.approx(100, rel=0.05)
    assert "ZeroDivisionError" in bench.status()["problems"][0]


def test_a_hit_is_analysed_again_whole_although_an_older_burst_comes_in_the_middle_of_it(failing):
    bench, older = Bench(), burst(DeviceStatus())
    frames = later(older, 10)
    failing(Pipeline, "feed", times=1)
    bench.send(frames[:1], every_s=0.3)
    bench.send(frames[1:7], every_s=0.01)
    bench.send(older, every_s=0.01)
    bench.send(frames[7:], every_s=0.01)
    bench.wait(2)
    assert ["gap" in each.flags for each in {each.id: each for each in bench.of(Impact)}.values()] == [False, False]


def test_faults_in_quick_succession_do_not_use_up_a_frames_attempts(failing):
    bench, left = Bench(), [failing(Pipeline, "feed", times=2), failing(Window, "measure", times=2)]
    bench.send(one_hit(), qos=1)
    bench.wait(10)
    assert (left, bench.story().count("alert"), bench.story()[-1][1]) == ([[], []], 1, True)


def test_no_receipt_goes_out_for_samples_that_were_never_analysed(failing):
    bench, frames = Bench(), burst(DeviceStatus())
    left, struck = failing(Pipeline, "feed", times=10_000), [each for each in frames if abs(each.counts).max() > 300]
    for _ in range(4):
        bench.send([each for each in frames if not bench.has_receipt(each)])
        bench.wait(8)
    assert (bench.story(), any(map(bench.has_receipt, struck))) == ([], False)
    left.clear()
    bench.send([each for each in frames if not bench.has_receipt(each)])
    bench.wait(2)
    assert (bench.story(), all(map(bench.has_receipt, frames))) == (["alert", (0, True)], True)


def test_a_stream_that_always_fails_is_given_up_and_stalls_no_broker(monkeypatch):
    bench = Bench()
    monkeypatch.setattr(Pipeline, "feed", lambda *_: 1 / 0)
    for frame in standing(2):
        bench.send([frame], qos=1)
        assert bench.messages - bench.acknowledged <= SAVE_AT_FRAMES
    bench.wait(30)
    assert (bench.journal, bench.acknowledged, bench.live.work) == ({}, bench.messages, None)
