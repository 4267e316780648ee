"""A driver and its store on a fake clock, with stand-ins for the links."""

import asyncio
import sqlite3
import time
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from unittest.mock import Mock

import numpy as np
import pytest

from firmware_bridge.wire.emulator import DeviceStatus, Emulator
from firmware_bridge.wire.frames import encode_frame
from firmware_bridge.wire.receipts import decode_receipt
from schemas.levels import Levels
from schemas.messages import Alert, RigStatus
from schemas.site import Site
from streamer.live import commits
from streamer.live.commits import BLOCKING_FRAMES
from streamer.live.rig import Work
from streamer.pipeline import Pipeline
from streamer.service import driver as driver_module
from streamer.service.driver import Driver, Outlets
from streamer.service.scheduler import RUSH_S, Scheduler
from streamer.service.unsaved_hits import UnsavedHits
from streamer.simulation.presets import helmet
from streamer.store.database import Database, PackedMessage
from streamer.store.store import Store
from tests.support.athlete import FRAME_S, Athlete, burst, one_hit
from tests.support.fault_simulation import LEVELS, fake_clock
from tests.support.history import read_history


class Bench:
    """It is also the store's thread, which does nothing while `disk_hangs`."""

    def __init__(self, folder, monkeypatch):
        bench = self

        class Intake:
            connected, problem = True, None

            def __init__(self, _endpoints, rig_id, take, session):
                self.take, self.send_receipt = take, bench.receipts.append
                bench.intakes[rig_id] = self

            async def run(self):
                await asyncio.Future()

        monkeypatch.setattr(driver_module, "RawIntake", Intake)
        self.folder, self.disk_hangs, self.levels_at = folder, False, lambda rig, time: LEVELS
        self.order, self.refuses = [], None
        self.intakes, self.sent, self.receipts, self._tasks = {}, [], [], []
        self.at_qos_1 = self.acknowledged = 0

    def submit(self, work, *arguments):
        future = Future()
        if not self.disk_hangs:
            future.set_result(work(*arguments))
        return future

    @staticmethod
    def site(*ids, **settings):
        return Site(rigs=[{"id": each, "file": "rig.toml"} for each in ids], **settings), dict.fromkeys(ids, helmet())

    async def start(self, *ids, down_s=0):
        """After a kill, if it was running."""
        for task in self._tasks:
            task.cancel()
        for rig in self.driver.rigs.values() if self._tasks else ():
            rig.close()
        await asyncio.sleep(down_s)
        self.disk_hangs, self._store = False, Store(self.folder, thread=self)
        outlets = Outlets(self._publish, self._offer, str, self._store)
        self.driver = Driver([], Scheduler(), outlets, self.levels_at)
        self.driver.apply(*self.site(*ids))
        self._tasks = [asyncio.create_task(part.run()) for part in (self._store, self.driver)]
        await self.wait(0.2)

    wait = staticmethod(asyncio.sleep)

    def _publish(self, message, _waited_s):
        if message.rig == self.refuses:
            raise ZeroDivisionError
        self.sent.append(message)
        self.order.append(f"{type(message).__name__} {message.rig}")
        return self._store.add(PackedMessage.of(message))

    def _offer(self, topic, _payloads):
        self.order.append(f"motion {topic.split('/')[2]}")
        return True

    async def send(self, rig, frames, qos=0):
        for frame in frames:
            self.at_qos_1 += qos
            acknowledge = partial(setattr, self, "acknowledged", self.at_qos_1) if qos else None
            self.intakes[rig].take(encode_frame(frame), acknowledge)
            await self.wait(FRAME_S)

    def status(self, rig):
        return RigStatus(**self.driver.rigs[rig].status(), athlete=rig, worker="w", open_alerts=[])

    def of(self, rig):
        """Each message in short: "alert", or an impact's revision and whether it is whole."""
        messages = [each for each in self.sent if each.rig == rig]
        assert len({each.id for each in messages}) <= 1
        return ["alert" if isinstance(m, Alert) else (m.revision, "truncated" not in m.flags) for m in messages]


@pytest.fixture
def play(tmp_path, monkeypatch):
    with fake_clock() as runner:
        yield lambda story: runner.run(story(Bench(tmp_path, monkeypatch)))
    UnsavedHits(tmp_path, "a").path.unlink(missing_ok=True)


@pytest.fixture(params=["alone", "in a crowd"], autouse=True)
def company(request, monkeypatch):
    """All must hold as well while quiet frames are batched for as long as they can be."""
    if request.param == "in a crowd":
        monkeypatch.setattr(driver_module, "CROWD", 0)
        monkeypatch.setattr(driver_module, "BATCH_S_PER_RIG", 1)


def test_rigs_come_go_and_change_while_another_is_inside_an_impact(play):
    async def story(bench):
        frames = one_hit()
        await bench.start("stays", "goes", "changes")
        for frame in frames[:32]:
            for rig in ("stays", "goes", "changes"):
                bench.intakes[rig].take(encode_frame(frame), None)
            await bench.wait(FRAME_S)
        site, rigs = bench.site("stays", "changes", "comes")
        untouched = bench.intakes["stays"]
        bench.driver.apply(site, rigs | {"changes": helmet().model_copy(update={"noise_g_per_root_hz": 0.004})})
        await bench.send("stays", frames[32:])
        await bench.send("changes", frames[32:])
        await bench.send("comes", frames)
        await bench.wait(2)
        assert bench.of("stays") == bench.of("comes") == ["alert", (0, True)]
        assert bench.of("goes") == ["alert", (0, False)]
        assert bench.of("changes") == ["alert", (0, False), (1, True)]
        assert (list(bench.driver.rigs), bench.intakes["stays"]) == (["stays", "changes", "comes"], untouched)

    play(story)


def test_a_late_burst_is_judged_by_the_levels_of_its_time(play):
    async def story(bench):
        lenient, usual, swapped = Levels(linear_g=200, angular_accel_rad_s2=1e5), Levels(), time.time() + 30
        bench.levels_at = lambda rig, when: usual if when < swapped else lenient
        frames = burst(DeviceStatus())
        device = Emulator(helmet(), frames[0].boot_id)
        await bench.start("a")
        await bench.wait(60)
        device.skip(60 * 1600)
        await bench.send("a", [device.heartbeat(), *frames])
        await bench.wait(2)
        assert bench.of("a") == ["alert", (0, True)]

    play(story)


def test_a_disk_that_hangs_delays_no_alert_and_stalls_no_broker_and_the_id_outlives_a_kill(play):
    async def story(bench):
        frames = one_hit()
        await bench.start("a")
        bench.disk_hangs = True
        await bench.send("a", frames[:10], qos=1)
        assert bench.acknowledged == 0
        await bench.send("a", frames[10:30], qos=1)
        assert 30 - bench.acknowledged <= BLOCKING_FRAMES
        mid_hit = replace(frames[30], first_index=frames[30].first_index + 8, counts=frames[30].counts[8:])
        await bench.start("a")
        bench.disk_hangs = True
        await bench.send("a", [mid_hit, *frames[31:]])
        assert bench.of("a") == ["alert", (0, False)]
        await bench.start("a")
        await bench.send("a", [*frames[:30], replace(frames[30], counts=frames[30].counts[:8]), mid_hit, *frames[31:]])
        assert bench.of("a") == ["alert", (0, False), "alert", (1, True)]
        assert bench.sent[-1].sample != bench.sent[1].sample

    play(story)


def test_sustained_loss_is_a_problem_and_a_quiet_burst_device_is_watched(play):
    async def story(bench):
        await bench.start("lossy", "quiet")
        device = Emulator(helmet())
        for number, frame in enumerate(one_hit(before_s=12)[:300]):
            if number % 100 == 0:
                await bench.send("quiet", [device.heartbeat()])
                device.skip(round(4.04 * 1600))
            await (bench.send("lossy", [frame]) if number % 10 else bench.wait(FRAME_S))
            quiet = bench.status("quiet")
            assert (quiet.state, quiet.unmonitored_since, quiet.problems) == ("streaming", None, [])
        assert "% of the frames are being lost" in " ".join(bench.status("lossy").problems)
        last_heard = time.time() - 4.04
        await bench.wait(10)
        quiet = bench.status("quiet")
        assert (quiet.state, quiet.unmonitored_since) == ("silent", pytest.approx(last_heard, abs=0.1))

    play(story)


def test_the_brokers_backlog_is_dated_by_the_clock_from_before_the_kill_and_leaves_no_span(play, monkeypatch):
    monkeypatch.setattr(commits, "SPANS_EVERY_S", 0.5)  # a span may begin that much before the kill

    async def story(bench):
        frames = []
        athlete = Athlete(frames.append)
        athlete.stand(20)
        athlete.take_hit(then_s=19.8)
        await bench.start("a")
        began = time.time() - FRAME_S
        await bench.send("a", frames[:150], qos=1)
        acknowledged = bench.acknowledged
        await bench.start("a", down_s=began + 40 - time.time())
        for first in range(acknowledged, len(frames), 20):
            for frame in frames[first : first + 20]:
                bench.intakes["a"].take(encode_frame(frame), None)
            await asyncio.sleep(0.005)
        await bench.wait(1)
        assert bench.of("a") == ["alert", (0, True)]
        assert (bench.sent[-1].time, bench.sent[-1].flags) == (pytest.approx(began + 20.2, abs=0.1), ["late"])
        assert sum(end - start for start, end, _ in bench.driver.rigs["a"].live.coverage.spans if start > began) < 1

    play(story)


def test_an_alert_leaves_before_the_event_loop_turns_to_other_rigs(play):
    async def story(bench):
        frames = one_hit()
        await bench.start("a")
        await bench.send("a", frames[:29])
        for frame in frames[29:32]:
            bench.intakes["a"].take(encode_frame(frame), None)
            at_once = bench.of("a")
            await bench.wait(FRAME_S)
            assert bench.of("a") == at_once
        assert at_once == ["alert"]
        for rubbish in (b"", bytes(29), bytes(31), b"\x00\x80\xff\x7f" * 50):
            bench.intakes["a"].take(rubbish, None)
        await bench.wait(FRAME_S)
        assert bench.status("a").bad_frames == 4

    play(story)


def test_a_rig_that_may_have_been_hit_goes_before_the_others_and_results_go_before_motion(play):
    async def story(bench):
        frames = one_hit()
        await bench.start("a", "b")
        for rig in "ab":
            await bench.send(rig, frames[:29])
        bench.order.clear()
        for rig, some in (("a", frames[29:30]), ("b", frames[29:36])):
            for frame in some:
                bench.intakes[rig].take(encode_frame(frame), None)
        await bench.wait(0.5)
        assert (bench.order[:2], "motion a" in bench.order) == (["Alert b", "Impact b"], True)

    play(story)


@pytest.mark.parametrize("failing", ["pipeline", "publishing"])
def test_a_fault_in_one_rigs_work_is_reported_and_harms_no_other(play, monkeypatch, failing):
    feed = Pipeline.feed
    if failing == "pipeline":
        monkeypatch.setattr(Pipeline, "feed", lambda *args: 1 / 0 if args[1].boot_id == 1 else feed(*args))

    async def story(bench):
        await bench.start("a", "b")
        bench.refuses = "a"
        for frame in one_hit():
            bench.intakes["a"].take(encode_frame(replace(frame, boot_id=1)), None)
            await bench.send("b", [frame])
        assert (bench.of("a"), bench.of("b")) == ([], ["alert", (0, True)])
        assert ("ZeroDivisionError" in bench.status("a").problems[0], bench.status("b").problems) == (True, [])

    play(story)


def test_a_hit_whose_impact_the_store_discards_gets_no_receipt_until_it_is_journalled(play, monkeypatch):
    async def story(bench):
        frames = burst(DeviceStatus())
        await bench.start("a")
        with monkeypatch.context() as patch:
            patch.setattr(Database, "add", lambda *_: 1 / 0)
            await bench.send("a", frames)
            struck = max(frames, key=lambda each: abs(each.counts).max())
            assert not any(decode_receipt(each).covers(struck) for each in bench.receipts)
        await bench.wait(2)
        assert sum(decode_receipt(each).samples for each in bench.receipts) == sum(len(each.counts) for each in frames)
        await bench.start("a")
        await bench.wait(2)
        (record,) = read_history(bench.folder)
        assert (record.alert.id, record.impact.peak_linear_g) == (bench.sent[0].id, pytest.approx(100, rel=0.05))

    play(story)


def test_an_impact_that_is_stored_whole_is_not_replaced_after_a_kill_before_its_commit(play, monkeypatch):
    async def story(bench):
        frames = one_hit()
        await bench.start("a")
        await bench.send("a", frames[:30])
        with monkeypatch.context() as patch:
            patch.setattr(Store, "committed", lambda *_: asyncio.Future())
            await bench.send("a", frames[30:])
        await bench.start("a")
        await bench.wait(2)
        assert bench.of("a") == ["alert", (0, True)]

    play(story)


@pytest.mark.parametrize("disk", ["sound", "full"])
def test_a_broker_that_lets_few_short_frames_go_unacknowledged_is_never_kept_waiting(play, monkeypatch, disk):
    async def story(bench):
        await bench.start("a")
        if disk == "full":
            monkeypatch.setattr(Database, "transaction", Mock(side_effect=sqlite3.OperationalError("disk is full")))
        device, behind = Emulator(helmet()), []
        for _ in range(200 * 12):
            bench.at_qos_1 += 1
            payload = encode_frame(device.frame(np.zeros((8, 4, 3))))
            bench.intakes["a"].take(payload, partial(setattr, bench, "acknowledged", bench.at_qos_1))
            await bench.wait(0.005)
            behind.append(bench.at_qos_1 - bench.acknowledged)
        assert max(behind[40:]) < {"sound": 16, "full": 5}[disk]

    play(story)


def test_frames_are_acknowledged_unsaved_only_for_as_long_as_the_disk_fails(play, monkeypatch):
    async def story(bench):
        frames = one_hit()
        await bench.start("a")
        with monkeypatch.context() as patch:
            patch.setattr(Database, "transaction", Mock(side_effect=sqlite3.OperationalError("disk is full")))
            await bench.wait(12)
            await bench.send("a", frames[:1], qos=1)
            assert bench.acknowledged == 1
            await bench.wait(4)
        await bench.wait(1.1)
        await bench.send("a", frames[1:2], qos=1)
        assert bench.acknowledged == 1

    play(story)


def test_a_stop_while_a_commit_hangs_still_queues_the_open_impacts_frames(play, monkeypatch):
    async def story(bench):
        frames = one_hit()
        await bench.start("a")
        with monkeypatch.context() as patch:
            patch.setattr(Store, "committed", lambda *_: asyncio.Future())
            await bench.send("a", frames[:33])
            await bench.driver.stop()
        await bench.start("a")
        await bench.send("a", frames[33:])
        assert bench.of("a") == ["alert", (0, False), (1, True)]

    play(story)


def test_a_rig_that_cannot_even_recover_stops_no_other(play, monkeypatch):
    async def story(bench):
        await bench.start("a", "b")
        analyser = bench.driver.rigs["a"].live._analyser
        monkeypatch.setattr(analyser.pipeline, "feed", Mock(side_effect=MemoryError))
        monkeypatch.setattr(analyser, "restart", Mock(side_effect=MemoryError))
        for frame in one_hit():
            bench.intakes["a"].take(encode_frame(frame), None)
            await bench.send("b", [frame])
        assert bench.of("b") == ["alert", (0, True)]

    play(story)


def test_frames_without_a_lull_do_not_hold_back_other_work_for_ever():
    class Busy:
        work = Work.SAMPLES

        def take_turn(self):
            asyncio.get_running_loop().now += 0.001

    async def story():
        scheduler, began_s = Scheduler(), time.monotonic()
        scheduler.wake(busy := Busy())
        await scheduler.stand_back()
        busy.work = None
        assert time.monotonic() - began_s == pytest.approx(RUSH_S, abs=0.01)

    with fake_clock() as runner:
        runner.run(story())


@pytest.mark.parametrize("qos", [0, 1])
def test_a_crowd_is_processed_in_longer_blocks_with_the_same_results(play, monkeypatch, qos):
    lengths, feed = [], Pipeline.feed
    monkeypatch.setattr(
        Pipeline, "feed", lambda *arguments: lengths.append(len(arguments[1].samples)) or feed(*arguments)
    )

    async def story(bench):
        frames, results = one_hit(before_s=9), []
        for rig, crowd in (("a", 2), ("b", 0)):
            monkeypatch.setattr(driver_module, "CROWD", crowd)
            monkeypatch.setattr(driver_module, "BATCH_S_PER_RIG", 1)
            await bench.start(rig)
            lengths.clear()
            await bench.send(rig, frames[:220], qos)
            assert bench.acknowledged >= qos * (len(results) * len(frames) + 210)
            await bench.send(rig, frames[220:231], qos)
            assert bench.of(rig) == ["alert"]
            await bench.send(rig, frames[231:], qos)
            await bench.wait(2)
            assert sum(lengths) == sum(len(frame.counts) for frame in frames)
            results.append((len(lengths), bench.sent[-2].sample, bench.sent[-1].criteria))
        assert results[1][0] < 0.6 * results[0][0]
        assert results[1][1:] == results[0][1:]

    play(story)
