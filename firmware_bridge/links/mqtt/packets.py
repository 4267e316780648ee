"""The packets of MQTT 3.1.1 that a client needs at QoS 0 and 1. No I/O.

This is the one place where a library's job is done by hand, because no library does it at a cost that a squad allows.
Taking a frame and answering it with one message costs four to five times as much through paho or mqttium, which is
nearly half of a core at 200 rigs. The libraries that offer only the packets speak MQTT 5, or call them internal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

PING = b"\xc0\x00"
DISCONNECT = b"\xe0\x00"

_CONNECT, _PUBLISH, _PUBACK, _SUBSCRIBE, _UNSUBSCRIBE = 0x10, 0x30, 0x40, 0x82, 0xA2
_RETAIN, _QOS_1, _QOS_2 = 0x01, 0x02, 0x04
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


def publish(topic: str, payload: bytes, retain: bool, packet_id: int | None = None) -> bytes:
    """At QoS 1 if it has a packet id."""
    if packet_id is None:
        return _packet(_PUBLISH | retain, _sized(topic.encode()) + payload)
    return _packet(_PUBLISH | _QOS_1 | retain, _sized(topic.encode()) + packet_id.to_bytes(2) + payload)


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

    def feed(self, data: bytes) -> None:
        self._data, self._at = self._data[self._at :] + data, max(0, self._at - len(self._data))

    def next(self) -> Message | Answer | None:
        """None until more has been fed. Raises `ConnectionError` for what no broker would send."""
        data, start = self._data, self._at + 1
        size = shift = 0
        while start < len(data):
            size, start, shift = size | (data[start] & 0x7F) << shift, start + 1, shift + 7
            if data[start - 1] < 0x80:
                break
            if shift == 28:
                raise _not_mqtt()
        else:
            return None
        first, end = data[self._at], start + size
        is_message = first & (0xF0 | _QOS_2) == _PUBLISH
        if not is_message and size > 3:
            raise _not_mqtt()
        if len(data) < end and len(data) < start + _LONGEST_HEADER + self._most_bytes:
            return None
        self._data, self._at = (b"", 0) if end == len(data) else (data, end)
        if not is_message:
            return _answer(first, data[start:end])
        topic_end = start + 2 + int.from_bytes(data[start : start + 2])
        payload_start = topic_end + (2 if first & _QOS_1 else 0)
        if payload_start > end:
            raise _not_mqtt()
        return Message(
            data[start + 2 : topic_end].decode(errors="replace"),
            data[payload_start : min(end, payload_start + self._most_bytes)],
            bool(first & _RETAIN),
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
    header, size = [first], len(body)
    while size > 0x7F:
        header.append(size & 0x7F | 0x80)
        size >>= 7
    header.append(size)
    return bytes(header) + body


def _sized(field: bytes) -> bytes:
    return len(field).to_bytes(2) + field


def _each_sized(fields: Sequence[bytes]) -> bytes:
    return b"".join(map(_sized, fields))
