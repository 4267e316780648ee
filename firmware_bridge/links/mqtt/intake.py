"""One rig's raw frames from a broker, which keeps each until it is confirmed."""

import hashlib
import secrets
import socket
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from firmware_bridge.links.mqtt.connection import Connection
from firmware_bridge.links.mqtt.direct_connection import Confirm, DirectConnection
from firmware_bridge.links.mqtt.link import MqttLink
from firmware_bridge.links.mqtt.packets import Message
from firmware_bridge.wire.frames import MAX_FRAME_BYTES
from schemas import topics
from schemas.endpoint import Endpoint

SESSION_FILE = "mqtt-session"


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


class RawIntake(MqttLink):
    """Each rig has a connection to itself: on a shared one, every rig's frames would queue behind one rig's flood.

    `on_payload` must in the end call every `Confirm` that it is given, since a broker lets only so many frames go
    unconfirmed. One that is not confirmed when the connection breaks comes again, also after a restart with the same
    `session`.
    """

    def __init__(
        self,
        endpoints: Sequence[Endpoint],
        rig_id: str,
        on_payload: Callable[[bytes, Confirm | None], None],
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
        # Cut, an oversized message is still refused, and fills no queue on its way there.
        return DirectConnection(
            endpoint, self._deliver, self._client_id, batched=True, most_bytes=2 * MAX_FRAME_BYTES, packets_per_turn=4
        )

    def _deliver(self, message: Message, confirm: Confirm | None) -> None:
        # A retained frame is from some earlier time, and is no sign of life.
        if not message.retained:
            self._on_payload(message.payload, confirm)
        elif confirm:
            confirm()
