"""A squad and its store on a fake clock, with stand-ins for the links."""

import asyncio
import time
from concurrent.futures import Future
from dataclasses import replace

import pytest

from firmware_bridge.timeline import backfill
from firmware_bridge.wire.emulator import DeviceStatus, Emulator
from firmware_bridge.wire.frames import encode_frame
from firmware_bridge.wire.receipts import decode_receipt
from schemas.levels import Levels
from schemas.messages import Alert, RigStatus
from schemas.site import Site
from streamer.pipeline import Pipeline
from streamer.service.rigs import squad as squad_module
from streamer.service.rigs.keeper import BLOCKING_FRAMES
from streamer.service.rigs.rig_runner import RigRunner
from streamer.service.rigs.scheduler import Scheduler
from streamer.service.rigs.unsaved_hits import UnsavedHits
from streamer.service.rigs.watch import SILENT_AFTER_S
from streamer.simulation.presets import helmet
from streamer.store.store import Store
from tests.support.athlete import FRAME_S, Athlete, burst
from tests.support.fault_simulation import fake_clock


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

        monkeypatch.setattr(squad_module, "RawIntake", Intake)
        self.folder, self.disk_hangs, self.levels_at = folder, False, None
        self.intakes, self.sent, self.receipts, self.confirmed, self._tasks = {}, [], [], [], []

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
        await asyncio.sleep(down_s)
        self.disk_hangs, scheduler = False, Scheduler()
        store = Store(self.folder, thread=self)
        ends = {"publish": lambda each, _: self.sent.append(each), "offer": lambda *_: True, "on_change": str}
        self.squad = squad_module.Squad(
            *self.site(*ids), [], scheduler, None, store=store, levels_at=self.levels_at, **ends
        )
        self._tasks = [asyncio.create_task(part.run()) for part in (store, self.squad)]
        await self.wait(0.2)

    async def wait(self, seconds):
        for _ in range(round(seconds / FRAME_S)):
            await asyncio.sleep(FRAME_S)
            self.squad.tick(time.monotonic())

    async def send(self, rig, frames, qos=0):
        for frame in frames:
            confirm = (lambda frame=frame: self.confirmed.append(frame)) if qos else None
            self.intakes[rig].take(encode_frame(frame), confirm)
            await self.wait(FRAME_S)

    def status(self, rig):
        return RigStatus(**self.squad.describe(rig), athlete=rig, worker="w", open_alerts=[])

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
    """All must hold as well while quiet frames are gathered for as long as they can be."""
    if request.param == "in a crowd":
        monkeypatch.setattr(squad_module, "CROWD", 0)
        monkeypatch.setattr(squad_module, "BLOCKS_PER_S", 1)


def one_hit(before_s=1.0):
    """Frames in which the hit is in the sixth after `before_s`."""
    frames = []
    athlete = Athlete(frames.append)
    athlete.stand(before_s)
    athlete.take_hit()
    return frames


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
        bench.squad.apply(site, rigs | {"changes": helmet().model_copy(update={"noise_g_per_root_hz": 0.004})})
        await bench.send("stays", frames[32:])
        await bench.send("changes", frames[32:])
        await bench.send("comes", frames)
        await bench.wait(2)
        assert bench.of("stays") == bench.of("comes") == ["alert", (0, True)]
        assert bench.of("goes") == ["alert", (0, False)]
        assert bench.of("changes") == ["alert", (0, False), (1, True)]
        assert (list(bench.squad.runners), bench.intakes["stays"]) == (["stays", "changes", "comes"], untouched)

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


def test_an_impact_that_was_open_at_a_kill_is_finished_although_nothing_was_promised(play):
    async def story(bench):
        await bench.start("a")
        await bench.send("a", one_hit()[:32])
        assert bench.of("a") == ["alert"]
        await bench.start("a")
        await bench.wait(2)
        assert bench.of("a") == ["alert", (0, False)]
        assert bench.sent[-1].peak_linear_g == pytest.approx(100, rel=0.05)

    play(story)


def test_a_disk_that_hangs_delays_no_alert_and_stalls_no_broker_and_the_id_outlives_a_kill(play):
    async def story(bench):
        frames = one_hit()
        await bench.start("a")
        bench.disk_hangs = True
        await bench.send("a", frames[:10], qos=1)
        assert bench.confirmed == []
        await bench.send("a", frames[10:30], qos=1)
        assert 30 - len(bench.confirmed) <= BLOCKING_FRAMES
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


@pytest.mark.parametrize("killed", [False, True])
def test_more_broken_bursts_than_the_timeline_keeps_are_completed_hours_later(play, monkeypatch, killed):
    monkeypatch.setattr(backfill, "MAX_KEPT_BYTES", 30_000)

    async def story(bench):
        frames = burst(DeviceStatus())
        bursts = [
            [
                replace(each, first_index=each.first_index + n * 1600, clock_us=each.clock_us + n * 10**6)
                for each in frames
            ]
            for n in range(6)
        ]
        await bench.start("a")
        await bench.send("a", [frame for each in bursts for frame in each[:2] + each[3:6] + each[7:]])
        await bench.wait(2)
        assert sum(decode_receipt(each).samples for each in bench.receipts) == 6 * 32 * (len(frames) - 2)
        asyncio.get_running_loop().now += 5 * 3600
        await bench.wait(1)
        if killed:
            await bench.start("a")
        await bench.send("a", [each[at] for at in (6, 2) for each in bursts[::-1]])
        await bench.wait(2)
        impacts = {each.id: each for each in bench.sent if not isinstance(each, Alert)}
        assert sorted(each.id for each in bench.sent if isinstance(each, Alert)) == sorted(impacts)
        assert ["gap" in each.flags for each in impacts.values()] == [False] * 6

    play(story)


def test_the_brokers_backlog_is_dated_by_the_clock_from_before_the_kill_and_leaves_no_span(play):
    async def story(bench):
        frames = []
        athlete = Athlete(frames.append)
        athlete.stand(20)
        athlete.take_hit(then_s=19.8)
        await bench.start("a")
        began = time.time() - FRAME_S
        await bench.send("a", frames[:150], qos=1)
        confirmed = len(bench.confirmed)
        await bench.start("a", down_s=began + 40 - time.time())
        for first in range(confirmed, len(frames), 20):
            for frame in frames[first : first + 20]:
                bench.intakes["a"].take(encode_frame(frame), None)
            await asyncio.sleep(0.005)
        await bench.wait(1)
        assert bench.of("a") == ["alert", (0, True)]
        assert (bench.sent[-1].time, bench.sent[-1].flags) == (pytest.approx(began + 20.2, abs=0.1), ["late"])
        assert sum(end - start for start, end, _ in bench.squad.runners["a"].coverage.spans if start > began) < 1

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


def test_idle_rigs_are_ticked_once_a_second_and_yet_change_state_on_time(play, monkeypatch):
    ticks, tick = [], RigRunner.tick
    monkeypatch.setattr(RigRunner, "tick", lambda runner, now_s: (ticks.append(now_s), tick(runner, now_s)))

    async def story(bench):
        await bench.start("a", *(f"idle{number}" for number in range(19)))
        ticks.clear()
        await bench.wait(5)
        assert 95 <= len(ticks) <= 105
        assert max(map(ticks.count, ticks)) <= 5

        await bench.send("a", one_hit()[:1])
        assert bench.status("a").state == "streaming"
        await bench.wait(SILENT_AFTER_S - 3 * FRAME_S)
        assert bench.status("a").state == "streaming"
        await bench.wait(4 * FRAME_S)
        assert bench.status("a").state == "silent"

    play(story)


@pytest.mark.parametrize("qos", [0, 1])
def test_a_crowd_is_processed_in_longer_blocks_with_the_same_results(play, monkeypatch, qos):
    lengths, feed = [], Pipeline.feed
    monkeypatch.setattr(
        Pipeline, "feed", lambda *arguments: lengths.append(len(arguments[1].samples)) or feed(*arguments)
    )

    async def story(bench):
        frames, results = one_hit(before_s=3), []
        await bench.start("a", "b")
        for rig, crowd in (("a", 2), ("b", 0)):
            monkeypatch.setattr(squad_module, "CROWD", crowd)
            monkeypatch.setattr(squad_module, "BLOCKS_PER_S", 1)
            lengths.clear()
            await bench.send(rig, frames[:70], qos)
            assert len(bench.confirmed) >= qos * (len(results) * len(frames) + 60)
            await bench.send(rig, frames[70:81], qos)
            assert bench.of(rig) == ["alert"]
            await bench.send(rig, frames[81:], qos)
            await bench.wait(2)
            assert sum(lengths) == sum(len(frame.counts) for frame in frames)
            results.append((len(lengths), bench.sent[-2].sample, bench.sent[-1].criteria))
        assert results[1][0] < 0.6 * results[0][0]
        assert results[1][1:] == results[0][1:]

    play(story)
