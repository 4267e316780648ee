"""One rig's raw frames from a broker, which keeps each until it is acknowledged."""

import hashlib
import secrets
import socket
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from paho.mqtt.client import MQTTMessage

from firmware_bridge.links.mqtt.connection import Connection
from firmware_bridge.links.mqtt.link import MqttLink
from firmware_bridge.links.mqtt.paho_connection import PahoConnection
from firmware_bridge.wire.frames import MAX_FRAME_BYTES
from schemas import topics
from schemas.endpoint import Endpoint

SESSION_FILE = "mqtt-session"

Acknowledge = Callable[[], None]
"""Tells the broker that it may forget a message, and all before it. A call may be left out, repeated or too late."""


def session_key(data_dir: Path) -> str:
    """The site's secret from which its client ids are made. Whoever knew one could take that rig's session over.

    It is made at the first start. If the disk refuses it, a key that is stable but can be guessed has to serve.
    """
    file = data_dir / SESSION_FILE
    with suppress(OSError):
        file.touch(0o600)
        if not file.stat().st_size:
            # Appended, so that workers which start together all read the same first line.
            with file.open("a") as text:
                text.write(f"1 {secrets.token_hex(16)}\n")
        return file.read_text(errors="replace").partition("\n")[0]
    return f"{socket.gethostname()} {data_dir.absolute()}"


class _Pubacks:
    """The PUBACKs that one connection owes. MQTT wants them sent in the order in which their messages came."""

    def __init__(self, send: Callable[[int], None]) -> None:
        self.owed: deque[int] = deque()
        self._send = send
        self._sent = 0

    def owe(self, packet_id: int) -> Acknowledge:
        self.owed.append(packet_id)
        return partial(self._send_up_to, self._sent + len(self.owed))

    def _send_up_to(self, count: int) -> None:
        while self._sent < count:
            self._sent += 1
            self._send(self.owed.popleft())


class RawIntake(MqttLink):
    """Each rig has a connection to itself: on a shared one, every rig's frames would queue behind one rig's flood.

    A broker lets only so many frames go without a PUBACK. One that has none when the connection breaks comes again,
    also after a restart with the same `session`. A frame at QoS 0 comes with nothing to acknowledge.
    """

    def __init__(
        self,
        endpoints: Sequence[Endpoint],
        rig_id: str,
        on_payload: Callable[[bytes, Acknowledge | None], None],
        *,
        session: str,
    ) -> None:
        super().__init__(endpoints, rig_id, subscriptions={topics.rig(rig_id, "raw"): 1}, quiet=True)
        self._on_payload = on_payload
        self._receipt_topic = topics.rig(rig_id, "receipt")
        # Every broker has to take an id of up to 23 letters and digits.
        self._client_id = "hs" + hashlib.sha256(f"{session} {rig_id}".encode()).hexdigest()[:20]

    def send_receipt(self, payload: bytes) -> bool:
        """False means that it was dropped. The device will then send its frame again."""
        return self.offer(self._receipt_topic, payload)

    def _new_connection(self, endpoint: Endpoint) -> Connection:
        def take(message: MQTTMessage) -> None:
            acknowledge = pubacks.owe(message.mid) if message.qos else None
            # A retained frame is from some earlier time, and is no sign of life.
            if not message.retain:
                # Cut, an oversized message is still refused, and fills no queue on its way there.
                self._on_payload(bytes(message.payload[: 2 * MAX_FRAME_BYTES]), acknowledge)
            elif acknowledge and len(pubacks.owed) == 1:
                acknowledge()

        connection = PahoConnection(endpoint, take, session=self._client_id, messages_per_turn=4)
        pubacks = _Pubacks(connection.acknowledge)
        return connection
