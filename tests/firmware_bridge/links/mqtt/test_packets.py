"""MQTT's packets, without a broker. The tests of the links show that two brokers accept them."""

import tracemalloc
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.links.mqtt import packets
from firmware_bridge.links.mqtt.packets import WELCOME_ID, Answer, Message, PacketReader


def read(data, step, most_bytes=2**22):
    reader, found = PacketReader(most_bytes), []
    for first in range(0, len(data), step):
        piece = data[first : first + step]
        while some := reader.read(piece, 2):
            found, piece = found + some, b""
    return found


@pytest.mark.parametrize(
    ("size", "length"),
    [(127, "7f"), (128, "8001"), (16_383, "ff7f"), (16_384, "808001"), (2_097_151, "ffff7f"), (2_097_152, "80808001")],
)
def test_lengths_are_those_of_the_standards_table(size, length):
    packet = packets.publish("t", [bytes(size - 3)], retain=False)
    assert packet == bytes.fromhex(f"30{length}000174") + bytes(size - 3)
    assert read(packet, 2**20) == [Message("t", bytes(size - 3), False, None)]


@pytest.mark.parametrize("step", [1, 2, 7, 1000])
def test_every_kind_is_read_whole_and_in_pieces(step):
    answers = bytes.fromhex("20020100 20020005 40020102 9003000701 9003000880 b0020009 d000")
    data = answers + packets.publish("é/1", [b"x" * 200], True, 65_535) + packets.publish("b", [b"", b"y"], False)
    assert read(data, step) == [
        Answer(WELCOME_ID),
        Answer(WELCOME_ID, "Not authorized"),
        Answer(258),
        Answer(7),
        Answer(8, "Not authorized"),
        Answer(9),
        Answer(None),
        Message("é/1", b"x" * 200, True, 65_535),
        Message("b", b"", False, None),
        Message("b", b"y", False, None),
    ]


@pytest.mark.parametrize("step", [4093, 65_536, 2**18])
def test_a_large_payload_is_cut_and_never_held_and_the_next_message_is_whole(step):
    data = packets.publish("big", [b"ab" * 4_000_000], False, 1) + packets.publish("next", [b"cd"], False)
    tracemalloc.start()
    found = read(data, step, most_bytes=4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == [Message("big", b"abab", False, 1), Message("next", b"cd", False, None)]
    assert peak < 2**20


@pytest.mark.parametrize(
    "data",
    [b"HTTP/1.1 400 Bad Request", b"\x30\xff\xff\xff\xff\x01", b"\x30\x03\x00\x09t", b"\x34\x05\x00\x01t\x00\x01"],
)
def test_what_no_broker_would_send_is_refused(data):
    with pytest.raises(ConnectionError, match="does not speak MQTT"):
        read(data, 1)


@given(st.binary(max_size=60), st.integers(1, 9))
def test_any_bytes_give_packets_or_a_refusal_however_they_are_cut(data, step):
    def outcome(step):
        with suppress(ConnectionError):
            return read(data, step)

    assert outcome(step) == outcome(60)
