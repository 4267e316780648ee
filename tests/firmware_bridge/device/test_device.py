"""The C encoder and receipt parser and the Python codec, held to the same vectors and to each other."""

import ctypes
import json
import re
import subprocess
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.wire.cobs_stream import StreamDecoder, encode_stream, encode_stream_receipt
from firmware_bridge.wire.frames import Frame, FrameError, decode_frame, encode_frame
from firmware_bridge.wire.receipts import Receipt, ReceiptError, decode_receipt, encode_receipt
from tests.support.c_device import DEVICE, INCLUDES, STRICT
from tests.support.needs import ROOT, program
from tests.support.ptys import ReceiptDecoder

VECTORS = json.loads((DEVICE / "vectors.json").read_text())
UNTOUCHED = b"\xaa"

each_valid = pytest.mark.parametrize(
    "vector", VECTORS["valid"] + VECTORS["valid_v2"], ids=lambda vector: vector["name"]
)


class CFrame(ctypes.Structure):
    _fields_ = (
        ("clock_us", ctypes.c_uint64),
        ("boot_id", ctypes.c_uint32),
        ("first_index", ctypes.c_uint32),
        ("samples", ctypes.c_uint16),
        ("sensors", ctypes.c_uint8),
        ("counts", ctypes.c_void_p),
    )


class CReceipt(ctypes.Structure):
    _fields_ = (("boot_id", ctypes.c_uint32), ("first_index", ctypes.c_uint32), ("samples", ctypes.c_uint16))


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    """Linked without the C library, so it cannot allocate."""
    path = tmp_path_factory.mktemp("c") / "encoder.so"
    bare = ["-ffreestanding", "-fno-stack-protector", "-nostdlib", "-Wl,--no-undefined", "-shared", "-fPIC"]
    subprocess.run([program("gcc"), *STRICT, "-O2", *bare, DEVICE / "headstream_frame.c", "-o", path], check=True)
    return ctypes.CDLL(str(path))


@pytest.fixture(scope="module")
def c_encode(library):
    def encode(kind, frame, short_by=0):
        samples, sensors, _ = frame.counts.shape
        capacity = 20 + 4 * frame.version + 6 * samples * sensors
        capacity += (capacity // 254 + 2) * (kind == "stream") - short_by
        out = ctypes.create_string_buffer(UNTOUCHED * (capacity + 8), capacity + 8)
        counts = frame.counts.ctypes.data if frame.counts.size else None
        header = CFrame(frame.clock_us, frame.boot_id, frame.first_index, samples, sensors, counts)
        if frame.version == 1:
            size = library[f"headstream_encode_{kind}"](ctypes.byref(header), out, ctypes.c_size_t(capacity))
        else:
            # In a little-endian machine's memory, a `headstream_status` looks as it does in a frame.
            status = encode_frame(replace(frame, counts=np.empty((0, 4, 3), np.int16)))[20:24]
            size = library[f"headstream_encode_{kind}_v2"](ctypes.byref(header), status, out, ctypes.c_size_t(capacity))
        assert size <= capacity
        assert out.raw[size:] == UNTOUCHED * (capacity + 8 - size)
        return out.raw[:size]

    return encode


def frame_of(vector):
    counts = np.array(vector["counts"], np.int16).reshape(-1, vector["sensors"], 3)
    frame = Frame(vector["boot_id"], vector["first_index"], vector["clock_us"], counts)
    if "flags" in vector:
        frame.version, frame.wants_receipt = 2, bool(vector["flags"] & 1)
        frame.worn = bool(vector["flags"] & 4) if vector["flags"] & 2 else None
        frame.battery_percent = None if vector["battery_percent"] == 255 else vector["battery_percent"]
        frame.temperature_c = None if vector["temperature"] == -32768 else vector["temperature"] / 100
    return frame


@each_valid
def test_c_passes(c_encode, vector):
    assert c_encode("frame", frame_of(vector)).hex() == vector["frame"]
    assert c_encode("stream", frame_of(vector)).hex() == vector["stream"]


@each_valid
def test_python_passes(vector):
    assert encode_frame(frame_of(vector)).hex() == vector["frame"]
    assert encode_stream(frame_of(vector)).hex() == vector["stream"]
    (streamed,) = StreamDecoder().feed(bytes.fromhex(vector["stream"]))
    for frame in (streamed, decode_frame(bytes.fromhex(vector["frame"]))):
        header = frame.boot_id, frame.first_index, frame.clock_us, frame.counts.shape[1]
        assert header == (vector["boot_id"], vector["first_index"], vector["clock_us"], vector["sensors"])
        assert frame.counts.ravel().tolist() == vector["counts"]
        assert encode_frame(frame).hex() == vector["frame"]


@pytest.mark.parametrize("vector", VECTORS["invalid"], ids=lambda vector: vector["name"])
def test_python_refuses(vector):
    with pytest.raises(FrameError):
        decode_frame(bytes.fromhex(vector["frame"]))


@given(
    header=st.tuples(st.integers(0, 2**32 - 1), st.integers(0, 2**32 - 1), st.integers(0, 2**64 - 1)),
    samples=st.integers(0, 1024) | st.just(1024),
    sensors=st.integers(4, 8),
    version=st.sampled_from([1, 2]),
    zeros=st.sampled_from([0, 0.002, 0.5]),
)
def test_c_and_python_agree(c_encode, header, samples, sensors, version, zeros):
    random = np.random.default_rng(header)
    data = random.integers(1, 256, samples * sensors * 6, np.uint8) * (random.random(samples * sensors * 6) >= zeros)
    frame = Frame(*header, data.view(np.int16).reshape(samples, sensors, 3), version)
    assert c_encode("frame", frame) == encode_frame(frame)
    assert c_encode("stream", frame) == encode_stream(frame)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("kind", ["frame", "stream"])
@pytest.mark.parametrize(("shape", "short_by"), [((1025, 4), 0), ((1, 9), 0), ((1, 0), 0), ((64, 4), 1)])
def test_c_writes_nothing_that_does_not_fit(c_encode, kind, version, shape, short_by):
    assert c_encode(kind, Frame(1, 2, 3, np.ones((*shape, 3), np.int16), version), short_by) == b""


def c_receipts(library, vector):
    """What the two C parsers make of a vector."""
    payload, reader, found = bytes.fromhex(vector["receipt"]), ctypes.create_string_buffer(17), CReceipt()
    library.headstream_decode_receipt.restype = library.headstream_read_receipt.restype = ctypes.c_bool
    calls = [partial(library.headstream_decode_receipt, payload, ctypes.c_size_t(len(payload)))]
    calls += [partial(library.headstream_read_receipt, reader, byte) for byte in bytes.fromhex(vector["stream"])]
    return [Receipt(found.boot_id, found.first_index, found.samples) for call in calls if call(ctypes.byref(found))]


@pytest.mark.parametrize("vector", VECTORS["valid_receipts"], ids=lambda vector: vector["name"])
def test_both_read_a_receipt(library, vector):
    receipt = Receipt(vector["boot_id"], vector["first_index"], vector["samples"])
    assert (encode_receipt(receipt).hex(), encode_stream_receipt(receipt).hex()) == (
        vector["receipt"],
        vector["stream"],
    )
    assert ReceiptDecoder().feed(bytes.fromhex(vector["stream"])) == [receipt]
    assert c_receipts(library, vector) == [receipt, receipt]


@pytest.mark.parametrize("vector", VECTORS["invalid_receipts"], ids=lambda vector: vector["name"])
def test_both_refuse_what_is_no_receipt(library, vector):
    with pytest.raises(ReceiptError):
        decode_receipt(bytes.fromhex(vector["receipt"]))
    assert ReceiptDecoder().feed(bytes.fromhex(vector["stream"])) == c_receipts(library, vector) == []


def test_the_manuals_snippets_compile():
    code = "".join(re.findall(r"```c\n(.*?)```", (ROOT / "docs/firmware.md").read_text(), re.S))
    assert "headstream_encode_stream" in code
    command = [program("gcc"), "-std=c99", "-Wall", "-Wextra", "-Werror", "-fsyntax-only", *INCLUDES, "-xc", "-"]
    assert subprocess.run(command, input=code, text=True).returncode == 0
