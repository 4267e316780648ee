"""Sends acknowledgements, and sees them through to the worker's store."""

import time

from firmware_bridge.links.mqtt import MqttLink
from schemas import topics
from schemas.messages import Ack, RigStatus
from streamer.dashboard.state.impact_log import ImpactLog
from streamer.dashboard.state.replies import Replies

ECHO_WAIT_S = 3.0
RESEND_S = 2.0
MAX_NOTES = 1000


class Acknowledger:
    """An acknowledgement counts once the broker hands it back. Brokers send a PUBACK even for what they drop."""

    def __init__(self, link: MqttLink, impact_log: ImpactLog) -> None:
        self.failed: set[str] = set()
        """Open alerts whose last acknowledgement did not get through."""
        self.notes: dict[str, Ack] = {}
        """Notes sent from here that have not yet been seen in a store."""
        self._link = link
        self._impact_log = impact_log
        self._echoes: Replies[Ack] = Replies(link)
        self._sending: list[str] = []
        self._listed_since: dict[str, dict[str, float]] = {}

    def is_sending(self, alert_id: str) -> bool:
        return alert_id in self._sending

    async def send(self, rig: str, ack: Ack) -> bool:
        """Returns whether the broker took it."""
        self._sending.append(ack.id)
        self.failed.discard(ack.id)
        try:
            await self._echoes.ask(topics.rig(rig, "ack"), ack, (ack.id, ack.note), ECHO_WAIT_S)
        except ConnectionError:
            self.failed = (self.failed | {ack.id}) & self._impact_log.open.keys()
            return False
        finally:
            self._sending.remove(ack.id)
        if ack.note and len(self.notes) < MAX_NOTES:
            self.notes[ack.id] = ack
        return True

    def add_ack(self, rig: str, ack: Ack) -> None:
        """Take an acknowledgement that came through the broker, from here or from elsewhere."""
        self._impact_log.add_ack(rig, ack)
        self._echoes.deliver((ack.id, ack.note), ack)
        if ack.id in self.notes and ack.note not in ("", self.notes[ack.id].note):
            del self.notes[ack.id]

    def add_stored(self, rig: str, ack: Ack) -> None:
        """Take an acknowledgement from a worker's store, and send the note again if the worker missed it."""
        sent = self.notes.get(ack.id)
        if sent and sent.note != ack.note:
            self._link.send(topics.rig(rig, "ack"), sent.pack())
        else:
            self.notes.pop(ack.id, None)
            self._impact_log.add_ack(rig, ack)

    def add_status(self, status: RigStatus) -> None:
        """Send again whatever a live status goes on listing as open."""
        now_s = time.monotonic()
        before = self._listed_since.get(status.rig, {})
        since = self._listed_since[status.rig] = {}
        for alert_id in status.open_alerts:
            if (entry := self._impact_log.get(alert_id)) and entry.ack:
                since[alert_id] = before.get(alert_id, now_s)
                if now_s - since[alert_id] >= RESEND_S:
                    since[alert_id] = now_s
                    self._link.send(topics.rig(status.rig, "ack"), entry.ack.pack())
