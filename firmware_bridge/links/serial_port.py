"""A rig on a serial port, read by a thread of its own and written by another."""

import asyncio
import errno
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import serial
from serial.tools import list_ports

from firmware_bridge.links import source
from firmware_bridge.links.source import Source
from schemas import platform

_POLL_S = 0.05
_GATHER_S = 0.001
_WRITE_S = 0.5

_ABSENT = "there is no such port; plug the device in, or check the name with `headstream devices`"
_IN_USE = "another program is using it; close that one (a serial monitor, or `headstream serve`)"
_CAUSES = {
    errno.ENOENT: _ABSENT,
    errno.EACCES: "permission is denied; add this user to the port's group, which is often dialout",
    errno.EAGAIN: _IN_USE,
    errno.EBUSY: _IN_USE,
}
# On Windows, pyserial's errors have no errno and only quote the system's, which denies access to a port in use.
_WINDOWS_CAUSES = {"FileNotFoundError(": _ABSENT, "PermissionError(": _IN_USE}

MAX_QUEUED_BYTES = 2**20
"""Eleven seconds at 921,600 baud."""

PORTION_BYTES = 16 * 1024
"""The most that one rig gets through before the event loop turns to the others."""

PATIENCE_S = 0.5


def find_port(usb_serial: str) -> str:
    """The name that a USB device's port has now, or `ConnectionError`."""
    names = sorted(
        port.device for port in list_ports.comports() if (port.serial_number or "").upper() == usb_serial.upper()
    )
    if not names:
        raise ConnectionError(
            f"no USB device has the serial number {usb_serial}; plug it in, or check it with `headstream devices`"
        )
    if len(names) > 1:
        # Cheap adapters all have the same number, and a guess could put a hit on the wrong athlete.
        raise ConnectionError(f"{' and '.join(names)} share the USB serial number {usb_serial}; name the port instead")
    return names[0]


def open_port(
    name: str,
    baud: int,
    *,
    dtr: bool = True,
    rts: bool = True,
    exclusive: bool = True,
    write_timeout_s: float = _WRITE_S,
) -> serial.Serial:
    """Open a port in low-latency mode where it has one, or raise `ConnectionError` with the cause and the remedy."""
    try:
        port = serial.Serial(None, baud, timeout=_POLL_S, write_timeout=write_timeout_s, exclusive=exclusive or None)
        # Except on Windows, opening asserts both lines, and pyserial would then release DTR before RTS. In between,
        # an ESP32 board is held in reset. So there DTR is released last.
        port.port, port.dtr, port.rts = name, dtr or not platform.is_windows(), rts
        port.open()
    except (OSError, ValueError, OverflowError) as error:
        raise ConnectionError(f"{name}: {_cause(error)}") from error
    with suppress(OSError):  # a port with no such line
        port.dtr = dtr
    platform.tune_serial_port(port)
    return port


def _cause(error: Exception) -> str:
    for quote, cause in _WINDOWS_CAUSES.items():
        if quote in str(error):
            return cause
    return _CAUSES.get(getattr(error, "errno", None) or 0, f"{error}; check the port's name and baud rate")


def _write_or_discard(port: serial.Serial, data: bytes) -> None:
    try:
        port.write(data)
    except serial.SerialTimeoutException:
        # Closing a port waits for what it has not sent, on Linux for 30 s.
        port.reset_output_buffer()
        raise


class ByteQueue:
    """Passes bytes from the reader thread to the event loop.

    When it is full the thread waits a little, which slows a sender that has flow control. Then the oldest go.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._ready = asyncio.Event()
        self._room = threading.Condition()
        self._portions: deque[tuple[bytearray, float]] = deque()
        self._bytes = 0
        self._overflowing = False
        self._failure: Exception | None = None

    def put(self, data: bytes, arrival_s: float) -> None:
        """From the thread."""
        with self._room:
            if not self._overflowing:
                self._overflowing = not self._room.wait_for(lambda: self._bytes < MAX_QUEUED_BYTES, PATIENCE_S)
            while self._bytes >= MAX_QUEUED_BYTES:
                self._bytes -= len(self._portions.popleft()[0])
            if not self._portions:
                self._wake()
            joins = self._portions and len(self._portions[-1][0]) + len(data) <= PORTION_BYTES
            portion = self._portions.pop()[0] if joins else bytearray()
            portion += data
            self._portions.append((portion, arrival_s))
            self._bytes += len(data)

    def fail(self, error: Exception) -> None:
        """From the thread. `take` raises the error once it has given all the bytes."""
        with self._room:
            self._failure = error
            self._wake()

    async def take(self) -> tuple[bytes, float]:
        """The oldest portion, and when its last byte arrived."""
        if self._portions:
            await asyncio.sleep(0)
        while True:
            with self._room:
                if self._portions:
                    portion, arrival_s = self._portions.popleft()
                    self._bytes -= len(portion)
                    self._overflowing = False
                    self._room.notify()
                    return bytes(portion), arrival_s
                if self._failure:
                    raise self._failure
                self._ready.clear()
            await self._ready.wait()

    def _wake(self) -> None:
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self._ready.set)


class _SilenceError(Exception):
    pass


class SerialSource(Source):
    remedy_for_garbage = "check baud and format in the site file"
    _port: serial.Serial
    _write_thread: ThreadPoolExecutor

    async def _listen(self) -> None:
        received, stop = ByteQueue(), threading.Event()
        reader = threading.Thread(target=self._read, args=(received, stop), name=self._site_rig.id, daemon=True)
        reader.start()
        try:
            # The first portion tells that the port is open, and may be empty.
            data, arrival_s = await received.take()
            self._opened()
            while True:
                if data:
                    self._receive(data, arrival_s)
                data, arrival_s = await received.take()
        except _SilenceError:
            return
        finally:
            stop.set()
            # The port is locked until the thread has closed it.
            await asyncio.to_thread(reader.join, 1.0)

    async def _write(self, data: bytes) -> None:
        await asyncio.get_running_loop().run_in_executor(self._write_thread, _write_or_discard, self._port, data)

    def _read(self, received: ByteQueue, stop: threading.Event) -> None:
        entry = self._site_rig
        try:
            name = entry.port or find_port(entry.usb_serial or "")
            port = open_port(name, entry.baud, dtr=entry.dtr, rts=entry.rts)
        except Exception as error:
            received.fail(error)
            return
        try:
            # The second thread starts with the first write, and ends before the port is closed.
            with port, ThreadPoolExecutor(1, name) as self._write_thread:
                self._port = port
                received.put(b"", time.monotonic())
                self._pump(port, received, stop)
        except Exception as error:
            received.fail(ConnectionError(f"{name}: the port failed ({error}); check the cable"))
        else:
            received.fail(_SilenceError())

    def _pump(self, port: serial.Serial, received: ByteQueue, stop: threading.Event) -> None:
        heard_s = time.monotonic()
        while not stop.is_set():
            if data := port.read(1):
                data += port.read(min(port.in_waiting, PORTION_BYTES - 1))
                heard_s = time.monotonic()
                received.put(data, heard_s)
                if len(data) < 256:
                    # USB hands over 64 bytes at a time, and waking the event loop for each costs more than the wait.
                    time.sleep(_GATHER_S)
            elif time.monotonic() - heard_s > source.SILENCE_S:
                return
