"""The packets of MQTT 3.1.1 that a client needs at QoS 0 and 1. No I/O.

They are written here because no library reads and writes them at a cost that a squad allows. Taking a frame and
answering it with one message costs four to five times as much through paho or mqttium, which is nearly half of a core
at 200 rigs. The libraries that offer only the packets speak MQTT 5, or call them internal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache

PING = b"\xc0\x00"
DISCONNECT = b"\xe0\x00"

_CONNECT, _PUBLISH, _PUBACK, _SUBSCRIBE, _UNSUBSCRIBE = 0x10, 0x30, 0x40, 0x82, 0xA2
_RETAIN, _QOS_1 = 0x01, 0x02
_NOT_FLAGS = 0xF4  # of a message's first byte: all but those two and the mark of a duplicate
_CLEAN_SESSION, _RETAINED_WILL_AT_QOS_1, _PASSWORD, _USERNAME = 0x02, 0x2C, 0x40, 0x80
_LONGEST_HEADER = 2 + 65_535 + 2  # a topic with its length, and a packet id
_REFUSALS = {
    1: "Unsupported protocol version",
    2: "Client identifier not valid",
    3: "Server unavailable",
    4: "Bad user name or password",
    5: "Not authorized",
}
_SUBSCRIPTION_REFUSED = 0x80

WELCOME_ID = 0
"""Stands for the packet id in the answer to `connect`, which has none."""


class _Kind(IntEnum):
    CONNACK = 0x20
    PUBACK = _PUBACK
    SUBACK = 0x90
    UNSUBACK = 0xB0
    PINGRESP = 0xD0


@dataclass(slots=True)
class Message:
    topic: str
    payload: bytes
    retained: bool
    packet_id: int | None
    """To confirm it with. A message at QoS 0 has none."""


@dataclass(slots=True)
class Answer:
    """The broker's answer to a request. That to a ping has no packet id."""

    packet_id: int | None
    refusal: str | None = None


def connect(
    client_id: str,
    *,
    persistent: bool,
    keepalive_s: int,
    username: str | None,
    password: str | None,
    will: tuple[str, bytes] | None,
) -> bytes:
    flags, fields = _CLEAN_SESSION * (not persistent), [client_id.encode()]
    if will:
        flags, fields = flags | _RETAINED_WILL_AT_QOS_1, [*fields, will[0].encode(), will[1]]
    if username is not None:
        flags, fields = flags | _USERNAME, [*fields, username.encode()]
        if password is not None:
            flags, fields = flags | _PASSWORD, [*fields, password.encode()]
    return _packet(_CONNECT, _sized(b"MQTT") + bytes([4, flags]) + keepalive_s.to_bytes(2) + _each_sized(fields))


def publish(topic: str, payloads: Sequence[bytes], retain: bool, packet_id: int | None = None) -> bytes:
    """A packet for each payload. One that has a packet id goes at QoS 1."""
    first, start = _PUBLISH | retain, _sized(topic.encode())
    if packet_id is not None:
        first, start = first | _QOS_1, start + packet_id.to_bytes(2)
    return b"".join([_fixed_header(first, len(start) + len(payload)) + start + payload for payload in payloads])


def confirm(packet_id: int) -> bytes:
    return _packet(_PUBACK, packet_id.to_bytes(2))


def subscribe(packet_id: int, topic: str, qos: int) -> bytes:
    return _packet(_SUBSCRIBE, packet_id.to_bytes(2) + _sized(topic.encode()) + bytes([qos]))


def unsubscribe(packet_id: int, topics: Sequence[str]) -> bytes:
    return _packet(_UNSUBSCRIBE, packet_id.to_bytes(2) + _each_sized([topic.encode() for topic in topics]))


class PacketReader:
    """Takes a broker's bytes in pieces of any size. A payload is cut at `most_bytes`, and its rest is never kept."""

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes = most_bytes
        self._data = b""
        self._at = 0
        """Where the next packet starts. It lies beyond the data while the rest of a cut one is to come."""

    def read(self, data: bytes, most: int) -> list[Message | Answer]:
        """Up to `most` packets. Others wait for the next call. Raises `ConnectionError` for what no broker sends."""
        at, found = self._at, list[Message | Answer]()
        if self._data:
            data = self._data + data
        while at + 1 < len(data) and len(found) < most:
            first, size, start = data[at], data[at + 1] & 0x7F, at + 2
            while data[start - 1] > 0x7F and start < len(data) and start < at + 5:
                size |= (data[start] & 0x7F) << 7 * (start - at - 1)
                start += 1
            is_message, end = first & _NOT_FLAGS == _PUBLISH, start + size
            if data[start - 1] > 0x7F and start < at + 5:
                break
            if data[start - 1] > 0x7F or not (is_message or size <= 3):
                raise _not_mqtt()
            if len(data) < end and len(data) < start + _LONGEST_HEADER + self._most_bytes:
                break
            found.append(self._message(first, data, start, end) if is_message else _answer(first, data[start:end]))
            at = end
        if at >= len(data):
            self._data, self._at = b"", at - len(data)
        else:
            self._data, self._at = (data, at) if len(found) == most else (data[at:], 0)
        return found

    def _message(self, first: int, data: bytes, start: int, end: int) -> Message:
        topic_end = start + 2 + (data[start] << 8 | data[start + 1]) if end > start + 1 else end + 1
        payload_start = topic_end + 2 if first & _QOS_1 else topic_end
        if payload_start > end:
            raise _not_mqtt()
        if end > payload_start + self._most_bytes:
            end = payload_start + self._most_bytes
        return Message(
            data[start + 2 : topic_end].decode("utf-8", "replace"),
            data[payload_start:end],
            first & _RETAIN > 0,
            int.from_bytes(data[topic_end:payload_start]) if first & _QOS_1 else None,
        )


def _answer(kind: int, body: bytes) -> Answer:
    match kind, len(body):
        case _Kind.PUBACK | _Kind.UNSUBACK, 2:
            return Answer(int.from_bytes(body))
        case _Kind.SUBACK, 3:
            return Answer(int.from_bytes(body[:2]), _REFUSALS[5] if body[2] == _SUBSCRIPTION_REFUSED else None)
        case _Kind.CONNACK, 2:
            return Answer(WELCOME_ID, _REFUSALS.get(body[1], f"Refused with code {body[1]}") if body[1] else None)
        case _Kind.PINGRESP, 0:
            return Answer(None)
    raise _not_mqtt()


def _not_mqtt() -> ConnectionError:
    return ConnectionError("what answers there does not speak MQTT 3.1.1")


def _packet(first: int, body: bytes) -> bytes:
    return _fixed_header(first, len(body)) + body


@lru_cache(maxsize=1024)
def _fixed_header(first: int, size: int) -> bytes:
    """The size is written seven bits to a byte, the lowest first."""
    header = [first]
    while size > 0x7F:
        header.append(size & 0x7F | 0x80)
        size >>= 7
    return bytes([*header, size])


def _sized(field: bytes) -> bytes:
    return len(field).to_bytes(2) + field


def _each_sized(fields: Sequence[bytes]) -> bytes:
    return b"".join(map(_sized, fields))
