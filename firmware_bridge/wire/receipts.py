"""The receipt with which the service tells a device that it may forget some samples."""

import struct
import zlib
from dataclasses import dataclass

from firmware_bridge.block import INDEX_MODULUS
from firmware_bridge.wire.frames import Frame
from schemas.errors import InputError

VERSION = 1
MAX_RECEIPT_SAMPLES = 0xFFFF
_BODY = struct.Struct("<BxHII")
RECEIPT_BYTES = _BODY.size + 4


class ReceiptError(InputError):
    """A receipt that cannot be used."""


@dataclass(frozen=True, slots=True)
class Receipt:
    boot_id: int

    first_index: int
    """Of the first sample since boot, modulo 2³², as in a frame."""

    samples: int
    """At most `MAX_RECEIPT_SAMPLES`. They may be those of several frames that follow one another."""

    @classmethod
    def of(cls, frame: Frame) -> "Receipt":
        return cls(frame.boot_id, frame.first_index, len(frame.counts))

    def covers(self, frame: Frame) -> bool:
        """Whether the device may forget all of `frame`."""
        offset = (frame.first_index - self.first_index) % INDEX_MODULUS
        return frame.boot_id == self.boot_id and offset + len(frame.counts) <= self.samples


def encode_receipt(receipt: Receipt) -> bytes:
    """The 16 bytes that travel over MQTT, or `ReceiptError` if the receipt does not fit them."""
    try:
        body = _BODY.pack(VERSION, receipt.samples, receipt.boot_id, receipt.first_index)
    except struct.error:
        raise ReceiptError("the boot id and index must fit 32 unsigned bits, and the number of samples 16") from None
    return body + zlib.crc32(body).to_bytes(4, "little")


def decode_receipt(payload: bytes) -> Receipt:
    """Read one whole receipt, or raise `ReceiptError`."""
    if len(payload) != RECEIPT_BYTES:
        raise ReceiptError(f"a receipt has {RECEIPT_BYTES} bytes, not {len(payload)}")
    version, samples, boot_id, first_index = _BODY.unpack_from(payload)
    if version != VERSION:
        raise ReceiptError(f"the receipt has version {version}; this release reads version {VERSION}")
    if zlib.crc32(payload[: _BODY.size]).to_bytes(4, "little") != payload[_BODY.size :]:
        raise ReceiptError("the receipt's checksum is wrong")
    return Receipt(boot_id, first_index, samples)
