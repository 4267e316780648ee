"""Rigs under the scheduler, with no broker."""

import asyncio
import time

import numpy as np
import pytest

from firmware_bridge.wire.frames import Frame, encode_frame
from schemas.messages import Alert, Impact, MotionSample
from schemas.site import Site
from streamer.service.rigs.motion_feed import MAX_BLOCKS, MAX_SAMPLES
from streamer.service.rigs.rig_runner import RigRunner
from streamer.service.rigs.scheduler import Scheduler
from streamer.service.warm_up import warm_up
from streamer.simulation.presets import helmet
from tests.support.athlete import Athlete


def as_the_model_packs(payload):
    sample = MotionSample.unpack(payload)
    assert sample.pack() == payload
    return sample


class Bench:
    def __init__(self, **settings):
        warm_up(helmet(), "fused")
        self.sent, self.scheduler = [], Scheduler()
        site = Site(rigs=[{"id": rig, "file": "rig.toml"} for rig in ("a", "b")], **settings)
        self.a, self.b = (
            RigRunner(
                site,
                entry,
                helmet(),
                publish=lambda message, _: self.sent.append(message),
                offer=lambda _, payloads: self.sent.extend(map(as_the_model_packs, payloads)) or True,
                wake=self.scheduler.wake,
                recorder=None,
            )
            for entry in site.rigs
        )

    def athlete(self, runner):
        return Athlete(lambda frame: runner.reception.take_frame(frame, time.monotonic()))

    def drain(self):
        self.a.release()
        self.b.release()
        self.scheduler.drain()

    def of(self, kind):
        return [each for each in self.sent if isinstance(each, kind)]


async def test_alerts_overtake_motion_and_motion_is_dropped_first():
    bench = Bench()
    bench.athlete(bench.a).stand(2)
    bench.athlete(bench.b).take_hit()
    bench.drain()
    assert [type(each) for each in bench.sent[:3]] == [Alert, Impact, MotionSample]
    assert (bench.a.motion.dropped, bench.a.inbox.shed_samples) == (50 - MAX_SAMPLES // 64, 0)


@pytest.mark.parametrize(("size", "frames", "kept"), [(2, 100, 100), (2, 300, MAX_BLOCKS), (1024, 4, 2)])
async def test_the_newest_motion_outlasts_a_hold_up_whatever_the_frames_size(size, frames, kept):
    bench = Bench(motion_rate_hz=800)
    counts = np.zeros((size, 4, 3), np.int16)
    for first in range(0, frames * size, size):
        # A temperature that changes keeps the frames from being joined.
        frame = Frame(1, first, first * 625, counts, version=2, temperature_c=30 + first // size % 2)
        bench.a.reception.take_frame(frame, time.monotonic())
    bench.drain()
    sent = [each.sample for each in bench.of(MotionSample)]
    assert sent == list(range((frames - kept) * size, frames * size, 2))


async def test_a_rig_that_may_have_been_hit_goes_before_the_others(monkeypatch):
    bench, order = Bench(), []
    for runner in (bench.a, bench.b):
        rig = runner.entry.id
        monkeypatch.setattr(runner.motion, "put", lambda _, motion, rig=rig: order.extend([rig] * len(motion)))
    bench.athlete(bench.a).stand(0.4)
    bench.athlete(bench.b).take_hit(then_s=0.2)
    bench.drain()
    assert (order[: 5 * 64 + 1], order.count("a")) == (["b"] * (5 * 64 + 1), 10 * 64)


@pytest.mark.parametrize(("rate_hz", "samples"), [(0, []), (25, range(0, 640, 64)), (40, range(0, 640, 40))])
async def test_motion_comes_at_the_sites_rate(rate_hz, samples):
    bench = Bench(motion_rate_hz=rate_hz)
    bench.athlete(bench.a).stand(0.4)
    bench.drain()
    assert [each.sample for each in bench.of(MotionSample)] == list(samples)


async def test_a_rig_is_silent_within_two_seconds():
    bench = Bench()
    Athlete(lambda frame: bench.a.reception.take_frame(frame, 100.0)).stand(0.04)
    assert [bench.a.streaming(now_s) for now_s in (100.1, 101.2, 101.9)] == [True, True, False]


async def test_a_rig_is_not_silent_while_its_frames_wait_for_a_late_worker():
    bench = Bench()
    bench.a.set_pace(0.2)
    Athlete(lambda frame: bench.a.reception.take_payload(encode_frame(frame))).stand(0.4)
    assert bench.a.streaming(later_s := time.monotonic() + 5)
    bench.drain()
    assert not bench.a.streaming(later_s)


async def test_a_fault_in_one_rigs_work_is_reported_and_harms_no_other(monkeypatch):
    bench = Bench()
    with monkeypatch.context() as patch:
        patch.setattr(bench.a._pipeline, "feed", lambda *_: 1 / 0)
        for runner in (bench.a, bench.b):
            bench.athlete(runner).take_hit()
        bench.drain()
    assert sorted(each.rig for each in bench.of(Alert)) == ["a", "b"]
    assert "ZeroDivisionError" in bench.a.problems.sentences(time.monotonic())[0]


async def test_an_impact_in_frames_that_come_long_after_their_turn_is_found():
    bench, frames = Bench(), []
    Athlete(frames.append).take_hit()
    for frame in frames[:3] + frames[12:]:
        bench.a.reception.take_frame(frame, time.monotonic())
    bench.drain()
    assert not bench.of(Alert)
    for frame in frames[3:12]:
        bench.a.reception.take_frame(frame, time.monotonic())
    bench.drain()
    (alert,), (impact,) = bench.of(Alert), bench.of(Impact)
    assert (impact.id, impact.peak_linear_g) == (alert.id, pytest.approx(100, rel=0.05))


@pytest.mark.parametrize("slept_s", [0, 3600])
async def test_frames_that_wait_for_a_lost_one_go_on_by_themselves_and_the_timer_then_rests(monkeypatch, slept_s):
    bench, frames, polls = Bench(), [], []
    timeline, poll = bench.a.timeline, bench.a.timeline.poll
    monkeypatch.setattr(timeline, "poll", lambda now_s: polls.append(now_s) or poll(now_s))
    timeline.add_sleep(slept_s)
    Athlete(frames.append).take_hit()
    for frame in frames[:3] + frames[4:8]:
        bench.a.reception.take_frame(frame, time.monotonic())
    assert timeline.holding
    async with asyncio.timeout(30):
        while timeline.holding:
            await asyncio.sleep(0.01)
    bench.scheduler.drain()
    assert len(bench.of(Alert)) == 1
    assert len(polls) <= 4


async def test_frames_without_a_lull_do_not_hold_back_other_work_for_ever():
    bench = Bench()
    athlete = bench.athlete(bench.a)
    athlete.stand(0.04)
    bench.a.release()
    waiting = asyncio.ensure_future(bench.scheduler.stand_back())
    async with asyncio.timeout(30):
        while not waiting.done():
            bench.drain()
            athlete.stand(0.04)
            await asyncio.sleep(0)
    assert bench.a.reception.frames > 1
