"""Listens to the broker, and keeps all that the dashboard knows up to date."""

import asyncio
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NoReturn

from firmware_bridge.links.mqtt import MqttLink
from schemas import topics
from schemas.endpoint import Endpoint
from schemas.errors import InputError
from schemas.messages import Ack, Alert, HistoryPage, ImpactSummary, MotionSample, Review, RigStatus, WorkerStatus
from schemas.roster import Roster
from streamer.dashboard.state.acknowledger import Acknowledger
from streamer.dashboard.state.history import HistoryLoader
from streamer.dashboard.state.impact_log import HISTORY_S, ImpactLog
from streamer.dashboard.state.medic_link import MedicLink
from streamer.dashboard.state.recent_motion import RecentMotion
from streamer.dashboard.state.rigs import Rigs

log = logging.getLogger(__name__)

_PRUNE_S = 600


class Monitor:
    """Alerts and statuses have a connection to themselves, so that they never queue behind motion or history."""

    def __init__(self, endpoints: Sequence[Endpoint], names: Mapping[str, str]) -> None:
        """`names` gives the athlete of each rig that is expected."""
        urgent = [*(topics.rig("+", kind) for kind in ("alert", "impact", "ack", "status")), topics.worker_status("+")]
        self.link = MqttLink(
            endpoints,
            "dashboard",
            subscriptions=dict.fromkeys(urgent, 1),
            on_message=self.receive,
            on_connect=self._connected,
        )
        self._bulk = MqttLink(
            endpoints,
            "history",
            subscriptions={topics.ROSTER: 1, topics.rig("+", "review"): 1},
            on_message=self.receive,
            on_connect=self._connected,
            quiet=True,
        )
        self.changed = asyncio.Event()
        """Set by news that should not wait for the next second."""
        self.roster = Roster()
        self.rigs = Rigs(names)
        self.medic = MedicLink(endpoints, self.rigs, self.changed.set)
        self.impact_log = ImpactLog()
        self.acknowledger = Acknowledger(self.link, self.impact_log)
        self.history = HistoryLoader(self._bulk, self.rigs, self.impact_log, self.acknowledger, self.changed.set)
        self.motion = RecentMotion(self._bulk)
        self._warned = False

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for link in (self.link, self._bulk, self.medic.link):
                tasks.create_task(link.run())
            for job in (self.history.keep_history, self.history.resolve_mismatches, self._forget_old):
                tasks.create_task(job())

    async def acknowledge(self, alert_id: str, by: str, note: str = "") -> bool:
        """Returns whether the broker took it. For an alert that is closed already, this sets the note."""
        entry = self.impact_log.get(alert_id)
        if entry is None:
            return False
        self.changed.set()
        taken = await self.acknowledger.send(
            entry.rig, Ack(id=alert_id, by=by, note=note, time=self.rigs.now(entry.rig))
        )
        self.changed.set()
        return taken

    def receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if not payload:
            return  # someone has cleared a retained message
        before = self.impact_log.changes
        try:
            self._dispatch(topic, payload, retained)
        except InputError as error:
            if not self._warned:
                log.warning("%r: %s; such messages are ignored", topic, error)
            self._warned = True
        if self.impact_log.changes != before:
            self.changed.set()

    def _dispatch(self, topic: str, payload: bytes, retained: bool) -> None:
        match topics.split(topic):
            case None if topic == topics.ROSTER:
                self._set_roster(Roster.unpack(payload))
            case ("rig", rig, _) if not topics.is_name(rig):
                raise InputError("the rig's id is not valid")
            case ("rig", _, "motion"):
                self.motion.add(MotionSample.unpack(payload))
            case ("rig", rig, "alert"):
                alert = Alert.unpack(payload)
                if alert.rig == rig and self._is_news(alert):
                    self.impact_log.add_alert(alert)
            case ("rig", rig, "impact"):
                impact = ImpactSummary.unpack(payload)
                if impact.rig == rig and self._is_news(impact):
                    self.impact_log.add_impact(impact)
            case ("rig", rig, "ack"):
                ack = Ack.unpack(payload)
                if rig in self.rigs.known or self.impact_log.get(ack.id):
                    self.acknowledger.add_ack(rig, ack)
            case ("rig", rig, "review"):
                review = Review.unpack(payload)
                if review.rig == rig:
                    self.impact_log.add_review(review)
            case ("rig", rig, "status"):
                status = RigStatus.unpack(payload)
                if status.rig == rig:
                    self._add_status(status, retained)
            case ("worker", name, "status"):
                self._add_worker(name, WorkerStatus.unpack(payload), retained)
            case ("history", "reply", token):
                with suppress(InputError):  # it shows as a missing page
                    self.history.pages.deliver(token, HistoryPage.unpack(payload))

    def _is_news(self, message: Alert | ImpactSummary) -> bool:
        """A revision of something that was never heard here may be of an alert that was acknowledged long ago.

        It is taken only if the history shows that it is not. If it is still open, the rig's status lists it.
        """
        entry = self.impact_log.get(message.id)
        if message.revision == 0 or (entry and (entry.reported or entry.listed)):
            return True
        if message.time <= max(self.rigs.now(message.rig) - HISTORY_S, self.impact_log.dropped_before):
            return False
        if message.rig not in self.history.loaded:
            self.history.invalidate()  # what is on its way may have been read before this revision
        return message.rig in self.history.loaded

    def _set_roster(self, roster: Roster) -> None:
        if any(not roster.athlete(athlete.id) for athlete in self.roster.athletes):
            self.history.invalidate()  # the log forgets their impacts, which may be in the store under a new id
        self.roster = roster
        self.impact_log.set_roster(roster)
        for rig in roster.adopted:
            self.rigs.admit(rig.id, rig.id)
        self.changed.set()

    def _add_status(self, status: RigStatus, retained: bool) -> None:
        known = self.rigs.known.get(status.rig)
        link = known and self.rigs.link(known)
        if not self.rigs.add_status(status, retained):
            return
        self.impact_log.add_status(status)
        if not retained:
            self.acknowledger.add_status(status)
        if link != status.state:
            self.changed.set()

    def _add_worker(self, name: str, status: WorkerStatus, retained: bool) -> None:
        before = self.rigs.workers.get(name)
        self.rigs.add_worker(name, status, retained)
        # A status that brings news does not mean that the worker was away.
        if not (before and before.online and status.online and before != status):
            self.history.invalidate(name)
        self.changed.set()

    def _connected(self) -> None:
        self.history.invalidate()
        self.changed.set()

    async def _forget_old(self) -> NoReturn:
        while True:
            await asyncio.sleep(_PRUNE_S)
            self.impact_log.forget_before(self.rigs.now() - HISTORY_S)
