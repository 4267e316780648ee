"""A rig that sends a byte stream, over a serial port or Bluetooth LE, as frames or as text.

The two kinds share the decoding, the reconnecting, the receipts and the saying of what is wrong.
"""

import asyncio
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import NoReturn

from firmware_bridge.links.reconnect import Reconnector
from firmware_bridge.wire.cobs_stream import StreamDecoder, encode_stream_receipt
from firmware_bridge.wire.frames import Frame, FrameError
from firmware_bridge.wire.receipts import Receipt
from firmware_bridge.wire.text_lines import TextDecoder
from schemas.errors import InputError
from schemas.rig import Rig
from schemas.site import SiteRig

SILENCE_S = 15.0
"""A link that carries nothing for this long is made afresh. A device that sends bursts must send heartbeats sooner."""

GARBLED_S = 2.0

MAX_WAITING_RECEIPTS = 256
"""Beyond this the oldest are dropped. A lost receipt costs only a resend."""

_AFTER_FAILED_WRITE_S = 2.0

OnFrame = Callable[[Frame, float], None]
"""Takes a frame and its arrival on the monotonic clock. It is called on the event loop."""


class Source(ABC):
    """One rig's link."""

    remedy_for_garbage: str

    def __init__(self, site_rig: SiteRig, decoder: StreamDecoder | TextDecoder, on_frame: OnFrame) -> None:
        self._site_rig = site_rig
        self._decoder = decoder
        self._on_frame = on_frame
        self._reconnector = Reconnector(f"rig {site_rig.id}")
        self._refused_frames = 0
        self._silent = False
        self._heard_s = 0.0
        self._unreadable_since_s: float | None = None
        self._sends_heartbeats = False
        self._asked_for_receipts = False
        self._receipts: deque[bytes] = deque(maxlen=MAX_WAITING_RECEIPTS)
        self._writer: asyncio.Task[None] | None = None
        self._write_failure: str | None = None

    @property
    def bad_frames(self) -> int:
        return self._decoder.bad_frames + self._refused_frames

    @property
    def problem(self) -> str | None:
        """Why no frames are coming, if that is known."""
        if self._reconnector.problem:
            return self._reconnector.problem
        if self._silent:
            return "the link is up but the device sends nothing; check its power and its firmware"
        if self._unreadable_since_s is not None and self._heard_s - self._unreadable_since_s > GARBLED_S:
            complaint = self._decoder.complaint or "no frame ends"
            return f"bytes arrive but cannot be read ({complaint}); {self.remedy_for_garbage}"
        return None

    @property
    def other_problems(self) -> list[str]:
        """What is wrong although frames are coming, in whole sentences."""
        if self._write_failure:
            return [f"The device asks for receipts but does not take them ({self._write_failure}); check its firmware"]
        return []

    def send_receipt(self, receipt: Receipt) -> None:
        """Have a receipt written soon. Call it on the event loop, which it never blocks.

        The receipt is dropped unless a frame has asked for one since the link was last opened, since by now another
        device may be at the other end. A device that misses a receipt sends its frame again.
        """
        if self._asked_for_receipts:
            self._receipts.append(encode_stream_receipt(receipt))
            if self._writer is None or self._writer.done():
                self._writer = asyncio.create_task(self._write_receipts())

    async def run(self) -> NoReturn:
        """Deliver frames until cancelled, and reconnect whenever the link breaks or falls silent."""
        await self._reconnector.run(self._session)

    async def _session(self) -> None:
        # Silence earns no back-off: the device may be about to speak.
        while True:
            try:
                await self._listen()
            finally:
                self._decoder.interrupt()
                self._silent, self._unreadable_since_s = False, None
                self._asked_for_receipts, self._write_failure = False, None
                self._receipts.clear()
                if self._writer:
                    self._writer.cancel()
            self._silent = True

    async def _write_receipts(self) -> None:
        while self._receipts:
            try:
                # A zero ends what a failed write may have left of a receipt.
                await self._write(b"\0" * bool(self._write_failure) + self._receipts.popleft())
                self._write_failure = None
            except Exception as error:
                # Frames may still be coming, so the link stays up.
                self._write_failure = str(error) or "it does not answer"
                # pyserial spins while a port takes nothing, which must not cost the other rigs a core.
                await asyncio.sleep(_AFTER_FAILED_WRITE_S)

    @abstractmethod
    async def _listen(self) -> None:
        """Open the link, call `_opened` and then `_receive`, and close it. Returns on silence and raises on a fault."""

    @abstractmethod
    async def _write(self, data: bytes) -> None:
        """Write to the open link within a bounded time, or raise."""

    def _opened(self) -> None:
        self._heard_s = time.monotonic()
        if not self._silent:
            self._reconnector.connected()

    def _receive(self, data: bytes, arrival_s: float) -> None:
        self._heard_s, self._silent = arrival_s, False
        frames = self._decoder.feed(data)
        if frames:
            self._unreadable_since_s = None
        elif self._unreadable_since_s is None and data.strip(b"\0\r\n"):
            self._unreadable_since_s = arrival_s
        for frame in frames:
            if not len(frame.counts):
                self._sends_heartbeats = True
            self._asked_for_receipts |= frame.wants_receipt
            try:
                self._on_frame(frame, arrival_s)
            except FrameError:
                self._refused_frames += 1


def open_source(site_rig: SiteRig, rig: Rig, on_frame: OnFrame) -> Source:
    """A source that does nothing until it is run. Each library is imported only if a rig needs it."""
    decoder = TextDecoder(rig) if site_rig.format == "text" else StreamDecoder()
    if site_rig.source == "serial":
        from firmware_bridge.links.serial_port import SerialSource

        return SerialSource(site_rig, decoder, on_frame)
    if site_rig.source == "ble":
        from firmware_bridge.links.ble import BleSource

        return BleSource(site_rig, decoder, on_frame)
    raise InputError(f"rig {site_rig.id} sends over MQTT; subscribe to its raw topic instead")
