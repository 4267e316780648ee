"""The serial source, on a pseudo-terminal."""

import logging
from types import SimpleNamespace

import pytest
import serial

from firmware_bridge.links import serial_port
from firmware_bridge.links.serial_port import open_port
from tests.support.processes import wait_for
from tests.support.ptys import Cable


def test_a_port_that_comes_late_and_is_unplugged_inside_a_frame(cable, start, wire, caplog):
    cable.unplug()
    running = start(cable.entry)
    running.wait_problem("no such port")
    cable.plug().wait_connected()
    cable.write(b"booting\r\n" + wire(0, 1) + wire(2)[:100])
    running.wait_frames(0, 1)
    assert running.source.problem is None
    cable.unplug()
    running.wait_problem(cable.port)
    cable.plug().wait_connected()
    cable.write(wire(2)[100:] + wire(3))
    running.wait_frames(0, 1, 3)
    assert running.source.bad_frames >= 2
    assert [record.levelno for record in caplog.records].count(logging.WARNING) == 1


def test_a_port_in_use_is_named_and_taken_when_free(cable, start, wire):
    with open_port(cable.port, 9600):
        cable.wait_connected()
        running = start(cable.entry)
        running.wait_problem("another program")
    cable.wait_connected()
    cable.write(wire(0))
    running.wait_frames(0)


def test_a_device_named_by_its_usb_serial_number_is_followed_to_another_port(tmp_path, cable, usb_ports, start, wire):
    running = start({"source": "serial", "usb_serial": "e661a4"})
    running.wait_problem("no USB device has the serial number e661a4")
    with Cable(tmp_path, "other") as other:
        usb_ports.update({other.port: "E661A4", cable.port: "E661A4"})
        running.wait_problem("share the USB serial number")
        usb_ports[other.port] = None
        cable.wait_connected()
        cable.write(wire(0))
        running.wait_frames(0)
        usb_ports.update({cable.port: "77", other.port: "E661A4"})
        cable.drop()
        other.wait_connected()
        other.write(wire(1))
        running.wait_frames(0, 1)


@pytest.fixture
def on_platform(monkeypatch):
    return lambda name: monkeypatch.setattr("schemas.platform.sys", SimpleNamespace(platform=name))


@pytest.mark.parametrize(
    ("platform", "keys", "changes"),
    [
        ("linux", {}, []),
        ("linux", {"dtr": False, "rts": False}, ["rts", "dtr"]),
        ("darwin", {"rts": False}, ["rts"]),
        ("win32", {"dtr": False, "rts": False}, ["dtr", "rts", "buffer"]),
    ],
)
def test_which_lines_are_released_and_in_what_order(
    cable, start, wire, monkeypatch, on_platform, platform, keys, changes
):
    """A pseudo-terminal has no such lines, so this watches what pyserial is about to tell the system."""
    seen = []
    for line in ("dtr", "rts"):
        monkeypatch.setattr(
            serial.Serial, f"_update_{line}_state", lambda port, line=line: getattr(port, line) or seen.append(line)
        )
    monkeypatch.setattr(serial.Serial, "set_buffer_size", lambda *_: seen.append("buffer"), raising=False)
    on_platform(platform)
    running = start(cable.entry | keys)
    cable.wait_connected()
    cable.write(wire(0))
    running.wait_frames(0)
    assert list(dict.fromkeys(seen)) == changes


@pytest.mark.parametrize(
    ("quoted", "words"),
    [
        ("FileNotFoundError(2, 'Das System kann die angegebene Datei nicht finden.', None, 2)", "no such port"),
        ("PermissionError(13, 'Access is denied.', None, 5)", "another program"),
        ("OSError(22, 'The semaphore timeout period has expired.', None, 121)", "semaphore"),
    ],
)
def test_the_errors_of_windows_are_explained(monkeypatch, quoted, words):
    def refuse(_port):
        raise serial.SerialException(f"could not open port 'COM3': {quoted}")

    monkeypatch.setattr(serial.Serial, "open", refuse)
    with pytest.raises(ConnectionError, match=words):
        open_port("COM3", 9600)


def test_a_silent_port_is_opened_afresh(cable, start, wire, monkeypatch):
    monkeypatch.setattr("firmware_bridge.links.source.SILENCE_S", 0.1)
    running = start(cable.entry)
    for _ in range(2):
        cable.wait_connected()
    running.wait_problem("sends nothing")
    wait_for(lambda: cable.write(wire(0)) or (running.frames and running.source.problem is None))


@pytest.mark.parametrize("site_format", ["frames", "text"])
def test_the_wrong_format_is_named(cable, start, wire, monkeypatch, site_format):
    monkeypatch.setattr("firmware_bridge.links.source.GARBLED_S", 0.05)
    running = start(cable.entry | {"format": site_format})
    cable.wait_connected()
    data = wire(0) if site_format == "text" else b"0,0,1," * 4 + b"\n"
    wait_for(lambda: cable.write(data) or "check baud and format" in (running.source.problem or ""))
    assert not running.frames


async def test_bytes_that_the_loop_does_not_take_are_dropped_oldest_first(monkeypatch):
    monkeypatch.setattr(serial_port, "PATIENCE_S", 0.01)
    queue, size = serial_port.ByteQueue(), serial_port.PORTION_BYTES
    for number in range(100):
        queue.put(bytes([number]) * size, number)
    queue.fail(EOFError())
    kept = serial_port.MAX_QUEUED_BYTES // size
    assert [await queue.take() for _ in range(kept)] == [(bytes([n]) * size, n) for n in range(100 - kept, 100)]
    with pytest.raises(EOFError):
        await queue.take()
