"""The frame that a device sends: a header, counts and a checksum."""

import struct
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schemas.errors import InputError
from schemas.units import LARGEST_COUNT, Floats

MAX_SAMPLES = 1024
MAX_SENSORS = 8
HEADER = struct.Struct("<BBHIIQ")
"""How a frame of any version begins: version, sensors, samples, boot id, first index and clock."""

# Version 2 goes on with flags, the battery in percent and the temperature in 0.01 °C.
_STATE = struct.Struct("<BBh")
_WANTS_RECEIPT, _KNOWS_WORN, _WORN = 1, 2, 4
_UNKNOWN_BATTERY, _UNKNOWN_TEMPERATURE = 255, -32768
_HEADER_BYTES = {1: HEADER.size, 2: HEADER.size + _STATE.size}
_CHECKSUM_BYTES = 4
_COUNT = np.dtype("<i2")
# The CRC-32 of any bytes followed by their own CRC-32, which saves cutting the payload in two.
_RESIDUE = 0x2144DF1C

Counts = NDArray[np.int16]


def frame_bytes(samples: int, sensors: int, version: int = 1) -> int:
    return _HEADER_BYTES[version] + 6 * samples * sensors + _CHECKSUM_BYTES


MAX_FRAME_BYTES = frame_bytes(MAX_SAMPLES, MAX_SENSORS, version=2)


class FrameError(InputError):
    """A frame that cannot be used."""


@dataclass(slots=True, eq=False)
class Frame:
    boot_id: int

    first_index: int
    """Of the first sample since boot, modulo 2³²."""

    clock_us: int
    """The device's clock at the first sample. In a heartbeat, which has no samples, at the time of sending."""

    counts: Counts | Floats
    """(samples, sensors, 3): integers in units of the rig's `g_per_count` or, from a text source, floats in g."""

    version: int = 1
    """Only version 2 carries the fields below."""

    wants_receipt: bool = False
    """The device keeps this frame, and sends it again, until it has a receipt."""

    worn: bool | None = None
    battery_percent: int | None = None
    temperature_c: float | None = None

    @property
    def in_g(self) -> bool:
        return self.counts.dtype.kind == "f"

    def with_counts(self, counts: NDArray[Any]) -> "Frame":
        """In a fifth of the time of `dataclasses.replace`."""
        state = self.version, self.wants_receipt, self.worn, self.battery_percent, self.temperature_c
        return Frame(self.boot_id, self.first_index, self.clock_us, counts, *state)


def encode_frame(frame: Frame) -> bytes:
    """The frame as it travels, or `FrameError` if it does not fit the format."""
    counts = frame.counts
    if counts.ndim != 3 or counts.shape[2] != 3:
        raise FrameError(f"counts have the shape {counts.shape}; give (samples, sensors, 3)")
    samples, sensors, _ = counts.shape
    _check_header(frame.version, samples, sensors)
    if counts.dtype != _COUNT and (frame.in_g or not np.array_equal(counts, counts.astype(_COUNT))):
        raise FrameError(f"counts must be integers from {-LARGEST_COUNT - 1} to {LARGEST_COUNT}")
    try:
        header = HEADER.pack(frame.version, sensors, samples, frame.boot_id, frame.first_index, frame.clock_us)
    except struct.error:
        raise FrameError("the boot id and index must fit 32 unsigned bits, and the clock 64") from None
    body = header + _encode_state(frame) + counts.astype(_COUNT, copy=False).tobytes()
    return body + zlib.crc32(body).to_bytes(_CHECKSUM_BYTES, "little")


def decode_frame(payload: bytes) -> Frame:
    """Read one whole frame, or raise `FrameError`. The counts are a view of `payload`."""
    if len(payload) < HEADER.size + _CHECKSUM_BYTES:
        raise FrameError(f"{len(payload)} bytes are too few for a frame")
    version, sensors, samples, boot_id, first_index, clock_us = HEADER.unpack_from(payload)
    _check_header(version, samples, sensors)
    if len(payload) != (size := frame_bytes(samples, sensors, version)):
        raise FrameError(f"{samples} samples of {sensors} sensors make a frame of {size} bytes, not {len(payload)}")
    if zlib.crc32(payload) != _RESIDUE:
        raise FrameError("the frame's checksum is wrong")
    counts: Counts = np.ndarray((samples, sensors, 3), _COUNT, payload, _HEADER_BYTES[version])
    if version == 1:
        return Frame(boot_id, first_index, clock_us, counts)
    flags, battery, temperature = _STATE.unpack_from(payload, HEADER.size)
    return Frame(
        boot_id,
        first_index,
        clock_us,
        counts,
        version,
        wants_receipt=bool(flags & _WANTS_RECEIPT),
        worn=bool(flags & _WORN) if flags & _KNOWS_WORN else None,
        # A gauge that reads over 100% must not cost the frame's samples.
        battery_percent=battery if battery <= 100 else None,
        temperature_c=None if temperature == _UNKNOWN_TEMPERATURE else temperature / 100,
    )


def _encode_state(frame: Frame) -> bytes:
    worn, battery, temperature = frame.worn, frame.battery_percent, frame.temperature_c
    if frame.version == 1:
        if frame.wants_receipt or (worn, battery, temperature) != (None, None, None):
            raise FrameError("only version 2 asks for a receipt or tells of wear, battery and temperature")
        return b""
    if not (0 <= (battery or 0) <= 100 and abs(temperature or 0) <= 327.67):
        raise FrameError("the battery must be from 0 to 100%, and the temperature within ±327.67 °C")
    return _STATE.pack(
        _WANTS_RECEIPT * frame.wants_receipt | _KNOWS_WORN * (worn is not None) | _WORN * bool(worn),
        _UNKNOWN_BATTERY if battery is None else battery,
        _UNKNOWN_TEMPERATURE if temperature is None else round(100 * temperature),
    )


def _check_header(version: int, samples: int, sensors: int) -> None:
    if version not in _HEADER_BYTES:
        raise FrameError(f"the frame has version {version}; this release reads versions 1 and 2")
    if samples > MAX_SAMPLES:
        raise FrameError(f"the frame has {samples} samples; send at most {MAX_SAMPLES}")
    if sensors > MAX_SENSORS or (samples and not sensors):
        raise FrameError(f"the frame has {sensors} sensors; a rig has 4 to {MAX_SENSORS}")
