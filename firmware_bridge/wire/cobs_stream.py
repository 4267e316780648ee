"""Frames and receipts in a byte stream: each is COBS-encoded and followed by a zero byte."""

import re
from contextlib import suppress

from cobs import cobs

from firmware_bridge.wire.frames import MAX_FRAME_BYTES, Frame, FrameError, decode_frame, encode_frame, frame_bytes
from firmware_bridge.wire.receipts import Receipt, encode_receipt

MAX_ENCODED_BYTES = MAX_FRAME_BYTES + MAX_FRAME_BYTES // 254 + 1
_RESCUE_TRIES = 4
# How an encoded frame begins: a COBS code, the version, the sensors, and the two bytes that give the samples.
_BEGINNING = re.compile(rb"(?=([\x03-\xff])([\x01\x02])([\x04-\x08])(.)(.))", re.DOTALL)


def encode_stream(frame: Frame) -> bytes:
    return _delimited(encode_frame(frame))


def encode_stream_receipt(receipt: Receipt) -> bytes:
    return _delimited(encode_receipt(receipt))


def _delimited(payload: bytes) -> bytes:
    encoded: bytes = cobs.encode(payload)
    return encoded + b"\0"


class StreamDecoder:
    """Finds the frames in bytes that are cut anywhere and may be damaged. It keeps at most two frames' worth."""

    def __init__(self) -> None:
        self.bad_frames = 0
        """Segments between zeros that were not a good frame."""
        self.complaint: str | None = None
        """What was wrong with the last of them, until a good frame comes."""
        self._pending = bytearray()

    def feed(self, data: bytes) -> list[Frame]:
        frames = []
        *ended, rest = data.split(b"\0")
        for segment in ended:
            if self._pending:
                segment = bytes(self._pending) + segment
                self._pending.clear()
            if segment and (frame := self._decode(segment)):
                frames.append(frame)
                self.complaint = None
        self._pending += rest
        if len(self._pending) > 2 * MAX_ENCODED_BYTES:
            del self._pending[:-MAX_ENCODED_BYTES]
            self._reject("no zero byte ends the frame")
        return frames

    def interrupt(self) -> None:
        """The link broke, so what comes next does not continue what came before."""
        if self._pending:
            self._pending.clear()
            self._reject("the link broke inside a frame")

    def _decode(self, segment: bytes) -> Frame | None:
        try:
            return decode_frame(cobs.decode(segment))
        except cobs.DecodeError:
            self._reject("the bytes are not COBS-encoded")
        except FrameError as error:
            self._reject(str(error))
        return _rescue(segment[-MAX_ENCODED_BYTES:])

    def _reject(self, complaint: str) -> None:
        self.bad_frames += 1
        self.complaint = complaint


def _rescue(segment: bytes) -> Frame | None:
    """The good frame that ends `segment`, where a boot banner or a torn frame ran straight into it."""
    tries = 0
    for match in _BEGINNING.finditer(segment):
        code, version, sensors, low, high = b"".join(match.groups())
        # A code of 3 or 4 stands for a zero in the low or the high byte of the number of samples.
        samples = {3: 0 if low == 1 else high << 8, 4: low}.get(code, low | high << 8)
        size = frame_bytes(samples, sensors, version)
        if size < len(segment) - match.start() <= size + size // 254 + 2:
            with suppress(cobs.DecodeError, FrameError):
                return decode_frame(cobs.decode(segment[match.start() :]))
            tries += 1
            if tries == _RESCUE_TRIES:
                break
    return None
