import asyncio
import threading

import numpy as np
import pytest
from serial.tools.list_ports_common import ListPortInfo

from firmware_bridge.links.source import open_source
from firmware_bridge.wire.cobs_stream import encode_stream
from firmware_bridge.wire.frames import Frame
from schemas.site import SiteRig
from streamer.simulation.presets import helmet
from tests.support.bluez import ADDRESS, Bluez
from tests.support.needs import program
from tests.support.processes import wait_for
from tests.support.ptys import Cable

SECOND, KETTLE, DEAF = (f"C0:FF:EE:00:00:0{number}" for number in "234")


class Running:
    """A source on an event loop in another thread, so that the test can play the device and block."""

    def __init__(self, loop, entry):
        self.frames = []
        self._loop = loop
        site_rig = SiteRig.model_validate({"id": "p1", "file": "rig.toml"} | entry)
        self.source = open_source(site_rig, helmet(), lambda frame, _: self.frames.append(frame))
        self.future = asyncio.run_coroutine_threadsafe(self.source.run(), loop)

    def send(self, *receipts):
        """Returns once the source has been handed them all."""

        async def hand_over():
            for receipt in receipts:
                self.source.send_receipt(receipt)

        asyncio.run_coroutine_threadsafe(hand_over(), self._loop).result(30)

    def wait_frames(self, *indices):
        wait_for(lambda: len(self.frames) >= len(indices), "frames")
        assert tuple(frame.first_index for frame in self.frames) == indices

    def wait_other_problem(self, words):
        wait_for(lambda: words in " ".join(self.source.other_problems), f"a problem with {words!r}")
        assert self.source.problem is None

    def wait_problem(self, words):
        wait_for(lambda: words in (self.source.problem or ""), f"a problem with {words!r}")


@pytest.fixture
def cable(tmp_path):
    with Cable(tmp_path) as plugged:
        yield plugged


@pytest.fixture
def usb_ports(monkeypatch):
    """What the system says is plugged in, in place of this machine's real ports: USB serial numbers by port name."""
    numbers = {}

    def listed():
        for name, number in numbers.copy().items():
            port = ListPortInfo(name, skip_link_detection=True)
            port.serial_number, port.description = number, "Example Board" if number else "n/a"
            yield port

    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: list(listed()))
    return numbers


@pytest.fixture
def bluez(monkeypatch):
    monkeypatch.setattr("firmware_bridge.links.ble_adapter.SCAN_S", 0.3)
    with Bluez(program("dbus-daemon"), {ADDRESS: "Guard", SECOND: "Second", KETTLE: "Kettle", DEAF: "Deaf"}) as running:
        monkeypatch.setenv(*next(iter(running.env.items())))
        yield running


@pytest.fixture
def start(monkeypatch):
    """Starts a source from the keys of a site file's rig. Ask for it after the fixtures that it must not outlive."""
    monkeypatch.setattr("firmware_bridge.links.reconnect.LONGEST_DELAY_S", 0.1)
    loop, done, started = asyncio.new_event_loop(), asyncio.Event(), []

    def serve():
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(done.wait())

    def start(entry):
        started.append(Running(loop, entry))
        return started[-1]

    thread = threading.Thread(target=serve, daemon=True)
    thread.start()
    yield start
    ended = [each.future for each in started if each.future.done() and not each.future.cancelled()]
    loop.call_soon_threadsafe(done.set)
    thread.join(30)
    assert not ended
    assert not thread.is_alive()


@pytest.fixture
def wire():
    """The bytes of the frames with these indices. Those that are `kept` ask for a receipt."""
    counts = np.arange(64 * 12, dtype=np.int16).reshape(64, 4, 3)

    def encode(*indices, kept=False):
        frames = (Frame(7, index, index, counts, version=1 + kept, wants_receipt=kept) for index in indices)
        return b"".join(map(encode_stream, frames))

    return encode
