"""Devices with the faults that real ones have. Each takes the same hit as a sound device, and must report the same."""

import math
from dataclasses import replace
from functools import cache
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np
import pytest

from firmware_bridge.raw.encoding import pack
from firmware_bridge.raw.writer import RawFile
from firmware_bridge.wire.emulator import BurstEmulator, Quantizer
from firmware_bridge.wire.frames import Frame
from firmware_bridge.wire.receipts import Receipt
from firmware_bridge.wire.text_lines import TextDecoder
from schemas.levels import Levels
from schemas.messages import Alert
from schemas.units import G
from streamer.live.hits import Hits
from streamer.pipeline import Pipeline
from streamer.recordings.raw import RawRecording
from streamer.simulation.match import Hit, Match
from streamer.simulation.presets import helmet, mouthguard
from streamer.simulation.sensors import Sensors
from tests.support.ordering import Ordering

HELMET, MOUTHGUARD = helmet(), mouthguard()
BOOTED_S, DELAY_S = 1000.0, 0.004
HIT_S, LENGTH_S, SIZE = 6.01, 7.5, 32


class Outcome(NamedTuple):
    alerts: list
    impacts: list
    """The last revision of each."""


@cache
def readings(rig, rate_hz=None, hit_s=HIT_S, length_s=LENGTH_S):
    rate_hz = rate_hz or rig.sample_rate_hz
    truth = Match(rate_hz, 3, [Hit(hit_s, 95, peak_rad_s=20)]).advance(round(length_s * rate_hz))
    return Sensors(rig, 3).read(truth)


def sound(rig=HELMET, rate_hz=None, boot_id=7, **match):
    """Each frame, and its arrival just after its last sample."""
    counts, rate_hz = Quantizer(rig).counts(readings(rig, rate_hz, **match)), rate_hz or rig.sample_rate_hz
    return [
        (Frame(boot_id, n, round(n / rate_hz * 1e6), counts[n : n + SIZE]), BOOTED_S + (n + SIZE) / rate_hz + DELAY_S)
        for n in range(0, len(counts) - SIZE, SIZE)
    ]


def through_timeline(sent, timeline):
    for frame, arrival_s in sorted(sent, key=lambda each: each[1]):
        yield from timeline.push(frame, arrival_s)
    yield from timeline.poll(math.inf)


def detect(blocks, rig=HELMET):
    pipeline, hits = Pipeline("p07", "", rig, "fused", Levels()), Hits()
    alerts, impacts = [], {}
    for found in [found for block in blocks for found in pipeline.feed(block)] + pipeline.flush():
        if isinstance(found, Alert):
            alerts += filter(None, [hits.take_alert(found, 1 / rig.sample_rate_hz)])
        elif impact := hits.take_window(found):
            impacts[impact.id] = impact
    return Outcome(alerts, sorted(impacts.values(), key=lambda impact: impact.time))


def run(sent, rig=HELMET):
    timeline = Ordering(rig)
    return detect(through_timeline(sent, timeline), rig), timeline


def figures(impact):
    peaks = impact.peak_linear_g, impact.peak_angular_accel_rad_s2, impact.peak_angular_velocity_rad_s
    return *peaks, impact.criteria.hic15


@cache
def reference(rig=HELMET, hit_s=HIT_S):
    (impact,) = run(sound(rig, hit_s=hit_s), rig)[0].impacts
    assert impact.time == pytest.approx(BOOTED_S + hit_s, abs=0.01)
    return impact


def assert_as_sound(outcome, rig=HELMET, hit_s=HIT_S, later_s=0.0):
    ((alert,), (impact,)), expected = outcome, reference(rig, hit_s)
    assert figures(impact) == pytest.approx(figures(expected), rel=0.1)
    assert [alert.time, impact.time] == pytest.approx([expected.time + later_s] * 2, abs=0.15)
    assert (alert.id, "truncated" in impact.flags) == (impact.id, False)


@pytest.mark.parametrize("really", [True, False], ids=["the samples pause too", "only the stamps do"])
@pytest.mark.parametrize("at_s", [0.02, 0.04, 1, HIT_S - 0.02, HIT_S])
def test_one_pause_of_60_ms_in_the_stamps(at_s, really):
    sent = [
        (replace(frame, clock_us=frame.clock_us + 60_000), arrival_s + 0.06 * really)
        if frame.clock_us >= at_s * 1e6
        else (frame, arrival_s)
        for frame, arrival_s in sound()
    ]
    outcome, timeline = run(sent)
    assert_as_sound(outcome, later_s=0.06 * really)
    assert (timeline.rate_hz, timeline.problem) == (pytest.approx(1600, rel=1e-3), None)


@pytest.mark.parametrize("hit_s", [1.01, HIT_S])
@pytest.mark.parametrize(
    ("shortest_s", "longest_s", "apart_s"),
    [(0.085, 0.085, 1e-4), (0.1, 0.1, 0.006), (0.25, 0.25, 0), (0.02, 0.3, 1e-3), (1, 1, 1e-3)],
)
def test_frames_stamped_when_a_fifo_is_drained(shortest_s, longest_s, apart_s, hit_s):
    drains_s = BOOTED_S + np.random.default_rng(0).uniform(shortest_s, longest_s, 200).cumsum()
    sent, stamp_s = [], 0.0
    for frame, full_s in sound(hit_s=hit_s):
        stamp_s = max(stamp_s + apart_s, float(drains_s[drains_s.searchsorted(full_s)]))
        sent.append((replace(frame, clock_us=round((stamp_s - BOOTED_S) * 1e6)), stamp_s + DELAY_S))
    outcome, timeline = run(sent)
    assert_as_sound(outcome, hit_s=hit_s)
    assert (timeline.rate_hz, timeline.problem) == (pytest.approx(1600, rel=0.01), None)


@pytest.mark.parametrize("rate_hz", [3086, 3320])
def test_a_clock_that_only_counts_the_samples_of_a_part_that_runs_off_its_rate(rate_hz):
    sent = [(replace(f, clock_us=round(f.first_index / 3200 * 1e6)), at) for f, at in sound(MOUTHGUARD, rate_hz)]
    outcome, timeline = run(sent, MOUTHGUARD)
    assert_as_sound(outcome, MOUTHGUARD)
    assert f"it shows 3200 Hz, and samples come at {rate_hz} Hz" in timeline.problem


@pytest.mark.parametrize("at_s", [0.03, 3, HIT_S])
def test_a_32_bit_clock_that_wraps(at_s):
    outcome, timeline = run([(replace(f, clock_us=(f.clock_us - round(at_s * 1e6)) % 2**32), at) for f, at in sound()])
    assert_as_sound(outcome)
    assert timeline.problem is None


def as_text(times_s, dead_from_s=math.inf):
    """Lines that are read in pieces of 20 ms, cut anywhere."""
    rows = readings(HELMET).reshape(-1, 12) / G
    rows[np.arange(len(rows)) >= dead_from_s * 1600, 4] = math.nan
    lines = [",".join([f"{t:.6f}", *map("{:.2f}".format, row)]) for t, row in zip(times_s, rows.tolist(), strict=True)]
    data, decoder, reads = "\n".join(["", *lines, ""]).encode(), TextDecoder(HELMET), round(LENGTH_S / 0.02)
    return [
        (frame, BOOTED_S + (frame.first_index + len(frame.counts)) / 1600 + DELAY_S)
        for n in range(reads)
        for frame in decoder.feed(data[n * len(data) // reads : (n + 1) * len(data) // reads])
    ]


def test_text_lines_in_which_three_samples_share_a_time():
    outcome, timeline = run(as_text(np.arange(LENGTH_S * 1600) // 3 * 3 / 1600))
    assert_as_sound(outcome)
    assert (timeline.lost_samples, timeline.problem) == (0, None)


@pytest.mark.parametrize("dead_from_s", [0, HIT_S - 0.2])
def test_text_lines_with_nan_for_a_dead_channel(dead_from_s):
    outcome, timeline = run(as_text(np.arange(LENGTH_S * 1600) / 1600, dead_from_s))
    assert_as_sound(outcome)
    assert ("sensor_fault" in outcome.impacts[0].flags, timeline.lost_samples) == (True, 0)


@pytest.mark.parametrize("hit_s", [1.01, HIT_S], ids=["a hit in the backlog", "a hit after it"])
@pytest.mark.parametrize("speed", [5, 1000])
def test_a_connection_that_starts_with_5_s_of_backlog(speed, hit_s):
    outcome, timeline = run([(f, max(at, BOOTED_S + 5 + f.clock_us / 1e6 / speed)) for f, at in sound(hit_s=hit_s)])
    assert_as_sound(outcome, hit_s=hit_s)
    assert ("late" in outcome.alerts[0].flags, timeline.problem) == (hit_s < 5, None)


@pytest.mark.parametrize("at_s", [HIT_S - 0.02, HIT_S, HIT_S + 0.02, HIT_S + 0.1])
def test_one_frame_of_a_hit_that_comes_late(at_s):
    outcome, timeline = run([(f, at + 0.3 * (f.first_index // SIZE == at_s * 1600 // SIZE)) for f, at in sound()])
    assert_as_sound(outcome)
    assert timeline.lost_samples == 0


@pytest.mark.parametrize("boot_id", [8, 7], ids=["two boot ids", "one boot id"])
@pytest.mark.parametrize("first", ["the one that is hit", "the other"])
def test_two_devices_under_one_id(first, boot_id):
    still = Quantizer(HELMET).counts(Sensors(HELMET, 4).read(Match(1600, hits=(), still_s=math.inf).advance(12_000)))
    ahead_s = -1.51 if first == "the one that is hit" else 1.51
    other = [
        (replace(frame, boot_id=boot_id, counts=still[frame.first_index :][:SIZE]), arrival_s - ahead_s)
        for frame, arrival_s in sound()
    ]
    timeline = Ordering(HELMET)
    blocks = list(through_timeline(sound() + other, timeline))
    assert_as_sound(detect(blocks))
    assert "two devices" in timeline.problem
    assert len({block.boot_id for block in blocks}) == 2
    assert sum(block.restart for block in blocks) <= 3


def burst_match(seed, hits_s, away=(0, 0), reboot_s=None, loss=0.3):
    """What arrives from a burst device whose link loses, delays and doubles frames, and is down while it is `away`."""
    random, device, sent = np.random.default_rng(seed), BurstEmulator(HELMET, 7), []
    hit = readings(HELMET)[round((HIT_S - 0.41) * 1600) :][:1600]
    for second in count():
        if second > hits_s[-1] and not device.kept:
            break
        if second == reboot_s:
            device.reboot(8)
        if second == away[1]:
            device.link_up()
        for step in range(10):
            device.sample(hit[160 * step :][:160]) if second in hits_s else device.skip(160)
            for frame in iter(device.next_frame, None):
                if away[0] <= second < away[1] or (len(frame.counts) and random.random() < loss):
                    continue
                arrival_s = BOOTED_S + second + 0.1 * (step + 1) + DELAY_S
                sent.append((frame, arrival_s + (random.uniform(0.01, 0.2) if len(frame.counts) else 0)))
                if frame.wants_receipt and random.random() > loss:
                    device.take_receipt(Receipt.of(frame))
    return sorted(sent, key=lambda each: each[1])


def assert_each_hit_once(outcome, hits_s):
    assert sorted(alert.id for alert in outcome.alerts) == sorted(impact.id for impact in outcome.impacts)
    for impact, second in zip(outcome.impacts, hits_s, strict=True):
        assert_as_sound(Outcome([impact], [impact]), later_s=second + 0.41 - HIT_S)


@pytest.mark.parametrize("reboot_s", [None, 50])
@pytest.mark.parametrize("seed", range(3))
def test_bursts_that_are_lost_shuffled_and_resent(seed, reboot_s):
    hits_s = [3, 20, 22, 30, 55, 70]
    outcome, timeline = run(burst_match(seed, hits_s, away=(15, 60), reboot_s=reboot_s))
    assert_each_hit_once(outcome, hits_s)
    assert (timeline.lost_samples, timeline.problem) == (0, None)


def test_only_the_bursts_that_were_stored_are_late():
    outcome, _ = run(burst_match(0, [3, 20, 40], away=(15, 30), loss=0))
    assert [("late" in each.flags, "gap" in each.flags) for each in outcome.impacts] == [(0, 0), (1, 0), (0, 0)]


def test_a_raw_recording_gives_the_impacts_that_were_found_live(tmp_path):
    sent, file = (
        burst_match(1, [3, 20, 22, 55], (15, 60), 50),
        RawFile(tmp_path / "a"),
    )
    timeline, live = Ordering(HELMET), []
    for (frame, arrival_s), (_, next_s) in pairwise([*sent, (None, math.inf)]):
        file.add("p07", arrival_s, *pack(frame))
        live += timeline.push(frame, arrival_s)
        while timeline.due_s < math.inf and (arrival_s := arrival_s + 0.005) < next_s:
            live += timeline.poll(arrival_s)
    file.finish()
    found, expected = detect(RawRecording([file.path], HELMET, None).blocks()).impacts, detect(live).impacts
    assert len(found) == 4
    for impact, as_live in zip(found, expected, strict=True):
        assert (impact.id, impact.flags, figures(impact)) == (as_live.id, as_live.flags, figures(as_live))
        assert impact.time == pytest.approx(as_live.time, abs=1e-6)
