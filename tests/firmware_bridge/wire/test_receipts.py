"""Receipts, and what version 2 adds to a frame. The conformance vectors are checked with the C code."""

import zlib
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.wire.frames import Frame, FrameError, decode_frame, encode_frame
from firmware_bridge.wire.receipts import Receipt, ReceiptError, decode_receipt, encode_receipt

COUNTS = np.ones((2, 4, 3), np.int16)


def sealed(body):
    return body + zlib.crc32(body).to_bytes(4, "little")


@pytest.mark.parametrize(
    ("state", "told"),
    [
        ("00 ff 0080", (False, None, None, None)),
        ("07 64 470e", (True, True, 100, 36.55)),
        ("02 00 0cfe", (False, False, 0, -5.0)),
        pytest.param("04 ff 0080", (False, None, None, None), id="worn, says a device that cannot tell"),
        pytest.param("f8 ff 0080", (False, None, None, None), id="other bits"),
        pytest.param("00 65 0080", (False, None, None, None), id="a battery of 101%"),
    ],
)
def test_what_a_device_tells_of_itself(state, told):
    header = encode_frame(Frame(1, 2, 3, COUNTS, version=2))[:20]
    frame = decode_frame(sealed(header + bytes.fromhex(state) + COUNTS.tobytes()))
    assert (frame.wants_receipt, frame.worn, frame.battery_percent, frame.temperature_c) == told
    assert np.array_equal(frame.counts, COUNTS)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"wants_receipt": True}, "only version 2"),
        ({"worn": False}, "only version 2"),
        ({"version": 3}, "version 3"),
        ({"version": 2, "battery_percent": 101}, "battery"),
        ({"version": 2, "temperature_c": -327.68}, "temperature"),
        ({"version": 2, "temperature_c": float("nan")}, "temperature"),
    ],
)
def test_what_a_frame_cannot_tell_is_not_encoded(fields, words):
    with pytest.raises(FrameError, match=words):
        encode_frame(Frame(1, 2, 3, COUNTS, **fields))


@pytest.mark.parametrize("receipt", [Receipt(1, 2, 65536), Receipt(1, 2**32, 3), Receipt(-1, 2, 3)])
def test_a_receipt_that_does_not_fit_is_not_encoded(receipt):
    with pytest.raises(ReceiptError, match="must fit"):
        encode_receipt(receipt)


@given(st.binary(max_size=20) | st.binary(min_size=10, max_size=10).map(lambda rest: b"\1\0" + rest))
def test_arbitrary_bytes_with_a_good_checksum_are_a_receipt_or_refused(body):
    with suppress(ReceiptError):
        assert encode_receipt(decode_receipt(sealed(body)))[2:12] == body[2:]
