"""Sleeps and steps of a fake clock, and a stand-in for wakepy."""

import time
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import wakepy

from firmware_bridge.wire.emulator import BurstEmulator
from firmware_bridge.wire.frames import encode_frame
from schemas import platform
from schemas.messages import Alert
from streamer.live.coverage import ASLEEP, HELD_UP
from streamer.service.sleep import SHOWN_FOR_S, KeepAwake, SuspendDetector
from streamer.simulation.match import Hit, Match
from streamer.simulation.presets import helmet
from streamer.simulation.sensors import Sensors
from tests.streamer.service.test_driver import play  # noqa: F401
from tests.support.athlete import Athlete
from tests.support.brokers import Listener
from tests.support.needs import free_port
from tests.support.processes import Serve, wait_for, write_site


class Computer:
    """Puts its own jumps on top of whatever `time` says when it is made."""

    def __init__(self, monkeypatch, system):
        self._system, self._wall_s, self._monotonic_s, self.asleep_s = system, 0, 0, 100
        wall, monotonic = time.time, time.monotonic
        monkeypatch.setattr(time, "time", lambda: wall() + self._wall_s)
        monkeypatch.setattr(time, "monotonic", lambda: monotonic() + self._monotonic_s)
        monkeypatch.setattr(platform, "time_asleep_s", lambda: self.asleep_s)
        monkeypatch.setattr(platform, "is_windows", lambda: system == "win32")

    def step(self, seconds):
        self._wall_s += seconds

    def freeze(self, seconds):
        self._wall_s += seconds
        self._monotonic_s += seconds

    def sleep(self, seconds):
        self.asleep_s += seconds
        (self.freeze if self._system == "win32" else self.step)(seconds)


@pytest.mark.parametrize("system", ["linux", "win32"])
def test_a_sleep_is_told_from_a_stepped_clock_and_from_a_hold_up(monkeypatch, system):
    computer, spans = Computer(monkeypatch, system), []
    detector = SuspendDetector(spans.append)
    detector.look()
    for change, seconds in [(computer.step, 3600), (computer.step, -7200), (computer.freeze, 2)]:
        change(seconds)
        detector.look()
    for error_s in (-3, 3):  # one reading that was interrupted
        computer.asleep_s += error_s
        detector.look()
    assert (spans, detector.problem) == ([], None)
    computer.freeze(30)
    detector.look()
    computer.sleep(300)
    detector.look()
    assert [(round(span.end - span.start, -1), span.cause) for span in spans] == [(30, HELD_UP), (300, ASLEEP)]
    assert spans[-1].end == pytest.approx(time.time(), abs=5)
    assert "asleep for 5 min" in detector.problem
    computer.freeze(SHOWN_FOR_S)
    assert detector.problem is None


@pytest.mark.parametrize("buffered", [0, 3])
@pytest.mark.parametrize("system", ["linux", "win32"])
def test_a_sleep_is_unmonitored_and_the_next_hit_is_dated_rightly(play, system, buffered):  # noqa: F811
    async def story(bench):
        with pytest.MonkeyPatch.context() as monkeypatch:
            computer, frames = Computer(monkeypatch, system), []
            athlete = Athlete(frames.append)
            athlete.stand(3)
            await bench.start("a")
            detector = bench.driver.clock.suspend_detector
            await bench.send("a", frames[: len(frames) - buffered])
            waiting, dozed = frames[len(frames) - buffered :], time.time()
            detector.look()
            computer.sleep(60)
            athlete.stand(60 - 0.04 * buffered)
            frames.clear()
            athlete.stand(1)
            athlete.take_hit()
            detector.look()
            for frame in waiting:
                bench.intakes["a"].take(encode_frame(frame), None)
            await bench.send("a", frames)
            coverage = bench.driver.rigs["a"].live.coverage
            asleep = [span for span in coverage.spans if span.cause == ASLEEP]
            assert sum(span.end - span.start for span in asleep) == pytest.approx(60, abs=0.3), coverage.spans
            assert asleep[0].start == pytest.approx(dozed, abs=0.3)
            assert coverage.unmonitored_since is None
            (alert,) = (each for each in bench.sent if isinstance(each, Alert))
            assert alert.time == pytest.approx(dozed + 61.2, abs=0.2)

    play(story)


@pytest.mark.parametrize("looked", [True, False])
@pytest.mark.parametrize(("awake_s", "asleep_s"), [(20, 600), (3600, 15)])
@pytest.mark.parametrize("system", ["linux", "win32"])
def test_a_hit_kept_through_a_sleep_has_its_own_time(play, system, awake_s, asleep_s, looked):  # noqa: F811
    """Its frames may come before the service has `looked` at the clocks."""

    async def story(bench):
        with pytest.MonkeyPatch.context() as monkeypatch:
            computer, device = Computer(monkeypatch, system), BurstEmulator(helmet())
            await bench.start("a")
            for _ in range(awake_s // 5):
                device.skip(5 * 1600)
                computer.freeze(5)
                bench.intakes["a"].take(encode_frame(device.next_frame()), None)
            detector, dozed = bench.driver.clock.suspend_detector, time.time()
            detector.look()
            device.skip(2 * 1600)
            device.sample(Sensors(helmet(), 1).read(Match(1600, hits=[Hit(0.5, 100, 12)], still_s=9).advance(1600)))
            device.skip((asleep_s - 3) * 1600)
            computer.sleep(asleep_s)
            if looked:
                detector.look()
            device.link_up()
            await bench.send("a", iter(device.next_frame, None))
            await bench.wait(2)
            (alert,) = (each for each in bench.sent if isinstance(each, Alert))
            assert alert.time == pytest.approx(dozed + 2.5, abs=0.2)

    play(story)


@pytest.mark.parametrize(("system", "mode"), [("win32", "presenting"), ("darwin", "running"), ("linux", "running")])
def test_the_computer_is_kept_awake_for_as_long_as_the_context(monkeypatch, system, mode):
    held = []

    @contextmanager
    def hold(on_fail):
        held.append(mode)
        yield
        held.clear()

    monkeypatch.setattr(wakepy, "keep", SimpleNamespace(**{mode: hold}))
    monkeypatch.setattr(platform, "sys", SimpleNamespace(platform=system))
    monkeypatch.setenv("XDG_CURRENT_DESKTOP", "GNOME")
    with KeepAwake() as awake:
        wait_for(lambda: held or awake.problem)
    assert (held, awake.problem) == ([], None)


def test_a_linux_server_asks_nobody_and_has_no_problem(monkeypatch, caplog):
    monkeypatch.setattr(wakepy, "keep", None)
    monkeypatch.setattr(platform, "sys", SimpleNamespace(platform="linux"))
    monkeypatch.delenv("XDG_CURRENT_DESKTOP", raising=False)
    caplog.set_level("INFO")
    with KeepAwake() as awake:
        wait_for(lambda: "no desktop" in caplog.text or awake.problem)
    assert awake.problem is None


def test_a_service_that_cannot_keep_awake_says_so_and_alerts(tmp_path):
    port = free_port()
    refusing = {"XDG_CURRENT_DESKTOP": "GNOME", "WAKEPY_FORCE_FAILURE": "1", "DBUS_SESSION_BUS_ADDRESS": "disabled:"}
    with (
        Serve(write_site(tmp_path, ["p1"], broker={"port": port}), env=refusing).wait_online(),
        Listener(port) as medic,
    ):
        wait_for(lambda: any(b"cannot keep its computer awake" in each.payload for each in medic.deliveries))
        Athlete.on_mqtt(medic, "p1").take_hit()
        assert medic.wait("alert")
